"""Option quotes as a fit takes them: checked, in one flat table, and without the missing ones."""

from typing import Any, NamedTuple

import numpy as np

from jtsou._calibration.data.series import missing_as_nan
from jtsou._inputs.dates import as_column, in_years
from jtsou._inputs.labels import aligned
from jtsou._plumbing.backend import is_traced
from jtsou._plumbing.checks import common_shape, require, require_finite
from jtsou._pricing.european import ends_of, with_delivery

# From the first of each pair on there is a note, and from the second an error.
_HIGH_VOLATILITY = 2.5, 5.0  # the median; power has reached 250%
_LONG_EXPIRY = 10.5, 50.0  # the longest


class Quotes(NamedTuple):
    """An entry for each quote."""

    steps: Any  # the expiry; or rows of that, the gap to the delivery, and its length
    strike: Any
    forward: Any
    volatility: Any
    weights: Any
    discount: Any

    @property
    def expiry(self) -> Any:
        """In years."""
        return self.steps[:, 0] if self.steps.ndim > 1 else self.steps

    def groups(self) -> list[np.ndarray]:
        """The places of the quotes of each expiry and delivery, by rising strike."""
        group = np.unique(np.asarray(self.steps), axis=0, return_inverse=True)[1].ravel()
        order = np.lexsort((np.asarray(self.strike), group))
        return np.split(order, np.flatnonzero(np.diff(group[order])) + 1)


def _by_label(columns: dict[str, Any]) -> dict[str, Any]:
    """Series with the same labels in another order are matched by them, as pandas would."""
    series = {name: x for name, x in columns.items() if hasattr(x, "iloc") and x.index.is_unique}
    index = next(iter(series.values())).index if series else []
    same = (
        name for name, x in series.items() if len(x) == len(index) and x.index.isin(index).all()
    )
    columns = columns | {name: series[name].reindex(index) for name in same}
    return dict(zip(columns, aligned(**columns), strict=True))


def _numbers(name: str, column: Any) -> np.ndarray:
    """With NaN for what is missing."""
    if is_traced(column):
        raise ValueError(f"{name} must be concrete, as fit_options cannot be traced; got {column}")
    column = as_column(column)
    if name.startswith(("expiry", "delivery")):
        column = in_years(name, column)
    if np.asarray(column).dtype.kind in "Mm":  # whose ticks would pass for numbers
        raise ValueError(f"{name} must hold real numbers, got {column!r}")
    return missing_as_nan(name, column)


def _require_range(name: str, values: np.ndarray, additive: bool) -> None:
    if name in ("expiry", "volatility") or (name in ("strike", "forward") and not additive):
        require(name, values, lambda x: x > 0, "finite and > 0, or NaN if missing")
    elif name == "weights":
        require(name, values, lambda x: x >= 0, "finite and ≥ 0")
    else:
        require_finite(name, values)


def _about_units(quotes: Quotes, additive: bool) -> list[str]:
    typical, longest = 0 if additive else np.median(quotes.volatility), quotes.expiry.max()
    doubts = (
        f"volatility looks like percentages, with a median of {typical:.4g}; 20% must be 0.2",
        f"expiry looks like days, as it runs to {longest:.4g}; it must be in years, or durations",
    )
    notes = []
    for doubt, value, (odd, absurd) in zip(
        doubts, (typical, longest), (_HIGH_VOLATILITY, _LONG_EXPIRY), strict=True
    ):
        if value > absurd:
            raise ValueError(doubt)
        notes += [f"Check the units: {doubt}."] * bool(value > odd)
    return notes


def quotes_of(delivery: Any, additive: bool, **given: Any) -> tuple[Quotes, np.ndarray, list[str]]:
    """The quotes, where they stand among those that were given, and notes. It needs float64."""
    ends = ends_of(delivery)
    columns = {name: _numbers(name, x) for name, x in _by_label(given | ends).items()}
    shape = common_shape(**columns)
    if columns["volatility"].ndim and columns["volatility"].size < np.prod(shape):
        raise ValueError(
            f"volatility must have an entry for each quote, of shape {shape}, got shape "
            f"{columns['volatility'].shape}"
        )
    columns = {name: np.broadcast_to(x, shape) for name, x in columns.items()}
    present = ~np.any([np.isnan(x) for x in columns.values()], 0)
    for name, x in columns.items():
        _require_range(name, np.where(present, x, 1), additive)
    if not present.any():
        raise ValueError(
            f"there must be a quote that is not missing, got none among {present.size}"
        )
    used = {name: x[present] for name, x in columns.items()}
    expiry = used["expiry"]
    steps = with_delivery(expiry, *(used[name] for name in ends))[1] if ends else expiry
    market = (used[name] for name in ("strike", "forward", "volatility", "weights"))
    quotes = Quotes._make((steps, *market, np.exp(-used["rate"] * expiry)))
    skipped = f"{np.sum(~present)} of {present.size} quotes are missing, and were skipped."
    return quotes, present, [skipped] * (not present.all()) + _about_units(quotes, additive)

"""Arguments with an entry for each of the times."""

from typing import Any

import numpy as np
from jax import Array

from jtsou._inputs.dates import Dates, as_column, dates_of, in_words
from jtsou._plumbing.backend import known_on_host, xp
from jtsou._plumbing.checks import as_floats

_MOST_NAMED = 5


def _index_of(values: Any) -> Dates | None:
    try:
        return dates_of(values.index) if hasattr(values, "iloc") else None
    except ValueError:  # labels that are not dates
        return None


def _listed(dates: np.ndarray) -> str:
    more = f" and {len(dates) - _MOST_NAMED} more" if len(dates) > _MOST_NAMED else ""
    return ", ".join(map(in_words, dates[:_MOST_NAMED])) + more


def by_date(name: str, values: Any, times: Any) -> Any:
    """The entries of a pandas Series for these times, if both have dates. Else the values."""
    own, wanted = _index_of(values), dates_of(times)
    if own is None or wanted is None:
        return as_column(values)
    zoned = own.zone is not None and wanted.zone is not None
    have, want = (x.universal if zoned else x.local for x in (own, wanted))
    order = np.argsort(have)
    first, stop = (have[order].searchsorted(want, side) for side in ("left", "right"))
    for faulty, fault in ((stop == first, "none"), (stop > first + 1, "several")):
        if faulty.any():
            dates = _listed(wanted.local[faulty])
            raise ValueError(
                f"{name} must have one entry for each of times, got {fault} for {dates}"
            )
    return np.asarray(as_column(values))[order[first]]


def aligned(**arguments: Any) -> list[Any]:
    """The arguments, with each Series of dates matched to the first such."""
    dated = [name for name, x in arguments.items() if _index_of(x) is not None]
    index = arguments[dated[0]].index if dated else None
    for name in dated[1:]:
        if not arguments[name].index.equals(index):
            arguments[name] = by_date(name, arguments[name], index)
    return list(arguments.values())


for_each = known_on_host(lambda x, size: xp.broadcast_to(x, (size,)))


def as_curve(name: str, values: Any, times: Any, size: int) -> Array:
    """A number, or one for each of the times."""
    values = as_floats(name, by_date(name, values, times))
    if values.shape not in ((), (size,)):
        raise ValueError(f"{name} must be a number or have shape {(size,)}, got {values.shape}")
    return for_each(values, size)

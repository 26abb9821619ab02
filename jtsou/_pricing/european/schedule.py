"""Which value of each loading holds at an option's expiry, or on each piece of its delivery."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jtsou._inputs.curves.curve import Curve
from jtsou._inputs.curves.edges import Edges, cut_at
from jtsou._inputs.dates import DAYS_A_YEAR, dates_of, in_words
from jtsou._models.base import Model
from jtsou._plumbing.backend import is_traced, known, numpy_for
from jtsou._pricing.spot import Horizon


class Schedule(NamedTuple):
    """A `Horizon` with places for loadings: into a curve's values, or 0 for a number."""

    dt: Array
    edges: Array | None
    places: tuple[Array, ...] | None

    def horizon(self, model: Model) -> Horizon:
        """The horizon with the loadings of a model."""
        if self.places is None:
            return Horizon(self.dt, self.edges)
        each = zip(loading_values(model), self.places, strict=True)
        loadings = (numpy_for(w, at).take(w, at) for w, at in each)
        return Horizon(self.dt, self.edges, tuple(loadings))

    def in_words(self, today: Any) -> Callable[[int], str]:
        """A function that names a row, for a message."""

        def name(row: int) -> str:
            what, years = "expiry", float(self.dt[row])
            if self.edges is not None:
                what, years = "delivery from", years + float(self.edges[row, 0])
            if today is None or (start := np.unique(dates_of(today).local)).size > 1:  # type: ignore[union-attr]
                return f"the {what} {years:.6g}"
            minutes = np.timedelta64(round(years * DAYS_A_YEAR * 24 * 60), "m")
            return f"the {what} {in_words(start[0] + minutes)}"

        return name


def loading_values(model: Model) -> list[Array]:
    """The values of each loading, as a vector."""
    return [known(x).reshape(-1) for x in (getattr(w, "values", w) for w in model._loadings or ())]


def schedule_of(model: Model, today: Any, steps: Array, ends: Any = None) -> Schedule:
    """The schedule for the rows of `expiry_and_steps`, whose deliveries have these two `ends`."""
    dt, numpy = steps if steps.ndim == 1 else steps[:, 0], numpy_for(steps)
    edges = None if steps.ndim == 1 else numpy.cumsum(steps[:, 1:], 1)
    curves = {i: w._edges for i, w in enumerate(model._loadings or ()) if isinstance(w, Curve)}
    if curves and is_traced(ends):
        raise ValueError(f"delivery must be concrete, as a loading is a Curve; got {ends}")
    name, times = ("expiry", dt[:, None]) if ends is None else ("delivery", ends)
    laid_out = {i: x.in_years(today, times) for i, x in curves.items()}
    if curves and ends is not None:
        for own, _ in laid_out.values():
            own.require_inside(name, np.asarray(ends, float), own.slack(ends), True)
        cuts = np.unique(np.concatenate([own.points for own, _ in laid_out.values()]))
        cuts = cut_at(np.asarray(ends, float), cuts, Edges.of(cuts).slack(ends))
        edges = edges[:, :1] + (cuts - cuts[:, :1]).astype(dt.dtype)  # type: ignore[index]
        times = (cuts[:, :-1] + cuts[:, 1:]) / 2
        for piece in range(1, times.shape[1]):  # a repeated edge keeps the last piece's loadings
            times[:, piece] = np.where(
                cuts[:, piece + 1] > cuts[:, piece], *times[:, [piece, piece - 1]].T
            )
        times = times.astype(dt.dtype)
    places: dict[int, Any] = dict.fromkeys(
        range(len(model._loadings or ())),
        np.zeros((len(dt), 1 if edges is None else edges.shape[1] - 1), np.int32),
    )
    for index, (own, of_steps) in laid_out.items():
        steps_at, inside = own.steps_at(name, times)
        places[index] = numpy_for(steps_at).take(of_steps, steps_at).astype(np.int32)
        dt = dt if not is_traced(inside) else numpy.where(inside[:, 0], dt, np.nan)
    return Schedule(dt, edges, tuple(places.values()) or None)

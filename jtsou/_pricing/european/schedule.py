"""Which value of each loading holds at an option's expiry, or on each piece of its delivery."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jtsou._inputs.curves.curve import Curve
from jtsou._inputs.curves.edges import Edges, cut_at, middles_of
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


def _pieces_of(ends: Any, curves: list[Edges]) -> np.ndarray:
    """The edges of the pieces of deliveries (rows, 2), between the jumps of any of the curves."""
    periods = np.asarray(ends, float)
    for curve in curves:
        curve.require_inside("delivery", periods, curve.slack(ends), True)
    cuts = np.unique(np.concatenate([curve.points for curve in curves]))
    return cut_at(periods, cuts, Edges.of(cuts).slack(ends))


def schedule_of(model: Model, today: Any, steps: Array, ends: Any = None) -> Schedule:
    """The schedule for the rows of `expiry_and_steps`, whose deliveries have these two `ends`."""
    loadings, numpy = model._loadings or (), numpy_for(steps)
    dt = steps if ends is None else steps[:, 0]
    edges: Any = None if ends is None else numpy.cumsum(steps[:, 1:], 1)
    curves = {i: w._edges for i, w in enumerate(loadings) if isinstance(w, Curve)}
    if curves and is_traced(ends):
        raise ValueError(f"delivery must be concrete, as a loading is a Curve; got {ends}")

    name, times = ("expiry", dt[:, None]) if ends is None else ("delivery", ends)
    in_years = {i: curve.in_years(today, times) for i, curve in curves.items()}
    if curves and ends is not None:
        pieces = _pieces_of(ends, [curve for curve, _ in in_years.values()])
        edges = edges[:, :1] + (pieces - pieces[:, :1]).astype(dt.dtype)
        times = middles_of(pieces).astype(dt.dtype)

    of_a_number = np.zeros((len(dt), 1 if edges is None else edges.shape[1] - 1), np.int32)
    places: list[Any] = [of_a_number] * len(loadings)
    for index, (curve, place_of_step) in in_years.items():
        step, inside = curve.steps_at(name, times)
        places[index] = numpy_for(step).take(place_of_step, step).astype(np.int32)
        if is_traced(inside):
            dt = numpy.where(inside[:, 0], dt, np.nan)
    return Schedule(dt, edges, tuple(places) or None)

"""What lies ahead of the last value of a series."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jtsou._calibration.lengths import WIDTH, Spacing, stencil_for
from jtsou._laws.infinitely_divisible import LevyLaw
from jtsou._plumbing.backend import is_traced
from jtsou._plumbing.checks import as_floats
from jtsou._processes.models import Model
from jtsou._processes.simulate import simulate

_SPACING = Spacing(0.5, 1e3)  # even gaps, so that differences show the error
_TOLERANCE = 1e-3  # of an interpolated quantile, in standard deviations of its law


class Outlook(NamedTuple):
    """A model, and where it stands."""

    model: Model
    state: Array  # of each factor

    def law_after(self, dt: Array) -> LevyLaw:
        """The law of the series, less its level."""
        return self.model.transition(dt, self.state[0])

    def paths(self, key: Array, ahead: np.ndarray, shape: tuple[int, ...]) -> Array:
        """The values so far ahead."""
        return simulate(key, self.model, np.append(0, ahead), self.state[0], shape)[..., 1:]

    def quantiles(self, ahead: np.ndarray, q: Array) -> Array:
        """With axes (q, ahead)."""
        lengths, places = np.unique(ahead, return_inverse=True)
        if is_traced(self, q) or not lengths.size:
            return lax.map(lambda dt: self.law_after(dt).ppf(q), as_floats("times", lengths))[
                places
            ].T
        with jax.ensure_compile_time_eval():
            values = self._interpolated(lengths, q)
            for row in np.flatnonzero(~np.isfinite(values).all(1)):
                values[row] = self.law_after(lengths[row]).ppf(q)
        return as_floats("quantiles", values[places].T)

    def _moments(self, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        laws = map(self.law_after, lengths)
        mean, variance = np.array([(law.mean(), law.var()) for law in laws], float).T
        return mean[:, None], np.sqrt(variance)[:, None]

    @np.errstate(all="ignore")
    def _interpolated(self, lengths: np.ndarray, q: Array) -> np.ndarray:
        """Standardised quantiles, across log dt; NaN where their fifth difference is too large."""
        stencil = stencil_for(lengths, 1, _SPACING) if lengths[-1] > 0 else None
        if stencil is None:
            return np.full((len(lengths), len(q)), np.nan)
        mean, deviation = self._moments(stencil.nodes)
        at_nodes = np.array([self.law_after(dt).ppf(q) for dt in stencil.nodes], float)
        terms = ((at_nodes - mean) / deviation)[stencil.places]
        # For terms that are smooth, the error is about a hundredth of this difference.
        smooth = np.abs(np.diff(terms, WIDTH - 1, axis=0)[0]) < 10 * _TOLERANCE
        mean, deviation = self._moments(lengths)
        values = mean + deviation * np.einsum("kt,ktq->tq", stencil.weights, terms)
        return np.where(smooth, values, np.nan)

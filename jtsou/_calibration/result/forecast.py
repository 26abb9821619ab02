"""What lies ahead of the last value of a series."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtsou._calibration.likelihood.interpolation import Spacing, stencil_for
from jtsou._laws.infinitely_divisible import LevyLaw
from jtsou._laws.shifted import Shifted
from jtsou._levy.diffusion import Diffusion, Part
from jtsou._levy.measure import FOREVER
from jtsou._plumbing.backend import is_traced, known_on_host, xp
from jtsou._plumbing.checks import Flag, as_floats
from jtsou._processes.factors import Factors, Total
from jtsou._processes.models import Model
from jtsou._processes.simulate import simulate
from jtsou._variates.keys import keys_for, require_key

_SPACING = Spacing(0.5, 1e3)  # even gaps, so that differences show the error
_TOLERANCE = 1e-3  # of an interpolated quantile, in standard deviations of its law


@known_on_host
def _of_filter_error(taus: tuple[Array, Array], variance: Array) -> Part:
    """An error e in the first factor is −e in the second, and each fades at its own speed."""
    deviation = (xp.exp(-taus[0]) - xp.exp(-taus[1])) * xp.sqrt(variance)
    return Part(Diffusion(deviation[None]), xp.asarray(FOREVER))


class _FromFiltered(LevyLaw):
    """The sum of two factors, after a start of which only the sum was known."""

    _fields = ("total", "variance")
    total: Total
    variance: Array

    def _check(self) -> Flag:
        return self.total._check()

    def _shifted(self) -> Shifted:
        law = self.total._shifted()
        extra = _of_filter_error(tuple(part.tau for part in law.parts), self.variance)
        return law._replace(parts=(*law.parts, extra))


class ForecastState(NamedTuple):
    """A model, and where it stands."""

    model: Model
    state: Array  # of each factor
    variance: Any = None  # the filtered variance of the first of two; their sum is known

    def law_after(self, dt: Array) -> LevyLaw:
        """The law of the series, less its level."""
        if not isinstance(self.model, Factors):
            return self.model.transition(dt, self.state[0])
        return _FromFiltered._of(self.model.total(dt, self.state), self.variance)

    def paths(self, key: Array, ahead: Any, shape: tuple[int, ...]) -> Array:
        """The values so far ahead."""
        times = (jnp if is_traced(ahead) else np).append(0, ahead)
        if not isinstance(self.model, Factors):
            return simulate(key, self.model, times, self.state[0], shape)[..., 1:]
        start_key, key = keys_for(require_key(key), 2)
        error = jnp.sqrt(self.variance) * jax.random.normal(start_key, shape)
        start = jnp.stack([self.state[0] + error, self.state[1] - error], -1)
        return simulate(key, self.model, times, start)[..., 1:, :].sum(-1)

    def quantiles(self, ahead: Any, q: Array) -> Array:
        """With axes (q, ahead)."""
        if is_traced(self, ahead, q) or not ahead.size:
            return jax.vmap(lambda dt: self.law_after(dt).ppf(q), 0, 1)(as_floats("times", ahead))
        lengths, places = np.unique(ahead, return_inverse=True)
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
        stencil = stencil_for(np.where(lengths > 0, lengths, lengths[-1]), 1, _SPACING)
        if len(stencil.places) == 1:
            return np.full((len(lengths), len(q)), np.nan)
        mean, deviation = self._moments(stencil.nodes)
        at_nodes = np.array([self.law_after(dt).ppf(q) for dt in stencil.nodes], float)
        terms = ((at_nodes - mean) / deviation)[stencil.places]
        # For terms that are smooth, the error is about a hundredth of this difference.
        smooth = np.abs(np.diff(terms, _SPACING.width - 1, axis=0)[0]) < 10 * _TOLERANCE
        mean, deviation = self._moments(lengths)
        values = mean + deviation * np.einsum("kt,ktq->tq", stencil.weights, terms)
        return np.where(smooth, values, np.nan)

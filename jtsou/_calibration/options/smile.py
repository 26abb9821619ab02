"""Weighted least squares on option quotes, by SciPy's trust-region reflective method.

The search takes approximate prices and their exact Jacobian from one compiled program, which it
feeds in blocks of one size. Defect correction then adds to those prices what they lack at the
solution, and solves again, so that the result is that of `european`'s own prices.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jtsou._calibration.options.quotes import Quotes
from jtsou._calibration.options.starts import steps_of
from jtsou._calibration.text import show_progress
from jtsou._calibration.transform import Transform
from jtsou._plumbing.backend import on_host
from jtsou._plumbing.checks import nan_unless
from jtsou._plumbing.compiling import quick_jit
from jtsou._pricing.black import Moneyness
from jtsou._pricing.european.pricers import TOLERANCE, is_sound, pricer_of

DIGITS = 1e-4
"""No quote is taken as more exact than this share of their size."""

_LARGEST_ERROR = 1e-2  # the error, as a share of the forward, at which a search turns back
_INSIDE = 1e-3  # how far inside its bounds a search starts
_TRIAL, _FINAL = 1e-4, 1e-9  # the relative fall of the loss at which a search ends
_TRIAL_EVALUATIONS, _FINAL_EVALUATIONS = 5, 30  # for each free parameter
_CORRECTIONS = 4
_FLAT = 10.0  # times the prices' tolerance: a smaller time value has no slope that can be trusted
_TIE = 1e-3  # relative: a later start must gain so much, so that like factors keep their order


@quick_jit()
def _approximate_prices(transform: Transform, z: Array, steps: Array, options: tuple) -> tuple:
    """E min(S, K), its error, and its Jacobian."""

    def capped(z: Array) -> tuple[Array, tuple]:
        model = transform.template._with(transform.values_at(z))
        pricer = pricer_of(model, 0.0, not transform.growth, steps.ndim > 1, approximate=True)
        values, errors = pricer.capped(pricer.prepare(steps), *options)
        values = nan_unless(pricer.valid, values)
        return values, (values, errors)

    jacobian, (values, errors) = jax.jacfwd(capped, has_aux=True)(z)
    return values, errors, jacobian


def _blocks(quotes: Quotes, most_steps: int, size: int) -> Iterator[tuple[np.ndarray, tuple]]:
    """The places of some quotes, and the padded arguments of `_approximate_prices` for them."""
    groups = quotes.groups()
    for first in range(0, len(groups), most_steps):
        own = groups[first : first + most_steps]
        steps = quotes.steps[np.resize([group[0] for group in own], most_steps)]
        places, rows = np.concatenate(own), np.repeat(range(len(own)), [*map(len, own)])
        for begin in range(0, len(places), size):
            some, row = (np.resize(x[begin : begin + size], size) for x in (places, rows))
            options = row.astype(np.int32), quotes.strike[some], quotes.forward[some]
            yield places[begin : begin + size], (steps, options)


class SearchResult(NamedTuple):
    """Where a search ended."""

    z: np.ndarray
    loss: float
    jacobian: np.ndarray  # of the weighted residuals
    converged: bool


class Smile:
    """The residuals of quotes under the models of a transform. It needs float64."""

    def __init__(self, transform: Transform, quotes: Quotes, loss: str, additive: bool) -> None:
        self.transform, self.quotes, self.loss, self.additive = transform, quotes, loss, additive
        self.delivered, self.bounds = quotes.steps.ndim > 1, on_host(lambda: transform.bounds)
        batch = pricer_of(transform.template, 0.0, additive, self.delivered).batch
        self.blocks = list(_blocks(quotes, *batch))
        self.moneyness = on_host(Moneyness.of, quotes.strike, quotes.forward, additive)
        self.root_time = np.sqrt(quotes.expiry)
        deviation = quotes.volatility * self.root_time
        self.quoted = on_host(self.moneyness.time_value, deviation)[0]
        self.unit = np.maximum(np.abs(quotes.forward), deviation * additive)
        self.weights = np.sqrt(quotes.weights / quotes.weights.sum())
        self.target, self.defect = self.measure(self.quoted, loss)[0], np.zeros(len(deviation))
        self.size = float(np.linalg.norm(self.weights * self.target))
        self._evaluated = lru_cache(1)(self._evaluate)
        self.exact_at = lru_cache(1)(lambda z: self.exact(self.values_at(np.array(z))))

    def values_at(self, z: np.ndarray) -> dict[str, Any]:
        """The parameters at these coordinates, by name."""
        return on_host(self.transform.values_at, z)

    def measure(self, values: np.ndarray, loss: str) -> tuple[np.ndarray, np.ndarray]:
        """Time values as prices or as volatilities, and the slopes of those.

        A value under the prices' tolerance shows no volatility, and counts as that tolerance.
        """
        if loss == "price":
            return self.quotes.discount * values, self.quotes.discount
        most = np.inf if self.additive else (1 - TOLERANCE) * self.moneyness.unit
        clipped = np.minimum(np.maximum(values, TOLERANCE * self.unit), most)
        deviation = on_host(self.moneyness.deviation, clipped)
        vega = on_host(self.moneyness.time_value, deviation)[1] * self.root_time
        return deviation / self.root_time, np.where(clipped == values, 1 / vega, 0)

    def out_of_reach(self, values: np.ndarray) -> np.ndarray:
        """A mask of the quotes whose model time value lies at a bound, where nothing moves it."""

        def at_a_bound(x: np.ndarray) -> np.ndarray:
            room = np.inf if self.additive else self.moneyness.unit - x
            return np.minimum(x, room) < _FLAT * TOLERANCE * self.unit

        return at_a_bound(values) & ~at_a_bound(self.quoted) & (self.weights > 0)

    def _time_values(self, capped: Any) -> Any:
        return np.minimum(self.quotes.strike, self.quotes.forward) - capped

    def exact(self, parameters: dict[str, Any]) -> tuple[np.ndarray, Any]:
        """The time values as `european` has them, and whether they meet its tolerance."""
        model = self.transform.template._with(parameters)
        _, prepare, capped_by, _ = pricer_of(model, 0.0, self.additive, self.delivered)
        steps, rows = np.unique(self.quotes.steps, axis=0, return_inverse=True)
        options: tuple = rows.ravel().astype(np.int32), self.quotes.strike, self.quotes.forward
        capped, errors = on_host(capped_by, prepare(steps), *options)
        values = self._time_values(capped)
        return values, is_sound(errors, values / self.unit, capped_by)

    def _evaluate(self, z: tuple) -> tuple[np.ndarray, np.ndarray]:
        """Approximate time values and their Jacobian; NaN where they cannot be computed."""
        capped, jacobian = np.empty(len(self.unit)), np.empty((len(self.unit), len(z)))
        results = [
            _approximate_prices(self.transform, np.array(z), *block) for _, block in self.blocks
        ]
        for (places, _), result in zip(self.blocks, results, strict=True):
            values, errors, jacobian[places] = (np.asarray(x)[: len(places)] for x in result)
            capped[places] = np.where(errors < _LARGEST_ERROR, values, np.nan)
        return self._time_values(capped) + 0 * jacobian.sum(), -jacobian

    def _linearised(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted residuals, relative to the size of the quotes, and their Jacobian."""
        values, jacobian = self._evaluated(tuple(z))
        if not np.isfinite(values).all():
            return np.full(len(values), np.nan), jacobian
        measured, slopes = self.measure(values + self.defect, self.loss)
        weights = self.weights / self.size
        return weights * (measured - self.target), (weights * slopes)[:, None] * jacobian

    def search(self, z: np.ndarray, tolerance: float, evaluations: int) -> SearchResult | None:
        """The least-squares search that starts at z; None if no price can be computed there."""
        from scipy.optimize import least_squares  # which takes half a second to import

        (low, high), steps = self.bounds, steps_of(self.transform)
        # SciPy's first trust radius is the length of the start, so that is put at a fixed place.
        origin = z - steps / 2
        at = lru_cache(1)(lambda x: self._linearised(np.clip(origin + np.array(x), low, high)))
        if not np.isfinite(at(tuple(steps / 2))[0]).all():
            return None
        found = least_squares(
            lambda x: at(tuple(x))[0],
            np.clip(steps / 2, low - origin, high - origin),
            lambda x: at(tuple(x))[1],
            (low - origin, high - origin),
            x_scale=steps,
            ftol=tolerance,
            xtol=tolerance,
            gtol=1e-15,
            max_nfev=evaluations * len(z),
        )
        return SearchResult(
            np.clip(origin + found.x, low, high), found.cost, found.jac, found.status > 0
        )

    def solve(self, starts: np.ndarray) -> SearchResult | None:
        """Try each start, unless one fits to more `DIGITS` than quotes have; then refine."""
        (low, high), best = self.bounds, None
        for count, z in enumerate(np.clip(starts, low + _INSIDE, high - _INSIDE), 1):
            show_progress(f"fit_options: start {count} of {len(starts)}")
            trial = self.search(z, _TRIAL, _TRIAL_EVALUATIONS)
            if trial and (best is None or trial.loss < (1 - _TIE) * best.loss):
                best = trial
            if best and np.sqrt(2 * best.loss) < DIGITS / 10:
                break
        show_progress("fit_options: refining")
        best = best and self._refined(best)
        show_progress("")
        return best

    def _refined(self, best: SearchResult) -> SearchResult:
        for _ in range(_CORRECTIONS):
            best = self.search(best.z, _FINAL, _FINAL_EVALUATIONS) or best
            defect = self.exact_at(tuple(best.z))[0] - self._evaluated(tuple(best.z))[0]
            if not np.max(np.abs(defect - self.defect) / self.unit) > TOLERANCE / 100:
                break
            self.defect = defect
        return best

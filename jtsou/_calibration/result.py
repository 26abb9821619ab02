"""What a fit returns."""

from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jtsou._calibration.clock import Clock, Instants
from jtsou._calibration.coordinates import Sides, build_model, names_of
from jtsou._calibration.forecasts import Outlook
from jtsou._calibration.likelihood import series_log_densities
from jtsou._calibration.plots import plot_fit
from jtsou._calibration.seasons import Seasons
from jtsou._calibration.series import clean
from jtsou._calibration.steps import Steps, values_of
from jtsou._calibration.summary import describe
from jtsou._laws.base import as_probabilities
from jtsou._levy.measure import Kind
from jtsou._plumbing.backend import dot, is_traced, known_on_host, to_device, xp
from jtsou._plumbing.checks import as_floats, as_scalar, as_shape, require
from jtsou._processes.factors import scalars_of
from jtsou._processes.models import TSOU, Model

_VAGUE = {"alpha": 0.35, "p": 0.35, "beta": 0.6}
"""Standard errors, relative ones but for α's, from which a parameter is barely identified."""

_POSITIVE = ("lam", "p", "c", "beta", "sigma")


def _static(**options: Any) -> Any:
    return field(metadata={"static": True}, **options)


class _Printed(str):
    """Text that was printed already, so that a prompt or a notebook need not show it again."""

    def __repr__(self) -> str:
        return ""


def by_name(
    kind: Kind,
    sides: Sides,
    free: np.ndarray,
    parameters: Array,
    errors: Array,
    limits: Array,
    gaussian: bool = False,
) -> dict[str, Any]:
    """The fields of a result that come from vectors with one place for each parameter."""
    places, none = names_of(sides, gaussian).items(), as_scalar("stderr", 0)
    return {
        "model": build_model(kind, parameters, sides, gaussian),
        "params": {name: parameters[i] for name, i in places},
        "stderr": {name: errors[i] if free[i] else none for name, i in places},
        "_at_limit": {name: limits[i] for name, i in places},
        "_free": tuple(name for name, i in places if free[i]),
    }


@known_on_host
def _interval(value: Array, reach: Array, positive: bool, ends: tuple) -> tuple[Array, Array]:
    if positive:
        return value * xp.exp(-reach / value), value * xp.exp(reach / value)
    return xp.maximum(value - reach, ends[0]), xp.minimum(value + reach, ends[1])


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class FitResult:
    """The outcome of `fit` or `fit_cumulants`. It is a pytree, so `vmap` returns a batch of them.

    The methods that take times want them of the kind that the fit had: dates, or numbers.

    Attributes:
        model: the fitted model of the series less its `level`.
        params: its parameters by name: lam, alpha, p, c and beta, and b. Downward jumps have
            c_neg and beta_neg, and upward ones beside them c_pos and beta_pos. Two factors have
            lam_gaussian, sigma and lam_jumps in place of lam. The seasons follow:
            week_mon, day_00, year_cos, period_7_sin, trend and the like.
        stderr: their standard errors. A fixed parameter has 0, and one that has no honest error
            bar has NaN; `notes` then says why.
        converged: whether the search ended at an optimum inside the parameters' ranges, with a
            finite likelihood and a λ that the data determine.
        loss: what was minimised: minus the log-likelihood, or half the weighted sum of squares.
        log_likelihood: `jtsou.log_likelihood` of the data less their `level`, under `model`.
        method: the estimator that gave the result.
    """

    model: Model
    params: dict[str, Array]
    stderr: dict[str, Array]
    converged: Array
    loss: Array
    log_likelihood: Array
    _at_limit: dict[str, Array]
    _steps: Steps | None  # less the level
    method: str = _static()
    _free: tuple[str, ...] = _static()  # but for the seasons
    # A stored result may lack any field from here on, and then has its default.
    _dated: bool = _static(default=False)
    _remarks: tuple[str, ...] = _static(default=())
    _explained: bool = _static(default=False)  # whether the remarks say all that went wrong
    _clock: Clock | None = _static(default=None)
    _seasons: Seasons = _static(default=Seasons())
    _resolution: float | str = _static(default="auto")
    _basis: Array | None = None
    _filtered: tuple[Array, Array] | None = None  # the mean and variance of a Gaussian factor

    @property
    def aic(self) -> Array:
        """Akaike's information criterion; lower is better."""
        return 2 * (len(self._free) + self._seasons.contrasts.shape[1]) - 2 * self.log_likelihood

    def confidence_intervals(self, level: float = 0.95) -> dict[str, tuple[Array, Array]]:
        """Normal intervals by name: in the logarithm of what is positive, and cut at α's range."""
        require("level", as_scalar("level", level), lambda x: (x > 0) & (x < 1), "in (0, 1)")
        reach = (
            ndtri((1 + level) / 2) if is_traced(level) else NormalDist().inv_cdf((1 + level) / 2)
        )
        highest = 2 - float(jnp.finfo(self.loss.dtype).eps)
        alphas = 0.0 if isinstance(scalars_of(self.model)[-1], TSOU) else -np.inf, highest

        def interval(name: str) -> tuple[Array, Array]:
            ends = alphas if name == "alpha" else (-np.inf, np.inf)
            positive = name.split("_")[0] in _POSITIVE
            return to_device(
                _interval(self.params[name], reach * self.stderr[name], positive, ends)
            )

        return {name: interval(name) for name in self.params}

    @property
    def notes(self) -> tuple[str, ...]:
        """What to know before trusting a single fit, in plain words."""
        notes, vague = list(self._remarks), []
        for name in () if self._explained else self._free:
            if self._at_limit[name]:
                notes.append(
                    f"{name} ran to the end of its range, so it has no error bar and the "
                    f"others take it as given; use fixed={{{name!r}: {self.params[name]:.3g}}}."
                )
            unit = 1 if name in ("alpha", "b") else self.params[name]
            if self.stderr[name] > _VAGUE.get(name.split("_")[0], np.inf) * unit:
                vague.append(name)
        if vague:
            moving = [name for name in self._free if not self._at_limit[name]]
            best = next((name for name in ("p", "alpha") if name in moving), vague[0])
            notes.append(
                f"Barely identified: {', '.join(vague)}. The data say little about alpha, p and "
                f"beta apart, and the intervals are rough; fix {best}, as in "
                f"fixed={{{best!r}: 1.0}}."
            )
        if not (self.converged or self._explained or any(self._at_limit.values())):
            notes.append("The search did not end at an optimum; try a starting model, or fix p.")
        return tuple(notes)

    def _data(self) -> Steps:
        if self._steps is None or jnp.ndim(self.loss):
            raise ValueError("this needs the fit of one series; use jax.vmap for a batch of fits")
        return self._steps

    def _own_clock(self) -> Clock:
        """Without one, as in the first release, times count from 0 in the unit of the fit."""
        dt = self._data().dt
        if self._clock is None and is_traced(dt):
            raise ValueError("this needs a fit whose times were concrete, and they were traced")
        return self._clock or Clock(0.0, float(np.sum(dt, dtype=float)))

    def _own_times(self) -> np.ndarray:
        clock, elapsed = self._own_clock(), np.append(0, np.cumsum(self._data().dt, dtype=float))
        return clock.first + elapsed * ((clock.last - clock.first) / elapsed[-1])

    def _level_at(self, instants: Instants) -> Array:
        coefficients = as_floats("level", [self.params[name] for name in self._seasons.names])
        return _combined(as_floats("level", self._seasons.terms(instants)), coefficients)

    def _own_level(self) -> Array:
        """The level at the times of the fit."""
        named = as_floats("level", [self.params[name] for name in self._seasons.names])
        free = _combined(as_floats("level", np.linalg.pinv(self._seasons.contrasts)), named)
        none = np.zeros((len(self._data().dt) + 1, 0), free.dtype)
        return _combined(none if self._basis is None else self._basis, free)

    @property
    def states(self) -> Array:
        """The factors, with axes (times, factors). They add up to the series less its `level`.

        Two factors are filtered: each is its mean given the values up to that time.
        """
        return to_device(_as_states(self._data(), self._filtered))

    def level(self, times: Any) -> Array:
        """The seasons and the trend at any times. It leaves out the model's own mean."""
        return to_device(self._level_at(self._own_clock().read(times)))

    def log_densities(self, values: Any, times: Any = None) -> Array:
        """The log density of each value after the first, given those before it.

        Args:
            values: any series on the clock of the fit, in any form that `fit` takes. Missing
                values are skipped, and the result is oldest first.
            times: its times. If omitted: the index of a Series, or else those of the fit.
        """
        clock, size = self._own_clock(), len(self._data().dt) + 1
        if times is None and not hasattr(values, "iloc") and not clock.counts:
            if np.shape(values)[:1] != (size,):
                raise ValueError(
                    f"times must be given, unless there are {size} values as in the fit"
                )
            series = clean(values, self._own_times())
            level = self._own_level()[np.searchsorted(self._own_times(), series.times)]
        else:
            series = clean(values, times)
            level = self._level_at(clock.of_series(series))
        return series_log_densities(self.model, series, self._resolution, level)

    def _ahead(self, times: Any) -> tuple[np.ndarray, Array]:
        """How long after the last value some times are, and the level there."""
        clock = self._own_clock()
        instants = clock.read(times)
        ahead = instants.times - clock.last
        early = ahead < -1e-9 * (clock.last - clock.first)
        if early.any() or ahead.ndim > 1:
            last = clock.instants(np.array([clock.last])).label(0)
            raise ValueError(
                f"times must be a list from the fit's last time on, {last}; got {times!r}"
            )
        return np.maximum(ahead, 0), self._level_at(instants)

    def _outlook(self) -> Outlook:
        return Outlook(self.model, self.states[-1], self._filtered and self._filtered[1][-1])

    def simulate(self, key: Array, times: Any, shape: Any = ()) -> Array:
        """Continue the series, level included. The result has the shape `shape + (len(times),)`.

        Args:
            key: a JAX key of any kind.
            times: in increasing order, from the last time of the fit on.
            shape: how many paths to draw.
        """
        ahead, level = self._ahead(times)
        paths = self._outlook().paths(key, ahead.ravel(), as_shape(shape))
        return (paths + jnp.broadcast_to(level, paths.shape)).reshape(
            paths.shape[:-1] + ahead.shape
        )

    def forecast(self, times: Any, quantiles: Any = (0.05, 0.5, 0.95)) -> Array:
        """Quantiles of the series, level included, with axes (quantiles, times).

        They take the parameters as known. Those of many times are interpolated between a few
        tables where that is good to 1e-3 of the forecast's standard deviation.

        Args:
            times: from the last time of the fit on.
            quantiles: probabilities in [0, 1].
        """
        (ahead, level), q = self._ahead(times), as_probabilities("quantiles", quantiles)
        values = self._outlook().quantiles(ahead.ravel(), q.ravel()) + level.reshape(1, -1)
        return to_device(values.reshape(q.shape + ahead.shape))

    def __str__(self) -> str:
        if jnp.ndim(self.loss):
            return f"FitResult: a batch of shape {self.loss.shape}, by {self.method}"
        return describe(jax.device_get(self))

    __repr__ = __str__

    def summary(self) -> str:
        """Print the estimates, what they imply, a check of the residuals, and the notes.

        The text is returned too; `str(result)` gives it without printing.
        """
        text = _Printed(self)
        print(text)
        return text

    def plot(self, times: Any = None) -> Any:
        """A matplotlib figure: the data, any factors, a forecast fan, and residual checks.

        Args:
            times: those of the fan; a few half-lives if omitted.
        """
        self._data()
        return plot_fit(self, times)


_combined = known_on_host(dot)


@known_on_host
def _as_states(steps: Steps, filtered: tuple[Array, Array] | None) -> Array:
    values = values_of(steps)
    return values[:, None] if filtered is None else xp.stack([filtered[0], values - filtered[0]], 1)

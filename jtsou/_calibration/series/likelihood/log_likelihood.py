"""The likelihood of a series under any model, at a constant scale or a changing one."""

from typing import Any

import numpy as np
from jax import Array

from jtsou._calibration.series.data.series import clean
from jtsou._calibration.series.data.steps import Steps, as_steps
from jtsou._calibration.series.likelihood.density import step_log_densities
from jtsou._calibration.series.likelihood.filter import filter_series
from jtsou._calibration.series.likelihood.gaussian import gaussian_log_densities
from jtsou._calibration.series.likelihood.scale import at_unit_scale, lagged, stationary_mean
from jtsou._laws.infinitely_divisible import require_scalar
from jtsou._models.base import Model, dynamics_of
from jtsou._models.dynamics import Dynamics
from jtsou._plumbing.backend import float_dtype, known, known_on_host, numpy_for, to_device
from jtsou._plumbing.checks import Flag, nan_unless


@known_on_host
def _standardised(jumps: Dynamics, steps: Steps, h: Array) -> tuple[Steps, Array]:
    return at_unit_scale(steps, h, stationary_mean(jumps))


def log_densities(
    valid: Flag, dynamics: Any, steps: Steps, h: Any = None, strict: bool = True
) -> tuple[Array, tuple[Array, Array] | None]:
    """Each step's log density; and of two factors, the Gaussian's filtered mean and variance.

    h holds the log scale at each value, or is None for a constant scale. A table that misses its
    tolerance gives NaN, or an error if `strict`.
    """
    carry = None
    if h is not None:
        steps, carry = _standardised(dynamics.factors[-1], steps, h)
    h = np.zeros(len(steps.dt) + 1, float_dtype()) if h is None else known(h)
    if dynamics.has_factor_axis:
        terms, means, variances = filter_series(valid, dynamics, steps, strict, carry)
        scales = numpy_for(h).exp(lagged(h))
        return terms[1:] - h[:-1], (means * scales, variances * scales**2)
    require_scalar(dynamics.event, "log_likelihood")
    if dynamics.noise.has_jumps:
        return step_log_densities(valid, dynamics, steps, strict) - h[:-1], None
    return nan_unless(valid, gaussian_log_densities(dynamics, steps)), None


def log_likelihood(
    model: Model, values: Any, times: Any = None, *, resolution: Any = "auto"
) -> Array:
    """The log-likelihood of a series, given its first value. Pure, jittable and differentiable.

    Past 64 distinct steps, the log density is interpolated across log dt, to the error that the
    manual's page on accuracy gives. A step that the model cannot make gives −inf.

    Args:
        model: a scalar model; or `Factors` of one `GaussianOU` and one jump model, whose sum the
            series is. Those are filtered from their stationary law, with the approximation that
            the manual's page on accuracy describes.
        values: the series, in any form that `fit` takes.
        times: its times, as for `fit`.
        resolution: the unit that the values were rounded to. The density is averaged over that
            width, which bounds the likelihood of a repeated price. `"auto"` finds the unit if the
            series stands still in five places or more, and is otherwise 0: the plain density.

    Example:
        >>> model = jtsou.TSOU(jtsou.bilateral_rdts(1.2, 1.5, 1.0, 1.0, 1.0, 1.0), lam=1.0)
        >>> total = jtsou.log_likelihood(model, [0.0, 0.4], [0.0, 0.1])
        >>> bool(jnp.isclose(total, model.transition(0.1, y0=0.0).logpdf(0.4)))
        True
    """
    (valid, dynamics), series = dynamics_of(model), clean(values, times)
    sound, steps = as_steps(series.values, series.times, resolution)
    return to_device(log_densities(valid & sound, dynamics, steps)[0].sum())

"""The drift that makes a spot model match a forward curve."""

from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jtsou._inputs.grid import grid_of
from jtsou._inputs.labels import as_curve
from jtsou._laws.infinitely_divisible import require_scalar
from jtsou._laws.shifted import require_mgf
from jtsou._models.base import Model, dynamics_of
from jtsou._noise.base import Part
from jtsou._plumbing.backend import is_traced, known, known_on_host, numpy_for, to_device, xp
from jtsou._plumbing.checks import Flag, as_flag, as_floats, nan_unless, require, require_finite

_REMEDY = "pass exponential=True to fit or calibrate, or price with additive=True"


@known_on_host
def _decay(lam: Array, steps: Array) -> Array:
    return xp.exp(-lam * xp.append(0.0, xp.cumsum(steps)))


def as_factor_starts(y0: ArrayLike, model: Model) -> tuple[Flag, Array]:
    """Check where a scalar model or `Factors` starts, and give one number for each factor."""
    y0, count = as_floats("y0", y0), len(model._factors)
    for factor in model._factors:
        require_scalar(factor._dynamics().event, "a spot price")
    if y0.shape not in ((), (count,)):
        raise ValueError(f"y0 must be a number, or one for each of {count} factors, got {y0.shape}")
    return require_finite("y0", y0), numpy_for(y0).broadcast_to(y0, (count,))


def require_forwards(name: str, forwards: Array, additive: bool) -> Flag:
    """Check forward prices."""
    if as_flag("additive", additive):
        return require_finite(name, forwards)
    return require(name, forwards, lambda x: x > 0, "finite and > 0, unless additive=True")


def require_exponential_mean(factors: Any, remedy: str = _REMEDY) -> Flag:
    """Check that E[exp(Y)] is finite for each of these dynamics, in each coordinate of a vector."""
    valid: Flag = True
    for x in factors:
        u = as_floats("u", np.eye(*x.event) if x.event else 1)
        finite = require_mgf((Part(x.noise, as_floats("tau", 1)),), u, f". To mend it, {remedy}")[0]
        valid &= finite.all() if is_traced(finite) else finite
    return valid


def forward_drift(
    model: Model, times: Any, forwards: Any, y0: ArrayLike = 0.0, *, additive: bool = False
) -> Array:
    """The h for which the spot price S(t) = exp(h(t) + Y(t)) has the mean `forwards`.

    It is log F(t) less the log moment generating function of Y(t) at 1, which must be finite:
    for upward jumps that takes p > 1, or p = 1 with β > 1.

    Args:
        model: a scalar model, or `Factors`, of which Y is then the sum.
        times: in increasing order.
        forwards: the forward price for each of the times, or one for all; each > 0. If the times
            are dates, a pandas Series is matched to them by its index.
        y0: the value of Y at `times[0]`, or of each factor.
        additive: whether the spot is h(t) + Y(t) instead. Then h is F(t) less the mean of Y(t),
            for any p and for prices of any sign.

    Example:
        >>> model = jtsou.TSOU(jtsou.rdts(0.0, 1.0, 1.0, 2.0), lam=1.0)
        >>> h = jtsou.forward_drift(model, [0.0, 100.0], [1.0, 2.0])
        >>> bool(jnp.allclose(h, 0.0, atol=1e-6))
        True
    """
    (valid, dynamics), grid = dynamics_of(model), grid_of(times)
    (sound, starts), forwards = (
        as_factor_starts(y0, model),
        as_curve("forwards", forwards, times, grid.size),
    )
    valid &= sound & grid.valid & require_forwards("forwards", forwards, additive)
    valid &= additive or require_exponential_mean(dynamics.factors)
    drift = forwards if additive else numpy_for(forwards).log(forwards)
    for index, factor in enumerate(model._factors):
        decay, law = _decay(dynamics.factors[index].lam, grid.steps), factor.stationary()
        # A stationary Y(t) is exp(−τ) times a stationary Y(0), plus the innovation.
        settled = known(law.mean()) * decay if additive else known(law.log_mgf(decay))
        drift = drift - starts[index] * decay + (settled - settled[0])
    return nan_unless(valid, to_device(drift))

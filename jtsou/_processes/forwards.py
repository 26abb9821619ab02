"""The drift that makes an exponential spot model match a forward curve."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jtsou._laws.infinitely_divisible import require_scalar
from jtsou._plumbing.backend import known_on_host, xp
from jtsou._plumbing.checks import (
    as_floats,
    as_scalar,
    nan_unless,
    require_finite,
    require_positive,
)
from jtsou._processes.grid import grid_of
from jtsou._processes.models import Model, dynamics_of


@known_on_host
def _decay(lam: Array, steps: Array) -> Array:
    return xp.exp(-lam * xp.append(0.0, xp.cumsum(steps)))


@jax.jit
def _drift(forwards: Array, y0: Array, decay: Array, log_mgf: Array) -> Array:
    return jnp.log(forwards) - y0 * decay - log_mgf[0] + log_mgf


def forward_drift(
    model: Model, times: Any, forwards: ArrayLike | list, y0: ArrayLike = 0.0
) -> Array:
    """The h for which the spot price S(t) = exp(h(t) + Y(t)) has the mean `forwards`.

    It is log F(t) less the log moment generating function of Y(t) at 1, which must be finite:
    for upward jumps that takes p > 1, or p = 1 with β > 1.

    Args:
        model: a scalar `TSOU` or `OUTS`.
        times: in increasing order.
        forwards: the forward price for each of the times, or one for all; each > 0.
        y0: the value of Y at `times[0]`.

    Example:
        >>> model = jtsou.TSOU(jtsou.rdts(0.0, 1.0, 1.0, 2.0), lam=1.0)
        >>> h = jtsou.forward_drift(model, [0.0, 100.0], [1.0, 2.0])
        >>> bool(jnp.allclose(h, 0.0, atol=1e-6))
        True
    """
    (valid, dynamics), grid = dynamics_of(model), grid_of(times)
    require_scalar(dynamics.levy, "forward_drift")
    forwards, y0, shape = as_floats("forwards", forwards), as_scalar("y0", y0), (grid.size,)
    if forwards.shape not in ((), shape):
        raise ValueError(f"forwards must be a number or have shape {shape}, got {forwards.shape}")
    valid &= grid.valid & require_positive("forwards", forwards) & require_finite("y0", y0)
    # A stationary Y(t) is exp(−τ) times a stationary Y(0), plus the innovation.
    decay = _decay(dynamics.lam, grid.steps)
    drift = _drift(forwards, y0, decay, model.stationary().log_mgf(decay))
    return nan_unless(valid, drift[: grid.size])

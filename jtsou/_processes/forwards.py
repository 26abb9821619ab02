"""The drift that makes an exponential spot model match a forward curve."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jtsou._plumbing.checks import (
    as_floats,
    as_scalar,
    nan_unless,
    require_finite,
    require_positive,
)
from jtsou._processes.grid import steps_of
from jtsou._processes.models import Model, require_model


def forward_drift(
    model: Model, times: ArrayLike | list, forwards: ArrayLike | list, y0: ArrayLike = 0.0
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
    valid, (sorted_times, steps) = require_model(model), steps_of(times)
    model.law._require_scalar("forward_drift")
    forwards, y0, shape = (
        as_floats("forwards", forwards),
        as_scalar("y0", y0),
        jnp.shape(jnp.asarray(times)),
    )
    if forwards.shape not in ((), shape):
        raise ValueError(f"forwards must be a number or have shape {shape}, got {forwards.shape}")
    valid &= sorted_times & require_positive("forwards", forwards) & require_finite("y0", y0)
    model.law._require_mgf(as_scalar("u", 1))
    # A stationary Y(t) is exp(−τ) times a stationary Y(0), plus the innovation.
    decay = jnp.exp(-model._tau(jnp.append(0, jnp.cumsum(steps))))
    stationary = model.stationary().log_mgf(decay)
    return nan_unless(valid, jnp.log(forwards) - y0 * decay - stationary[0] + stationary)[
        : shape[0]
    ]

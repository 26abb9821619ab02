"""Where paths start."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jtsou._plumbing.checks import as_floats, is_traced, require_finite
from jtsou._processes.models import Model


def starting_values(
    key: Array | None, model: Model, y0: Any, shape: tuple[int, ...], method: str
) -> tuple[tuple[int, ...], Array]:
    """The shape of the batch of paths, and their starts along one axis."""
    event = model.law.b.shape
    if isinstance(y0, str):
        if y0 != "stationary" or key is None:
            drawn = "" if key is None else " or 'stationary'"
            raise ValueError(f"y0 must be numbers{drawn}, got {y0!r}")
        return shape, model.stationary().sample(key, math.prod(shape), method=method)
    y0 = as_floats("y0", y0)
    if is_traced(y0):
        y0 = jnp.where(jnp.isinf(y0), jnp.nan, y0)
    else:
        require_finite("y0", y0)
    try:
        full = jnp.broadcast_shapes(y0.shape, shape + event)
    except ValueError:
        full = None
    if full is None or full[len(full) - len(event) :] != event:
        raise ValueError(f"y0 must broadcast against {shape + event}, got shape {y0.shape}")
    shape = full[: len(full) - len(event)]
    return shape, jnp.broadcast_to(y0, full).reshape(math.prod(shape), *event)

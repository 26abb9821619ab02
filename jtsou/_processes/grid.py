"""From times to steps."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtsou._plumbing.checks import Flag, as_floats, is_traced, require_finite
from jtsou._variates.uniforms import float_dtype


def _pooled(steps: Array, rounding: Array, group: Array | None) -> Array:
    """Each step as its group's mean, if that is within the step's own rounding error."""

    def total(x: Array) -> Array:
        return x.sum() if group is None else jax.ops.segment_sum(x, group, len(x))[group]

    def least(x: Array) -> Array:
        return x.min() if group is None else jax.ops.segment_min(x, group, len(x))[group]

    finest = least(jnp.where(steps > 0, rounding, jnp.inf))
    weights = jnp.where(steps > 0, (finest / rounding) ** 2, 0)
    anchor = least(jnp.where(weights == 1, steps, jnp.inf))
    mean = anchor + total(weights * (steps - anchor)) / total(weights)
    return jnp.where((jnp.abs(steps - mean) <= rounding) & (steps > 0), mean, steps)


@jax.jit
def _merge_equal(steps: Array, rounding: Array) -> Array:
    """Make equal the steps that differ only by the rounding of the times, so they share a table."""
    fixed, rounding = lax.stop_gradient((steps, rounding))
    rounding = jnp.maximum(rounding, jnp.finfo(steps.dtype).tiny)

    def in_groups() -> Array:
        order = jnp.argsort(fixed)
        apart = jnp.diff(fixed[order]) > rounding[order][1:] + rounding[order][:-1]
        group = jnp.zeros_like(order).at[order[1:]].set(jnp.cumsum(apart, dtype=order.dtype))
        return _pooled(fixed, rounding, group)

    as_one = _pooled(fixed, rounding, None)
    return lax.cond(as_one.min() == as_one.max(), lambda: as_one, in_groups) + (steps - fixed)


def distinct_steps(steps: Array) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values of concrete steps, and the index among them of each step."""
    values = np.asarray(steps)
    if (values == values[:1]).all():  # an even grid needs no sort
        return values[:1], np.zeros(len(values), np.int32)
    return np.unique(values, return_inverse=True)


def steps_of(times: Any) -> tuple[Flag, Array]:
    """Whether the times are valid, and the steps between them: concrete if the times are."""
    floats = as_floats("times", times)
    if floats.ndim != 1:
        raise ValueError(f"times must be one-dimensional, got shape {floats.shape}")
    given: Any
    xp: Any
    if is_traced(floats):
        given, xp = floats, jnp
        precision = getattr(times, "dtype", floats.dtype)
    else:  # Subtract before rounding to float32: calendar years leave it few digits for a day.
        given, xp = np.asarray(times, np.float64), np
        precision = np.asarray(times).dtype
    valid, steps = require_finite("times", given), xp.diff(given)
    if is_traced(steps):
        valid &= jnp.all(steps >= 0)
    elif (steps < 0).any():
        i = int(np.argmax(steps < 0))
        raise ValueError(
            f"times must be sorted in increasing order, got times[{i}] = {given[i]} "
            f"before times[{i + 1}] = {given[i + 1]}"
        )
    eps = float(jnp.finfo(precision).eps) if jnp.issubdtype(precision, jnp.floating) else 0.0
    rounding = 2 * eps * xp.maximum(abs(given[1:]), abs(given[:-1]))
    rounding += 2 * float(jnp.finfo(float_dtype()).eps) * steps
    steps, rounding = as_floats("times", steps), as_floats("times", rounding)
    if steps.size == 0:
        return valid, steps
    with jax.ensure_compile_time_eval():
        return valid, _merge_equal(steps, rounding)

"""Input checks: a ValueError for concrete values, and a validity flag for traced ones."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtsou._variates.uniforms import float_dtype

Flag = Array | bool


def is_traced(*values: Any) -> bool:
    """Whether any leaf of the values is a tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def as_floats(name: str, value: Any) -> Array:
    """Real numbers of any kind as an array of the default float. Concrete input stays concrete."""
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.integer, jnp.floating)):
        raise ValueError(f"{name} must hold real numbers, got {value!r}")
    if is_traced(array):
        return jnp.asarray(array, float_dtype())
    with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
        return jnp.asarray(array.astype(float_dtype()))


def as_scalar(name: str, value: Any) -> Array:
    """Like `as_floats`, for a single number."""
    array = as_floats(name, value)
    if array.ndim:
        raise ValueError(
            f"{name} must be a single number, got shape {array.shape}; use jax.vmap for a batch"
        )
    return array


def require(name: str, value: Any, test: Callable[..., Any], allowed: str, *more: Any) -> Flag:
    """Check that `value` is finite and passes `test(value, *more)`, which `allowed` describes."""
    if is_traced(value, more):
        return jnp.all(jnp.isfinite(value) & test(value, *more))
    value = np.asarray(value)
    with np.errstate(all="ignore"):
        good = np.isfinite(value) & test(value, *map(np.asarray, more))
    if not good.all():
        place = tuple(int(i) for i in np.argwhere(~good)[0])
        label = f"{name}{list(place)}" if place else name
        hint = " (in float32)" if value.dtype == np.float32 else ""
        raise ValueError(f"{name} must be {allowed}, got {label} = {value[place]!s}{hint}")
    return True


def require_finite(name: str, value: Any) -> Flag:
    """Check that `value` is finite."""
    return require(name, value, lambda _: True, "finite")


def require_positive(name: str, value: Any) -> Flag:
    """Check that `value` is finite and positive."""
    return require(name, value, lambda x: x > 0, "finite and > 0")


def confirm(good: Flag, message: Callable[[], str]) -> Flag:
    """Raise `message()` if `good` is known to be false."""
    if is_traced(good):
        return good
    if not good:
        raise ValueError(message())
    return True


def nan_unless(valid: Flag, value: Array) -> Array:
    """The value, or NaN if it rests on invalid input."""
    return value if valid is True else value * jnp.where(valid, 1, jnp.nan).astype(value.dtype)


def replace_unless(valid: Flag, value: Any, harmless: Any) -> Any:
    """The pytree, or harmless values if it is invalid, so that no loop hangs on it."""
    if valid is True:
        return value
    return jax.tree.map(lambda x, y: jnp.where(valid, x, y).astype(x.dtype), value, harmless)


def as_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    """One of a few names."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def as_count(name: str, value: Any, least: int) -> int:
    """A concrete whole number."""
    try:
        count = int(value) if isinstance(value, float) and value % 1 == 0 else operator.index(value)
    except TypeError:
        count = least - 1
    if count < least:
        raise ValueError(f"{name} must be a concrete integer ≥ {least}, got {value!r}")
    return count


def as_shape(shape: Any) -> tuple[int, ...]:
    """A shape from an integer or a sequence of them."""
    sizes = shape if np.iterable(shape) else [shape]
    return tuple(as_count("each size in shape", size, 0) for size in sizes)


def as_support(support: Any) -> tuple[float, float]:
    """A concrete interval within [0, ∞]."""
    if is_traced(support) or np.shape(support) != (2,) or not 0 <= support[0] < support[1]:
        raise ValueError(f"support must be concrete with 0 ≤ low < high ≤ inf, got {support!r}")
    return float(support[0]), float(support[1])


def as_dtype(dtype: Any) -> jnp.dtype:
    """The dtype of a result."""
    if dtype is None or dtype is float:
        return float_dtype()
    if dtype not in (jnp.float32, jnp.float64, "float32", "float64"):
        raise ValueError(f"dtype must be float32 or float64, got {dtype!r}")
    if jnp.dtype(dtype).itemsize > float_dtype().itemsize:
        raise ValueError("dtype=float64 needs jax.config.update('jax_enable_x64', True)")
    return jnp.dtype(dtype)

"""Run set-up work in float64, whichever precision JAX is set to."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jtsou._plumbing.derivatives import Function, by_jacobian
from jtsou._variates.uniforms import float_dtype


def _cast(tree: Any, dtype: Any) -> Any:
    def cast(x: Any) -> Any:
        is_float = isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jnp.floating)
        return x.astype(dtype) if is_float else x

    return jax.tree.map(cast, tree)


def to_default_float(tree: Any) -> Any:
    """A pytree with its float arrays in JAX's default precision."""
    return _cast(tree, float_dtype())


def _island(function: Function) -> Function:
    @jax.custom_batching.custom_vmap
    def run(arguments: Any) -> Any:
        dtype = float_dtype()
        with jax.enable_x64(True):
            return _cast(function(*_cast(arguments, jnp.float64)), dtype)

    @run.def_vmap
    def run_lanes(size: int, batched: Any, arguments: Any) -> tuple[Any, Any]:
        def lane(index: jax.Array) -> Any:
            return run(jax.tree.map(lambda b, x: x[index] if b else x, batched[0], arguments))

        result = lax.map(lane, jnp.arange(size))
        return result, jax.tree.map(lambda _: True, result)

    return lambda *arguments: run(jax.tree.map(jnp.asarray, arguments))


def in_float64(function: Function) -> Function:
    """Evaluate and differentiate `function` in float64, and round the results to JAX's default.

    The arguments are those of `by_jacobian`. JAX's own batching and transposition would run with
    float64 switched off again, so both are replaced: `vmap` lanes run one after another, each with
    its own number of iterations. For the same reason the function must avoid `argmax` and
    `argmin`, which JAX traces anew when it lowers them.
    """
    return by_jacobian(function, _island)

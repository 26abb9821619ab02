"""Run set-up work in float64, whichever precision JAX is set to."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jtsou._plumbing.backend import cast_floats, float_dtype
from jtsou._plumbing.derivatives import Function, by_jacobian
from jtsou._plumbing.sharding import any_sharding


def _cast(tree: Any, dtype: Any) -> Any:
    return cast_floats(tree, dtype, jnp.asarray)


def float64_scope(function: Callable[..., Any]) -> Callable[..., Any]:
    """`in_float64` without its derivatives, for a function that has a rule of its own."""

    @jax.custom_batching.custom_vmap
    def run(arguments: Any) -> Any:
        dtype = float_dtype()
        # JAX's caches take no mesh and the empty mesh of its derivative rules for two settings,
        # and would trace the function once for its value and again for its Jacobian.
        same_mesh = jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh())
        with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"), same_mesh:
            return _cast(function(*_cast(arguments, jnp.float64)), dtype)

    @run.def_vmap
    def run_lanes(size: int, batched: Any, arguments: Any) -> tuple[Any, Any]:
        @any_sharding
        def in_turn(arguments: Any) -> Any:
            def lane(index: jax.Array) -> Any:
                return run(jax.tree.map(lambda b, x: x[index] if b else x, batched[0], arguments))

            return lax.map(lane, jnp.arange(size))

        result = in_turn(arguments)
        return result, jax.tree.map(lambda _: True, result)

    return lambda *arguments: run(jax.tree.map(jnp.asarray, arguments))


def in_float64(function: Function) -> Function:
    """Evaluate and differentiate `function` in float64, and round the results to JAX's default.

    The arguments are those of `by_jacobian`. JAX's own batching and transposition would run with
    float64 switched off again, so both are replaced: `vmap` lanes run one after another, each with
    its own number of iterations. For the same reason the function must avoid `argmax` and
    `argmin`, which JAX traces anew when it lowers them.
    """
    return by_jacobian(function, float64_scope)


def as_words(tree: Any) -> Any:
    """NumPy's float64 arrays as pairs of 32-bit words, which JAX takes in without rounding."""
    return jax.tree.map(
        lambda x: np.array(x[..., None], order="C").view(np.uint32) if x.dtype == float else x, tree
    )


def from_words(tree: Any) -> Any:
    """The inverse of `as_words`, inside `in_float64`."""
    return jax.tree.map(
        lambda x: lax.bitcast_convert_type(x, jnp.float64) if x.dtype == jnp.uint32 else x, tree
    )

"""Shorter compile times for the two large programs, the table builder and the decomposition."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax
import jax.numpy as jnp

from jtsou._plumbing.checks import is_traced

# These programs are hundreds of small kernels, which XLA's plainer CPU code generator compiles in
# half the time and runs as fast.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


@cache
def _options_exist() -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=_OPTIONS)()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def inside_jit() -> bool:
    """Whether operations are being staged into an enclosing program."""
    return is_traced(jnp.negative(0.0))


def quick_jit(*static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` with these static arguments. JAX allows compiler options only at the top level."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        nested = jax.jit(function, static_argnums=static)
        top = jax.jit(function, static_argnums=static, compiler_options=_OPTIONS)

        @wraps(function)
        def call(*arguments: Any) -> Any:
            plain = is_traced(arguments) or inside_jit() or not _options_exist()
            return (nested if plain else top)(*arguments)

        return call

    return decorate

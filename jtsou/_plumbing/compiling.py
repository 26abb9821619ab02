"""When to compile, and shorter compile times for the large programs."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax
import numpy as np

from jtsou._plumbing.backend import is_traced

# These programs are hundreds of small kernels, which XLA's plainer CPU code generator compiles in
# half the time.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


@cache
def _options_exist() -> bool:
    try:
        jax.jit(lambda: (), compiler_options=_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def inside_jit() -> bool:
    """Whether operations are being staged into an enclosing program."""
    return is_traced(jax.device_put(np.float32(0)))


def runs_now(*values: Any) -> bool:
    """Whether a computation on these values happens at once, so that Python can drive its loops."""
    return not (is_traced(values) or inside_jit())


def jit_unless_now(*static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Call a function as it is if it `runs_now`, and otherwise through `jax.jit`.

    Run by Python, its compiled parts are shared by calls of every size. Under a plain `jax.grad`
    its loops would be compiled anew in each call, but for the `jit`.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        compiled = jax.jit(function, static_argnums=static)
        return wraps(function)(lambda *x: (function if runs_now(x) else compiled)(*x))

    return decorate


def quick_jit(*static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` with these static arguments. JAX allows compiler options only at the top level."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        nested = jax.jit(function, static_argnums=static)
        top = jax.jit(function, static_argnums=static, compiler_options=_OPTIONS)

        @wraps(function)
        def call(*arguments: Any) -> Any:
            return (top if runs_now(arguments) and _options_exist() else nested)(*arguments)

        return call

    return decorate

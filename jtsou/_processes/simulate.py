"""Paths of a model on a grid of times."""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jtsou._engines.plan import METHODS, choose, innovations
from jtsou._plumbing.blocks import read_block
from jtsou._plumbing.checks import as_choice, as_dtype, as_shape, is_traced, nan_unless
from jtsou._processes.grid import distinct_steps, steps_of
from jtsou._processes.models import Model, require_model
from jtsou._processes.recurrence import run_paths
from jtsou._processes.sampler import build_sampler, require_accurate, sample_paths
from jtsou._processes.starts import starting_values
from jtsou._variates.keys import as_threefry, split

_MOST_KEPT_TABLES = 32
"""With more distinct steps, each table is dropped as soon as its steps are drawn."""


@jax.jit(static_argnums=4)
def _paths(start: Array, tau: Array, b: Array, draws: Array, shape: tuple[int, ...]) -> Array:
    drift = jnp.multiply.outer(-jnp.expm1(-tau)[:, None], b)

    def shocks_of(first: Array, count: int) -> Array:
        return drift + read_block(draws, first, count, 1)

    paths = run_paths(start, tau, len(tau), shocks_of)
    return paths.reshape(shape + paths.shape[1:])


def simulate(
    key: Array,
    model: Model,
    times: ArrayLike | list,
    y0: Any = 0.0,
    shape: Any = (),
    *,
    method: str = "auto",
    dtype: DTypeLike | None = None,
) -> Array:
    """Draw paths from the exact transition law, so that the grid adds no error.

    Args:
        key: a JAX key of any kind. The draws for a key may change between releases.
        model: a `TSOU` or an `OUTS`.
        times: in increasing order, evenly spaced or not. A repeated time repeats the value.
        y0: the value at `times[0]`, which broadcasts against `shape`; or `"stationary"` to draw it.
        shape: how many paths to draw.
        method: `"decomposition"` is the paper's theorems, and `"inversion"` the quantile table.
            `"auto"` is the faster of those that are valid, which under differentiation is
            inversion. Name `"inversion"` to make the paths of a key smooth in the parameters.
        dtype: float32 or float64; JAX's default float if omitted.

    Returns:
        An array of shape `shape + (len(times),)`, with a last axis `d` for a vector model.

    Example:
        >>> model = jtsou.TSOU(jtsou.rdts(alpha=0.5, p=1.5, c=1.0, beta=1.0), lam=10.0)
        >>> jtsou.simulate(jax.random.key(0), model, jnp.arange(366) / 365, shape=(100,)).shape
        (100, 366)
    """
    method, dtype = as_choice("method", method, METHODS), as_dtype(dtype)
    valid, (sorted_times, steps) = require_model(model), steps_of(times)
    valid &= sorted_times
    start_key, key = split(as_threefry(key))
    shape, start = starting_values(start_key, model, y0, as_shape(shape), method)
    if len(times) == 0:  # type: ignore[arg-type]
        return jnp.zeros((*shape, 0, *start.shape[1:]), dtype)

    levy, tau = model._levy(), model._tau(steps)
    groups = None if is_traced(steps) else len(distinct_steps(steps)[0])
    keep_tables = groups is not None and groups <= _MOST_KEPT_TABLES
    tables = cache(lambda: build_sampler(model, steps))
    if method == "auto":
        method = choose(levy, tau, len(start), groups, lambda: not keep_tables or tables()[0])
    if method == "inversion" and keep_tables:
        return sample_paths(require_accurate(*tables()), key, start, shape).astype(dtype)
    draws = innovations(key, levy, tau, len(start), method, valid)
    return _paths(nan_unless(valid, start), tau, model.law.b, draws, shape).astype(dtype)

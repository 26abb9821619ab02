"""The OU recurrence y ← exp(−τ)·y + shock, scanned along paths."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtsou._numerics.control import even_split, tile_size

_NARROW = 32


def _factors(tau: Array) -> tuple[Array, Array]:
    """exp(−τ) as a sum: a short step subtracts what decays, as exp(−τ) would round τ away."""
    short = tau < 0.5
    return jnp.where(short, 1, jnp.exp(-tau)), jnp.where(short, jnp.expm1(-tau), 0)


def _apply(y: Array, kept: Array, lost: Array, shock: Array) -> Array:
    return kept * y + (lost * y + shock)


def advance(y: Array, tau: Array, shock: Array) -> Array:
    """One step."""
    return _apply(y, *_factors(tau), shock)


def _scan(start: Array, tau: Array, shocks: Array) -> Array:
    return lax.scan(lambda y, x: (_apply(y, *x),) * 2, start, (*_factors(tau), shocks))[1]


def recur(start: Array, tau: Array, shocks: Array) -> Array:
    """The values after each step. The steps run along the first axis of `shocks`.

    A few long paths are cut into stretches that are scanned side by side, each from 0. A second,
    short scan then finds where each stretch really starts.
    """
    steps = len(tau)
    if start.size >= _NARROW or steps < 1024:
        return _scan(start, tau, shocks)
    count, length = even_split(steps, math.isqrt(steps))

    def stretches(x: Array) -> Array:
        padded = jnp.pad(x, [(0, count * length - steps)] + [(0, 0)] * (x.ndim - 1))
        return padded.reshape(count, length, *x.shape[1:]).swapaxes(0, 1)

    tau = stretches(jnp.expand_dims(tau, tuple(range(1, shocks.ndim))))
    from_zero = _scan(jnp.zeros((count, *start.shape)), tau, stretches(shocks))
    elapsed = lax.scan(lambda total, step: (total + step,) * 2, jnp.zeros_like(tau[0]), tau)[1]
    starts = jnp.concatenate([start[None], _scan(start, elapsed[-1], from_zero[-1])[:-1]])
    values = advance(starts[None], elapsed, from_zero)
    return values.swapaxes(0, 1).reshape(-1, *start.shape)[:steps]


def run_paths(start: Array, tau: Array, shocks_of: Callable[[Array, int], Array]) -> Array:
    """Whole paths, with axes (paths, times, ...), made a cache-sized block of paths at a time.

    `shocks_of(first, count)` gives the shocks of those paths, with axes (steps, count, ...).
    """
    paths, event = len(start), start.shape[1:]
    if paths == 0 or tau.size == 0:
        return jnp.broadcast_to(start[:, None], (paths, tau.size + 1, *event))
    count, width = even_split(paths, max(4 * tile_size() // tau.size, _NARROW))

    @jax.checkpoint
    def block(first: Array) -> Array:
        begin = lax.dynamic_slice_in_dim(start, first, width)
        values = recur(begin, tau, shocks_of(first, width))
        return jnp.concatenate([begin[:, None], values.swapaxes(0, 1)], axis=1)

    def fill(index: Array, result: Array) -> Array:
        first = jnp.minimum(index * width, paths - width)
        return lax.dynamic_update_slice_in_dim(result, block(first), first, 0)

    return lax.fori_loop(0, count, fill, jnp.zeros((paths, tau.size + 1, *event)))

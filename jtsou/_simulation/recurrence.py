"""The OU recurrence y ← exp(−τ)·y + shock, scanned along paths."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jtsou._models.dynamics import advance, decay_of, decayed
from jtsou._plumbing.blocks import fill_blocks, read_block
from jtsou._plumbing.control import even_split
from jtsou._plumbing.derivatives import with_rank_of
from jtsou._plumbing.loops import scan
from jtsou._plumbing.platforms import by_platform, with_tile

_NARROW = 32


def _plain_scan(start: Array, tau: Array, shocks: Array) -> Array:
    factors = (jnp.broadcast_to(x, (len(shocks), *x.shape[1:])) for x in decay_of(tau))
    return scan(lambda y, x: (decayed(y, *x),) * 2, start, (*factors, shocks))[1]


_scan = jax.custom_jvp(_plain_scan)


@_scan.defjvp
def _scan_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """A change of τ acts as one more shock, so reverse mode has no sum to do inside its loop."""
    (start, tau, _), (d_start, d_tau, d_shocks) = primals, tangents
    values = _scan(*primals)
    before = jnp.concatenate([start[None], values[:-1]])
    d_shocks -= with_rank_of(jnp.exp(-tau) * d_tau, before) * before
    return values, _plain_scan(d_start, tau, d_shocks)


def recur(start: Array, tau: Array, shocks: Array) -> Array:
    """The values after each step, along the first axis of `shocks`. One τ may serve every step."""
    # A CPU runs a narrow loop as one kernel, but an accelerator would launch one for each step.
    if start.size >= _NARROW or len(shocks) < 1024:
        return _scan(start, tau, shocks)
    return by_platform(*(partial(f, start, tau, shocks) for f in (_scan, recur_in_stretches)))


def recur_in_stretches(start: Array, tau: Array, shocks: Array) -> Array:
    """Cut a few long paths into stretches, and scan those side by side, each from 0.

    A second, short scan then finds where each stretch really starts.
    """
    steps = len(shocks)
    count, length = even_split(steps, math.isqrt(steps))

    def stretches(x: Array) -> Array:
        padded = jnp.pad(x, [(0, count * length - steps)] + [(0, 0)] * (x.ndim - 1))
        return padded.reshape(count, length, *x.shape[1:]).swapaxes(0, 1)

    tau = with_rank_of(tau, shocks)
    if len(tau) == 1:
        tau = tau[None]
        elapsed = with_rank_of(jnp.arange(1.0, length + 1), tau) * tau
    else:
        tau = stretches(tau)
        elapsed = scan(lambda total, step: (total + step,) * 2, jnp.zeros_like(tau[0]), tau)[1]
    from_zero = _scan(jnp.zeros((count, *start.shape)), tau, stretches(shocks))
    starts = jnp.concatenate([start[None], _scan(start, elapsed[-1], from_zero[-1])[:-1]])
    values = advance(starts[None], elapsed, from_zero)
    return values.swapaxes(0, 1).reshape(-1, *start.shape)[:steps]


def run_paths(start: Any, steps: int, values_of: Callable[[Array, Any], Any]) -> Any:
    """Whole paths, with axes (paths, times, ...), made a cache-sized block of paths at a time.

    `start` is a pytree of arrays. `values_of(first, begin)` continues a block of them, with axes
    (steps, paths, ...).
    """
    paths = len(jax.tree.leaves(start)[0])
    if paths == 0 or steps == 0:
        return jax.tree.map(lambda x: jnp.repeat(x[:, None], steps + 1, 1), start)

    def joined(begin: Array, values: Array) -> Array:
        return jnp.concatenate([begin[:, None], values.swapaxes(0, 1)], axis=1)

    def block(first: Array, count: int) -> Any:
        begin = jax.tree.map(lambda x: read_block(x, first, count, 0), start)
        return jax.tree.map(joined, begin, values_of(first, begin))

    def in_tiles(tile: int) -> Any:
        zeros = jax.tree.map(lambda x: jnp.zeros((paths, steps + 1, *x.shape[1:])), start)
        return fill_blocks(block, zeros, max(4 * tile // steps, _NARROW))

    return with_tile(in_tiles, paths * steps // 4)

"""Backward induction: V(held, y) = max over moves of cash + E[V next](moved, y).

The factors are independent, so the expectation is one small matrix product for each.
"""

import math
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtsou._plumbing.backend import dot, row_of
from jtsou._plumbing.derivatives import with_rank_of
from jtsou._plumbing.loops import scan
from jtsou._pricing.chain import Chain, interpolation, mean_spot_shapes
from jtsou._pricing.volumes import Volumes

_UNROLLED = 8  # more moves than this are tried in a loop


class Terms(NamedTuple):
    """For each date. A move of v brings discount·(sign·v·(spot − strike) − cost·|v|)."""

    forwards: Array
    strikes: Array
    costs: Array
    signs: Array
    discounts: Array

    def cash(self, moved: Array, spot: Array) -> Array:
        """Of one date."""
        gross = self.signs * moved * (spot - self.strikes)
        return self.discounts * (gross - self.costs * jnp.abs(moved))


def _spots(chains: tuple[Chain, ...], group: Array, terms: Terms, exponential: bool) -> tuple:
    """The spot on the grid is scale·shape + offset, where the last two run over the dates."""
    total = reduce(jnp.add.outer, [chain.grid for chain in chains], jnp.zeros(()))
    means = [mean_spot_shapes(chain, group, exponential) for chain in chains]
    if exponential:
        return jnp.exp(total), terms.forwards / math.prod(means), 0 * terms.forwards
    return total, jnp.ones_like(terms.forwards), terms.forwards - sum(means)


def _expected(values: Array, chains: tuple[Chain, ...], index: Array, rows: slice) -> Array:
    for axis, chain in enumerate(chains, 1):
        matrix = chain.matrices[index, rows]
        if axis == values.ndim - 1:
            values = dot(values, matrix.T)
        else:
            values = dot(jnp.broadcast_to(matrix, (len(values), *matrix.shape)), values)
    return values


def _best(volumes: Volumes, held: Array, date: tuple, spot: Array, later: Array) -> Array:
    terms, lowest = date

    def worth(target: Array) -> Array:
        moved = with_rank_of(volumes.unit * (target - held), later)
        return terms.cash(moved, spot[None]) + volumes.read(lambda i: later[i], target, lowest)

    def better(best: Array, target: Array) -> tuple[Array, None]:
        return jnp.maximum(best, worth(target)), None

    targets = volumes.targets(held, lowest)
    if len(targets) <= _UNROLLED:
        return reduce(jnp.maximum, map(worth, targets))
    return scan(jax.checkpoint(better), worth(targets[0]), targets[1:])[0]


def induct(
    chains: tuple[Chain, ...], group: Array, volumes: Volumes, terms: Terms, exponential: bool
) -> tuple[Array, Array]:
    """The value, and for each date what is still to come after it, by level and grid point.

    Without chains the spot is the forward. The second result is float32, as it only steers.
    """
    shape, scales, offsets = _spots(chains, group, terms, exponential)
    levels = jnp.arange(volumes.top + 1, dtype=shape.dtype)
    dates = (terms, volumes.lowest), scales, offsets

    @jax.checkpoint
    def back(later: Array, inputs: tuple) -> tuple[Array, Array]:
        (date, scale, offset), floor, index = inputs
        values = _best(volumes, jnp.maximum(levels, floor), date, scale * shape + offset, later)
        return _expected(values, chains, index, slice(-1)), later.astype(jnp.float32)

    inputs = row_of(dates, slice(1, None)), volumes.lowest[:-1], group[1:]
    later, kept = scan(back, jnp.zeros((len(levels), *shape.shape)), inputs, reverse=True)
    date, scale, offset = row_of(dates, 0)
    values = _best(volumes, volumes.start[None], date, scale * shape + offset, later)
    value = _expected(values, chains, group[0], slice(-1, None)).reshape(())
    return value, jnp.concatenate([later[None].astype(jnp.float32), kept])


def best_targets(
    chains: tuple[Chain, ...],
    volumes: Volumes,
    date: tuple[Terms, Array],
    later: Array,
    state: tuple[Array, Array, Array],
    exponential: bool,
) -> Array:
    """Where to move to on one date, for a batch of volumes, spots and factors less their means."""
    (terms, lowest), (held, spot, y) = date, state
    places, weights = jnp.zeros((1, len(held)), jnp.int32), jnp.ones((1, len(held)))
    for chain, own in zip(chains, y.T, strict=True):
        index, share = interpolation(chain.grid, own, exponential)
        places = (places[:, None] * len(chain.grid) + index[None]).reshape(-1, len(held))
        weights = (weights[:, None] * share[None]).reshape(-1, len(held))

    def at_level(level: Array) -> Array:
        flat = later.reshape(len(later), -1)
        return jnp.sum(weights * flat[level[None], places].astype(weights.dtype), 0)

    def worth(target: Array) -> Array:
        return terms.cash(volumes.unit * (target - held), spot) + volumes.read(
            at_level, target, lowest
        )

    targets = volumes.targets(held, lowest)
    best = jnp.take_along_axis(targets, lax.map(worth, targets).argmax(0)[None], 0)[0]
    return jnp.where(jnp.isnan(spot + held), jnp.nan, best)

"""A factor on a grid: interpolation between its points, and the matrices of its steps."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtsou._approximation.elementary import lagrange_weights
from jtsou._approximation.lookup import locate
from jtsou._plumbing.backend import dot, row_of
from jtsou._plumbing.compiling import quick_jit
from jtsou._plumbing.derivatives import with_rank_of
from jtsou._plumbing.loops import scan
from jtsou._pricing.lattice import Lattice
from jtsou._pricing.spectrum import on_ladder

_WIDTH = 4  # points of a cubic
_LEAST_SPAN = 1e-4  # of a grid's core, so that a factor without noise still has distinct points
_STRAIGHT = 0.05  # over a narrower stencil, a cubic follows exp(y) to 1e-8 as it is


class Chain(NamedTuple):
    """The factor less its mean, which starts at 0."""

    grid: Array
    matrices: Array  # for each distinct step: from each point, and last from 0, to each point


def spot_shape(y: Array, exponential: bool) -> Array:
    """What the spot is linear in."""
    return jnp.exp(y) if exponential else y


def interpolation(grid: Array, y: Array, exponential: bool) -> tuple[Array, Array]:
    """The places and weights of four points, on a new first axis. They are exact for the spot.

    Inside the grid they are a cubic's, with y³ replaced by exp(y). Outside they are a straight
    line's in the spot.
    """
    inside = jnp.clip(y, grid[0], grid[-1])
    first = jnp.clip(locate(grid, inside) - 1, 0, len(grid) - _WIDTH)
    places = first[None] + with_rank_of(jnp.arange(_WIDTH, dtype=first.dtype), first[None])
    points = grid[places] - inside[None]
    weights = lagrange_weights(0.0, points)
    if exponential:
        others = [[x for j, x in enumerate(points) if j != k] for k in range(_WIDTH)]
        third = 1 / jnp.stack([math.prod(points[k] - x for x in others[k]) for k in range(_WIDTH)])
        wide, rise = points[-1] - points[0] > _STRAIGHT, jnp.expm1(points) - points - points**2 / 2
        miss = jnp.sum(weights * rise, 0) / jnp.where(wide, jnp.sum(third * rise, 0), 1)
        weights -= jnp.where(wide, miss, 0)[None] * third
    ends = spot_shape(grid[np.array([0, 1, -2, -1])], exponential)
    excess = spot_shape(y, exponential) - spot_shape(inside, exponential)
    below = jnp.where(y < grid[0], excess, 0) / (ends[1] - ends[0])
    above = jnp.where(y > grid[-1], excess, 0) / (ends[3] - ends[2])
    return places, weights + jnp.stack([-below, below, -above, above])


def _grid(horizon: Lattice, count: int, left_out: float, exponential: bool) -> Array:
    """Even in asinh(y/deviation), as far as more than `left_out` of the mass or the spot lies."""
    nodes, masses = horizon.nodes, horizon.masses[0]
    scale = on_ladder(jnp.maximum(horizon.deviation, _LEAST_SPAN))
    weighted = masses * (jnp.exp(nodes) if exponential else 1 + jnp.abs(nodes) / scale)
    weighted /= weighted.sum()
    below = jnp.cumsum(masses if exponential else weighted) > left_out
    above = jnp.cumsum(weighted[::-1])[::-1] > left_out
    ends = -jnp.min(jnp.where(below, nodes, 0)), jnp.max(jnp.where(above, nodes, 0))
    low, high = (jnp.arcsinh(on_ladder(jnp.maximum(end / scale, 0.25))) for end in ends)
    return scale * jnp.sinh(jnp.linspace(-low, high, count))


@quick_jit(2, 4, 5)
def chain_of(
    lattices: Lattice, tau: Array, count: int, left_out: float, coarse: bool, exponential: bool
) -> Chain:
    """From the lattice of each distinct step, and last that of the whole horizon."""
    grid = _grid(lax.stop_gradient(row_of(lattices, -1)), count, left_out, exponential)
    top = spot_shape(grid[-2:], exponential)

    @jax.checkpoint
    def matrix(step: tuple[Lattice, Array]) -> Array:
        (nodes, masses, beyond, *_), starts = step[0], jnp.exp(-step[1]) * jnp.append(grid, 0)
        nodes, masses = (nodes[::2], masses[1, ::2]) if coarse else (nodes, masses[0])
        places, weights = interpolation(grid, starts[:, None] + nodes[None], exponential)
        rows = jnp.arange(count + 1, dtype=places.dtype)[None, :, None]
        matrix = jnp.zeros((count + 1, count)).at[rows, places].add(weights * masses[None, None])
        slope = (
            beyond * (jnp.exp(starts) if exponential else jnp.ones(count + 1)) / (top[1] - top[0])
        )
        return matrix.at[:, -2:].add(jnp.stack([-slope, slope], 1))

    return Chain(grid, lax.map(matrix, (row_of(lattices, slice(-1)), tau)))


def mean_spot_shapes(chain: Chain, group: Array, exponential: bool) -> Array:
    """The mean of `spot_shape` after each step, as the grid itself has it."""

    def advance(masses: Array, index: Array) -> tuple[Array, Array]:
        masses = dot(masses, chain.matrices[index])
        return jnp.append(masses, 0), dot(masses, spot_shape(chain.grid, exponential))

    return scan(advance, jnp.zeros(len(chain.grid) + 1).at[-1].set(1), group)[1]

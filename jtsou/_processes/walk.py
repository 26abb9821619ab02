"""A model made ready for a grid: the part that `simulate`, `tabulate` and `monte_carlo` share."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jtsou._engines.dynamics import Dynamics
from jtsou._engines.kinks import first_order_only, kink_of
from jtsou._engines.plan import make_plan
from jtsou._engines.run import prepare
from jtsou._engines.sources import Innovations, reading_innovations
from jtsou._inversion.reading import Quantile, quantile_for
from jtsou._levy.measure import FOREVER
from jtsou._plumbing.backend import known_on_host, xp
from jtsou._plumbing.blocks import in_rows
from jtsou._plumbing.checks import Flag, nan_unless
from jtsou._plumbing.derivatives import with_rank_of
from jtsou._plumbing.sharding import any_sharding
from jtsou._processes.devices import device_number, on_each_device
from jtsou._processes.grid import Grid
from jtsou._processes.recurrence import advance, run_paths
from jtsou._processes.starts import Start
from jtsou._variates.keys import as_threefry, split


class Walk(NamedTuple):
    """Innovations for the steps of a grid, and the level that the values drift to.

    A stationary start is one more step at the end, so long that it forgets where it began. Its
    table then comes from the same copy of the builder as the others.
    """

    innovations: Innovations
    level: Array

    @property
    def steps(self) -> int:
        """How many there are."""
        return len(self.innovations.lengths.group)

    @property
    def rough(self) -> Array:
        """The flags for `quantile_for`."""
        return self.innovations.source.rough

    @property
    def valid(self) -> Array:
        """False for invalid traced input."""
        return self.innovations.valid > 0

    def only(self, steps: slice) -> "Walk":
        """For some of the steps."""
        return self._replace(innovations=self.innovations.only(steps))

    def _drift(self, tau: Array) -> Array:
        return jnp.multiply.outer(-jnp.expm1(-tau), self.level)

    def shocks(self, quantile: Quantile, source: Array, first: Array, count: int) -> Array:
        """What each step adds to so many paths from `first` on: axes (steps, count, ...)."""
        drift = self._drift(self.tau()[:, None])
        return drift + self.innovations.block(quantile, source, first, count)

    def tau(self) -> Array:
        """τ for each step, or one for all."""
        return self.innovations.lengths.tau_of(jnp.arange(self.steps))

    def step(self, quantile: Quantile, key: Array, index: Array, paths: Array, y: Array) -> Array:
        """Move the paths with these numbers over one step. The walk must have kept its tables."""
        source, lengths, _ = self.innovations
        index = jnp.array(index, jnp.int32, ndmin=paths.ndim)
        draws = source.at(quantile, key, lengths.group_of(index), index, paths)  # type: ignore[union-attr]
        tau = lengths.tau_of(index)
        return advance(y, with_rank_of(tau, y), self._drift(tau) + draws)


@known_on_host
def _with_last(tau: Array, last: float) -> Array:
    return xp.append(tau, last)


def walk_of(
    valid: Flag,
    dynamics: Dynamics,
    grid: Grid,
    stationary: bool,
    key: Array | None = None,
    paths: int = 1,
    method: str = "inversion",
) -> Walk:
    """Plan the steps and prepare them. Without the user's key, tables are built and kept."""
    tau, group = dynamics.tau(grid.lengths), grid.group
    if stationary:
        group = None if group is None else np.append(group, len(tau))
        tau = _with_last(tau, FOREVER)
    elif len(tau) == 0:  # a table that no step reads, so that no array is empty
        tau, group = _with_last(tau, 0.0), np.zeros(0, np.int32)
    plan = make_plan(valid & grid.valid, dynamics.levy, tau, group, paths, method, keep=key is None)
    level = first_order_only(dynamics.level, kink_of(plan.levy, plan.tau))
    return Walk(prepare(plan, key), level)


def walk_keys(key: Array) -> tuple[Array, Array]:
    """From the user's key, one for a stationary start and one for the steps."""
    return split(as_threefry(key))


@reading_innovations(0, 1, 2)
def _paths(quantile: Quantile, shape: tuple[int, ...], mesh: Mesh | None, inputs: tuple) -> Array:
    size, event = math.prod(shape), inputs[0].level.shape
    share = shape if mesh is None else (shape[0] // mesh.size, *shape[1:])

    def on_device(inputs: tuple) -> Array:
        (walk, source, start), offset = inputs, device_number(mesh) * math.prod(share)
        if jnp.issubdtype(source.dtype, jnp.floating):
            source = source.reshape(size, walk.steps, math.prod(source.shape[len(shape) + 1 :]))
        else:
            start_key, source = walk_keys(source)
        if start is None:
            walk, last = walk.only(slice(-1)), walk.only(slice(-1, None))
            start = last.innovations.of_one_step(quantile, start_key, size, walk.level)
        else:
            start = jnp.broadcast_to(start, shape + event).reshape(size, *event)
        start = nan_unless(walk.valid, lax.dynamic_slice_in_dim(start, offset, math.prod(share)))

        def shocks_of(first: Array, count: int) -> Array:
            return walk.shocks(quantile, source, offset + first, count)

        paths = run_paths(start, walk.tau(), walk.steps, shocks_of)
        return paths.reshape(share + paths.shape[1:])

    return on_each_device(on_device, mesh, True)(inputs)


def paths_of(walk: Walk, source: Array, start: Start, mesh: Mesh | None = None) -> Array:
    """Paths from the user's key, or from uniforms with the last axes (steps,) or (steps, rays)."""
    return _paths(quantile_for(walk.rough), start.shape, mesh, (walk, source, start.values))


@jax.jit(static_argnums=0)
@any_sharding
def _stepped(quantile: Quantile, walk: Walk, key: Array, index: Array, y: Array) -> Array:
    event = walk.level.shape
    flat = y.reshape(-1, *event)

    def move(paths: Array) -> Array:
        return walk.step(quantile, walk_keys(key)[1], index, paths, jnp.zeros(paths.shape + event))

    shocks = in_rows(move, 0, len(flat))
    moved = advance(flat, with_rank_of(walk.innovations.lengths.tau_of(index), flat), shocks)
    return nan_unless(walk.valid & (index >= 0) & (index < walk.steps), moved).reshape(y.shape)


def step_of(walk: Walk, key: Array, index: Array, y: Array) -> Array:
    """Move a batch over one step, as `paths_of` does for this key."""
    return _stepped(quantile_for(walk.rough), walk, key, index, y)

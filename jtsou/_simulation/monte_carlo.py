"""Monte Carlo estimates from paths that are never stored."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jtsou._models.base import Model, dynamics_of
from jtsou._numerics.inversion.reading import Quantile, quantile_for
from jtsou._numerics.variates.keys import require_key
from jtsou._plumbing.checks import as_count, nan_unless
from jtsou._plumbing.compiling import platform_jit
from jtsou._plumbing.loops import scan
from jtsou._plumbing.platforms import with_tile
from jtsou._simulation.devices import as_mesh, device_number, on_each_device, run_on
from jtsou._simulation.paths import walk_keys
from jtsou._simulation.sampler import known_grid
from jtsou._simulation.starts import start_of
from jtsou._simulation.walk import AnyWalk, walk_of

_MOST_PATHS = 2**31 - 2**24


class Estimate(NamedTuple):
    """A Monte Carlo mean and its standard error, each shaped like the payoff of one path."""

    mean: Any
    stderr: Any


class _FoldInputs(NamedTuple):
    """The arrays of a Monte Carlo estimate, which may be traced."""

    key: Array
    walk: AnyWalk
    start: Array | None  # None for a stationary one
    initial: Any  # the fold's state before the first step


class _Job(NamedTuple):
    """The static arguments of a Monte Carlo estimate."""

    fold: Callable[[Any, Array, Array], Any]
    payoff: Callable[[Any], Any] | None
    paths: int
    chunk: Any  # None for the platform's
    mesh: Mesh | None


def _payoffs(job: _Job, quantile: Quantile, inputs: _FoldInputs, paths: Array) -> Any:
    key, walk, start, initial = inputs
    start_key, key = walk_keys(key)
    y = jnp.zeros((len(paths), *walk.event))
    if start is None:
        walk, last = walk.only(slice(-1)), walk.only(slice(-1, None))
        y = last.step(quantile, start_key, 0, paths[0], y)
    else:
        y += jnp.broadcast_to(start, y.shape)

    def step(carry: tuple[Array, Any], index: Array) -> tuple[tuple[Array, Any], None]:
        y = walk.step(quantile, key, index, paths[0], carry[0])
        return (y, jax.vmap(job.fold, (0, None, 0))(carry[1], index + 1, y)), None

    states = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(paths), *x.shape)), initial)
    if walk.steps:
        states = scan(jax.checkpoint(step), (y, states), jnp.arange(walk.steps))[0][1]
    return states if job.payoff is None else jax.vmap(job.payoff)(states)


def _in_chunks(quantile: Quantile, job: _Job, inputs: _FoldInputs) -> Estimate:
    devices = 1 if job.mesh is None else job.mesh.size
    chunks = -(-job.paths // (job.chunk * devices))

    def total(x: Array) -> Array:
        return x if job.mesh is None else lax.psum(x, job.mesh.axis_names)

    def on_device(inputs: _FoldInputs) -> Estimate:
        @jax.checkpoint
        def summarise(first: Array) -> tuple[Array, Any, Any]:
            """A chunk's size, its means, and its sums of squares about them."""
            paths = first + jnp.arange(job.chunk)
            values, real = _payoffs(job, quantile, inputs, paths), paths < job.paths
            size = real.sum(dtype=float)

            def add(x: Array) -> Array:
                return jnp.sum(x, 0, float, where=real.reshape(-1, *[1] * (x.ndim - 1)))

            means = jax.tree.map(lambda x: add(x) / jnp.maximum(size, 1), values)
            return (
                size,
                means,
                jax.tree.map(lambda x, m: add((x.astype(float) - m[None]) ** 2), values, means),
            )

        device = device_number(job.mesh)
        sizes, means, squares = lax.map(
            summarise, (device * chunks + jnp.arange(chunks)) * job.chunk
        )

        def pooled(x: Array) -> Array:
            return total(jnp.tensordot(sizes / job.paths, x, 1, precision="highest"))

        def error(means: Array, squares: Array, mean: Array) -> Array:
            variance = total(squares.sum(0)) / job.paths + pooled((means - mean[None]) ** 2)
            return jnp.sqrt(variance / (job.paths - 1))

        mean = jax.tree.map(pooled, means)
        return Estimate(mean, jax.tree.map(error, *lax.stop_gradient((means, squares, mean))))

    run = on_each_device(on_device, job.mesh, False)
    return jax.tree.map(partial(nan_unless, inputs.walk.valid), run(inputs))


@platform_jit(0, 1)
def _estimate(quantile: Quantile, job: _Job, inputs: _FoldInputs) -> Estimate:
    def in_tiles(tile: int) -> Estimate:
        chunk = min(job.chunk or tile // 8, job.paths)
        return _in_chunks(quantile, job._replace(chunk=chunk), inputs)

    return with_tile(in_tiles, 0 if job.chunk else 8 * job.paths)


def monte_carlo(
    key: Array,
    model: Model,
    times: Any,
    fold: Callable[[Any, Array, Array], Any],
    initial: Any = 0.0,
    *,
    paths: int,
    payoff: Callable[[Any], Any] | None = None,
    y0: Any = 0.0,
    chunk: int | None = None,
    mesh: Mesh | None = None,
) -> Estimate:
    """The mean of a function of a path, folded over the steps so that no path is stored.

    Paths are drawn by inversion, and are the same for any chunk and any mesh. The mean can be
    differentiated in the model, in y0, and in whatever `fold` and `payoff` close over.

    Args:
        key: a JAX key of any kind.
        model: any model. For `Factors`, y has an entry for each.
        times: concrete times in increasing order, as for `simulate`.
        fold: `fold(state, i, y)` gives one path's new state from its value y at `times[i]`, for
            i = 1, 2, ...
        initial: the state before the first step: numbers, or a pytree of them. A Python
            integer counts as a float.
        paths: the number of paths, at least 2.
        payoff: turns one path's last state into what is averaged; the state itself if omitted.
        y0: the value at `times[0]`, or `"stationary"`.
        chunk: how many paths a device works on at once. Memory is proportional to it.
        mesh: a `jax.sharding.Mesh` to spread the paths over. Its devices, which may belong to
            several processes, communicate only to add up their results.

    Example:
        >>> model = jtsou.TSOU(jtsou.rdts(0.5, 1.5, 1.0, 1.0), lam=10.0)
        >>> key, highest = jax.random.key(0), lambda top, i, y: jnp.maximum(top, y)
        >>> peak = jtsou.monte_carlo(key, model, [0.0, 0.1], highest, paths=9999)
        >>> bool(abs(peak.mean - model.transition(0.1).mean()) < 5 * peak.stderr)
        True
    """
    paths = as_count("paths", paths, 2)
    if paths > _MOST_PATHS:
        raise ValueError(f"paths must be at most {_MOST_PATHS}, got {paths}; use several keys")
    chunk = None if chunk is None else as_count("chunk", chunk, 1)
    job = _Job(fold, payoff, paths, chunk, as_mesh(mesh))
    (valid, dynamics), grid = dynamics_of(model), known_grid(times)
    start = start_of(y0, (), dynamics.event)
    if start.shape:
        raise ValueError(f"y0 must be one starting value, got a batch of shape {start.shape}")
    walk = walk_of(valid, dynamics, grid, start.values is None)
    initial = jax.tree.map(lambda x: jnp.asarray(x, float if type(x) is int else None), initial)
    inputs = _FoldInputs(require_key(key), walk, start.values, initial)
    program = partial(_estimate, quantile_for(walk.needs_inversion))
    return run_on(job.mesh, lambda own, inputs: program(job._replace(mesh=own), inputs), inputs)

"""Tables for a model on a grid, built once and then used for any number of paths."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike, DTypeLike

from jtsou._engines.plan import refusal_message, require_few_tables
from jtsou._inversion.reading import Quantile, Table, run_with_quantile
from jtsou._laws.base import as_probabilities
from jtsou._levy import builder as tabulation
from jtsou._levy.measure import Levy
from jtsou._levy.rays import Rays, split_into_rays
from jtsou._plumbing.checks import (
    Flag,
    as_dtype,
    as_shape,
    confirm,
    is_traced,
    nan_unless,
    replace_unless,
)
from jtsou._plumbing.compiling import inside_jit, quick_jit
from jtsou._plumbing.pytree import Immutable
from jtsou._processes.devices import AXIS, flat_mesh, on_each_device
from jtsou._processes.grid import distinct_steps, steps_of
from jtsou._processes.models import Model, require_model
from jtsou._processes.recurrence import run_paths
from jtsou._processes.starts import starting_values
from jtsou._variates.keys import as_threefry, split
from jtsou._variates.uniforms import uniform_pair


class PathSampler(Immutable):
    """A model's quantile tables on a grid of times. Get one from `tabulate`."""

    _fields = ("model", "_tables", "_directions", "_tau", "_group", "_valid")
    model: Model
    _tables: Table  # stacked, by distinct step and then by ray
    _directions: Array
    _tau: Array  # of each distinct step
    _group: Array  # of each step; floats, so that the whole sampler can be differentiated
    _valid: Array

    def __init__(self) -> None:
        raise TypeError("a PathSampler comes from jtsou.tabulate(model, times)")

    @property
    def error(self) -> Array:
        """The largest of the tables' measures of their own error in probability."""
        return nan_unless(self._valid > 0, jnp.max(self._tables.error))

    @property
    def uniforms_shape(self) -> tuple[int, ...]:
        """What one path takes: (steps,), or (steps, rays) for a vector model."""
        return (len(self._group), *self._directions.shape[: self._directions.ndim - 1])

    def simulate(
        self,
        key: Array,
        y0: Any = 0.0,
        shape: Any = (),
        *,
        dtype: DTypeLike | None = None,
        mesh: Mesh | None = None,
    ) -> Array:
        """Draw paths, as `jtsou.simulate` does with `method="inversion"`.

        With a `jax.sharding.Mesh`, the first axis of `shape` is split evenly over its devices,
        which do not communicate. The paths are the same for any mesh.
        """
        start_key, key = split(as_threefry(key))
        shape, start = starting_values(start_key, self.model, y0, as_shape(shape), "inversion")
        mesh = flat_mesh(mesh)
        if mesh is not None and (not shape or shape[0] % mesh.size):
            raise ValueError(
                f"shape must start with a multiple of {mesh.size} devices, got {shape}"
            )
        return sample_paths(self, key, start, shape, mesh).astype(as_dtype(dtype))

    def from_uniforms(self, uniforms: ArrayLike, y0: ArrayLike = 0.0) -> Array:
        """The paths that your own uniforms lead to: Sobol points, antithetics, common numbers.

        Args:
            uniforms: in [0, 1], with `uniforms_shape` as the last axes. A larger uniform gives a
                larger step. 0 and 1 are moved inwards by 2⁻⁵⁴, so that paths stay finite.
            y0: the start, which broadcasts against the leading axes.
        """
        u, each = as_probabilities("uniforms", uniforms), self.uniforms_shape
        shape = u.shape[: u.ndim - len(each)]
        if u.shape[len(shape) :] != each:
            raise ValueError(f"uniforms must have last axes {each}, got shape {u.shape}")
        shape, start = starting_values(None, self.model, y0, shape, "inversion")
        u = jnp.broadcast_to(u, shape + each).reshape(len(start), each[0], len(self._directions))
        return sample_paths(self, u, start, shape)

    def _group_of(self, steps: Array) -> Array | int:
        return 0 if len(self._tau) == 1 else self._group[steps].astype(jnp.int32)

    def _tau_of(self, steps: Array) -> Array:
        """τ for these steps; on an even grid, one number that broadcasts against them."""
        return jnp.array(self._tau[self._group_of(steps)], ndmin=steps.ndim)

    def _shocks(self, quantile: Quantile, source: Array, steps: Array, paths: Array) -> Array:
        """For these steps and paths, from a key or from uniforms with axes (paths, steps, rays)."""
        rays, steps, paths = len(self._directions), steps[:, None], paths[None]
        group = self._group_of(steps)

        def along(ray: Array | int) -> Array:
            if jnp.issubdtype(source.dtype, jnp.floating):
                u = source[paths, steps, ray]
                draws = quantile(self._tables, u, 1 - u, group * rays + ray) + 0 * u
            else:
                pair = uniform_pair(source, steps * rays + ray, paths)
                draws = quantile(self._tables, *pair, group * rays + ray)
            return jnp.multiply.outer(draws, self._directions[ray])

        drift = jnp.multiply.outer(-jnp.expm1(-self._tau_of(steps)), self.model.law.b)
        if rays == 1:
            return drift + along(0)
        total = jnp.broadcast_to(drift, (steps.size, paths.size, *drift.shape[2:]))
        return lax.fori_loop(np.int32(0), np.int32(rays), lambda ray, x: x + along(ray), total)


@quick_jit(0, 1, 2)
def _paths(quantile: Quantile, shape: tuple[int, ...], mesh: Mesh | None, inputs: tuple) -> Array:
    def on_device(inputs: tuple[PathSampler, Array, Array]) -> Array:
        sampler, source, start = inputs
        steps, offset = jnp.arange(len(sampler._group)), jnp.zeros((), int)
        if mesh is not None:
            offset += lax.axis_index(AXIS) * (len(start) // mesh.size)
            start = lax.dynamic_slice_in_dim(start, offset, len(start) // mesh.size)

        def shocks_of(first: Array, count: int) -> Array:
            return sampler._shocks(quantile, source, steps, offset + first + jnp.arange(count))

        start = nan_unless(sampler._valid > 0, start)
        return run_paths(start, sampler._tau_of(steps), len(steps), shocks_of)

    paths = (on_device if mesh is None else on_each_device(on_device, mesh, True))(inputs)
    return paths.reshape(shape + paths.shape[1:])


def sample_paths(
    sampler: PathSampler,
    source: Array,
    start: Array,
    shape: tuple[int, ...],
    mesh: Mesh | None = None,
) -> Array:
    """Paths from flat starts, and a Threefry key or uniforms with axes (paths, steps, rays)."""
    return run_with_quantile(_paths, (shape, mesh), sampler._tables.rough, (sampler, source, start))


@jax.jit
def _tables_in_a_loop(rays: Rays, tau: Array) -> Table:
    count = len(rays.directions)
    pairs = jnp.repeat(tau, count), jnp.tile(jnp.arange(count), len(tau))
    return lax.map(lambda x: tabulation.tabulate(rays.row(x[1]), x[0]), pairs)


def _stacked_tables(levy: Levy, tau: Array) -> tuple[Table, Array]:
    rays = split_into_rays(levy)
    count = len(rays.directions)
    if is_traced(tau, rays) or inside_jit():
        return _tables_in_a_loop(rays, tau), rays.directions
    # Outside a trace, every grid shares one compiled builder.
    tables = [tabulation.tabulate(rays.row(ray), step) for step in tau for ray in range(count)]
    return _stack(tables), rays.directions


@jax.jit
def _stack(tables: list[Table]) -> Table:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *tables)


def build_sampler(model: Model, steps: Array) -> tuple[Flag, PathSampler]:
    """Whether the tables are accurate, and the sampler, for concrete steps."""
    valid = require_model(model)
    distinct, group = distinct_steps(steps)
    levy = model._levy().harmless_unless(valid)
    require_few_tables(len(distinct) * len(split_into_rays(levy).directions))
    tau = replace_unless(valid, model._tau(distinct if distinct.size else np.zeros(1)), 0.0)
    tables, directions = _stacked_tables(levy, tau)
    accurate = jnp.all(tabulation.is_accurate(tables))
    flag = jnp.where(valid & accurate, 1.0, 0.0)
    return accurate, PathSampler._of(
        model, tables, directions, tau, jnp.asarray(group, float), flag
    )


def require_accurate(accurate: Flag, sampler: PathSampler) -> PathSampler:
    """The sampler, unless its tables are known to miss their tolerance."""
    confirm(accurate, lambda: refusal_message(sampler.model._levy()))
    return sampler


def tabulate(model: Model, times: ArrayLike | list) -> PathSampler:
    """Build a model's quantile tables for a grid, one for each distinct step.

    Call it inside the function that you differentiate for gradients in the model's parameters.

    Args:
        model: a `TSOU` or an `OUTS`. It may be traced.
        times: concrete times in increasing order, at least one.

    Example:
        >>> model = jtsou.TSOU(jtsou.rdts(1.5, 0.8, 1.0, 1.0), lam=10.0)
        >>> sampler = jtsou.tabulate(model, [0.0, 0.1, 0.2])
        >>> u = jax.random.uniform(jax.random.key(0), (100, 2))
        >>> sampler.from_uniforms(jnp.concatenate([u, 1 - u])).shape
        (200, 3)
    """
    if is_traced(times) or np.size(times) == 0:
        raise ValueError(
            f"times must be concrete and not empty, got {times!r}; simulate takes traced times"
        )
    return require_accurate(*build_sampler(model, steps_of(times)[1]))

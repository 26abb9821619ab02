"""Paths of the BNS model, from joint draws of the variance and its integral."""

import math
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtsou._inputs.grid import grid_of
from jtsou._inputs.labels import as_curve
from jtsou._models.base import Model
from jtsou._models.bns import VarianceFactor
from jtsou._numerics.approximation.elementary import root
from jtsou._numerics.inversion.reading import Quantile, branching_once, quantile_for
from jtsou._numerics.variates.keys import as_threefry, require_key, split
from jtsou._numerics.variates.uniforms import normal_quantile, uniform_pair
from jtsou._plumbing.backend import is_traced, on_host, xp
from jtsou._plumbing.checks import as_shape, confirm, nan_unless, require_positive
from jtsou._plumbing.compiling import platform_jit, quick_jit
from jtsou._plumbing.precision import in_float64
from jtsou._plumbing.sharding import any_sharding
from jtsou._simulation.integral import JointPaths
from jtsou._simulation.recurrence import recur, run_paths

_MOST_DRIFT_ERROR = 1e-9  # of log E exp(ρZ) over a unit of τ, relative to 1 or to itself


def simulate_bns(
    key: Array, model: Model, times: Any, forwards: Any, shape: Any
) -> tuple[Array, Array]:
    """The spots and the variances of `BNS.simulate`."""
    (valid, factors), grid, shape = model._variance_factors(), grid_of(times), as_shape(shape)
    forwards = as_curve("forwards", forwards, times, grid.size)
    valid &= grid.valid & require_positive("forwards", forwards)
    jumps_key, normal_key = split(as_threefry(require_key(key)))
    if grid.size < 2:
        first = forwards, jnp.full(grid.size, sum(x.v0 for x in factors))
        return tuple(jnp.broadcast_to(nan_unless(valid, x), (*shape, grid.size)) for x in first)  # type: ignore[return-value]
    growth = _traced_growth(factors) if is_traced(factors) else on_host(_growth, factors)
    valid &= confirm(
        growth == growth,
        lambda: f"rho = {[float(x.rho) for x in factors]} makes the drift too large",
    )
    dynamics = [factor.dynamics for factor in factors]
    joint = JointPaths.of(valid, dynamics, grid, jumps_key, math.prod(shape))
    return _paths(
        quantile_for(joint.needs_inversion),
        shape,
        joint,
        normal_key,
        factors,
        growth * grid.steps,
        nan_unless(valid, forwards),
    )


def _growth(factors: tuple[VarianceFactor, ...]) -> Array:
    """log E exp(Σ ρ·Z) over a unit of time; NaN if it is out of reach."""
    total = xp.zeros(())
    for factor in factors:
        (lam, b, _), (growth, error) = factor.dynamics, factor.jump_growth()
        sound = error < _MOST_DRIFT_ERROR * xp.maximum(xp.abs(growth), 1)
        total = total + lam * (factor.rho * b + growth) * xp.where(sound, 1, np.nan)
    return total


@quick_jit()
def _traced_growth(factors: tuple[VarianceFactor, ...]) -> Array:
    return in_float64(lambda factors, *_: _growth(factors))(factors, None, None)


@platform_jit(2)
@any_sharding
def _paths(
    quantile: Quantile,
    shape: tuple[int, ...],
    joint: JointPaths,
    key: Array,
    factors: tuple[VarianceFactor, ...],
    growth: Array,
    forwards: Array,
) -> tuple[Array, Array]:
    """Given v and ∫v, a step of log S is Gaussian, and one of Z is Δv + λ·∫v."""
    steps = jnp.arange(joint.steps, dtype=jnp.int32)[:, None]

    def values_of(quantile: Quantile, first: Array, begin: tuple[Array, Array]) -> tuple:
        columns = first.astype(jnp.int32) + jnp.arange(len(begin[0]), dtype=jnp.int32)
        each = joint.values(quantile, first, [jnp.full(len(columns), x.v0) for x in factors])
        integral: Any = sum(increments for _, increments in each)
        moves = root(integral) * normal_quantile(*uniform_pair(key, steps, columns[None]))
        moves = moves - integral / 2 - growth[:, None]
        pairs = list(zip(factors, each, strict=True))
        moves = moves + sum(x.rho * x.dynamics.lam * increments for x, (_, increments) in pairs)
        logs = recur(0 * moves[0], jnp.zeros(1), moves) + sum(
            x.rho * (values - x.v0) for x, (values, _) in pairs
        )
        return forwards[1:, None] * jnp.exp(logs), sum(values for values, _ in each)

    today = forwards[0], sum(x.v0 for x in factors) + 0 * forwards[0]
    start = tuple(jnp.full(math.prod(shape), x) for x in today)

    def program(quantile: Quantile, tile: int) -> tuple[Array, Array]:
        return run_paths(tile, start, len(steps), partial(values_of, quantile))

    spots, variances = branching_once(quantile, joint.needs_inversion, program)
    return spots.reshape(*shape, len(forwards)), variances.reshape(*shape, len(forwards))

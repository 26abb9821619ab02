"""What the noise of a step adds to a process and to its integral, drawn together.

A jump of age r, in units of 1/λ, adds e⁻ʳ of itself to Y and (1 − e⁻ʳ)/λ to ∫Y. So a mixed cumulant
of order n integrates a polynomial of degree n in e⁻ʳ over the ages. Gauss's rule with m nodes, each
with an independent increment of the driver, gets it right for every n < 2m. Two nodes make a
Gaussian exact. Jumps take three in each substep; what errs is that their ages are those nodes.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtsou._engines.kinks import first_order_only, kink_of
from jtsou._engines.run import as_weight, innovations_for
from jtsou._engines.sources import Innovations
from jtsou._engines.work import MOST_KEPT_FFT_TABLES
from jtsou._inputs.grid import Grid
from jtsou._models.dynamics import Dynamics, drift_over, integral_loadings
from jtsou._noise.ages import gauss_ages
from jtsou._noise.base import FOREVER
from jtsou._noise.builder import refusal_message
from jtsou._noise.measure import Levy
from jtsou._numerics.approximation.elementary import root
from jtsou._numerics.inversion.reading import Quantile
from jtsou._numerics.variates.keys import subkey
from jtsou._plumbing.backend import cond, is_traced, known_on_host, stop_gradient, xp
from jtsou._plumbing.blocks import read_block
from jtsou._plumbing.checks import Flag, as_floats, confirm, nan_unless, replace_traced_unless
from jtsou._plumbing.control import any_lane, unfused
from jtsou._plumbing.derivatives import with_rank_of
from jtsou._plumbing.loops import scan
from jtsou._plumbing.sharding import any_sharding
from jtsou._simulation.recurrence import recur

SUBSTEPS = 32
"""No substep is longer than the grid's span over this, and no step has more substeps."""

_LONGEST = math.log(3)  # τ of a substep; not a round number, at which their count would jump
_OLD = SUBSTEPS * _LONGEST  # the age from which on a jump is all in the integral: e⁻³⁵ is left
_FEW_STEPS = 8  # of traced times, for which a table each is less work than finding equal ones


class Ages(NamedTuple):
    """The rule for the substeps, which are numbered back from a step's end.

    Number `SUBSTEPS` stands for all that is `_OLD`. Steps run along the last axis.
    """

    lam: Array
    length: Array  # τ of a substep
    decayed: Array  # 1 − e⁻ʳ at each node of the last substep
    scale: Array  # of each node's draw
    needed: Array  # for each number, 1 or 0

    def shocks(self, draw: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The shocks to Y and to ∫Y, each of shape (steps, ...).

        `draw(number)` gives the increments of a substep, of shape (nodes, steps, ...).
        """

        def of_substep(number: Array) -> Any:
            # Under `vmap`, a lane also runs the substeps that only others need.
            draws = unfused(lambda: draw(number) * stop_gradient(self.needed)[number])
            age = number.astype(float) * self.length[None]
            left = jnp.exp(-age) * self.scale
            added = (left * self.decayed - jnp.expm1(-age) * self.scale) / self.lam
            loadings = (with_rank_of(x, draws) for x in (left * (1 - self.decayed), added))
            return tuple(sum(map(jnp.multiply, each, draws)) for each in loadings)

        numbers = jnp.arange(len(self.needed), dtype=jnp.int32)
        if len(numbers) == 1:
            return of_substep(numbers[0])

        def add(number: Array, totals: Any) -> Any:
            return jax.tree.map(jnp.add, totals, jax.checkpoint(of_substep)(number))

        def add_if_needed(totals: Any, number: Array) -> tuple[Any, None]:
            needed = stop_gradient(self.needed)[number] > 0
            return cond(any_lane(needed), partial(add, number), lambda x: x, totals), None

        zeros = tuple(jnp.zeros(x.shape) for x in jax.eval_shape(of_substep, numbers[0]))
        return scan(add_if_needed, zeros, numbers)[0]


class JointSteps(NamedTuple):
    """One factor, made ready for a grid."""

    noise: Innovations | tuple[Array, Array]  # the driver's increments; or the shocks, all drawn
    ages: Ages
    dt: Array
    level: Array
    valid: Array  # 1, or 0 for invalid traced input

    @property
    def needs_inversion(self) -> Any:
        """The flags for `quantile_for`."""
        return (
            self.noise.source.needs_inversion
            if isinstance(self.noise, Innovations)
            else np.zeros(0)
        )

    def _shocks(self, quantile: Quantile, key: Array, first: Array, count: int) -> Any:
        if not isinstance(self.noise, Innovations):
            return [read_block(x, first, count, 1) for x in self.noise]
        (source, lengths, _), shape = self.noise, self.ages.decayed.shape

        def draw(number: Array) -> Array:
            own = lengths.group.reshape(-1, math.prod(shape))[number // SUBSTEPS]
            draws = source.block(
                quantile, subkey(key, number), lengths._replace(group=own), first, count
            )
            return draws.reshape(*shape, *draws.shape[1:])

        return self.ages.shocks(draw)

    def values(
        self, quantile: Quantile, key: Array, first: Array, begin: Array
    ) -> tuple[Array, Array]:
        """Continue the paths from `first` on: Y, and each step's ∫Y, with axes (steps, paths)."""
        to_value, to_integral = self._shocks(quantile, key, first, len(begin))
        tau, begin = self.ages.lam * self.dt, nan_unless(self.valid > 0, begin)
        values = recur(begin, tau, drift_over(tau[:, None], self.level) + to_value)
        before = jnp.concatenate([begin[None], values[:-1]])
        of_start, of_level = integral_loadings(tau, self.dt)
        from_level = jnp.multiply.outer(of_level[:, None], self.level)
        return values, with_rank_of(of_start, before) * before + from_level + to_integral


@known_on_host
def _gaussian_ages(lam: Array, dt: Array) -> Ages:
    """The driver's variance over τ is 2τ times the stationary one."""
    tau = lam * dt
    nodes, weights = (x.T for x in gauss_ages(tau, 2))
    return Ages(lam, tau, -xp.expm1(-tau)[None] * nodes, root(2 * tau[None] * weights), xp.ones(1))


@known_on_host
def _jump_ages(lam: Array, dt: Array, span: Array) -> tuple[Ages, Array]:
    """The rule; and the τ of each node's increment, then of a third of what is old."""
    young = xp.minimum(lam * dt, _OLD)
    share = xp.maximum(young.max() / _OLD, dt.max() / xp.where(span > 0, span, 1))
    count = xp.maximum(xp.ceil(SUBSTEPS * stop_gradient(share) - 1e-3), 1)  # less its rounding
    length, old = young / count, xp.where(lam * dt > _OLD, lam * dt - _OLD, 0)
    nodes, weights = (x.T for x in gauss_ages(length, 3))
    needed = xp.append(xp.arange(SUBSTEPS, dtype=float) < count, old.max() > 0).astype(float)
    ages = Ages(lam, length, -xp.expm1(-length)[None] * nodes, xp.ones_like(nodes), needed)
    return ages, xp.concatenate([length[None] * weights, old[None] / 3])


@jax.jit(static_argnums=0)
@any_sharding
def _all_shocks(paths: int, key: Array, driver: Levy, ages: Ages, tau: Array) -> Any:
    """Draw every step's shocks at once: for tables too many to keep, or traced steps."""

    def draw(number: Array) -> Array:
        own = jnp.where(number < SUBSTEPS, tau[:-1], tau[-1:])
        drawn: Any = innovations_for(True, driver, own.ravel(), None, subkey(key, number), paths)
        draws = nan_unless(drawn.valid > 0, drawn.source.draws)
        return draws.reshape(*own.shape, *draws.shape[1:])

    return ages.shocks(draw)


def joint_steps(valid: Flag, factor: Dynamics, grid: Grid, key: Array, paths: int) -> JointSteps:
    """Choose the rule, and build the tables of the driver. The grid must have a step."""
    valid, (lam, level, noise), lengths = valid & grid.valid, factor, grid.lengths
    lam, lengths = replace_traced_unless(valid, (lam, lengths), (1.0, 1.0))
    group = np.arange(len(lengths)) if grid.group is None else grid.group
    dt = lengths[group]

    def for_each_step(ages: Ages) -> Ages:
        length, decayed, scale = (x[..., group] for x in ages[1:4])
        return ages._replace(length=length, decayed=decayed, scale=scale)

    if not noise.has_jumps:
        rows = np.zeros(2 * len(group), np.int32)
        normals = innovations_for(valid, noise, as_floats("tau", [FOREVER]), rows)
        ages = for_each_step(_gaussian_ages(lam, lengths))
        return JointSteps(normals, ages, dt, level, normals.valid)

    ages, tau = _jump_ages(lam, lengths, dt.sum())
    if not is_traced(ages):
        ages = ages._replace(needed=np.trim_zeros(ages.needed))  # type: ignore[arg-type]
    ages, driver = for_each_step(ages), noise.but(of="driver")
    level = first_order_only(level, kink_of(driver, tau.ravel()))
    if tau.size > MOST_KEPT_FFT_TABLES or (grid.group is None and len(group) > _FEW_STEPS):
        placeholder = driver.placeholder_unless(valid)
        shocks = _all_shocks(paths, key, placeholder, ages, tau[..., group])
        if not is_traced(shocks):
            confirm(not jnp.isnan(shocks[0].sum()), lambda: refusal_message(noise))
        return JointSteps(shocks, ages, dt, level, as_weight(valid))

    kinds = [0, 1, 2, 3, 3, 3] if len(ages.needed) > SUBSTEPS else [0, 1, 2]
    rows = np.add.outer(np.multiply(kinds, len(lengths)), group).ravel()
    increments = innovations_for(valid, driver, tau[: kinds[-1] + 1].ravel(), rows)
    return JointSteps(increments, ages, dt, level, increments.valid)

"""Hand a tempered stable Lévy measure to the inversion engine."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtsou._approximation.smooth_law import TOLERANCE
from jtsou._inversion.jump_quadrature import LOG_FLOOR, JumpTable, tabulate_jumps
from jtsou._inversion.reading import Table, as_point_mass, finish, tabulate_sides
from jtsou._levy.jump_density import KINDS, log_largest_jump, log_levy_density
from jtsou._levy.measure import FOREVER, Levy
from jtsou._plumbing.compiling import quick_jit
from jtsou._plumbing.precision import in_float64
from jtsou._variates.uniforms import is_float64

CENTRED_FROM = 0.95
"""From this α on, the drift is so far from the bulk that a table is measured from the mean."""


def _widest(levy: Levy, kind: Array) -> Callable[[Array], Array]:
    """At α = 0 a TSOU step's log density is linear in log v, but its α-derivative is like v⁻ᵖ."""
    delicate = (kind == KINDS.index("tsou")) & (levy.alpha < 1e-7)
    reach = jnp.log(jnp.abs(levy.atoms)).min() - 50 / levy.p
    return lambda t: jnp.where(delicate, jnp.maximum(reach - t, 5 / levy.p), jnp.inf)


def jump_table(levy: Levy, kind: Array, tau: Array, sign: Array) -> JumpTable:
    """The Lévy density of the jumps of one sign. `kind` is a `kind_index`."""
    density = partial(log_levy_density, levy, kind, tau, sign)
    top, centred = log_largest_jump(levy, sign), levy.alpha >= CENTRED_FROM
    return tabulate_jumps(density, top, levy.alpha, centred, _widest(levy, kind))


def left_out_mean(levy: Levy, kind: Array, tau: Array) -> Array:
    """The mean that centring takes out of a law with α < 1."""
    mean = levy.jump_mean(tau) * jnp.where(kind == KINDS.index("law"), 1, -jnp.expm1(-tau))
    return jnp.where(levy.alpha >= CENTRED_FROM, mean, 0)


def _log_atom(levy: Levy, kind: Array, tau: Array) -> Array:
    """Minus the number of jumps, where that is finite."""
    negative = levy.alpha < 0
    unit = jnp.exp(levy.but(alpha=jnp.where(negative, levy.alpha, -1)).log_unit_moment(0))
    count = levy.weights.sum() * jnp.where(negative, unit, 1) * jnp.where(kind == 0, 1, tau)
    finite = jnp.where(kind == KINDS.index("tsou"), levy.alpha == 0, negative)
    return jnp.where(finite & ((kind == 0) | (tau < FOREVER)), -count, -jnp.inf)


def _build(
    parameters: tuple[Levy, Array], fixed: tuple[Array, Array], log_floor: float, quantiles: bool
) -> Table:
    (levy, tau), (kind, slack) = parameters, fixed
    used = levy.weights > 0
    unit = lax.stop_gradient(jnp.max(jnp.where(used, jnp.abs(levy.atoms), 0)))
    scaled = levy.but(atoms=levy.atoms / unit)
    rises, falls = jnp.any(used & (levy.atoms > 0)), jnp.any(used & (levy.atoms < 0))
    sign, two_sided = jnp.where(rises, 1.0, -1.0), rises & falls
    side = tabulate_sides(
        partial(jump_table, scaled, kind, tau),
        sign,
        two_sided if len(levy.atoms) > 1 else None,
        log_floor,
        slack,
        _widest(scaled, kind),
    )
    is_rest = (side.lump == 1) | two_sided & (side.lump > 1e-13)
    table = finish(side, is_rest, unit, slack, quantiles)
    origin = left_out_mean(levy, kind, tau)
    return table._replace(
        origin=origin,
        sign=sign,
        edge=jnp.where(two_sided | (levy.alpha >= 1), -jnp.inf, -sign * lax.stop_gradient(origin)),
        log_atom=_log_atom(levy, kind, tau),
    )


@quick_jit(4)
def _tabulate(levy: Levy, tau: Array, kind: Array, slack: Array, quantiles: bool) -> Table:
    log_floor = LOG_FLOOR if is_float64() else float(np.log(1e-37))
    build = in_float64(lambda parameters, _, fixed: _build(parameters, fixed, log_floor, quantiles))
    table = build((levy, jnp.where(tau > 0, tau, 1)), None, (kind, slack))
    return jax.tree.map(partial(jnp.where, tau > 0), table, as_point_mass(table))


def kind_index(levy: Levy) -> np.int32:
    """The kind as a number, so that it can be traced."""
    return np.int32(KINDS.index(levy.kind))


def tabulate(levy: Levy, tau: Array, quantiles: bool = True, slack: Array | float = 1.0) -> Table:
    """The table of a scalar innovation over τ. `slack` multiplies its tolerances."""
    return _tabulate(levy.but(kind="law"), tau, kind_index(levy), jnp.float32(slack), quantiles)


def is_accurate(table: Table, slack: Array | float = 1.0) -> Array:
    """Whether a table meets its tolerance."""
    return table.error <= TOLERANCE * slack

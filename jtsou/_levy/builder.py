"""Build the table of a tempered stable innovation, with NumPy or as a compiled program."""

import math
from collections.abc import Callable
from functools import lru_cache, partial

import jax
import numpy as np
from jax import Array, lax

from jtsou._approximation.smooth_law import TOLERANCE
from jtsou._inversion.assembly import Table, as_point_mass, finish, tabulate_sides
from jtsou._inversion.jump_quadrature import LOG_FLOOR, JumpTable, tabulate_jumps
from jtsou._levy.jump_density import log_largest_jump, log_levy_density
from jtsou._levy.measure import Kind, Levy
from jtsou._plumbing.backend import is_float64, is_traced, on_host, row_of, stop_gradient, xp
from jtsou._plumbing.compiling import quick_jit, runs_now
from jtsou._plumbing.precision import in_float64

CENTRED_FROM = 0.95
"""From this α on, the drift is so far from the bulk that a table is measured from the mean."""

_FLOAT32_LOG_FLOOR = math.log(1e-37)  # smaller distances are 0 in float32, so they join the lump
_FAINT_LUMP = 1e-13  # a smaller lump cannot be found as 1 less the rest
_RECENT_TABLES = 128  # of at most 0.4 MB each


def _widest(levy: Levy) -> Callable[[Array], Array]:
    """At α = 0 a TSOU step's log density is linear in log v, but its α-derivative is like v⁻ᵖ."""
    if levy.kind != "tsou":
        return lambda t: xp.full_like(t, np.inf)
    reach = xp.log(xp.abs(levy.atoms)).min() - 50 / levy.p
    return lambda t: xp.where(levy.alpha < 1e-7, xp.maximum(reach - t, 5 / levy.p), np.inf)


def jump_table(levy: Levy, tau: Array, sign: Array) -> JumpTable:
    """The Lévy density of the jumps of one sign."""
    density = partial(log_levy_density, levy, tau, sign)
    top, centred = log_largest_jump(levy, sign), levy.alpha >= CENTRED_FROM
    return tabulate_jumps(density, top, levy.alpha, centred, _widest(levy))


def left_out_mean(levy: Levy, tau: Array) -> Array:
    """The mean that centring takes out of a law with α < 1."""
    return xp.where(levy.alpha >= CENTRED_FROM, levy.jump_mean(tau), 0)


def _build(levy: Levy, tau: Array, slack: Array, log_floor: float, quantiles: bool) -> Table:
    moves, tau = tau > 0, xp.where(tau > 0, tau, 1)
    used = levy.weights > 0
    unit = stop_gradient(xp.max(xp.where(used, xp.abs(levy.atoms), 0)))
    scaled = levy.but(atoms=levy.atoms / unit)
    rises, falls = xp.any(used & (levy.atoms > 0)), xp.any(used & (levy.atoms < 0))
    sign, two_sided = xp.where(rises, 1.0, -1.0), rises & falls
    side = tabulate_sides(
        partial(jump_table, scaled, tau),
        sign,
        two_sided if len(levy.atoms) > 1 else None,
        log_floor,
        slack,
        _widest(scaled),
    )
    is_rest = (side.lump == 1) | two_sided & (side.lump > _FAINT_LUMP)
    origin = left_out_mean(levy, tau)
    table = finish(side, is_rest, unit, slack, quantiles)._replace(
        origin=origin,
        sign=sign,
        edge=xp.where(two_sided | (levy.alpha >= 1), -np.inf, -sign * stop_gradient(origin)),
        log_atom=levy.log_no_jump(tau),
    )
    return jax.tree.map(partial(xp.where, moves), table, as_point_mass(table))


def _log_floor() -> float:
    return LOG_FLOOR if is_float64() else _FLOAT32_LOG_FLOOR


_traced_once = jax.jit(_build, static_argnums=(3, 4))  # for the value and for its Jacobian


@quick_jit(3)
def _compiled(levy: Levy, tau: Array, slack: Array, quantiles: bool) -> Table:
    static = _log_floor(), quantiles
    build = in_float64(lambda moving, _, slack: _traced_once(*moving, slack.astype(float), *static))
    return build((levy, tau), None, slack)


def compiled_table(
    levy: Levy, tau: Array, quantiles: bool = True, slack: Array | float = 1.0
) -> Table:
    """The table of a scalar innovation over τ. `slack` multiplies its tolerances."""
    return _compiled(levy, tau, slack if is_traced(slack) else np.float32(slack), quantiles)


@lru_cache(_RECENT_TABLES)
def _remembered(kind: Kind, numbers: tuple[float, ...], log_floor: float, quantiles: bool) -> Table:
    tau, alpha, p, *rest = np.array(numbers)
    levy = Levy(alpha, p, *np.reshape(rest, (2, -1)), kind)  # type: ignore[call-arg]
    return on_host(_build, levy, tau, np.ones(()), log_floor, quantiles)


def host_table(levy: Levy, tau: Array, quantiles: bool = True) -> Table:
    """Like `compiled_table`, for known parameters. It compiles nothing, and keeps recent tables."""
    numbers = np.hstack(jax.device_get(jax.tree.leaves((tau, levy))))
    return _remembered(levy.kind, tuple(numbers.tolist()), _log_floor(), quantiles)


@jax.jit(static_argnums=2)
def _in_a_loop(levy: Levy, tau: Array, quantiles: bool) -> Table:
    return lax.map(lambda row: compiled_table(row[0], row[1], quantiles), (levy, tau))


def stacked_tables(levy: Levy, tau: Array, by_numpy: bool, quantiles: bool = True) -> Table:
    """A table for each of a stack of measures and steps. A program holds the builder once."""
    if not (by_numpy or runs_now(levy, tau)):
        return _in_a_loop(levy, tau, quantiles)
    # Outside a trace, stacks of all heights share one builder.
    build, known = host_table if by_numpy else compiled_table, jax.device_get((levy, tau))
    tables = [build(row_of(known[0], row), step, quantiles) for row, step in enumerate(known[1])]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *tables)


def is_accurate(table: Table, slack: Array | float = 1.0) -> Array:
    """Whether a table meets its tolerance."""
    return table.error <= TOLERANCE * slack


def refusal_message(levy: Levy) -> str:
    """What to say when a table misses its tolerance."""
    return (
        f"no table meets the tolerance of {TOLERANCE} for alpha={levy.alpha}, p={levy.p} and "
        f"weights={levy.weights}; tables are made for alpha in [-3, 1.95], p in [0.4, 5], "
        "weights in [1e-3, 1e3] and lam·dt in [1e-4, 50], and may be refused outside that"
    )

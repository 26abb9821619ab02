"""Choose an engine for a batch of innovations, refuse what is too much work, and run it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtsou._approximation.smooth_law import TOLERANCE
from jtsou._engines.decomposition import (
    MAX_JUMPS,
    MAX_PARTS,
    exact_parts,
    expected_jumps,
    order,
    substeps,
    tabulated_parts,
)
from jtsou._engines.step_by_step import MAX_TABLES, add_tabulated_parts, inverted
from jtsou._levy.measure import Levy
from jtsou._levy.rays import Rays, split_into_rays
from jtsou._plumbing.checks import Flag, as_floats, confirm, is_traced, nan_unless, replace_unless
from jtsou._plumbing.compiling import quick_jit
from jtsou._plumbing.control import where_needed
from jtsou._plumbing.derivatives import not_differentiable, with_stand_in
from jtsou._plumbing.distinct import count_distinct
from jtsou._variates.keys import split

METHODS = ("auto", "decomposition", "inversion")

# Nanoseconds on a CPU. Only the ratios matter, and only near the point where the engines tie.
_PER_TABLE, _PER_LOOK_UP, _PER_PART, _PER_JUMP = 3e7, 8.0, 70.0, 80.0


class _Work(NamedTuple):
    jumps: Array
    parts: Array  # γ
    tabulated: Array  # parts that need a table
    tables: Array  # for inversion; the decomposition needs as many for each tabulated part
    prefers_inversion: Array


def _table_cost(rays: Rays) -> float:
    return _PER_TABLE * (3 if rays.directions.ndim == 1 and rays.levy.atoms.size > 1 else 1)


@partial(jax.jit, static_argnums=3)
def _work(levy: Levy, rays: Rays, tau: Array, columns: int) -> _Work:
    levy, tau = lax.stop_gradient((levy, tau))

    def totals(steps: Array) -> Array:
        each = jnp.stack([expected_jumps(levy, steps), substeps(levy, steps)[0] * len(levy.atoms)])
        return each.mean(1) * float(columns * tau.size)

    jumps, parts = lax.cond(tau.min() == tau.max(), lambda: totals(tau[:1]), lambda: totals(tau))
    count = len(rays.directions)
    tables, tabulated = count * count_distinct(tau), tabulated_parts(levy)
    inversion = tables * _table_cost(rays) + _PER_LOOK_UP * count * columns * tau.size
    per_part = _PER_PART * jnp.where(levy.alpha < 0, 0.1, 1)  # α < 0 has jumps alone
    faster = (inversion < _PER_JUMP * jumps + per_part * parts) & (tables <= MAX_TABLES)
    return _Work(
        jumps, order(levy), tabulated, tables, faster | (tabulated > 0) | ~(jumps <= MAX_JUMPS)
    )


def _measure(levy: Levy, rays: Rays, tau: Array, columns: int) -> _Work:
    if is_traced(levy, tau):
        return _work(levy, rays, tau, columns)
    with jax.ensure_compile_time_eval():
        return jax.device_get(_work(levy, rays, tau, columns))


def require_few_tables(tables: Array | int) -> Flag:
    """Check the limit on tables."""
    return confirm(
        tables <= MAX_TABLES,
        lambda: (
            f"times has so many distinct steps that {tables} tables are needed, past the limit "
            f"of {MAX_TABLES}; round the times, or split the call"
        ),
    )


def _require_feasible(work: _Work) -> Flag:
    valid = confirm(
        work.jumps <= MAX_JUMPS,
        lambda: (
            f"method='decomposition' would draw {work.jumps:.2g} jumps, past the limit of "
            f"{MAX_JUMPS:.0e} a call; use method='inversion', or draw fewer values"
        ),
    )
    valid &= confirm(
        work.parts <= MAX_PARTS,
        lambda: f"method='decomposition' needs alpha/p < {MAX_PARTS}; use method='inversion'",
    )
    return valid & require_few_tables(work.tables * work.tabulated)


def choose(
    levy: Levy, tau: Array, columns: int, groups: int | None, accurate: Callable[[], Flag]
) -> str:
    """The engine for "auto", or "auto" again if the choice must wait until the program runs.

    `groups` is the number of distinct steps, if known, and `accurate` builds their tables.
    """
    rays = split_into_rays(levy)
    if tau.size * columns == 0:
        return "decomposition"
    if is_traced(levy, tau):
        plenty = groups is not None and _PER_PART * columns * tau.size > groups * _table_cost(rays)
        return "inversion" if plenty else "auto"
    work = _measure(levy, rays, tau, columns)
    if not work.prefers_inversion:
        return "decomposition"
    if work.tabulated > 0 or not work.jumps <= MAX_JUMPS:
        return "inversion"
    verdict = accurate()
    return "inversion" if is_traced(verdict) or verdict else "decomposition"


Inputs = tuple[Levy, Rays, Array]


@quick_jit(2, 3)
def _decomposed(key: Array, inputs: Inputs, columns: int, with_tables: bool) -> Array:
    def draw(key: Array, inputs: Inputs) -> Array:
        levy, rays, tau = inputs
        exact_key, table_key = split(key)
        total = exact_parts(exact_key, levy, tau, columns)
        return add_tabulated_parts(total, table_key, levy, rays, tau) if with_tables else total

    refusal = not_differentiable("decomposition", "method='inversion' or method='auto'")
    return with_stand_in(draw, refusal)(key, inputs)


@quick_jit(2)
def _inverted(key: Array, inputs: Inputs, columns: int) -> Array:
    return inverted(key, *inputs[1:], columns)


@quick_jit(2)
def _chosen_at_run_time(key: Array, inputs: Inputs, columns: int) -> Array:
    def within_limit(key: Array, inputs: Inputs, wanted: Flag = True) -> Array:
        levy, rays, tau = inputs
        allowed = require_few_tables(_work(levy, rays, tau, columns).tables) & wanted
        return nan_unless(allowed, inverted(key, rays, jnp.where(allowed, tau, 0), columns))

    def draw(key: Array, inputs: Inputs) -> Array:
        levy, rays, tau = inputs
        work = _work(levy, rays, tau, columns)
        draws = within_limit(key, inputs, work.prefers_inversion)
        exact = (work.tabulated == 0) & (work.jumps <= MAX_JUMPS) & jnp.isnan(draws).any()
        safe = levy.harmless_unless(exact), jnp.where(exact, tau, 0)
        return where_needed(exact, lambda: exact_parts(key, *safe, columns), draws)

    return with_stand_in(draw, within_limit)(key, inputs)


def innovations(
    key: Array, levy: Levy, tau: Array, columns: int, method: str, valid: Flag
) -> Array:
    """Draws with axes (steps, columns), and a last axis for a vector law; NaN unless `valid`.

    With the method "auto", the engine is chosen inside the compiled program.
    """
    if tau.size * columns == 0:
        return jnp.zeros((tau.size, columns, *levy.atoms.shape[1:]))

    long_paths = method == "decomposition" and tau.size > columns and not is_traced(tau)
    if long_paths and np.ptp(np.asarray(tau)) == 0:
        # On an even grid they are one row, whose constants are then worked out once.
        step = as_floats("tau", np.asarray(tau)[:1])
        draws = innovations(key, levy, step, tau.size * columns, method, valid)
        return draws.reshape(tau.size, columns, *draws.shape[2:])

    def inputs() -> Inputs:
        safe = levy.harmless_unless(valid)
        return safe, split_into_rays(safe), replace_unless(valid, tau, 0.0)

    if method == "auto":
        return nan_unless(valid, _chosen_at_run_time(key, inputs(), columns))
    work = _measure(*inputs(), columns)
    if method == "inversion":
        valid &= require_few_tables(work.tables)
        draws = _inverted(key, inputs(), columns)
    else:
        with_tables = is_traced(levy) or bool(_measure_parts(levy))
        valid &= _require_feasible(work)
        draws = _decomposed(key, inputs(), columns, with_tables)
    if not is_traced(draws):
        confirm(not jnp.isnan(draws.sum()), lambda: refusal_message(levy))
    return nan_unless(valid, draws)


def _measure_parts(levy: Levy) -> Array:
    with jax.ensure_compile_time_eval():
        return jax.jit(tabulated_parts)(levy)


def refusal_message(levy: Levy) -> str:
    """What to say when a table misses its tolerance."""
    return (
        f"no table meets the tolerance of {TOLERANCE} for alpha={levy.alpha}, p={levy.p} and "
        f"weights={levy.weights}; tables are made for alpha in [-3, 1.95], p in [0.4, 5], "
        "weights in [1e-3, 1e3] and lam·dt in [1e-4, 50], and may be refused outside that"
    )

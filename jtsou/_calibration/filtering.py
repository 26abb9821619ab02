"""A Gaussian factor X and a jump factor, of which only the sum S is seen.

With a and k the decays of the two over a step, S′ − k·S = (a − k)·X + Gaussian noise + jumps. If
X is N(m, P), the first two terms are one Gaussian G, and `smoothed` gives the exact density of the
step and the exact moments of G given it. X′ is jointly Gaussian with G, so its exact mean and
variance follow. The one approximation is to take X′ as Gaussian again, given only whether the last
step had a large jump up, one down, or neither.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtsou._calibration.lengths import (
    FINE,
    MOST_LENGTHS,
    Spacing,
    Stencil,
    exact_stencil,
    stencil_for,
    tables_for,
)
from jtsou._calibration.smoothing import masses_of, smoothed
from jtsou._calibration.steps import Steps
from jtsou._engines.dynamics import Dynamics, Joint
from jtsou._inversion.assembly import Table
from jtsou._levy.builder import CENTRED_FROM, left_out_mean
from jtsou._levy.diffusion import Diffusion
from jtsou._plumbing.backend import dot, is_traced, logsumexp
from jtsou._plumbing.checks import Flag, nan_unless, require
from jtsou._plumbing.derivatives import with_rank_of
from jtsou._plumbing.loops import scan
from jtsou._plumbing.sharding import any_sharding
from jtsou._processes.recurrence import advance

_LONG_AGO = 1e30  # the first value follows a step this long, which makes it stationary
_LEAK = 1e-3  # of each kind of step into the others, so that no Gaussian is ever empty
_LEAST_SHARE = 1e-6  # of a step's own variance that is left in X, which keeps P positive


class Filtered(NamedTuple):
    """For each value, the first included."""

    log_densities: Array
    means: Array  # of the Gaussian factor
    variances: Array


def gaussian_and_jumps(joint: Joint) -> tuple[Dynamics, Dynamics, int]:
    """The two factors, and the place of the Gaussian one."""
    gaussian = [isinstance(factor.levy, Diffusion) for factor in joint.factors]
    if sorted(gaussian) != [False, True]:
        raise ValueError(
            "Factors must be one GaussianOU and one TSOU or OUTS for a likelihood, got "
            f"{sum(gaussian)} Gaussian and {gaussian.count(False)} jump factors"
        )
    place = gaussian.index(True)
    return joint.factors[place], joint.factors[1 - place], place


def stencil_from_start(dt: Array, most: int, spacing: Spacing = FINE) -> Stencil:
    """The stencil of the steps, after a first one from the stationary law."""
    if is_traced(dt):
        raise ValueError(
            "times must be concrete for the likelihood of Factors, and they are traced"
        )
    nodes, places, weights = stencil_for(dt, most, spacing) or exact_stencil(dt)
    first = np.eye(len(places), 1, dtype=weights.dtype)
    places = np.pad(places, ((0, 0), (1, 0)), constant_values=len(nodes))
    return Stencil(
        np.append(nodes, nodes.dtype.type(_LONG_AGO)), places, np.hstack([first, weights])
    )


class Mixture(NamedTuple):
    """The law of X: a Gaussian for each kind of last step that `smoothed` tells apart."""

    shares: Array
    means: Array
    variances: Array


def _merged(
    shares: Array, moments: Array, means: Array, gains: Array, rest: Array, least: Array
) -> Mixture:
    """Within each old Gaussian, X′ = mean + gain·g + noise of the variance `rest`."""
    moments += _LEAK * moments.sum(1, keepdims=True)
    mass, first, second = (shares[:, None] * moments[..., order] for order in range(3))
    centre = lax.stop_gradient(dot(shares, means))
    means, gains = means[:, None] - centre, gains[:, None]
    total = jnp.maximum(mass.sum(0), _LEAK)
    mean = jnp.sum(mass * means + gains * first, 0) / total
    squares = mass * (means**2 + rest[:, None]) + 2 * means * gains * first + gains**2 * second
    variance = jnp.maximum(squares.sum(0) / total - mean**2, least)
    return Mixture(total / total.sum(), centre + mean, variance)


def _tables_zero(fast: Dynamics, dt: Array, stencil: Stencil) -> Array:
    """The innovation that each step's tables take as 0, if they were made for other lengths.

    Rare jumps keep their spike in its place, and many small ones keep their mean. Going from one
    to the other by degrees keeps the likelihood continuous where the tables become centred.
    """
    levy, tau = fast.levy, fast.tau(dt)
    of_tables = levy.jump_mean(fast.tau(stencil.nodes))[stencil.places]
    missed = levy.jump_mean(tau) - jnp.sum(stencil.weights * of_tables, 0)
    share = jnp.where(levy.alpha < CENTRED_FROM, jnp.maximum(levy.alpha, 0) / CENTRED_FROM, 0) ** 4
    return left_out_mean(levy, tau) + share * missed


def run_filter(
    tables: Table, slow: Dynamics, fast: Dynamics, steps: Steps, stencil: Stencil, split: bool
) -> Filtered:
    """With the jump factor's tables for the nodes, and three Gaussians for X if `split`, else one.

    The rounding of a value counts as noise of its variance.
    """
    dt, values = jnp.append(_LONG_AGO, steps.dt), jnp.append(steps.before[0], steps.after)
    rounding = jnp.append(0, steps.resolution) ** 2 / 12
    settled = slow.levy.atoms[0] ** 2

    def of_steps(dt: Array) -> tuple[Array, Array, Array]:
        noise = -settled * jnp.expm1(-2 * slow.tau(dt))
        return jnp.exp(-slow.tau(dt)), jnp.exp(-fast.tau(dt)), noise

    a, k, noise = of_steps(stencil.nodes)
    # A step that is interpolated may be several times as long or as short as a node.
    most = jnp.sqrt(noise + (a - k) ** 2 * settled + rounding.max()) * (
        1 if len(stencil.places) == 1 else 4
    )
    masses = jax.vmap(masses_of)(tables, jnp.sqrt(noise), most)

    tau, centred = fast.tau(dt), values - slow.level
    r = centred - advance(jnp.append(0, centred[:-1]), tau, -jnp.expm1(-tau) * fast.level)
    medians = masses.median[stencil.places]
    shifts = medians - jnp.sum(stencil.weights * medians, 0)[None]  # which line the nodes' laws up
    r = (r - _tables_zero(fast, dt, stencil))[None] + shifts

    def step(state: Mixture, inputs: tuple) -> tuple[Mixture, Filtered]:
        (a, k, noise), rounding, r, rows, weights = inputs

        def update(mean: Array, variance: Array) -> tuple[Array, Array, Array, Array, Array]:
            total = (a - k) ** 2 * variance + noise + rounding
            read = jax.vmap(partial(smoothed, tables, masses, split), (0, 0, None))
            each = read(rows, r - (a - k) * mean, total)
            log_density, moments = (jnp.sum(with_rank_of(weights, x) * x, 0) for x in each)
            gain = (a * (a - k) * variance + noise) / jnp.sqrt(total)
            return log_density, moments, a * mean, gain, a**2 * variance + noise - gain**2

        log_densities, moments, means, gains, rest = jax.vmap(update)(state.means, state.variances)
        log_densities += jnp.log(state.shares)
        log_density = logsumexp(log_densities)
        state = _merged(
            jnp.exp(log_densities - log_density), moments, means, gains, rest, _LEAST_SHARE * noise
        )
        mean = dot(state.shares, state.means)
        variance = dot(state.shares, state.variances + (state.means - mean) ** 2)
        return state, Filtered(log_density, mean + slow.level, variance)

    count = 3 if split else 1
    start = Mixture(jnp.full(count, 1 / count), jnp.zeros(count), jnp.zeros(count))
    inputs = of_steps(dt), rounding, r.T, stencil.places.T, stencil.weights.T
    return scan(jax.checkpoint(step), start, inputs)[1]


_compiled_filter = jax.jit(any_sharding(partial(run_filter, split=True)))


def filter_series(valid: Flag, joint: Joint, steps: Steps, strict: bool = True) -> Filtered:
    """A table that misses its tolerance is NaN, or an error if `strict`."""
    slow, fast, _ = gaussian_and_jumps(joint)
    allowed = "> 0 for a likelihood; leave the factor out instead"
    valid &= require("sigma", slow.levy.atoms[0], lambda x: x > 0, allowed)
    stencil = stencil_from_start(steps.dt, MOST_LENGTHS)
    valid, tables = tables_for(valid, fast, stencil, strict)
    return jax.tree.map(
        partial(nan_unless, valid), _compiled_filter(tables, slow, fast, steps, stencil)
    )

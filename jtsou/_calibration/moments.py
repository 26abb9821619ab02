"""The losses "cumulants" and "cf": generalised methods of moments.

Both compare functions of each step's innovation with what the model expects of them, and the first
of these also times the value before the step, which identifies λ. One more condition for each
seasonal term identifies that.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtsou._approximation.elementary import cos_sin
from jtsou._calibration.coordinates import JUMP_PLACES, LAM, Chart, decode
from jtsou._calibration.lengths import COARSE, exact_stencil, for_each_node, stencil_for
from jtsou._calibration.linear import Linear, linear_dynamics, push, side_by_side
from jtsou._calibration.optimiser import Evaluation
from jtsou._calibration.problem import Problem, innovation_slopes, season_steps
from jtsou._calibration.steps import Steps, residuals
from jtsou._calibration.uncertainty import long_run_covariance
from jtsou._engines.dynamics import Dynamics
from jtsou._laws.infinitely_divisible import moments_from
from jtsou._levy.measure import FOREVER
from jtsou._levy.transforms import log_cf
from jtsou._plumbing.backend import dot, eigh, host_version, is_traced, known_on_host, xp
from jtsou._plumbing.compiling import quick_jit
from jtsou._plumbing.control import unfused
from jtsou._plumbing.distinct import add_by_distinct

_ORDERS = 8
_FREQUENCIES = 10


class Design(NamedTuple):
    """What a method of moments holds fixed during a search."""

    frequencies: Array
    offset: Array  # the centre of a step's innovation, per unit of 1 − exp(−τ)
    spread: Array
    level: Array  # the value before each step, standardised
    seasons: Array  # what each seasonal term takes from each step, standardised
    whitening: Array


def _innovations(dynamics: Dynamics, steps: Steps, design: Design) -> tuple[Array, Array]:
    """The innovations less a fixed centre, and what that adds to the jumps."""
    tau = dynamics.tau(steps.dt)
    shift = -xp.expm1(-tau) * (dynamics.level - design.offset)
    return residuals(steps, tau, design.offset), shift


def _plain_waves(log_size: Array, phase: Array) -> Array:
    return xp.tile(xp.exp(log_size), 2) * xp.concatenate(cos_sin(phase)[::-1], axis=1)


def _waves_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Written out, or XLA would compute the waves again for each column of slopes."""
    waves = unfused(lambda: _plain_waves(*primals))
    (sine, cosine), (growth, turn) = jnp.split(waves, 2, axis=1), tangents
    return waves, jnp.hstack([sine * growth + cosine * turn, cosine * growth - sine * turn])


_traced_waves = jax.custom_jvp(_plain_waves)
_traced_waves.defjvp(_waves_jvp)
_waves = host_version(_plain_waves)(_traced_waves)


def _seen(method: str, x: Array, design: Design) -> Array:
    """The functions of each innovation whose means are matched."""
    if method == "cf":
        return _waves(xp.zeros((1, _FREQUENCIES), x.dtype), xp.outer(x, design.frequencies))
    return xp.stack([(x / design.spread) ** k for k in range(1, _ORDERS + 1)], 1)


def _expected_powers(dynamics: Dynamics, dt: Array, shift: Array, design: Design) -> Array:
    levy, tau = dynamics.levy.but(atoms=dynamics.levy.atoms / design.spread), dynamics.tau(dt)
    cumulants = [shift / design.spread + levy.jump_mean(tau)]
    cumulants += [
        levy.combine(levy.atoms**k) * levy.unit_cumulant(tau, k) for k in range(2, _ORDERS + 1)
    ]
    return jnp.stack(moments_from(cumulants), 1)


def _odd(method: str, gaps: Array) -> Array:
    """Those which a shift of the step moves."""
    return gaps[:, : _FREQUENCIES if method == "cf" else 1]


def _instrumented(method: str, gaps: Array, design: Design) -> Array:
    odd = _odd(method, gaps)
    seasonal = design.seasons * odd.mean(1, keepdims=True)
    return xp.concatenate([gaps, design.level[:, None] * odd, seasonal], axis=1)


def _summed(method: str, gaps: Array, design: Design) -> Array:
    """The sum of `_instrumented` over the steps, as one product."""
    sums = dot(jnp.vstack([jnp.ones_like(design.level), design.level, design.seasons.T]), gaps)
    odd = _odd(method, sums)
    return jnp.concatenate([sums[0], odd[1], odd[2:].mean(1)])


@known_on_host
def design_at(method: str, z: Array, chart: Chart, steps: Steps, basis: Array) -> Design:
    """Frequencies that span the innovations' scales, and efficient weights, from the data at z."""
    tau = xp.minimum(decode(z, chart)[LAM] * steps.dt, FOREVER)
    offset = xp.median(residuals(steps, tau, xp.zeros(())) / -xp.expm1(-tau))
    x = residuals(steps, tau, offset)
    spread = x.std()
    core = xp.maximum(xp.median(xp.abs(x)), xp.maximum(xp.median(steps.resolution), spread / 100))
    low = 1 / xp.maximum(xp.quantile(xp.abs(x), 0.999), 4 * spread)
    frequencies = low * (1.5 / core / low) ** np.linspace(0, 1, _FREQUENCIES)
    level, seasons = (
        (steps.before - steps.before.mean()) / steps.before.std(),
        season_steps(basis, tau),
    )
    design = Design(
        frequencies, offset, spread, level, seasons / seasons.std(0)[None], xp.zeros(())
    )
    seen = _seen(method, x, design)
    terms = _instrumented(method, seen - seen.mean(0)[None], design)
    scale = terms.std(0)
    values, vectors = eigh(dot((terms / scale[None]).T, terms / scale[None]) / len(x))
    # Nearly collinear conditions get the weight that so many points can vouch for, and no more.
    values = xp.maximum(values, 0) + (10 if method == "cf" else 0.01) / len(x)
    return design._replace(whitening=vectors / scale[:, None] / xp.sqrt(values * len(x))[None])


@quick_jit()
def _exponent(model: Linear, dt: Array, u: Array) -> Array:
    """Per unit of 1 − exp(−λ·dt), which leaves little to interpolate across dt."""

    def per_share(model: Dynamics) -> Array:
        return log_cf(model.levy, model.tau(dt), u) / -jnp.expm1(-model.tau(dt))

    return side_by_side(push(per_share, model))


def _same_for_rows(exponent: Array, _: Any, rows: Array) -> Array:
    return exponent[None]


@known_on_host
def _interpolated(at_nodes: Array, places: Array, weights: Array) -> Array:
    return sum(w[:, None, None, None] * at_nodes[p] for p, w in zip(places, weights, strict=True))  # type: ignore[return-value]


def _exponents(model: Linear, dt: Array, u: Array) -> Array:
    if not is_traced(dt):
        stencil = stencil_for(dt, 0, COARSE) or exact_stencil(dt)
        at_nodes = for_each_node(lambda dt: _exponent(model, dt, u), stencil.nodes, model, u)
        return _interpolated(at_nodes, stencil.places, stencil.weights)
    blank = jnp.zeros((len(dt), _FREQUENCIES, 2, 1 + JUMP_PLACES))
    return add_by_distinct(blank, dt, lambda _, dt: _exponent(model, dt, u), _same_for_rows, ())


@quick_jit(0)
def _hansen(
    method: str, model: Linear, exponents: Any, steps: Steps, design: Design, seasonal: Array
) -> Evaluation:
    def gaps(dynamics: Dynamics, exponent: Any, nudge: Array | float = 0.0) -> Array:
        """For each step, terms of mean 0 under the model."""
        (x, shift), u = _innovations(dynamics, steps, design), design.frequencies
        if method == "cf":
            exponent *= -jnp.expm1(-dynamics.tau(steps.dt))[:, None, None]
            expected = _waves(exponent[..., 0], exponent[..., 1] + jnp.outer(shift, u))
        else:
            expected = _expected_powers(dynamics, steps.dt, shift, design)
        return _seen(method, x + nudge, design) - expected

    parts = (None, None) if exponents is None else (exponents[..., 0], exponents[..., 1:])
    moving = Linear((model.value, parts[0]), (model.slope, parts[1]))
    by_model = push(lambda x: _summed(method, gaps(*x), design), moving).slope
    # The seasons only nudge each innovation.
    terms, nudged = jax.jvp(
        lambda nudge: _instrumented(method, gaps(model.value, parts[0], nudge), design),
        (0.0,),
        (1.0,),
    )
    slopes = jnp.append(by_model, dot(nudged.T, seasonal), 1)
    terms, jacobian = dot(terms, design.whitening), dot(design.whitening.T, slopes)
    total, noise = terms.sum(0), long_run_covariance(dot(terms, jacobian))
    return Evaluation(dot(total, total) / 2, dot(total, jacobian), dot(jacobian.T, jacobian), noise)


def moment_loss(method: str, problem: Problem, design: Design, z: Array) -> Evaluation:
    """Half of Hansen's J statistic."""
    model, steps = linear_dynamics(problem.kind, z, problem.chart), problem.steps_at(z)
    exponents = _exponents(model, steps.dt, design.frequencies) if method == "cf" else None
    seasonal = innovation_slopes(z, problem.chart, problem.basis, steps.dt)[0]
    return _hansen(method, model, exponents, steps, design, seasonal)

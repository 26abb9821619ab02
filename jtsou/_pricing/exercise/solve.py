"""Value a contract on a grid, estimate the error, and refine or refuse if that is large."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtsou._inputs.grid import Grid
from jtsou._plumbing.backend import cast_floats, float_dtype, is_traced
from jtsou._plumbing.checks import Flag, as_floats, confirm, nan_unless
from jtsou._pricing.exercise.chain import Chain, centres_of, chain_of, mean_spot_shapes
from jtsou._pricing.exercise.induction import Problem, Spots, Terms, best_plan, induct
from jtsou._pricing.exercise.lattice import lattice_of
from jtsou._pricing.exercise.limits import Limits
from jtsou._pricing.exercise.valuation import Solved, Valuation
from jtsou._pricing.exercise.volumes import Volumes, volumes_for
from jtsou._pricing.spot import Spot, for_steps
from jtsou._processes.factors import scalars_of
from jtsou._processes.forwards import forward_drift
from jtsou._processes.models import Model

MOST_STATES = 30_000_000
"""Levels times grid points, of which the induction holds several arrays."""

TOLERANCE = 0.01
"""Of a value, relative to it."""

_POINTS = {1: 256, 2: 72}  # of each factor's grid, by the number of factors
_LARGE, _FEWER_POINTS = 30_000, 48  # dates times levels from which two factors start with fewer
_COARSER = ((2 / 3, 0.7), (1 / 2, 0.4))  # shares of the points and of even levels, for the error
_FINER = {1: (2, 4), 2: (1.5, 2.25)}  # multiples of them, if that is too large
# On each change. They bound an error of second order in the points; even levels give a rough first.
_SAFETY = {True: (1.3, 0.35), False: (2.3, 2.0)}
_ROUNDINGS = 4  # of the cash at stake, on each date
_NEGLIGIBLE = 1e-6  # of the cash at stake: such an error passes beside a value of about 0
_MOST_CALL_ERROR = 1e-7  # of the prices that a step is made of, which all grids share
_MOST_SPREAD = 100.0  # of the share that is cut off, to the later dates whose spot it would raise
_FAINT = 1e-7  # share under which it is not worth finding


class Contract(NamedTuple):
    """Checked arguments. Curves run over the dates after today."""

    valid: Flag
    model: Model
    spot: Spot
    y0: Array
    grid: Grid
    forwards: Array  # today's too
    terms: Terms
    limits: Limits
    exponential: bool
    concave: bool  # whether the value is sure to be so in the volume

    @property
    def times(self) -> Array:
        return as_floats("times", np.append(0, np.cumsum(self.grid.steps, dtype=float)))


def _fixed(tree: Any) -> Any:
    return jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, tree)


def _lattices(contract: Contract) -> tuple[Flag, list[tuple]]:
    valid, steps, factors = contract.valid, np.append(contract.grid.lengths, contract.times[-1]), []
    for factor in contract.spot.factors:
        lattices = for_steps(lattice_of, contract.exponential, (factor,), steps)
        valid &= confirm(
            (lattices.error <= _MOST_CALL_ERROR).all(),
            lambda: f"the steps of {contract.model!r} cannot be priced to {_MOST_CALL_ERROR}",
        )
        lattices = lattices if is_traced(lattices) else cast_floats(lattices, float_dtype())
        factors.append((lattices, factor.tau(steps)))  # type: ignore[arg-type]
    return valid, factors


def _log_means(contract: Contract, chains: tuple[Chain, ...]) -> Array | None:
    """log E[exp(Y)] about the grids' centres, unless they cut off next to nothing."""
    known = not is_traced(chains)
    if not contract.exponential or (known and all(np.asarray(x.cut_off) < _FAINT for x in chains)):
        return None
    times, each = contract.times, zip(scalars_of(contract.model), chains, strict=True)
    centres = sum(centres_of(factor, times, 0.0, chain) for factor, chain in each)
    return -forward_drift(contract.model, times, 1.0)[1:] - centres


def _spots(
    chains: tuple[Chain, ...], group: Array, forwards: Array, log_means: Any, exponential: bool
) -> Spots:
    """What the grid misses of the mean is beyond it, if it can be. The scale mends the rest."""
    means = [mean_spot_shapes(x, group, exponential) for x in chains]
    zeros = jnp.zeros_like(forwards)
    if not exponential:
        return Spots(zeros + 1, forwards - sum(means), zeros)
    mean, missed = math.prod(means), zeros
    if log_means is not None:
        cut_off = sum(jnp.where(x.cut_off < _FAINT, 0, x.cut_off) for x in chains)
        missed = jnp.clip(-jnp.expm1(jnp.log(mean) - log_means), 0, _MOST_SPREAD * cut_off)
    return Spots(forwards * (1 - missed) / mean, zeros, forwards * missed)


@jax.jit(static_argnums=(0, 1, 2))
def _induced(exponential: bool, concave: bool, apart: bool, inputs: tuple) -> tuple[Array, Spots]:
    """If `apart`, the value leaves out what is beyond the grid."""
    chains, group, volumes, terms, forwards, log_means = inputs
    spots = _spots(chains, group, forwards, log_means, exponential)
    used = spots._replace(beyond=0 * spots.beyond) if apart else spots
    return induct(Problem(chains, group, volumes, terms, used), exponential, concave)[0], spots


@jax.jit(static_argnums=(0, 1))
def _intrinsic(
    steady: bool, concave: bool, volumes: Volumes, terms: Terms, forwards: Array
) -> Array:
    if steady:
        best = best_plan(volumes.levels[:, np.array([0, -1])], volumes.moves.dated, terms, forwards)
        if concave:
            return best
    zeros = jnp.zeros_like(forwards)
    certain = Problem((), zeros, volumes, terms, Spots(zeros, forwards, zeros))
    value, dearer = induct(certain, False, False)[0], jnp.greater_equal(*terms.prices(forwards))
    return jnp.where(dearer.all(), best, value) if steady else value


@jax.jit
def _error(
    value: Array, coarser: list[Array], problem: Problem, forwards: Array
) -> tuple[Array, Array]:
    """The error, and whether it is tolerable."""
    volumes, prices = problem.volumes, jnp.abs(jnp.stack(problem.terms.prices(0 * forwards))).max(0)
    moved = jnp.abs(volumes.targets - volumes.levels[:-1, None]).max((1, 2))
    at_stake = jnp.sum(moved * (jnp.abs(forwards) + prices)) + jnp.abs(value)
    roundings = _ROUNDINGS * math.sqrt(len(forwards)) * float(jnp.finfo(value.dtype).eps)
    rounding = (roundings + _MOST_CALL_ERROR) * at_stake
    change = jnp.max(jnp.array(_SAFETY[volumes.exact]) * jnp.abs(jnp.stack(coarser) - value))
    allowed = TOLERANCE * jnp.abs(value) + _NEGLIGIBLE * at_stake + rounding
    return change + rounding, change <= allowed


def _on_grid(
    contract: Contract, factors: list[tuple], points: int, volumes_at: Any
) -> tuple[Problem, Array, Array, Array, Array]:
    """The problem, the value, the intrinsic value, the error, and whether that is tolerable.

    The coarser grids also take what lies beyond them for one event that is known today. The fine
    one takes it for a new event on each date, and the truth lies between.
    """
    flags, group = (contract.exponential, contract.concave), as_floats("group", contract.grid.group)
    forwards, terms, volumes = contract.forwards[1:], contract.terms, volumes_at(1)
    chains = tuple(chain_of(*x, points, False, contract.exponential) for x in factors)
    log_means = _log_means(contract, chains)
    value, spots = _induced(*flags, False, (chains, group, volumes, terms, forwards, log_means))
    problem, coarser = Problem(chains, group, volumes, terms, spots), []

    def intrinsic(terms: Terms, forwards: Array) -> Array:
        return _intrinsic(contract.limits.steady, contract.concave, volumes, terms, forwards)

    fixed, (own, *market) = _fixed(factors), _fixed((terms, forwards, log_means))
    for share, share_of_levels in _COARSER:
        fewer = tuple(chain_of(*x, round(share * points), True, flags[0]) for x in fixed)
        thinned = volumes if volumes.exact else volumes_at(share_of_levels)
        rough, far = _induced(*flags, True, (fewer, group, thinned, own, *market))
        if log_means is not None:
            slopes = np.array([[1, 0]], float_dtype())
            rough += intrinsic(Terms(own[0] * slopes, own[1] * slopes, 0 * own[2]), far.beyond)
        coarser.append(rough)
    error, tolerable = _error(*_fixed((value, coarser, problem, forwards)))
    return problem, value, intrinsic(terms, forwards), error, tolerable


def solve(contract: Contract, points: int | None, levels: int | None) -> Valuation:
    """Sizes that the user gave are kept, whatever their error."""
    limits, grid, count = contract.limits, contract.grid, len(contract.spot.factors)
    if count not in _POINTS:
        raise ValueError(
            f"model must have one or two factors for early exercise, got {count}: the grid grows "
            "as a power of their number. european and monte_carlo take any number"
        )
    usual = volumes_for(limits, limits.reachable, contract.concave, levels)
    large = count == 2 and usual.size * grid.size > _LARGE
    first, chosen = points or (_FEWER_POINTS if large else _POINTS[count]), points or levels
    valid, factors = _lattices(contract)
    for multiple in (1, *_FINER[count]):

        def volumes_at(share: float, multiple: float = multiple) -> Volumes:
            if usual.exact or share * multiple == 1:
                return usual
            return volumes_for(limits, limits.reachable, False, levels, share * multiple)

        size, held = round(first * multiple), volumes_at(1).size
        if (states := max(held * size**count, len(grid.lengths) * size**2)) > MOST_STATES:
            if multiple > 1:
                break
            raise ValueError(
                f"points = {size} needs {states:,} states for {held} levels and "
                f"{len(grid.lengths)} distinct steps, past the limit of {MOST_STATES:,}; use fewer"
            )
        problem, value, intrinsic, error, tolerable = _on_grid(contract, factors, size, volumes_at)
        if chosen or is_traced(tolerable) or tolerable:
            break

    def refusal() -> str:
        remedy = "give points and levels yourself, to go further or to accept such an error"
        if any(np.asarray(_fixed(chain.cut_off)) > _FAINT for chain in problem.chains):
            remedy = f"raise beta or p, or use additive=True; or {remedy}"
            remedy = f"the forward rests on a far tail, so {remedy}"
        off = f"may be off by {error:.3g}, over {TOLERANCE:.0%} of it"
        return f"the value {_fixed(value):.6g} {off}: {remedy}"

    valid &= bool(chosen) or confirm(tolerable, refusal)
    anywhere = volumes_for(limits, limits.feasible, contract.concave, levels)
    solved = Solved(
        contract.model, contract.y0, contract.times, contract.forwards, problem, anywhere
    )
    figures = (nan_unless(valid, x) for x in (value, intrinsic, error))
    return Valuation(*figures, solved, contract.exponential, contract.concave)  # type: ignore[arg-type, call-arg]

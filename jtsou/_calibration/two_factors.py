"""Fit a Gaussian factor and a jump factor to their sum: the start, the loss and the searches."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtsou._calibration.advice import NEGLIGIBLE
from jtsou._calibration.coordinates import (
    ALPHA,
    JUMP_PLACES,
    LAM,
    LAM_GAUSSIAN,
    SIGMA,
    Chart,
    decode,
    dynamics_at,
)
from jtsou._calibration.filtering import filter_series, run_filter, stencil_from_start
from jtsou._calibration.lengths import COARSE, Stencil, for_each_node
from jtsou._calibration.linear import Linear, linear_dynamics
from jtsou._calibration.optimiser import Evaluation, Goal, Search
from jtsou._calibration.problem import Problem, less_seasons
from jtsou._calibration.scores import linear_table, total_loss
from jtsou._calibration.stages import search_for, show_progress
from jtsou._calibration.starts import Sketch, first_guess, sketch_of
from jtsou._calibration.steps import Steps, pairs, values_of
from jtsou._calibration.strategy import Outcome, prefers_one_side
from jtsou._calibration.suspects import running_median
from jtsou._engines.dynamics import Joint
from jtsou._levy.builder import is_accurate
from jtsou._levy.measure import Kind
from jtsou._plumbing.backend import dot, is_traced, known_on_host, map_rows, xp
from jtsou._plumbing.checks import as_floats, as_scalar, nan_unless
from jtsou._plumbing.compiling import quick_jit
from jtsou._processes.models import GaussianOU

_ROUGH, _CLOSE = 0.5, 0.01  # gains in the loss that are worth another step
_SLACK = 1e5  # the Gaussian smooths the tables, so they need only be good to 1e-5
_MOST_SEARCH_LENGTHS = 12
_RARE = 0.1  # share of the steps
_GRID = 10  # values of each speed in the first guess
_SHARES = np.array([0.003, 0.01, 0.03, 0.1, 0.2, 0.4, 0.6, 0.8, 0.95])  # of a step's variance
_ALPHAS = (-1.0, 0.4, 1.3)  # rare spikes, many small jumps, and nearly a second diffusion
_MEDIAN_WINDOW = 3.0  # in decay times of the jumps: a median over it leaves the level alone


@known_on_host
def _spectral_guess(values: Array, duration: Array) -> tuple[Array, Array, Array]:
    """Both speeds and σ, by Whittle's likelihood of two AR(1) on a grid, as if steps were even."""
    size = len(values)
    power = xp.abs(xp.fft.rfft(values - values.mean()))[1:] ** 2 / size
    cosines = np.cos(2 * np.pi * np.arange(1, size // 2 + 1) / size)
    slow, fast = np.geomspace(min(4 / size, 0.02), 0.05, _GRID), np.geomspace(0.02, 3, _GRID)
    taus = np.array([pair for pair in itertools.product(slow, fast) if pair[1] > 3 * pair[0]])

    def fit_pair(tau: Array) -> tuple[Array, Array]:
        decay = xp.exp(-tau)[:, None]
        shapes = 1 / (1 + decay**2 - 2 * decay * cosines[None])
        shares = _SHARES.astype(shapes.dtype)
        spectra = shares[:, None] * shapes[:1] + (1 - shares[:, None]) * shapes[1:]
        variance = xp.mean(power[None] / spectra, 1)
        return xp.log(variance) + xp.log(spectra).mean(1), variance * shares

    losses, noises = map_rows(fit_pair, xp.asarray(taus))
    best = xp.argmin(losses.ravel())
    speeds = xp.asarray(taus)[best // len(_SHARES)] / duration
    # The median move is the Gaussian's, if jumps are rare; and else a bound on it.
    core = xp.median(xp.abs(xp.diff(values))) / 0.6745
    noise = xp.where(core > 0, xp.minimum(xp.sqrt(noises.ravel()[best]), core), values.std() / 100)
    return speeds[0], noise / xp.sqrt(duration), speeds[1]


@known_on_host
def _less_running_median(values: Array, window: int) -> Array:
    slow = running_median(values, window)
    return values - slow + slow.mean()


def sketch_of_two(calm: Steps, basis: Array) -> tuple[Sketch, Steps, Array]:
    """A sketch of the jump factor, its steps as far as they show, and the Gaussian's start."""
    whole = sketch_of(calm, basis)
    rest = less_seasons(calm, basis, whole.seasonal)
    values = values_of(rest)
    lam_gaussian, sigma, lam = _spectral_guess(values, calm.dt.mean())
    span = 15 if is_traced(lam) else int(np.clip(_MEDIAN_WINDOW / (lam * calm.dt.mean()), 7, 50))
    before, after = pairs(_less_running_median(values, min(2 * span + 1, len(values))))
    fast = calm._replace(before=before, after=after)
    own = sketch_of(fast, basis[:, :0], lam)
    sketch = own._replace(seasonal=whole.seasonal, units=whole.units)
    return sketch, fast, as_floats("start", [lam_gaussian, sigma])


def first_guesses(problem: Problem, sketch: Sketch, fast: Steps, gaussian: Array) -> list[Array]:
    """Coordinates that differ in α, which the moments of the steps cannot tell."""
    chart = problem.chart
    lam = sketch.lam if chart.free[LAM] else chart.held[LAM]
    alphas = (
        [x for x in _ALPHAS if problem.kind == "outs" or x > 0] if chart.free[ALPHA] else [None]
    )
    return [
        first_guess(problem.kind, chart, fast, lam, sketch.seasonal, gaussian, x) for x in alphas
    ]


@quick_jit(0)
def _terms(
    kind: Kind, tables: Linear, z: Array, chart: Chart, data: tuple[Steps, Array, Stencil]
) -> tuple[Array, Array]:
    """Each step's log density and its scores."""
    steps, basis, stencil = data

    def log_densities(move: Array) -> tuple[Array, Array]:
        parameters = decode(z + move, chart)
        moved = jax.tree.map(lambda x, slope: x + dot(slope, move[:JUMP_PLACES]), *tables)
        slow = GaussianOU._of(parameters[LAM_GAUSSIAN], parameters[SIGMA], jnp.zeros(()))
        fast = dynamics_at(kind, parameters, chart.sides)
        rest = less_seasons(steps, basis, parameters[SIGMA + 1 :])
        terms = run_filter(moved, slow._dynamics(), fast, rest, stencil, split=False).log_densities
        return (terms[1:] + jnp.log(chart.scale),) * 2

    scores, values = jax.jacfwd(log_densities, has_aux=True)(jnp.zeros_like(z))
    return nan_unless(is_accurate(tables.value, _SLACK).all(), values), scores


def _loss(problem: Problem, stencil: Stencil, z: Array) -> Evaluation:
    """With one Gaussian for the hidden factor, which is three times as fast as with three."""
    model, slack = linear_dynamics(problem.kind, z, problem.chart), as_scalar("slack", _SLACK)
    tables = for_each_node(lambda dt: linear_table(model, dt, slack), stencil.nodes, model)
    data = problem.steps, problem.basis, stencil
    return known_on_host(total_loss)(*_terms(problem.kind, tables, z, problem.chart, data))


def _without_rare_lengths(stencil: Stencil) -> Stencil:
    """To come close, a rare length of step may borrow the table of the nearest common one."""
    nodes, counts = stencil.nodes[:-1], np.bincount(stencil.places[0])[:-1]
    if len(stencil.places) > 1 or counts[counts > _RARE * counts.sum()].sum() < 0.9 * counts.sum():
        return stencil
    common = nodes[counts > _RARE * counts.sum()]
    nearest = common[np.abs(np.log(nodes[:, None] / common[None])).argmin(1)]
    # A long gap keeps its own, as its jumps would look impossible in a short step's table.
    borrowed = np.where(nodes < 3 * nearest, nearest, nodes)
    return stencil._replace(nodes=np.append(borrowed, stencil.nodes[-1]))


def _has_vanished(chart: Chart, parameters: Array) -> Array:
    """Beside jumps with a sharp edge, a search would shrink a needless Gaussian for ever."""
    deviation = parameters[SIGMA] / np.sqrt(2 * parameters[LAM_GAUSSIAN])
    return chart.free[SIGMA] & (deviation < NEGLIGIBLE / 2 * chart.scale)


def estimate_two(problems: list[Problem], starts: list[list[Array]], concrete: bool) -> Outcome:
    """Search each problem from its best start, and finish the one that earns its sides."""
    stencil = stencil_from_start(problems[0].steps.dt, _MOST_SEARCH_LENGTHS, COARSE)

    rough = _without_rare_lengths(stencil)

    def search(problem: Problem, own: Stencil, start: Array | Search, gain: float) -> Search:
        goal = Goal(gain, 2e-3, 80, 20, 1e-4)  # the filter's cells move with the parameters
        loss, chart = partial(_loss, problem, own), problem.chart
        return search_for("two factors", loss, start, chart, goal, partial(_has_vanished, chart))

    def explore(problem: Problem, guesses: list[Array]) -> Search:
        if len(guesses) > 1:
            show_progress("jtsou.fit: two factors, compiling and comparing starts")
            losses = [_loss(problem, rough, z).loss for z in guesses]
            guesses = [guesses[np.argmin(np.nan_to_num(losses, nan=np.inf))]]
        return search(problem, rough, guesses[0], _ROUGH)

    problem, start = problems[0], starts[0][-1]
    if concrete:
        searches = list(map(explore, problems, starts))
        which = len(problems) > 1 and prefers_one_side(problem, searches)
        problem, start = problems[which], searches[which]  # type: ignore[assignment]
    found = search(problem, stencil, start, _CLOSE)
    parameters = decode(found.z, problem.chart)
    valid = (abs(parameters) < np.inf).all()
    slow = GaussianOU._of(parameters[LAM_GAUSSIAN], parameters[SIGMA], as_scalar("b", 0))
    fast = known_on_host(partial(dynamics_at, problem.kind))(parameters, problem.chart.sides)
    joint = Joint((slow._dynamics(), fast))
    filtered = filter_series(valid, joint, problem.steps_at(found.z), strict=False)
    return Outcome("likelihood", problem, found, filtered.log_densities[1:].sum(), (), filtered[1:])

"""The value of a contract with early exercise, and its policy."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jtsou._plumbing.backend import is_traced, row_of
from jtsou._plumbing.checks import as_floats, as_index, finite_or_nan
from jtsou._plumbing.loops import scan
from jtsou._pricing.exercise.chain import centres_of, spot_shape
from jtsou._pricing.exercise.induction import Problem, best_targets, induct
from jtsou._pricing.exercise.volumes import Volumes
from jtsou._processes.factors import scalars_of
from jtsou._processes.forwards import forward_drift
from jtsou._processes.models import Model

_NEAR = 1e-6  # of the largest volume: what is held may pass a limit by so much, as float32 rounds


class Solved(NamedTuple):
    """All that the policy follows from."""

    model: Model
    y0: Array
    times: Array  # from 0
    forwards: Array
    problem: Problem
    anywhere: Volumes  # levels for all that is feasible, also where the start cannot lead


@jax.jit(static_argnums=(1, 2))
def _continuation(problem: Problem, exponential: bool, concave: bool) -> Array:
    return induct(problem, exponential, concave)[1]


def _choose(problem: Problem, exponential: bool, inputs: tuple, held: Array) -> tuple[Array, Array]:
    """The volume after one date, and the spot on it."""
    date, later, drift, centres, y = inputs
    spot = spot_shape(drift + y.sum(1), exponential)
    return best_targets(problem, date, later, (held, spot, y - centres[None]), exponential), spot


@jax.jit(static_argnums=1)
def _follow(problem: Problem, exponential: bool, dates: tuple, paths: Array) -> tuple[Array, Array]:
    def step(held: Array, inputs: tuple) -> tuple[Array, tuple[Array, Array]]:
        target, spot = _choose(problem, exponential, inputs, held)
        return target, (target - held, row_of(problem.terms, inputs[0]).cash(target - held, spot))

    start = jnp.full(len(paths), problem.volumes.levels[0, 0])
    moved, cash = scan(step, start, (*dates, paths[:, 1:].swapaxes(0, 1)))[1]
    left = problem.terms.residual[-1] * (start + moved.sum(0))
    return moved.T, cash.at[-1].add(left).T


@jax.jit(static_argnums=1)
def _decide(
    problem: Problem, exponential: bool, dates: tuple, i: Array, y: Array, held: Array
) -> Array:
    levels = problem.volumes.levels
    slack, (least, most) = _NEAR * jnp.abs(levels).max(), levels[i - 1, np.array([0, -1])]
    possible = (i > 0) & (i < len(levels)) & (held >= least - slack) & (held <= most + slack)
    target = _choose(problem, exponential, (*row_of(dates, i - 1), y), held)[0]
    return jnp.where(possible, target - held, jnp.nan)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Valuation:
    """What `swing` and `storage` return. It is a pytree.

    Each call of a method solves the contract again, so give it all your paths at once.

    Attributes:
        value: at `times[0]`. It can be differentiated in the forwards, which gives the hedge, and
            in the model and in every price, cost and rate; twice too.
        intrinsic: the value of the best plan if the spot were the forward curve.
        error: an estimate of the error of `value`, from two coarser grids and the far tail.
    """

    value: Array
    intrinsic: Array
    error: Array
    _solved: Solved = field(repr=False)
    _exponential: bool = field(repr=False, metadata={"static": True})
    _concave: bool = field(repr=False, metadata={"static": True})

    def _dates(self, problem: Problem) -> tuple:
        """For each date: its number, U, h, and the centre of each factor's grid."""
        model, y0, times, forwards = self._solved[:4]
        drift = forward_drift(model, times, forwards, y0, additive=not self._exponential)
        each = zip(scalars_of(model), y0, problem.chains, strict=True)
        centres = jnp.stack([centres_of(x, times, start, chain) for x, start, chain in each], 1)
        later = _continuation(problem, self._exponential, self._concave)
        return np.arange(len(later)), later, drift[1:], centres

    def _as_states(self, name: str, y: ArrayLike, axes: tuple[int, ...]) -> Array:
        """With a last axis of factors, after these."""
        y, event = as_floats(name, y), self._solved.model._dynamics().event
        wanted = axes + event
        if y.shape[y.ndim - len(wanted) :] != wanted:
            raise ValueError(f"{name} must have the last axes {wanted}, got shape {y.shape}")
        return finite_or_nan(name, y if event else y[..., None])

    def _on_paths(self, paths: ArrayLike) -> list[Array]:
        paths = self._as_states("paths", paths, self._solved.times.shape)
        flat = paths.reshape(-1, *paths.shape[-2:])
        problem = self._solved.problem
        both = _follow(problem, self._exponential, self._dates(problem), flat)
        return [x.reshape(*paths.shape[:-2], x.shape[1]) + 0 * self.value for x in both]

    def exercise(self, paths: ArrayLike) -> Array:
        """The volume that the policy moves on each of `times[1:]`: taken, or injected.

        Args:
            paths: as `simulate(key, model, times, y0, shape)` gives them.
        """
        return self._on_paths(paths)[0]

    def cash_flows(self, paths: ArrayLike) -> Array:
        """What `exercise` brings on each date, discounted. The mean of their sum is `value`.

        The last date's includes what is left, at `residual`.
        """
        return self._on_paths(paths)[1]

    def decide(self, i: ArrayLike, y: ArrayLike, held: Any) -> Array:
        """The volume to move at `times[i]`, for i ≥ 1. Over a range of y it shows the boundary.

        Args:
            i: the number of the date.
            y: the value of the model, with a last axis of factors for `Factors`.
            held: the units taken so far, or the inventory. It broadcasts against y. The result is
                NaN for one from which the contract cannot be fulfilled.
        """
        i = as_index("i", i, len(self._solved.times), 1)
        y, held = self._as_states("y", y, ()), as_floats("held", held)
        shape = jnp.broadcast_shapes(y.shape[:-1], held.shape)
        y = jnp.broadcast_to(y, shape + y.shape[-1:]).reshape(-1, y.shape[-1])
        held = jnp.broadcast_to(held, shape).ravel()

        def on(volumes: Volumes) -> Array:
            problem = self._solved.problem._replace(volumes=volumes)
            return _decide(problem, self._exponential, self._dates(problem), i, y, held)

        moves = on(self._solved.problem.volumes)
        if is_traced(moves) or jnp.isnan(moves).any():
            moves = jnp.where(jnp.isnan(moves), on(self._solved.anywhere), moves)
        return moves.reshape(shape) + 0 * self.value

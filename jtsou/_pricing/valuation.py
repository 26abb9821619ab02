"""The value of a contract with early exercise, and its policy."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jtsou._plumbing.backend import known_on_host, row_of, xp
from jtsou._plumbing.checks import as_floats, as_index, finite_or_nan
from jtsou._plumbing.loops import scan
from jtsou._pricing.chain import Chain, spot_shape
from jtsou._pricing.induction import Terms, best_targets, induct
from jtsou._pricing.volumes import Volumes
from jtsou._processes.factors import scalars_of
from jtsou._processes.forwards import forward_drift
from jtsou._processes.models import Model


class Solved(NamedTuple):
    """All that the policy follows from."""

    model: Model
    y0: Array
    times: Array  # from 0
    chains: tuple[Chain, ...]
    group: Array  # of each step among the matrices, as floats so that it can be differentiated
    volumes: Volumes
    terms: Terms


@jax.jit(static_argnums=1)
def _still_to_come(solved: Solved, exponential: bool) -> Array:
    group = solved.group.astype(jnp.int32)
    return induct(solved.chains, group, solved.volumes, solved.terms, exponential)[1]


def _choose(solved: Solved, exponential: bool, inputs: tuple, held: Array) -> tuple[Array, Array]:
    """The volume after one date, and the spot on it."""
    date, later, drift, means, y = inputs
    spot = spot_shape(drift + y.sum(1), exponential)
    state = held, spot, y - means[None]
    return best_targets(solved.chains, solved.volumes, date, later, state, exponential), spot


@jax.jit(static_argnums=1)
def _follow(solved: Solved, exponential: bool, dates: tuple, paths: Array) -> tuple[Array, Array]:
    def step(held: Array, inputs: tuple) -> tuple[Array, tuple[Array, Array]]:
        target, spot = _choose(solved, exponential, inputs, held)
        moved = solved.volumes.unit * (target - held)
        return target, (moved, inputs[0][0].cash(moved, spot))

    start = jnp.full(len(paths), solved.volumes.start)
    moved, cash = scan(step, start, (*dates, paths[:, 1:].swapaxes(0, 1)))[1]
    return moved.T, cash.T


@jax.jit(static_argnums=1)
def _decide(
    solved: Solved, exponential: bool, dates: tuple, i: Array, y: Array, held: Array
) -> Array:
    volumes = solved.volumes
    floor = jnp.append(jnp.minimum(volumes.start, volumes.lowest[0]), volumes.lowest)[i - 1]
    level = held / volumes.unit
    possible = (
        (i > 0) & (i <= len(volumes.lowest)) & (level > floor - 1e-4) & (level < volumes.top + 1e-4)
    )
    possible &= not volumes.whole or jnp.abs(level - jnp.round(level)) < 1e-4
    level = jnp.round(level) if volumes.whole else level
    target = _choose(solved, exponential, (*row_of(dates, i - 1), y), level)[0]
    return jnp.where(possible, volumes.unit * (target - level), jnp.nan)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Valuation:
    """What `swing` and `storage` return. It is a pytree.

    Each call of a method solves the contract again, so give it all your paths at once.

    Attributes:
        value: at `times[0]`. It can be differentiated in the forwards, which gives the hedge, and
            in the model, the strike, the cost and the rate.
        intrinsic: the value of the best plan if the spot were the forward curve.
        error: an estimate of the error of `value`, from two coarser grids.
    """

    value: Array
    intrinsic: Array
    error: Array
    _solved: Solved = field(repr=False)
    _exponential: bool = field(repr=False, metadata={"static": True})

    def _dates(self) -> tuple:
        """For each date: its terms, what is still to come, h, and the mean of each factor."""
        model, y0, times, *_, volumes, terms = solved = self._solved
        forwards = _with_first(terms.forwards)
        drift = forward_drift(model, times, forwards, y0, additive=not self._exponential)
        pairs = zip(scalars_of(model), y0, strict=True)
        means = [-forward_drift(x, times, 0, start, additive=True)[1:] for x, start in pairs]
        later = _still_to_come(solved, self._exponential)
        return (terms, volumes.lowest), later, drift[1:], jnp.stack(means, 1)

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
        both = _follow(self._solved, self._exponential, self._dates(), flat)
        return [x.reshape(*paths.shape[:-2], x.shape[1]) + 0 * self.value for x in both]

    def exercise(self, paths: ArrayLike) -> Array:
        """The volume that the policy moves on each of `times[1:]`: taken, or injected.

        Args:
            paths: as `simulate(key, model, times, y0, shape)` gives them.
        """
        return self._on_paths(paths)[0]

    def cash_flows(self, paths: ArrayLike) -> Array:
        """What `exercise` brings on each date, discounted. The mean of their sum is `value`."""
        return self._on_paths(paths)[1]

    def decide(self, i: ArrayLike, y: ArrayLike, held: Any) -> Array:
        """The volume to move at `times[i]`, for i ≥ 1. Over a range of y it shows the boundary.

        Args:
            i: the number of the date.
            y: the value of the model, with a last axis of factors for `Factors`.
            held: the units taken so far, or the inventory. It broadcasts against y. The result is
                NaN for one that is not a level, or from which the contract cannot be fulfilled.
        """
        i = as_index("i", i, len(self._solved.times), 1)
        y, held = self._as_states("y", y, ()), as_floats("held", held)
        shape = jnp.broadcast_shapes(y.shape[:-1], held.shape)
        y = jnp.broadcast_to(y, shape + y.shape[-1:]).reshape(-1, y.shape[-1])
        held = jnp.broadcast_to(held, shape).ravel()
        return _decide(self._solved, self._exponential, self._dates(), i, y, held).reshape(shape)


_with_first = known_on_host(lambda x: xp.append(x[:1], x))

"""The value of a contract with early exercise, and its policy."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jtsou._plumbing.backend import is_traced, known, numpy_for, to_device
from jtsou._plumbing.checks import as_floats, as_index, finite_or_nan, nan_unless
from jtsou._plumbing.precision import from_pieces, in_pieces
from jtsou._plumbing.pytree import static
from jtsou._pricing.exercise import policy
from jtsou._pricing.exercise.induction import Problem
from jtsou._pricing.exercise.problem import Contract, padded_volumes, problem_of
from jtsou._pricing.exercise.volumes import Volumes, levels_for


class _Grids(NamedTuple):
    """The arrays that the policy is solved on. They are a cache, which is not stored."""

    problem: Problem
    anywhere: Volumes  # levels for all that is feasible, also where the start cannot lead


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Valuation:
    """What `swing` and `storage` return. It is a pytree, and can be pickled.

    Each call of a method solves the contract again, so give it all your paths at once.

    Attributes:
        value: at `times[0]`. It can be differentiated in the forwards, which gives the hedge, and
            in the model and in every price, cost and rate; twice too.
        intrinsic: the value of the best plan if the spot were the forward curve.
        error: an estimate of the error of `value`, from two coarser grids and the far tail.
        points: the size of each factor's grid that served, after any refinement.
        levels: the number of levels of volume that served. Pass `points`, and for a store
            `levels`, to get this value inside `jit`, where no grid is refined.
    """

    value: Array
    intrinsic: Array
    error: Array
    points: int | None = static(default=None)
    levels: int | None = static(default=None)
    _contract: Contract | None = field(default=None, repr=False)  # its limits `in_pieces`
    _grids: _Grids | None = field(default=None, repr=False)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """Up to version 3 of the format, a valuation held only its figures and its grids."""
        figures = {name: as_floats(name, fields[name]) for name in ("value", "intrinsic", "error")}
        vars(self).update(to_device(figures))

    def __deepcopy__(self, _: Any = None) -> "Valuation":
        """The valuation itself: it is immutable, and a copy by pickling would lose its grids."""
        return self

    __copy__ = __deepcopy__

    def _solved(self) -> tuple[Contract, _Grids]:
        """The contract and its grids, which are built again if the valuation was stored."""
        if self._contract is None or self.points is None:
            raise ValueError(
                "this Valuation was stored by an earlier release, which kept its value, intrinsic "
                "and error but not its terms; for the policy, call swing or storage again"
            )
        if self._grids is not None:
            return self._contract, self._grids
        if is_traced(self._contract.limits):
            raise ValueError(
                "a stored Valuation builds its grids again, so it must be concrete; close over it "
                "in place of passing it as an argument"
            )
        contract = replace(self._contract, limits=jax.tree.map(from_pieces, self._contract.limits))
        limits = contract.limits
        volumes = levels_for(limits, limits.reachable, contract.concave, self.levels)
        problem = problem_of(contract, volumes, self.points)
        return contract, _grids_of(contract, problem)

    def _on_paths(self, paths: ArrayLike, which: int) -> Array:
        contract, grids = self._solved()
        paths = _as_factors("paths", paths, contract, (len(contract.steps) + 1,))
        flat = paths.reshape(-1, *paths.shape[-2:])
        valid = policy.require_factor_paths(contract, flat)
        result = policy.follow(contract, grids.problem, flat)[which]
        return self._unless_invalid(valid, result.reshape(*paths.shape[:-2], result.shape[1]))

    def _unless_invalid(self, valid: Any, result: Any) -> Array:
        return nan_unless(valid, to_device(result + 0 * known(self.value)))

    def exercise(self, paths: ArrayLike) -> Array:
        """The volume that the policy moves on each of `times[1:]`: taken, or injected.

        Args:
            paths: the model's factors, as `simulate(key, model, times, y0, shape)` gives them.
                Prices, and other paths that the model could hardly have made, are refused.
        """
        return self._on_paths(paths, 0)

    def cash_flows(self, paths: ArrayLike) -> Array:
        """What `exercise` brings on each date, discounted. The mean of their sum is `value`.

        The last date's includes what is left, at `residual`.
        """
        return self._on_paths(paths, 1)

    def decide(self, i: ArrayLike, y: ArrayLike, held: Any) -> Array:
        """The volume to move at `times[i]`, for i ≥ 1. Over a range of y it shows the boundary.

        Args:
            i: the number of the date.
            y: the value of the model, not a price; with a last axis of factors for `Factors`.
            held: the units taken so far, or the inventory. It broadcasts against y. The result is
                NaN for one from which the contract cannot be fulfilled.
        """
        (contract, (problem, anywhere)), held = self._solved(), as_floats("held", held)
        i, y = as_index("i", i, len(contract.steps) + 1, 1), _as_factors("y", y, contract, ())
        shape = jnp.broadcast_shapes(y.shape[:-1], held.shape)
        y = numpy_for(y).broadcast_to(y, shape + y.shape[-1:])
        y, held = y.reshape(-1, y.shape[-1]), jnp.broadcast_to(held, shape).ravel()
        valid = policy.require_factor_values(contract, i, y)
        if is_traced(i):
            valid &= (i > 0) & (i <= len(contract.steps))
        moves = policy.decide(contract, problem, i, y, held)
        if is_traced(moves) or jnp.isnan(moves).any():
            elsewhere = policy.decide(contract, problem._replace(volumes=anywhere), i, y, held)
            moves = jnp.where(jnp.isnan(moves), elsewhere, moves)
        return self._unless_invalid(valid, moves.reshape(shape))


def _as_factors(name: str, y: ArrayLike, contract: Contract, axes: tuple[int, ...]) -> Any:
    """Check values whose last axes are these, and give them a last axis of factors."""
    values = known(as_floats(name, y))
    event = contract.model._dynamics().event
    if values.shape[values.ndim - len(axes + event) :] != axes + event:
        raise ValueError(
            f"{name} must hold the model's factors, with the last axes {axes + event}, got shape "
            f"{values.shape}"
        )
    return finite_or_nan(name, values if event else values[..., None])


def _grids_of(contract: Contract, problem: Problem) -> _Grids:
    limits, points = contract.limits, len(problem.chains[0].grid)
    anywhere = levels_for(limits, limits.feasible, contract.concave, None)
    return _Grids(problem, padded_volumes(contract, anywhere, points))


def valuation_of(
    figures: list[Array], contract: Contract, problem: Problem, levels: int
) -> Valuation:
    """The result for the value, the intrinsic value and the error that a problem gave."""
    kept = replace(contract, limits=jax.tree.map(in_pieces, contract.limits))
    points, grids = len(problem.chains[0].grid), _grids_of(contract, problem)
    return Valuation(*figures, points, levels, kept, grids)  # type: ignore[arg-type, call-arg]

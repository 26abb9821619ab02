"""The walk of any model: what `simulate`, `tabulate` and `monte_carlo` ask for."""

from jax import Array

from jtsou._inputs.grid import Grid
from jtsou._models.base import Model, dynamics_of
from jtsou._simulation.bns import BNSWalk, bns_walk
from jtsou._simulation.walk import JointWalk, Walk, linear_walk

AnyWalk = Walk | JointWalk | BNSWalk


def walk_of(
    model: Model,
    grid: Grid,
    stationary: bool = False,
    key: Array | None = None,
    paths: int = 1,
    method: str = "inversion",
) -> AnyWalk:
    """Plan the steps of a model and prepare them. Without the user's key, tables are kept.

    With `stationary`, there is one more step at the end, which draws the start.
    """
    sound = model._require_stationary("y0='stationary'") if stationary else True
    if not model._variance_factors()[1]:
        valid, dynamics = dynamics_of(model)
        return linear_walk(valid & sound, dynamics, grid, stationary, key, paths, method)
    if method == "decomposition":
        raise ValueError(
            "method must be 'auto' or 'inversion' for BNS, got 'decomposition', which cannot draw "
            "the integral of the variance"
        )
    return bns_walk(model, grid, key, paths)

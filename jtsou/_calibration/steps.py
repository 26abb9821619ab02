"""A series as its transitions."""

from typing import Any, NamedTuple

from jax import Array

from jtsou._calibration.series import rounding_of
from jtsou._plumbing.backend import known_on_host, xp
from jtsou._plumbing.checks import Flag, as_floats, require, require_finite
from jtsou._processes.grid import grid_of
from jtsou._processes.recurrence import advance

_LEAST_PADDED = 8192  # which holds thirty years of trading days


class Steps(NamedTuple):
    """Each step's two values and its length."""

    before: Array
    after: Array
    dt: Array
    resolution: Array  # of `after`


@known_on_host
def _pairs(values: Array, resolution: Array) -> tuple[Array, Array, Array]:
    return values[:-1], values[1:], xp.broadcast_to(resolution, values.shape)[1:]


def as_steps(values: Any, times: Any, resolution: Any) -> tuple[Flag, Steps]:
    """Whether a clean series is valid, and its transitions."""
    values, grid = as_floats("values", values), grid_of(times)
    valid = grid.valid & require_finite("values", values)
    valid &= require("steps of times", grid.steps, lambda x: x > 0, "> 0")
    if isinstance(resolution, str) and resolution == "auto":
        resolution = rounding_of(values) if values.size > 1 else 0.0
    resolution = as_floats("resolution", resolution)
    if resolution.shape not in ((), values.shape):
        raise ValueError(
            f"resolution must be 'auto', a number, or one for each of the {len(values)} values "
            f"that are present, oldest first; got shape {resolution.shape}"
        )
    valid &= require("resolution", resolution, lambda x: x >= 0, "finite and ≥ 0")
    before, after, resolution = _pairs(values, resolution)
    return valid, Steps(before, after, grid.steps, resolution)


@known_on_host
def padded(steps: Steps) -> Steps:
    """With steps of no length added, so that series of many lengths share one compilation."""
    size = len(steps.dt)
    extra = max(1 << (size - 1).bit_length(), _LEAST_PADDED) - size
    longer = Steps(*(xp.pad(x, (0, extra), mode="edge") for x in steps))
    return longer._replace(dt=xp.pad(steps.dt, (0, extra)))


def residuals(steps: Steps, tau: Array, level: Array) -> Array:
    """What the jumps added in each step."""
    return steps.after - advance(steps.before, tau, -xp.expm1(-tau) * level)

"""A series as its transitions."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jtsou._calibration.series import rounding_of
from jtsou._engines.dynamics import Dynamics
from jtsou._levy.builder import left_out_mean
from jtsou._plumbing.backend import is_traced, known_on_host, xp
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
def pairs(values: Array) -> tuple[Array, Array]:
    """The values before each step, and after it."""
    return values[:-1], values[1:]


_of_each = known_on_host(lambda x, size: xp.broadcast_to(x, size)[1:])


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
    before, after = pairs(values)
    return valid, Steps(before, after, grid.steps, _of_each(resolution, len(values)))


def _padding(size: int) -> int:
    return max(1 << (size - 1).bit_length(), _LEAST_PADDED) - size


@known_on_host
def padded_lengths(dt: Array) -> Array:
    """With steps of no length added, so that series of many lengths share one compilation."""
    return xp.pad(dt, (0, _padding(len(dt))))


def padded(steps: Steps) -> Steps:
    """The steps of `padded_lengths`. A resolution that is known to be 0 becomes None."""
    rounded = is_traced(steps.resolution) or np.any(steps.resolution)
    resolution: Any = padded_rows(steps.resolution) if rounded else None
    before, after = padded_rows(steps.before), padded_rows(steps.after)
    return Steps(before, after, padded_lengths(steps.dt), resolution)


@known_on_host
def padded_rows(x: Array) -> Array:
    """An array whose last axis runs over the steps, made as long as `padded` makes those."""
    return xp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, _padding(x.shape[-1]))], mode="edge")


def residuals(steps: Steps, tau: Array, level: Array) -> Array:
    """What the jumps added in each step."""
    return steps.after - advance(steps.before, tau, -xp.expm1(-tau) * level)


@known_on_host
def from_origin(dynamics: Dynamics, steps: Steps) -> Array:
    """Each innovation, less the mean that its table would leave out."""
    tau = dynamics.tau(steps.dt)
    return residuals(steps, tau, dynamics.level) - left_out_mean(dynamics.levy, tau)


@known_on_host
def less_level(steps: Steps, level: Array) -> Steps:
    """The steps of a series from each of whose values a number is taken."""
    return steps._replace(before=steps.before - level[:-1], after=steps.after - level[1:])


@known_on_host
def values_of(steps: Steps) -> Array:
    """The series itself."""
    return xp.append(steps.before[:1], steps.after)

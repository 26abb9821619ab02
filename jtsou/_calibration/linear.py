"""Values with their derivatives in the coordinates, to pass from one compiled program to the next.

The costly part of a loss depends on the model and the length of a step alone. Compiled apart from
the rest, it serves series of every length.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jtsou._calibration.coordinates import (
    JUMP_PLACES,
    B,
    Chart,
    decode,
    dynamics_at,
    feature_slopes,
)
from jtsou._levy.measure import Kind
from jtsou._plumbing.backend import assign, known_on_host


class Linear(NamedTuple):
    """A pytree, and its derivatives in the coordinates along a last axis."""

    value: Any
    slope: Any


def push(function: Callable[[Any], Any], linear: Linear) -> Linear:
    """The chain rule."""
    along = jax.vmap(lambda slope: jax.jvp(function, (linear.value,), (slope,)), -1, (None, -1))
    return Linear(*along(linear.slope))


def side_by_side(linear: Linear) -> Array:
    """An array's value and then its derivatives, along a last axis."""
    return jnp.concatenate([linear.value[..., None], linear.slope], -1)


@jax.jit(static_argnums=0)
def _linear_dynamics(kind: Kind, z: Array, chart: Chart) -> Linear:
    start = Linear(z, jnp.eye(len(z)))
    return push(lambda z: dynamics_at(kind, decode(z, chart), chart.sides), start)


def linear_dynamics(kind: Kind, z: Array, chart: Chart) -> Linear:
    """The jump model at z. Its level follows its coordinate even if b is held.

    The optimiser ignores that slope then, but the seasons' slopes are taken from it.
    """
    linear = _linear_dynamics(kind, z[:JUMP_PLACES], chart.of_jumps())
    return linear._replace(slope=linear.slope._replace(level=_freed(linear.slope.level, z, chart)))


@known_on_host
def _freed(slopes: Array, z: Array, chart: Chart) -> Array:
    return assign(slopes, B, chart.scale * feature_slopes(z, chart)[B])

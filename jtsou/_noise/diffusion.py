"""The Gaussian counterpart of `Levy`, and the parts of which an innovation is the sum."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jtsou._noise.measure import Levy
from jtsou._plumbing.backend import xp
from jtsou._plumbing.checks import Flag


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Diffusion:
    """The innovation √(1 − exp(−2τ))·N·atoms[0], for a standard normal N.

    Its only atom is the stationary deviation. It has the methods of `Levy` that cumulants need.
    """

    atoms: Array

    def but(self, atoms: Array) -> "Diffusion":
        """A copy with another atom."""
        return Diffusion(atoms)

    def placeholder_unless(self, valid: Flag) -> "Diffusion":
        """No loop runs on it."""
        return self

    def unit_cumulant(self, tau: Array, order: int) -> Array:
        """A cumulant of order 2 or more, for an atom at 1."""
        return -xp.expm1(-2 * tau) if order == 2 else xp.zeros_like(tau)

    def combine(self, values: Array) -> Array:
        """The value for the only atom."""
        return values[0]

    def jump_mean(self, tau: Array) -> Array:
        """It has no jumps."""
        return xp.zeros(np.shape(tau) + self.atoms.shape[1:])


Noise = Levy | Diffusion


class Part(NamedTuple):
    """One of several independent innovations."""

    noise: Noise
    tau: Array


def variance_of(parts: Sequence[Part], order: int = 2) -> Array:
    """Of the sum of scalar parts; or its cumulant of a higher order."""
    each = (
        noise.combine(noise.atoms**order) * noise.unit_cumulant(tau, order) for noise, tau in parts
    )
    return sum(each, xp.zeros(()))


def jumps_and_rest(parts: Sequence[Part]) -> tuple[list[tuple[Levy, Array]], list[Part]]:
    """The parts that jump, and the Gaussian ones."""
    jumps = [(noise, tau) for noise, tau in parts if isinstance(noise, Levy)]
    return jumps, [part for part in parts if isinstance(part.noise, Diffusion)]


def root(x: Array) -> Array:
    """√x, with the derivative 0 at 0."""
    return xp.where(x == 0, 0, xp.sqrt(xp.where(x == 0, 1, x)))

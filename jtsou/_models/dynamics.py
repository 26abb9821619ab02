"""What a model offers the engines, the likelihood and the prices."""

from typing import Any, NamedTuple

from jax import Array

from jtsou._noise.ages import integral_factor
from jtsou._noise.measure import FOREVER
from jtsou._numerics.approximation.elementary import exprel
from jtsou._plumbing.backend import known_on_host, xp


@known_on_host
def _tau(lam: Array, dt: Array) -> Array:
    return xp.minimum(lam * dt, FOREVER)


def drift_over(tau: Array, level: Array) -> Array:
    """(1 − exp(−τ))·level, with the axes of τ first."""
    return xp.multiply.outer(-xp.expm1(-tau), level)


def integral_loadings(tau: Array, dt: Array) -> tuple[Array, Array]:
    """What ∫Y over a step takes from its start, ε = (1 − exp(−τ))/λ, and from the level, dt − ε."""
    of_start = dt * exprel(-tau)
    return of_start, of_start * integral_factor(tau, 1)


class Dynamics(NamedTuple):
    """A step takes y to exp(−τ)·y + (1 − exp(−τ))·level + innovation, where τ = λ·dt.

    The innovation is independent of y, and has the law that `levy` gives for τ.
    """

    lam: Array
    level: Array
    levy: Any  # a `Levy` measure, or a `Diffusion`

    @property
    def event(self) -> tuple[int, ...]:
        """The shape of one value."""
        return self.level.shape

    @property
    def factors(self) -> tuple["Dynamics", ...]:
        """It is its own only factor."""
        return (self,)

    def tau(self, dt: Array) -> Array:
        """λ·dt, which stays known if both are."""
        return _tau(self.lam, dt)


class Joint(NamedTuple):
    """Independent scalar factors, along a last axis."""

    factors: tuple[Dynamics, ...]

    @property
    def event(self) -> tuple[int, ...]:
        """The shape of one value."""
        return (len(self.factors),)

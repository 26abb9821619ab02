"""An option on the spread between two markets with common spikes, with a delta for each leg."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jtsou

# Each market has a Gaussian factor of its own, and some of the other's. Both have the spikes.
FACTORS = (
    jtsou.GaussianOU(3.0, 0.8),
    jtsou.GaussianOU(5.0, 0.6),
    jtsou.OUTS(jtsou.rdts(-1.0, 1.0, 5 / 3, 4.0), 12.0),
)
NORTH, SOUTH = np.array([1.0, 0.0, 1.0]), np.array([0.6, 0.7, 0.4])
FORWARDS, EXPIRY, STRIKE = np.array([50.0, 45.0]), 0.5, 3.0
IN_MONEY = 45.0  # what a unit of a factor adds to an additive price


def exactly(forwards: Array) -> Array:
    """If prices are additive, their spread is one more market, with the loadings' difference."""
    spread = jtsou.Factors(*FACTORS, loadings=IN_MONEY * (NORTH - SOUTH))
    return jtsou.european(spread, EXPIRY, STRIKE, forwards[0] - forwards[1], additive=True)


def payoffs(forwards: Array, additive: bool, paths: int = 200_000) -> Array:
    """Both markets read the same paths."""
    times, unit = [0, EXPIRY], IN_MONEY if additive else 1
    factors = jtsou.simulate(jax.random.key(0), jtsou.Factors(*FACTORS), times, shape=paths)
    north, south = (
        jtsou.prices(
            jtsou.Factors(*FACTORS, loadings=unit * w), times, x, factors, additive=additive
        )
        for w, x in zip((NORTH, SOUTH), forwards, strict=True)
    )
    return jnp.maximum(north[:, 1] - south[:, 1] - STRIKE, 0)


def main() -> None:
    prices: dict[str, Callable[[Array], Array]] = {
        "additive, exactly": exactly,
        "additive, by Monte Carlo": lambda forwards: payoffs(forwards, True).mean(),
        "exponential, by Monte Carlo": lambda forwards: payoffs(forwards, False).mean(),
    }
    for name, price in prices.items():
        value, (north, south) = jax.value_and_grad(price)(FORWARDS)
        print(f"{name:28}{value:7.3f}, with the deltas {north:.3f} and {south:.3f}")


if __name__ == "__main__":
    main()

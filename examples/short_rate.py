"""A yield curve and a bond option, under a short rate that jumps up and never goes negative."""

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

import jtsou

RATE, TODAY = jtsou.TSOU(jtsou.rdts(alpha=0.5, p=1.5, c=0.15, beta=30.0), lam=0.3), 0.02
EXPIRY, MATURITY, STRIKE = 2.0, 7.0, 0.85


def bond(maturity: float, rate: ArrayLike) -> np.ndarray:
    """E exp(−∫r), from each short rate."""
    return np.exp(RATE.integral(maturity, rate).log_mgf(-1.0))


def bond_options(key: Array, paths: int) -> tuple[np.ndarray, np.ndarray]:
    """The discounted payoffs of a call and a put. One step draws the rate and the discount."""
    rates, integrals = jtsou.simulate_with_integral(key, RATE, [0, EXPIRY], TODAY, paths)
    gain = np.exp(-integrals[:, 1]) * (bond(MATURITY - EXPIRY, rates[:, 1]) - STRIKE)
    return np.maximum(gain, 0), np.maximum(-gain, 0)


def main() -> None:
    for maturity in (0.25, 1, 2, 5, 10, 30):
        print(f"{maturity:5} years: {-np.log(bond(maturity, TODAY)) / maturity:.3%}")
    for name, values in zip(("call", "put"), bond_options(jax.random.key(0), 200_000), strict=True):
        error = values.std() / np.sqrt(len(values))
        print(f"A {name} at {STRIKE} in {EXPIRY:g} years: {values.mean():.5f} ± {error:.5f}")


if __name__ == "__main__":
    main()

"""A Barndorff-Nielsen and Shephard model: its smile, its Greeks, and an Asian call on its paths."""

import jax
import numpy as np
from jax import Array

import jtsou

SPOT, EXPIRY, STRIKES = 100.0, 0.5, np.array([80.0, 90, 100, 110, 120])


def bns(parameters: dict) -> jtsou.BNS:
    law = jtsou.rdts(parameters["alpha"], parameters["p"], c=0.1, beta=8.0)
    return jtsou.BNS(jtsou.TSOU(law, parameters["lam"]), parameters["v0"], parameters["rho"])


PARAMETERS = {"v0": 0.03, "rho": -1.5, "lam": 2.0, "alpha": 0.5, "p": 1.5}
MODEL = bns(PARAMETERS)


def calls(model: jtsou.BNS) -> Array:
    return jtsou.european(model, EXPIRY, STRIKES, SPOT)


def smile() -> Array:
    return jtsou.implied_volatility(calls(MODEL), EXPIRY, STRIKES, SPOT)


def payoffs(key: Array, paths: int) -> tuple[np.ndarray, np.ndarray]:
    """Of the calls, and of one at the money on the mean of 126 daily spots."""
    spots = np.asarray(MODEL.simulate(key, np.linspace(0, EXPIRY, 127), SPOT, paths)[0])
    return np.maximum(spots[:, -1:] - STRIKES, 0), np.maximum(spots[:, 1:].mean(1) - SPOT, 0)


def estimate(values: np.ndarray) -> str:
    return f"{values.mean():.3f} ± {values.std() / np.sqrt(len(values)):.3f}"


def main() -> None:
    simulated, asian = payoffs(jax.random.key(0), 100_000)
    for strike, call, sigma, values in zip(
        STRIKES, calls(MODEL), smile(), simulated.T, strict=True
    ):
        print(f"strike {strike:3.0f}: {call:6.3f}, or {sigma:.1%}; simulated {estimate(values)}")
    print(f"The Asian call: {estimate(asian)}")
    greeks = jax.grad(lambda parameters: calls(bns(parameters))[2])(PARAMETERS)
    print("Slopes of the call at 100:", ", ".join(f"{k} {x:.3f}" for k, x in greeks.items()))


if __name__ == "__main__":
    main()

"""A Barndorff-Nielsen and Shephard model, whose variance is a TSOU process.

    d log S = (μ − v/2) dt + √v dW + ρ dZ,    dv = −λ·v dt + dZ.

The variance is exact on the grid. Its integral is taken by the trapezoid rule, and Z follows from
the second equation. Given both, the price is lognormal, so each path prices by Black's formula.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from scipy import optimize

import jtsou

LAM, LEVERAGE, START, MATURITY, STEPS = 2.0, -1.5, 0.03, 0.5, 126
STRIKES = np.array([0.8, 0.9, 1.0, 1.1, 1.2])


def black(forward: Array | float, strike: Array | float, variance: Array | float) -> Array:
    d = jnp.log(forward / strike) / jnp.sqrt(variance) + jnp.sqrt(variance) / 2
    return forward * norm.cdf(d) - strike * norm.cdf(d - jnp.sqrt(variance))


def forward_and_calls(key: Array, paths: int = 100_000) -> jtsou.Estimate:
    """For a spot of 1 and no interest."""
    law = jtsou.rdts(alpha=0.5, p=1.5, c=0.1, beta=20.0)
    # Z(1/λ) has the log moment generating function u·K'(u), where K is the stationary law's.
    drift = -LAM * MATURITY * LEVERAGE * jax.grad(law.log_mgf)(LEVERAGE)

    def integrate(state: tuple[Array, Array], _: Array, v: Array) -> tuple[Array, Array]:
        return state[0] + (state[1] + v) / 2 * MATURITY / STEPS, v

    def conditional_prices(state: tuple[Array, Array]) -> tuple[Array, Array]:
        integral, last = state
        forward = jnp.exp(drift + LEVERAGE * (last - START + LAM * integral))
        return forward, black(forward, STRIKES, integral)

    model, times = jtsou.TSOU(law, LAM), np.linspace(0, MATURITY, STEPS + 1)
    return jtsou.monte_carlo(
        key, model, times, integrate, (0.0, START), paths=paths, payoff=conditional_prices, y0=START
    )


def implied_volatility(price: float, strike: float) -> float:
    return optimize.brentq(lambda vol: black(1.0, strike, vol**2 * MATURITY) - price, 0.01, 2)


def main() -> None:
    (forward, calls), (forward_error, errors) = forward_and_calls(jax.random.key(0))
    print(f"The forward is {forward:.4f} ± {forward_error:.4f}, and should be 1")
    for strike, call, error in zip(STRIKES, calls, errors, strict=True):
        volatility = implied_volatility(call, strike)
        print(f"strike {strike:.1f}: {call:.4f} ± {error:.4f}, implied volatility {volatility:.1%}")


if __name__ == "__main__":
    main()

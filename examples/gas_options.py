"""Price a strip of daily calls and an Asian call on gas, with Greeks by autodiff.

The spot is exp(h(t) + Y(t)), where Y is a TSOU process and h matches the forward curve. Interest
rates are 0.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.stats import qmc

import jtsou

DAYS, STRIKE, PATHS = 30, 3.1, 100_000
TIMES = np.arange(DAYS + 1) / 365
SEASON = 1 + 0.5 * TIMES  # prices rise into the winter
MARKET = {"forward": 3.0, "lam": 15.0, "alpha": 1.2, "p": 1.5, "c": 0.15, "beta": 2.5}


def spot_model(market: dict) -> tuple[jtsou.TSOU, Array]:
    law = jtsou.rdts(market["alpha"], market["p"], market["c"], market["beta"])
    model = jtsou.TSOU(law, market["lam"])
    return model, jtsou.forward_drift(model, TIMES, market["forward"] * SEASON)


def prices(market: dict, key: Array) -> jtsou.Estimate:
    """The strip and the Asian call."""
    model, drift = spot_model(market)

    def add_day(sums: Array, day: Array, y: Array) -> Array:
        spot = jnp.exp(drift[day] + y)
        return sums + jnp.stack([jnp.maximum(spot - STRIKE, 0), spot / DAYS])

    def payoffs(sums: Array) -> Array:
        return jnp.stack([sums[0], jnp.maximum(sums[1] - STRIKE, 0)])

    return jtsou.monte_carlo(key, model, TIMES, add_day, jnp.zeros(2), paths=PATHS, payoff=payoffs)


@jax.jit
def greeks_and_prices(market: dict, key: Array) -> tuple[dict, jtsou.Estimate]:
    def means(market: dict) -> tuple[Array, jtsou.Estimate]:
        estimate = prices(market, key)
        return estimate.mean, estimate

    return jax.jacrev(means, has_aux=True)(market)


def finite_difference(name: str, key: Array) -> np.ndarray:
    step = 1e-4 * MARKET[name]
    up, down = ({**MARKET, name: MARKET[name] + h} for h in (step, -step))
    return np.asarray(prices(up, key).mean - prices(down, key).mean) / (2 * step)


def fourier_strip() -> float:
    model, forwards = spot_model(MARKET)[0], MARKET["forward"] * SEASON
    return float(jtsou.european(model, TIMES[1:], STRIKE, forwards[1:]).sum())


def sobol_gain(repeats: int = 40, points: int = 2**13) -> float:
    """By how much scrambled Sobol points cut the variance of the Asian price."""
    model, drift = spot_model(MARKET)
    sampler, rng = jtsou.tabulate(model, TIMES), np.random.default_rng(0)

    def asian(u: np.ndarray) -> float:
        spot = np.exp(drift[None] + sampler.from_uniforms(u))
        return np.maximum(spot[:, 1:].mean(1) - STRIKE, 0).mean()

    plain = [asian(rng.random((points, DAYS))) for _ in range(repeats)]
    sobol = [asian(qmc.Sobol(DAYS, seed=rng).random(points)) for _ in range(repeats)]
    return float(np.var(plain) / np.var(sobol))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    key = jax.random.key(0)
    greeks, (mean, error) = greeks_and_prices(MARKET, key)
    print(f"Strip of {DAYS} calls {mean[0]:.4f} ± {error[0]:.4f}, by Fourier {fourier_strip():.4f}")
    print(f"Asian call        {mean[1]:.4f} ± {error[1]:.4f}")
    print(f"\n{'Greek':8}{'strip':>11}{'by differences':>16}{'Asian':>11}{'by differences':>16}")
    for name in MARKET:
        pairs = zip(greeks[name], finite_difference(name, key), strict=True)
        print(f"{name:8}" + "".join(f"{exact:11.5f}{rough:16.5f}" for exact, rough in pairs))
    print(f"\nSobol points divide the variance of the Asian price by {sobol_gain():.1f}")


if __name__ == "__main__":
    main()

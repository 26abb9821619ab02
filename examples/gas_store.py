"""A gas store on three factors, by least-squares Monte Carlo: its value, hedge and exposure.

python examples/gas_store.py [picture.png]
"""

import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from jax import Array

import jtsou

DAYS = pd.date_range("2027-03-31", "2028-03-31")
MONTHS = pd.period_range("2027-04", "2028-03", freq="M")
FORWARDS = np.array([27.5, 26.8, 26.5, 26.9, 27.2, 28.0, 29.5, 31.8, 33.4, 34.2, 33.9, 31.5])
MODEL = jtsou.Factors(
    jtsou.GaussianOU(lam=0.0, sigma=0.2),  # the level
    jtsou.GaussianOU(lam=0.0, sigma=0.1),  # winter against summer
    jtsou.OUTS(jtsou.bilateral_rdts(0.5, 1.0, 0.2, 8.0, 0.15, 10.0), lam=25.0),  # the weather
    loadings=[1, jtsou.Curve.monthly(np.cos(2 * np.pi * np.arange(12) / 12)), 1],
)
TERMS = {"capacity": 100, "inject": 1, "withdraw": 2, "cost": 0.1, "rate": 0.03}


def scenarios(seed: int, paths: int) -> jtsou.Scenarios:
    """The contract scales the spots to its own curve, so any forwards will do here."""
    factors = jtsou.simulate(jax.random.key(seed), MODEL, DAYS, shape=paths)
    return jtsou.Scenarios(jtsou.prices(MODEL, DAYS, 1.0, factors), factors)


def main(picture: str = "gas_store.png", paths: int = 10_000) -> tuple[jtsou.Valuation, np.ndarray]:
    """Print and draw the results. Returns the valuation, and the mean total on each date shown."""
    fitted_on, fresh = scenarios(0, paths), scenarios(1, paths // 5)

    def value(forwards: Array) -> tuple[Array, jtsou.Valuation]:
        curve = jtsou.Curve.from_quotes(dict(zip(MONTHS, forwards, strict=True)))
        store = jtsou.storage(fitted_on, DAYS, curve, **TERMS)
        return store.value, store

    hedge, store = jax.grad(value, has_aux=True)(FORWARDS)
    print(f"{store.value:.1f} ± {store.error:.1f}, of which {store.intrinsic:.1f} is intrinsic")
    print(pd.Series(hedge, MONTHS, float, "forwards to sell").round(1))

    held = np.cumsum(store.exercise(fresh), 1)
    cash = np.cumsum(store.cash_flows(fresh), 1)
    shown = np.arange(1, len(DAYS), 5)
    remains = np.array([store.value_at(i, fresh.states[:, i], held[:, i - 1]) for i in shown])
    figure, axes = plt.subplots(1, 2, figsize=(11, 3.4), layout="constrained")
    titles = "Inventory", "Exposure: the value of what remains"
    for axis, values, title in zip(axes, (held[:, shown - 1].T, remains), titles, strict=True):
        axis.fill_between(
            DAYS[shown], *np.quantile(values, [0.05, 0.95], 1), alpha=0.3, label="90%"
        )
        axis.plot(DAYS[shown], values.mean(1), label="mean")
        axis.set(title=title)
    axes[0].legend()
    figure.autofmt_xdate()
    figure.savefig(picture, dpi=80)
    return store, remains.mean(1) + cash[:, shown - 1].mean(0)


if __name__ == "__main__":
    main(*sys.argv[1:])

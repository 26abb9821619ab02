"""Calibrate a short rate that jumps up and never goes negative to a curve of par yields.

    python examples/short_rate.py [yields.csv]

The file is a table of the US Treasury's: a row for each date, and columns such as "6 Mo" and "10
Yr" in percent. Its first row is taken. A deterministic shift of the rate then matches the curve
exactly.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize

import jtsou

YIELDS = {0.25: 0.010, 0.5: 0.015, 1: 0.020, 2: 0.026, 5: 0.029, 10: 0.0295, 30: 0.031}
START = jtsou.TSOU(jtsou.rdts(alpha=0.5, p=1.5, c=0.15, beta=30.0), lam=0.5)
EXPIRY, MATURITY, STRIKE = 2.0, 7.0, 0.86


def read(file: str) -> dict[float, float]:
    """Par yields by maturity in years."""
    import pandas as pd

    row = pd.read_csv(file, index_col=0).iloc[0].dropna()
    return {float(k.split()[0]) / (12 if "Mo" in k else 1): x / 100 for k, x in row.items()}


def schedule(maturities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All dates of payment, and what each bond accrues up to each, at half-yearly coupons."""
    dates = np.union1d(maturities, np.arange(0.5, maturities.max(), 0.5))
    pays = (dates <= maturities[:, None]) & (dates % 0.5 == 0) | (dates == maturities[:, None])
    return dates, pays * np.minimum(dates, 0.5)


def par_yields(discounts: Array, maturities: np.ndarray) -> Array:
    """The coupons at which bonds are worth 1, from the discount factors on the `schedule`."""
    dates, accruals = schedule(maturities)
    return (1 - discounts[dates.searchsorted(maturities)]) / (accruals @ discounts)


def calibrate(maturities: np.ndarray, yields: np.ndarray) -> jtsou.Calibration:
    """Yields tell little of the jumps' shape, so only the speed and the intensity are free."""

    def loss(model: jtsou.Model) -> Array:
        discounts = jtsou.bond(model, schedule(maturities)[0], y0=yields[0])
        return jnp.mean((1e4 * (par_yields(discounts, maturities) - yields)) ** 2)

    return jtsou.calibrate(loss, START, fixed=["alpha", "p", "beta", "b"])


def shift_for(model: jtsou.Model, maturities: np.ndarray, yields: np.ndarray) -> jtsou.Curve:
    """The step function φ for which the short rate Y + φ gives these yields."""
    dates, edges = schedule(maturities)[0], np.append(0, maturities)
    bonds = np.asarray(jtsou.bond(model, dates, y0=yields[0]))
    overlaps = np.clip(dates[:, None] - edges[:-1], 0, np.diff(edges))
    found = optimize.root(
        lambda shift: par_yields(bonds * np.exp(-overlaps @ shift), maturities) - yields, 0 * yields
    )
    return jtsou.Curve(edges, found.x)


def bond_options(key: Array, model: jtsou.Model, today: float, paths: int) -> tuple[Array, Array]:
    """The discounted payoffs of a call and a put. One step draws the rate and the discount."""
    rates, integrals = jtsou.simulate_with_integral(key, model, [0, EXPIRY], today, paths)
    gain = np.exp(-integrals[:, 1]) * (jtsou.bond(model, MATURITY - EXPIRY, rates[:, 1]) - STRIKE)
    return np.maximum(gain, 0), np.maximum(-gain, 0)


def main(file: str | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Print the fit, and return its errors before and after the shift."""
    maturities, yields = np.array(sorted((read(file) if file else YIELDS).items())).T
    result, dates = calibrate(maturities, yields), schedule(maturities)[0]
    result.summary()
    shift = shift_for(result.model, maturities, yields)
    bonds = np.asarray(jtsou.bond(result.model, dates, y0=yields[0]))
    shifted = bonds * np.exp(-dates * np.asarray(shift.mean(0, dates)))
    plain, exact = (par_yields(x, maturities) for x in (bonds, shifted))
    print(f"\n{'years':>6}{'quoted':>9}{'model':>9}{'shift':>9}{'shifted':>9}")
    for years, *row in zip(maturities, yields, plain, np.asarray(shift.values), exact, strict=True):
        print(f"{years:6.2f}" + "".join(f"{x:9.3%}" for x in row))
    return plain - yields, exact - yields


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*sys.argv[1:])

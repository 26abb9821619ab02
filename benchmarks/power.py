"""Forecasts of daily power prices from fits on the four years before, beside the arch package."""

import time
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
import pandas as pd
from arch import arch_model
from scipy import stats

import jtsou
from benchmarks.timing import seconds, table

YEARS, HORIZONS, DRAWS = (2019, 2022, 2024), (1, 7, 30), 1000
SEASONS = ("week", "year")


def less_seasons(prices: pd.Series, fitted: int) -> np.ndarray:
    """Weekday means and one harmonic, by least squares on the years that are fitted."""
    phase = 2 * np.pi * np.arange(len(prices)) / 365.25
    terms = np.column_stack([np.eye(7)[prices.index.day_of_week], np.cos(phase), np.sin(phase)])
    return prices.to_numpy() - terms @ np.linalg.lstsq(terms[:fitted], prices[:fitted])[0]


def rival(prices: pd.Series, days: int, lags: int, vol: str, dist: str) -> list[float]:
    """Its density h days ahead is the mean, over simulated paths, of that of the last day."""
    y, rng = less_seasons(prices, len(prices) - days), np.random.default_rng(0)
    model = arch_model(y, mean="AR", lags=lags, vol=vol, dist=dist, rescale=False)
    start = time.perf_counter()
    params = model.fit(last_obs=len(y) - days, disp="off").params
    elapsed, whole = time.perf_counter() - start, model.fix(params)
    nu = params.get("nu", 1e6)
    noise = stats.t(nu, scale=np.sqrt(1 - 2 / nu))
    omega, alpha, beta = (
        params.get("omega", params.get("sigma2")),
        *(params.get(f"{x}[1]", 0) for x in ("alpha", "beta")),
    )
    scores = []
    for horizon in HORIZONS:
        origins = np.arange(len(y) - days, len(y)) - horizon
        past = [y[origins - lag, None] for lag in range(lags)]
        variance = whole.conditional_volatility[origins + 1, None] ** 2
        for day in range(horizon):
            mean = params.iloc[0] + sum(params.iloc[1 + k] * past[k] for k in range(lags))
            if day < horizon - 1:
                shock = np.sqrt(variance) * noise.rvs((days, DRAWS), random_state=rng)
                past = [mean + shock, *past[:-1]]
                variance = omega + alpha * shock**2 + beta * variance
        densities = noise.pdf((y[-days:, None] - mean) / np.sqrt(variance)) / np.sqrt(variance)
        scores.append(np.log(densities.mean(1)).mean())
        if horizon == 1:
            inside = abs(noise.cdf((y[-days:, None] - mean) / np.sqrt(variance)) - 0.5) < 0.45
    return [*scores, 100 * inside.mean(), elapsed]


def ours(prices: pd.Series, days: int, model: str, scale: str) -> list[float]:
    """Likewise. That needs the states in the scored year, which no public function gives."""
    from jtsou._calibration.series.data.steps import as_steps, less_level
    from jtsou._calibration.series.likelihood.log_likelihood import log_densities
    from jtsou._calibration.series.likelihood.scale import Recursion, follow_scale
    from jtsou._calibration.series.result.forecast import ForecastState

    start, day = time.perf_counter(), 1 / 365.25
    result = jtsou.fit(prices[:-days], model=model, seasonality=SEASONS, scale=scale)
    elapsed, unit = time.perf_counter() - start, result._unit_model or result.model
    recursion = Recursion(*np.array([1.0, 0, 1])) if unit is result.model else result._recursion()
    calendar, rest = result._parts_of(result._seasons.terms(result._clock.read(prices.index)))
    steps = less_level(as_steps(prices.to_numpy(), prices.index, 0)[1], rest)
    steps, h = follow_scale(recursion, steps, calendar, 0.0)
    y = np.append(steps.before[0], steps.after)
    means = np.ravel(unit.stationary().mean())
    filtered = log_densities(True, unit._dynamics(), steps, h)[1]
    states = (
        y[:, None] if filtered is None else np.stack([filtered[0], y - filtered[0]], 1)
    ) - means
    variance = filtered and np.median(filtered[1][1:] / np.exp(2 * h[:-1]))
    law = ForecastState(unit, means, variance).law_after(day).table()
    decays = np.exp(-day * np.array([factor.lam for factor in unit._dynamics().factors]))
    y0, rng = unit.stationary().mean(), np.random.default_rng(0)
    shocks = jtsou.simulate(jax.random.key(0), unit, [0, day], y0, 100_000)[:, 1] - y0
    shocks, scores = np.reshape(np.asarray(shocks), (-1, len(means))), []
    for horizon in HORIZONS:
        origins = np.arange(len(y) - days, len(y)) - horizon
        x, own = states[origins, None], h[origins, None]
        for _ in range(horizon - 1):
            noise = shocks[rng.integers(len(shocks), size=(days, DRAWS))]
            x, old = decays * x + np.exp(own)[..., None] * noise, x
            own = np.asarray(recursion.advance(own, (x - old).sum(-1), day))
        gap = (prices.to_numpy() - rest)[-days:, None] - means.sum() - x @ decays
        innovations = means.sum() + gap / np.exp(own) - calendar[-days:, None]
        scores.append(np.log(np.mean(np.asarray(law.pdf(innovations)) / np.exp(own), 1)).mean())
        if horizon == 1:
            inside = abs(np.asarray(law.cdf(innovations)) - 0.5) < 0.45
    scores[0] = float(result.log_densities(prices)[-days:].mean())
    return [*scores, 100 * inside.mean(), elapsed]


MODELS: dict[str, Callable[[pd.Series, int], list[float]]] = {
    "TSOU": partial(ours, model="tsou", scale="constant"),
    "TSOU, changing scale": partial(ours, model="tsou", scale="changing"),
    "Gaussian + OUTS": partial(ours, model="gaussian+outs", scale="constant"),
    "Gaussian + OUTS, changing scale": partial(ours, model="gaussian+outs", scale="changing"),
    "AR(7), Student t": partial(rival, lags=7, vol="Constant", dist="t"),
    "AR(7), GARCH, Student t": partial(rival, lags=7, vol="GARCH", dist="t"),
}


def main(file: str) -> None:
    """The file has a column of dates, and one of prices for each market."""
    markets, rows = pd.read_csv(file, index_col=0, parse_dates=True), []
    for name, score in MODELS.items():
        each = []
        for year in YEARS:
            window, days = markets[str(year - 4) : str(year)], len(markets.loc[str(year)])
            each.append(np.mean([score(window[market], days) for market in window], 0))
        *scores, covered, times = np.transpose(each)
        means = [f"{x:.3f}" for x in (*scores[0], *np.mean(scores, 1))]
        rows.append([name, *means, ", ".join(f"{x:.0f}" for x in covered), np.median(times)])
    header = [
        "model",
        *map(str, YEARS),
        "mean",
        "score 7 days ahead",
        "score 30 days ahead",
        "% inside the 90% band, by year",
        "fit, s",
    ]
    table("Power prices", header, rows)


def refits(file: str) -> None:
    """Twelve fits on a window that grows from 1,300 days, with whatever they compile."""
    markets, rows = pd.read_csv(file, index_col=0, parse_dates=True), []

    def by_arch(prices: pd.Series) -> None:
        model = arch_model(
            less_seasons(prices, len(prices)), mean="AR", lags=7, dist="t", rescale=False
        )
        model.fit(disp="off")

    fits = [by_arch]
    fits += [partial(jtsou.fit, model=x, seasonality=SEASONS) for x in ("tsou", "gaussian+outs")]
    for market in markets:
        windows = [markets[market].iloc[: 1300 + 30 * month] for month in range(12)]
        jax.clear_caches()
        peer, *own = np.sum([[seconds(partial(fit, x)) for fit in fits] for x in windows], 0)
        rows.append([market, peer, *(x / peer for x in own)])
    table(
        "Twelve refits",
        [
            "market",
            "`arch`, s",
            "one factor, time over `arch`'s",
            "two factors, time over `arch`'s",
        ],
        rows,
    )

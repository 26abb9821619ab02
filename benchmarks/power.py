"""Forecasts of daily power prices in 2019 from fits on 2015 to 2018, beside the arch package."""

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

HORIZONS, DAYS, DRAWS = (1, 7, 30), 365, 2000
SEASONS = ("week", "year")


def less_seasons(prices: pd.Series) -> np.ndarray:
    """Weekday means and one harmonic, by least squares on the years that are fitted."""
    phase = 2 * np.pi * np.arange(len(prices)) / 365.25
    terms = np.column_stack([np.eye(7)[prices.index.day_of_week], np.cos(phase), np.sin(phase)])
    return prices.to_numpy() - terms @ np.linalg.lstsq(terms[:-DAYS], prices[:-DAYS])[0]


def rival(prices: pd.Series, lags: int, vol: str, dist: str) -> list[float]:
    """Its density h days ahead is the mean, over simulated paths, of that of the last day."""
    y, rng = less_seasons(prices), np.random.default_rng(0)
    model = arch_model(y, mean="AR", lags=lags, vol=vol, dist=dist, rescale=False)
    start = time.perf_counter()
    params = model.fit(last_obs=len(y) - DAYS, disp="off").params
    elapsed, whole = time.perf_counter() - start, model.fix(params)
    nu = params.get("nu", 1e6)
    noise = stats.t(nu, scale=np.sqrt(1 - 2 / nu))
    omega, alpha, beta = (
        params.get("omega", params.get("sigma2")),
        *(params.get(f"{x}[1]", 0) for x in ("alpha", "beta")),
    )
    scores = []
    for horizon in HORIZONS:
        origins = np.arange(len(y) - DAYS, len(y)) - horizon
        past = [y[origins - lag, None] for lag in range(lags)]
        variance = whole.conditional_volatility[origins + 1, None] ** 2
        for day in range(horizon):
            mean = params.iloc[0] + sum(params.iloc[1 + k] * past[k] for k in range(lags))
            if day < horizon - 1:
                shock = np.sqrt(variance) * noise.rvs((DAYS, DRAWS), random_state=rng)
                past, variance = (
                    [mean + shock, *past[:-1]],
                    omega + alpha * shock**2 + beta * variance,
                )
        densities = noise.pdf((y[-DAYS:, None] - mean) / np.sqrt(variance)) / np.sqrt(variance)
        scores.append(np.log(densities.mean(1)).mean())
    return [*scores, np.nan, np.nan, elapsed]


def ours(prices: pd.Series, model: str) -> list[float]:
    """Longer horizons need the filter's state in 2019, which no public function gives."""
    from jtsou._calibration.data.steps import as_steps
    from jtsou._calibration.likelihood.filter import filter_series
    from jtsou._calibration.result.forecast import ForecastState

    start = time.perf_counter()
    result = jtsou.fit(prices[:-DAYS], model=model, seasonality=SEASONS)
    elapsed, y = (
        time.perf_counter() - start,
        prices.to_numpy() - np.asarray(result.level(prices.index)),
    )
    states, variance = y[:, None], None
    if "+" in model:
        _, means, variances = filter_series(
            True, result.model._dynamics(), as_steps(y, prices.index, 0)[1]
        )
        states, variance = np.stack([means, y - means], 1), np.median(variances[-DAYS:])
    speeds = np.array([factor.lam for factor in result.model._dynamics().factors])

    def ahead(horizon: int) -> tuple:
        dt = horizon / 365.25
        rest = y[-DAYS:] - states[-DAYS - horizon : -horizon] @ np.exp(-speeds * dt)
        return ForecastState(result.model, 0 * states[0], variance).law_after(dt).table(), rest

    scores = [result.log_densities(prices)[-DAYS:].mean()]
    scores += [law.logpdf(rest).mean() for law, rest in map(ahead, HORIZONS[1:])]
    law, rest = ahead(1)
    low, high = np.asarray(result.forecast(prices.index[-DAYS:], [0.05, 0.95]))
    daily, yearly = (
        abs(law.cdf(rest) - 0.5) < 0.45,
        (low < prices[-DAYS:]) & (prices[-DAYS:] < high),
    )
    return [*map(float, scores), float(daily.mean()), float(yearly.mean()), elapsed]


MODELS: dict[str, Callable[[pd.Series], list[float]]] = {
    "TSOU": partial(ours, model="tsou"),
    "Gaussian + OUTS": partial(ours, model="gaussian+outs"),
    "AR(1), Gaussian": partial(rival, lags=1, vol="Constant", dist="normal"),
    "AR(1), Student t": partial(rival, lags=1, vol="Constant", dist="t"),
    "AR(7), Student t": partial(rival, lags=7, vol="Constant", dist="t"),
    "AR(7), GARCH, Student t": partial(rival, lags=7, vol="GARCH", dist="t"),
}


def main(file: str) -> None:
    """The file has a column of dates, and one of prices for each market."""
    markets, rows = pd.read_csv(file, index_col=0, parse_dates=True)["2015":"2019"], []
    for name, score in MODELS.items():
        each = np.array([score(markets[market]) for market in markets])
        scores = [f"{x:.3f}" for x in (*each[:, 0], *each[:, :3].mean(0))]
        covered = [
            "" if np.isnan(x).any() else ", ".join(f"{100 * s:.0f}" for s in x) for x in each.T[3:5]
        ]
        rows.append([name, *scores, *covered, each[1:, -1].max()])
    header = ["model", *markets, "mean", "7 days", "30 days", "% covered, daily", "from 2018"]
    table("Power prices in 2019", [*header, "fit, s"], rows)


def refits(file: str) -> None:
    """Twelve fits on a window that grows from 1,300 days, with whatever they compile."""
    markets, rows = pd.read_csv(file, index_col=0, parse_dates=True), []

    def by_arch(prices: pd.Series) -> None:
        model = arch_model(less_seasons(prices), mean="AR", lags=7, dist="t", rescale=False)
        model.fit(disp="off")

    fits = [by_arch]
    fits += [partial(jtsou.fit, model=x, seasonality=SEASONS) for x in ("tsou", "gaussian+outs")]
    for market in markets:
        windows = [markets[market].iloc[: 1300 + 30 * month] for month in range(12)]
        jax.clear_caches()
        peer, *own = np.sum([[seconds(partial(fit, x)) for fit in fits] for x in windows], 0)
        rows.append([market, peer, *(x / peer for x in own)])
    table("Twelve refits", ["market", "`arch`, s", "one factor ÷", "two factors ÷"], rows)

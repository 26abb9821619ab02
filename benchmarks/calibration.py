"""Calibration: recovery from cumulants, a simulation study, real series, and speed."""

import itertools
import time
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import optimize, stats

import jtsou
from benchmarks.estimates import accuracy
from benchmarks.timing import KEY, in_fresh_process, race, seconds, table

SERIES, LENGTH = 100, 5000
TIMES = np.arange(LENGTH + 1) / 365
BILATERAL = {"c_pos": 2.0, "beta_pos": 2.0, "c_neg": 1.5, "beta_neg": 3.0}
SETTINGS = {
    "bilateral TSOU": ("tsou", {"lam": 20.0, "alpha": 0.7, "p": 1.5, **BILATERAL, "b": 0.1}),
    "one-sided OUTS, α > 1": (
        "outs",
        {"lam": 20.0, "alpha": 1.3, "p": 2.0, "c": 1.0, "beta": 1.0, "b": 0.1},
    ),
    "one-sided TSOU": (
        "tsou",
        {"lam": 10.0, "alpha": 0.5, "p": 1.5, "c": 1.0, "beta": 1.0, "b": 0.0},
    ),
}
SHOWN = ("lam", "alpha", "p")


def build(kind: str, values: list[float] | jax.Array) -> jtsou.TSOU | jtsou.OUTS:
    law = (jtsou.rdts if len(values) == 6 else jtsou.bilateral_rdts)(*values[1:])
    return getattr(jtsou, kind.upper())(law, values[0])


def cramer_rao(kind: str, values: list[float]) -> np.ndarray:
    """The least standard errors, from the scores of a million stationary steps."""
    path = jtsou.simulate(KEY, build(kind, values), np.arange(10**6 + 1) / 365, method="inversion")

    def log_densities(x: np.ndarray) -> np.ndarray:
        return np.asarray(
            build(kind, x).transition(1 / 365).logpdf(path[1:] - np.exp(-x[0] / 365) * path[:-1])
        )

    scores = (
        np.stack(
            [
                log_densities(values + h) - log_densities(values - h)
                for h in 1e-5 * np.eye(len(values))
            ]
        )
        / 2e-5
    )
    return np.sqrt(np.diag(np.linalg.inv(np.cov(scores) * LENGTH)))


def study() -> None:
    for title, (kind, truth) in SETTINGS.items():
        values = list(truth.values())
        paths = jtsou.simulate(
            KEY, build(kind, values), TIMES, "stationary", SERIES, method="inversion"
        )
        bound, rows = dict(zip(truth, cramer_rao(kind, values), strict=True)), []
        for method in ("cumulants", "cf", "likelihood"):
            options = {"model": kind, "method": method, "bilateral": "c_pos" in truth}
            fits = [jtsou.fit(path, TIMES, **options) for path in np.asarray(paths)]
            for name in truth if method == "likelihood" else SHOWN:
                bias, rmse, covered = accuracy(fits, name, truth[name])
                rows.append([method, name, truth[name], bias, rmse, rmse / bound[name], covered])
        table(
            title,
            [
                "estimator",
                "parameter",
                "true",
                "bias",
                "RMSE",
                "RMSE over the Cramér-Rao bound",
                "95% intervals that hold the truth",
            ],
            rows,
        )


def recovery() -> None:
    rows = []
    for kind, alphas in (("tsou", (0.1, 0.5, 1.0, 1.7)), ("outs", (-1.5, 0.0, 0.5, 1.4))):
        errors = []
        for alpha, p, lam in itertools.product(alphas, (0.6, 1.0, 3.0), (1.0, 10.0)):
            step = build(kind, [lam, alpha, p, 1.0, 2.0, 0.0]).transition(0.1)
            start = build(kind, [4.0, 0.7, 1.5, 1.0, 2.0, 0.0])
            targets = {k: step.cumulant(k) for k in range(2, 7)}
            found = jtsou.fit_cumulants(targets, 0.1, start, fixed=["c", "beta", "b"]).params
            errors.append(
                max(abs(found[n] - x) for n, x in zip(SHOWN, (lam, alpha, p), strict=True))
            )
        rows.append([kind.upper(), len(errors), float(jnp.max(jnp.array(errors)))])
    table(
        "Recovery from exact cumulants of order 2 to 6",
        ["model", "cases", "largest error in λ, α, p"],
        rows,
    )


def _regression_score(
    train: pd.Series, test: pd.Series, family: stats.rv_continuous, shapes: list[float]
) -> float:
    """An OU whose innovations, scaled by the deviation of their step, have a law from SciPy."""

    def log_likelihood(x: np.ndarray, series: pd.Series) -> float:
        y = series.to_numpy()
        dt = np.diff(series.index) / np.timedelta64(1, "D") / 365.25
        decay = np.exp(-np.exp(x[0]) * dt)
        centre, scale = decay * y[:-1] + (1 - decay) * x[1], np.exp(x[2]) * np.sqrt(1 - decay**2)
        shape = (np.exp(x[3]), np.exp(x[3]) * np.tanh(x[4])) if shapes else ()
        return family.logpdf(y[1:], *shape, centre, scale).sum()

    start = [1.0, train.mean(), np.log(train.std()), *shapes]
    return log_likelihood(optimize.minimize(lambda x: -log_likelihood(x, train), start).x, test)


def real(*files: str) -> None:
    rows = []
    for file in files:
        series = np.log(pd.read_csv(file, index_col=0, parse_dates=True).iloc[:, -1].dropna())
        cut = int(0.8 * len(series))
        train, test = series.iloc[:cut], series.iloc[cut - 1 :]
        peers = [
            _regression_score(train, test, *peer)
            for peer in ((stats.norm, []), (stats.norminvgauss, [0.0, 0.0]))
        ]
        classical = jtsou.fit(train, fixed={"p": 1.0})
        start = time.perf_counter()
        fits = classical, jtsou.fit(train)
        elapsed = time.perf_counter() - start
        scores = [float(jtsou.log_likelihood(fit.model, test, resolution=0)) for fit in fits]
        two = jtsou.fit(train, model="gaussian+tsou", fixed={"p": 1.0})
        whole, part = (jtsou.log_likelihood(two.model, x, resolution=0) for x in (series, train))
        scores.append(float(whole - part))
        print(file, *two.notes, sep="\n")
        found = ", ".join(f"{float(fits[1].params[name]):.2f}" for name in SHOWN)
        rows.append(
            [Path(file).stem, len(train), *(f"{x:.1f}" for x in peers + scores), found, elapsed]
        )
    header = [
        "series",
        "fitted on",
        "Gaussian OU",
        "NIG OU",
        "p = 1",
        "free p",
        "two factors, p = 1",
        "free p: λ, α, p",
        "its time, s",
    ]
    table("Log-likelihood of the last 20%", header, rows)


def speed() -> None:
    model = build("tsou", list(SETTINGS["bilateral TSOU"][1].values()))
    days = np.busday_offset("2000-01-03", range(7000)).astype(int) / 365.25
    grids = [np.arange(7000) / 365, days, np.arange(70_000) / 365]
    series = [np.asarray(jtsou.simulate(KEY, model, times, method="inversion")) for times in grids]
    times = race(*(partial(jtsou.fit, *pair) for pair in zip(series, grids, strict=True)), rounds=3)
    cold = in_fresh_process(f"y = np.array({series[0].round(8).tolist()})", "jtsou.fit(y).loss")[0]
    gaps = np.cumsum(np.random.default_rng(0).exponential(1 / 365, 2000)), np.arange(2000) / 365
    keys = jax.random.split(KEY, 4)  # the first is the warm-up
    fits = (partial(jtsou.fit, jtsou.simulate(key, model, x), x) for key in keys for x in gaps)
    uneven, even = np.reshape([seconds(fit) for fit in fits], (4, 2))[1:].mean(0)
    header = [
        "7,000 points, first call, s",
        "a later call, s",
        "on business days, s",
        "time for 70,000 points over that for 7,000",
    ]
    row = [cold, times[0], times[1], times[2] / times[0], uneven, uneven / even]
    table(
        "Seconds for a fit",
        [*header, "2,000 points at exponential gaps, s", "that time over the one at even gaps"],
        [row],
    )


def many_refits() -> None:
    """Each of another length, beside what the process held after the first ten."""
    rows = []
    for model, count in (("tsou", 500), ("gaussian+outs", 100)):
        set_up = f"""
from benchmarks.two_factors import true_model
times = np.arange(1000) / 365
y = np.asarray(jtsou.simulate(key, true_model(), times)).sum(1)
def refit(sizes):
    for n in sizes:
        jtsou.fit(y[:n], times[:n], model={model!r}, fixed={{"p": 1.0}}, bilateral=True)
    print(len(open("/proc/self/maps").readlines()))
refit(range(490, 500))"""
        before, after, _, added, _ = in_fresh_process(set_up, f"refit(range(500, 500 + {count}))")
        rows.append([model, count, int(after - before), added / 1e6])
    table("Many refits", ["model", "fits", "memory maps added", "MB added"], rows)

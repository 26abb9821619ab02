"""The two-factor fit: a simulation study, and its speed."""

from functools import partial

import numpy as np

import jtsou
from benchmarks.estimates import accuracy
from benchmarks.timing import KEY, table, twice_in_fresh_process

SERIES, LENGTH = 100, 2500
TRUE = {"lam_gaussian": 4.0, "sigma": 0.6, "lam_jumps": 80.0}


def true_model() -> jtsou.Factors:
    return jtsou.Factors(jtsou.GaussianOU(4.0, 0.6), jtsou.OUTS(jtsou.rdts(-1, 1, 1, 3), 80.0))


def study() -> None:
    times = np.arange(LENGTH) / 365
    model = true_model()
    paths = np.asarray(jtsou.simulate(KEY, model, times, "stationary", SERIES))
    options = {"model": "gaussian+outs", "bilateral": False, "fixed": {"p": 1.0}}
    fits = [jtsou.fit(path.sum(1), times, **options) for path in paths]
    rows = [[name, truth, *accuracy(fits, name, truth)] for name, truth in TRUE.items()]
    table(
        "Two factors",
        ["parameter", "true", "bias", "RMSE", "95% intervals that hold the truth"],
        rows,
    )
    each = [np.corrcoef(f.states[:, 0], x[:, 0])[0, 1] for f, x in zip(fits, paths, strict=True)]
    print(f"\nThe least correlation of the filtered slow factor with the true one: {min(each):.3f}")
    print(f"Fits that did not converge: {sum(not fit.converged for fit in fits)}")


def speed() -> None:
    rows = []
    for size in (1500, 15_000):
        set_up = f"from benchmarks.two_factors import fit_of; run = fit_of({size})"
        cold, warm, peak = twice_in_fresh_process(set_up, "run().loss")
        rows.append([size, cold, warm, peak / 1e9])
    header = ["points", "first call, s", "a later call, s", "peak memory of the process, GB"]
    table("Seconds for a fit of two factors", header, rows)


def fit_of(size: int) -> partial:
    times, model = np.arange(size) / 365, true_model()
    return partial(
        jtsou.fit, jtsou.simulate(KEY, model, times).sum(1), times, model="gaussian+outs"
    )

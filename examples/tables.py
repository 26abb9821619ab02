"""Reproduce the five moment and cumulant tables of Grabchak and Sabino.

Each cell is the true value, the estimate, and the estimate's standard error. At γ = 10 the paper's
rejection algorithms are left out, as some would take minutes.
"""

import itertools
from collections.abc import Callable, Iterator

import jax
import numpy as np
from scipy import stats

import jtsou

ORDERS = (1, 2, 3, 4)
BATCHES = 100


def row(label: str, true: Callable, estimator: Callable, draws: jax.Array) -> None:
    values = np.asarray(draws)
    cells = []
    for k in ORDERS:
        error = np.std([estimator(batch, k) for batch in np.split(values, BATCHES)], ddof=1)
        cells.append(f"{true(k):10.4f}{estimator(values, k):10.4f} ±{error / BATCHES**0.5:8.4f}")
    print(f"{label:18}" + " |".join(cells))


def heading(title: str, what: str) -> None:
    print(
        f"\n{title}\n{'':18}"
        + " |".join(f"{f'{what} {k}':>10}{'estimate':>10}{'s.e.':>10}" for k in ORDERS)
    )


def moment_table(keys: Iterator[jax.Array], family: type, methods: list[str]) -> None:
    heading(f"{family.__name__}(0.9, γ, 1, 2), 50,000 draws", "moment")
    for gamma, method in itertools.product((1, 2, 3, 4, 5, 10), methods):
        law, label = family(0.9, gamma, 1, 2), f"γ = {gamma:<3}{method}"
        if gamma == 10 and method not in ("auto", "inverse"):
            continue
        draws = law.sample(next(keys), 50_000, method=method)
        row(label, law.moment, lambda x, k: np.mean(x**k), draws)


def cumulant_table(keys: Iterator[jax.Array], process: type, c: float, sign: int) -> None:
    heading(f"{process.__name__}, c = {c}, β = 1, λ = 10, dt = 0.1, 100,000 draws", "cumul.")
    for p, alpha in itertools.product((1.5, 2, 2.5, 3), (0.1, 0.3, 0.5, 0.7, 0.9)):
        step = process(jtsou.rdts(sign * alpha, p, c, 1), 10).transition(0.1)
        draws = step.sample(next(keys), 100_000, method="decomposition")
        row(f"p = {p:<4}α = {sign * alpha}", step.cumulant, stats.kstat, draws)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    keys = (jax.random.fold_in(jax.random.key(0), n) for n in itertools.count())
    moment_table(keys, jtsou.IGa, ["auto", "args", "inverse", "arg", "arbd"])
    moment_table(keys, jtsou.IBGM, ["auto", "inverse", "args", "chord", "ggsm"])
    cumulant_table(keys, jtsou.TSOU, 1.0, 1)
    cumulant_table(keys, jtsou.OUTS, 0.1, 1)
    cumulant_table(keys, jtsou.OUTS, 0.1, -1)


if __name__ == "__main__":
    main()

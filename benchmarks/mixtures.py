"""IGa and IBGM on the paper's timing grid: β = 0.9, p = 1, at its least and most draws."""

from functools import partial

import numpy as np

import jtsou
from benchmarks.timing import KEY, race, table

GAMMAS, ETAS, SIZES = (1, 2, 3, 4, 5, 10), (1.1, 2.0), (1000, 50_000)
_MOST_ATTEMPTS = 50  # a method that needs more proposals for a draw cannot be the best


def main() -> None:
    rows = []
    for family in (jtsou.IGa, jtsou.IBGM):
        for size in SIZES:
            ratios, auto = np.empty((2, len(GAMMAS), len(ETAS)))
            for i, j in np.ndindex(ratios.shape):
                law = family(0.9, GAMMAS[i], 1, ETAS[j])
                methods = [m for m in law._methods if law._log_attempts(m) < np.log(_MOST_ATTEMPTS)]
                times = race(*(partial(law.sample, KEY, size, method=m) for m in methods), rounds=5)
                auto[i, j], ratios[i, j] = times[0], times[0] / times[1:].min()
            row = ratios[0].max(), ratios[1:].max(), np.median(ratios), (auto[-1] / auto[0]).max()
            rows.append([family.__name__, size, *row])
    header = [
        "law",
        "draws",
        "time over the best named method's, at γ = 1",
        "the largest such ratio for γ > 1",
        "the median ratio",
        "time at γ = 10 over that at γ = 1",
    ]
    table('Gamma mixtures, "auto"', header, rows)

"""Simulate the three path figures of Grabchak and Sabino, and write them to paths.png."""

import sys

import jax
import matplotlib.pyplot as plt
import numpy as np

import jtsou

FIGURES = [(jtsou.TSOU, 0.5, 1.0), (jtsou.OUTS, 0.5, 0.1), (jtsou.OUTS, -0.5, 0.1)]
PATHS = 20_000


def main(file: str = "paths.png") -> None:
    times = np.arange(366) / 365
    keys = iter(jax.random.split(jax.random.key(0), 12))
    figure, axes = plt.subplots(3, figsize=(9, 7), sharex=True, layout="constrained")
    print(f"The mean after a year, from {PATHS} paths")
    print(f"{'':18}{'p':>4}{'true':>10}{'estimate':>10}{'std. error':>12}")
    for axis, (process, alpha, c) in zip(axes, FIGURES, strict=True):
        for p in (1.5, 2, 2.5, 3):
            model = process(jtsou.rdts(alpha, p, c, beta=1), lam=10)
            paths = np.asarray(jtsou.simulate(next(keys), model, times, shape=PATHS), float)
            last, true = paths[:, -1], model.transition(1).mean()
            name = f"{process.__name__}, α = {alpha}"
            print(f"{name:18}{p:4}{true:10.4f}{last.mean():10.4f}{last.std() / PATHS**0.5:12.4f}")
            axis.plot(times, paths[0], lw=1, label=f"p = {p}")
        axis.set(title=f"{name}, c = {c}, β = 1, λ = 10", xlim=(0, 1))
    axes[0].legend(ncols=4)
    axes[-1].set_xlabel("years")
    figure.savefig(file, dpi=100)
    print(f"Wrote {file}")


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Pictures of a fit. matplotlib is imported only when one is drawn."""

from typing import Any

import jax
import numpy as np

from jtsou._calibration.steps import Steps, residuals
from jtsou._processes.models import Model
from jtsou._processes.simulate import simulate

_BAND_TIMES = 200


def plot_fit(model: Model, steps: Steps, dated: bool) -> Any:
    """The figure of `FitResult.plot`."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("plot needs matplotlib, which jtsou's 'plot' extra installs") from error

    figure, axes = plt.subplot_mosaic("AA;BC", figsize=(10, 7), layout="constrained")
    dt = np.asarray(steps.dt)
    times, values = (
        np.append(0, np.cumsum(dt, dtype=float)),
        np.append(steps.before[0], steps.after),
    )
    grid = np.linspace(0, times[-1], _BAND_TIMES)
    paths = simulate(jax.random.key(0), model, grid, values[0], 10_000)
    for level, shade in ((99, 0.15), (90, 0.25), (50, 0.35)):
        band = np.percentile(paths, [50 - level / 2, 50 + level / 2], axis=0)
        axes["A"].fill_between(
            grid, *band, color="C0", alpha=shade, lw=0, label=f"{level}% of paths"
        )
    axes["A"].plot(times, values, "k", lw=0.6, label="data")
    axes["A"].set(title="Data and simulated bands", xlabel="years" if dated else "time")
    axes["A"].legend(ncols=4)

    lengths, counts = np.unique(dt, return_counts=True)
    usual = lengths[counts.argmax()]
    law = model.transition(usual)
    seen = np.sort(np.asarray(residuals(steps, model.lam * dt, 0 * model.lam))[dt == usual])
    heights, edges = np.histogram(seen, 80, density=True)
    x = np.linspace(edges[0], edges[-1], 801)
    axes["B"].plot(
        (edges[1:] + edges[:-1]) / 2, np.where(heights > 0, heights, np.nan), "k.", label="data"
    )
    axes["B"].plot(x, law.pdf(x), label="model")
    gaussian = np.exp(-((x - seen.mean()) ** 2) / (2 * seen.var())) / np.sqrt(
        2 * np.pi * seen.var()
    )
    axes["B"].plot(x, gaussian, "--", label="Gaussian")
    axes["B"].set(title=f"Innovations over the commonest step ({len(seen)})", yscale="log")
    axes["B"].set_ylim(heights[heights > 0].min() / 30, heights.max() * 3)
    axes["B"].legend()

    axes["C"].plot(law.ppf((np.arange(len(seen)) + 0.5) / len(seen)), seen, "k.", ms=3)
    axes["C"].axline((seen[0], seen[0]), slope=1)
    axes["C"].set(title="QQ plot of those innovations", xlabel="model", ylabel="data")
    return figure

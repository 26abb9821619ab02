"""Pictures of a fit. matplotlib is imported only when one is drawn."""

import math
from typing import Any

import numpy as np

from jtsou._calibration.clock import Instants
from jtsou._calibration.diagnostics import Residuals, residuals_of, speeds_of
from jtsou._calibration.forecasts import Outlook

_FAN = {98: 0.15, 90: 0.25, 50: 0.4}  # percentages, and their shades
_FAN_STEPS = 30, 120  # the fewest and the most that a fan takes unless told
_PLOTTED_LAGS = 30


def _legend(axis: Any, title: str) -> None:
    """Above the axes and to the right of the title, where no data can be."""
    axis.set_title(title, loc="left")
    options = {"frameon": False, "borderpad": 0, "handlelength": 1.2, "columnspacing": 0.8}
    axis.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=5, fontsize="small", **options)


def _axis_of(axis: Any, instants: Instants) -> np.ndarray:
    if instants.local is None:
        return instants.times
    from matplotlib import dates

    axis.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
    axis.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return instants.local


def _fan_times(result: Any) -> Instants:
    clock, step = result._own_clock(), float(np.median(result._data().dt))
    count = np.clip(3 / (speeds_of(result.model).min() * step), *_FAN_STEPS)
    times = clock.last + step * np.arange(1, count + 1)
    return clock.instants(times[result._seasons.covers(clock.instants(times))])


def _series_and_fan(whole: Any, recent: Any, result: Any, times: Any) -> None:
    clock, level = result._own_clock(), np.asarray(result._own_level())
    past, values = clock.instants(result._own_times()), level + np.sum(result.states, 1)
    x = _axis_of(whole, past)
    whole.plot(x, values, "k", lw=0.5, label="data")
    centre = level + float(np.sum(result.model.stationary().mean()))
    whole.plot(x, centre, "C1", lw=0.7, alpha=0.7, label="mean")
    _legend(whole, "The series")

    future = _fan_times(result) if times is None else clock.read(times)
    ahead = np.maximum(future.times - clock.last, 0)
    q = np.array([0.5, *(0.5 + sign * percent / 200 for percent in _FAN for sign in (-1, 1))])
    fan = result._outlook().quantiles(ahead, q) + np.asarray(result._level_at(future))[None]
    shown, later = past.times >= clock.last - 1.5 * ahead.max(), _axis_of(recent, future)
    recent.plot(x[shown], values[shown], "k", lw=0.8)
    for (percent, shade), band in zip(_FAN.items(), fan[1:].reshape(len(_FAN), 2, -1), strict=True):
        recent.fill_between(later, *band, color="C0", alpha=shade, lw=0, label=f"{percent}%")
    recent.plot(later, fan[0], "C0", lw=1)
    _legend(recent, "Forecast")


def _factors(axis: Any, result: Any) -> None:
    x = _axis_of(axis, result._own_clock().instants(result._own_times()))
    gaussian, jumps = (np.asarray(result.states) - np.asarray(result.model.stationary().mean())).T
    axis.plot(x, jumps, "C3", lw=0.5, label="jumps")
    axis.plot(x, gaussian, "C0", lw=1.2, label="Gaussian")
    _legend(axis, "The factors, less their means")


def _innovations(density: Any, quantiles: Any, result: Any, residuals: Residuals) -> None:
    usual = residuals.groups == np.bincount(residuals.groups).argmax()
    seen = np.sort(residuals.values[usual])
    doubt = result._filtered and np.median(result._filtered[1])
    outlook = Outlook(result.model, 0 * result.states[-1], doubt)
    law = outlook.law_after(np.median(residuals.dt[usual]))
    heights, edges = np.histogram(seen, min(80, len(seen) // 5 + 5), density=True)
    x, middles = np.linspace(edges[0], edges[-1], 801), (edges[1:] + edges[:-1]) / 2
    density.plot(middles, np.where(heights > 0, heights, np.nan), "k.", label="data")
    density.plot(x, law.pdf(x), label="model")
    gaussian = np.exp(-((x - seen.mean()) ** 2) / (2 * seen.var()))
    density.plot(x, gaussian / np.sqrt(2 * np.pi * seen.var()), "--", label="Gaussian")
    density.set(yscale="log", xlabel=f"over the commonest step ({len(seen)})")
    density.set_ylim(heights[heights > 0].min() / 30, heights.max() * 3)
    _legend(density, "Innovations")

    quantiles.plot(law.ppf((np.arange(len(seen)) + 0.5) / len(seen)), seen, "k.", ms=3)
    quantiles.axline((seen[0], seen[0]), slope=1)
    quantiles.set(xlabel="model", ylabel="data")
    quantiles.set_title("Their quantiles", loc="left")


def _autocorrelation(axis: Any, residuals: Residuals) -> None:
    lags, bound = min(_PLOTTED_LAGS, len(residuals.dt) // 2), 1.96 / math.sqrt(len(residuals.dt))
    axis.axhspan(-bound, bound, color="C0", alpha=0.25, lw=0, label="95% if none")
    axis.bar(np.arange(1, lags + 1), residuals.autocorrelations(lags), 0.5, color="k")
    axis.set(xlabel="lag, in steps")
    _legend(axis, "Rank autocorrelation")


def plot_fit(result: Any, times: Any) -> Any:
    """The figure of `FitResult.plot`."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("plot needs matplotlib, which jtsou's 'plot' extra installs") from error

    rows = ["AAF", "BCD"] if result._filtered is None else ["AAF", "GGF", "BCD"]
    size = 13, 2 + 2.5 * len(rows)
    figure, axes = plt.subplot_mosaic(";".join(rows), figsize=size, layout="constrained")
    if "G" in axes:
        _factors(axes["G"], result)
    residuals = residuals_of(result)
    _series_and_fan(axes["A"], axes["F"], result, times)
    _innovations(axes["B"], axes["C"], result, residuals)
    _autocorrelation(axes["D"], residuals)
    return figure

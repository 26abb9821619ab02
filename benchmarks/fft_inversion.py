"""Inversion by FFT, after Baviera and Manzoni (arXiv:2401.15483), for a bilateral TSOU with p = 1.

The distribution function is a Fourier integral on a line shifted into the strip of analyticity.
One FFT gives it on an even grid, and a cubic spline through the monotone part inverts it. p = 1 is
their setting, in which the characteristic function has a closed form. The step in frequency is
the longest that keeps aliasing under 1e-11.
"""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import gamma


def quantile_function(alpha: float, tau: float, size: int) -> Callable[[np.ndarray], np.ndarray]:
    """For c = β = 1 on both sides, with α ≠ 0, 1, from an FFT of this size."""

    def exponent(z: np.ndarray) -> np.ndarray:
        return gamma(-alpha) * ((1 - z) ** alpha + (1 + z) ** alpha - 2)

    shift = 0.5
    period = -np.log(1e-11) / shift
    step = 2 * np.pi / period
    z = shift + 1j * step * (np.arange(size) + 0.5)
    x = period * (np.arange(size) / size - 0.5)
    terms = np.exp(exponent(z) - exponent(z * np.exp(-tau)) - 1j * z.imag * x[0]) / z
    twiddle = np.exp(-0.5j * step * (x - x[0]))
    cdf = 1 - np.exp(-shift * x) * step / np.pi * (np.fft.fft(terms) * twiddle).real
    broken = np.flatnonzero((np.diff(cdf) <= 0) | (cdf[:-1] <= 0) | (cdf[1:] >= 1))
    low = broken[broken < size // 2].max(initial=-1) + 1
    high = broken[broken > size // 2].min(initial=size - 1) + 1
    spline = CubicSpline(cdf[low:high], x[low:high])
    return lambda u: spline(np.clip(u, cdf[low], cdf[high - 1]))


def simulate(
    rng: np.random.Generator, quantile: Callable, tau: float, steps: int, paths: int
) -> np.ndarray:
    values = np.zeros((steps + 1, paths))
    for step in range(steps):
        values[step + 1] = np.exp(-tau) * values[step] + quantile(rng.random(paths))
    return values.T

"""The decomposition in vectorised NumPy, for the paper's three figure settings (β = 1, γ = 1).

It is the same algorithm as jtsou's, with NumPy's own gamma and Poisson generators, a whole step
of paths at a time, and rejected lanes alone drawn again.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import gamma

Generator = np.random.Generator


def _compound(
    rng: Generator, rate: float, paths: int, jumps: Callable[[int], np.ndarray]
) -> np.ndarray:
    count = rng.poisson(rate * paths)
    return np.bincount(rng.integers(paths, size=count), jumps(count), paths)


def _tempered_stable(
    rng: Generator, alpha: float, p: float, weight: float, paths: int
) -> np.ndarray:
    tilt = (50 + np.log1p(weight)) ** (1 - 1 / p)
    log_scale = np.log(weight * gamma(1 - alpha) / alpha)
    draws, waiting = np.empty(paths), np.arange(paths)
    while waiting.size:
        u = np.pi * rng.random(waiting.size)
        e = rng.standard_exponential((2, waiting.size))
        sine = np.sin(u)
        first, second = np.sin(alpha * u) / sine, np.sin((1 - alpha) * u) / (sine * e[0])
        draws[waiting] = stable = first * np.exp((log_scale + (1 - alpha) * np.log(second)) / alpha)
        waiting = waiting[e[1] < tilt * stable]
    near, far = tilt / (1 - alpha), np.exp(-1) / p

    def remainder(count: int) -> np.ndarray:
        u = rng.random((3, count))
        is_far = u[0] * (near + far) < far
        v = np.where(is_far, (1 - np.log(u[1])) ** (1 / p), u[1] ** (1 / (1 - alpha)))
        power = v**p
        hat = np.where(is_far, v**alpha * power * np.exp(-power), tilt * v)
        return v * (u[2] * hat < np.exp(-power) - np.exp(-tilt * v))

    return draws + _compound(rng, weight * (near + far), paths, remainder)


def _innovations(
    rng: Generator, kind: str, alpha: float, p: float, c: float, tau: float, paths: int
) -> np.ndarray:
    def scaled(shape: float, log_theta: np.ndarray) -> np.ndarray:
        return rng.standard_gamma(shape, log_theta.size) ** (1 / p) * np.exp(-log_theta)

    if alpha < 0:
        rate = c * tau * gamma(-alpha / p) / p
        return _compound(rng, rate, paths, lambda n: scaled(-alpha / p, tau * rng.random(n)))

    def kernel(count: int) -> np.ndarray:
        return np.log1p(rng.random(count) * np.expm1(alpha * tau)) / alpha

    shape = 1 - alpha / p
    if kind == "tsou":
        weight = -c * np.expm1(-alpha * tau)
        jumps = _compound(
            rng, weight * gamma(shape) / alpha, paths, lambda n: scaled(shape, kernel(n))
        )
        return _tempered_stable(rng, alpha, p, weight, paths) + jumps

    def thinned(count: int) -> np.ndarray:
        log_theta = tau * rng.random(count)
        return scaled(shape, log_theta) * (kernel(count) < log_theta)

    weight = c * np.expm1(alpha * tau) / alpha
    jumps = _compound(rng, weight * tau * gamma(shape), paths, thinned)
    return np.exp(-tau) * _tempered_stable(rng, alpha, p, weight, paths) + jumps


def simulate(
    rng: Generator, kind: str, alpha: float, p: float, c: float, tau: float, steps: int, paths: int
) -> np.ndarray:
    values = np.zeros((steps + 1, paths))
    for step in range(steps):
        values[step + 1] = np.exp(-tau) * values[step] + _innovations(
            rng, kind, alpha, p, c, tau, paths
        )
    return values.T

"""The Gaussian OU process that a fit is compared with."""

import numpy as np

from jtsou._calibration.steps import Steps


def gaussian_log_likelihood(steps: Steps) -> float:
    """The greatest log-likelihood over λ, the level and the variance, given the first value."""
    from scipy import optimize  # slow to import, and only a summary needs it

    before, after, dt = (np.asarray(x, float) for x in steps[:3])

    def profile(log_lam: float) -> float:
        lost = -np.expm1(-np.exp(log_lam) * dt)
        weights = 1 / (lost * (2 - lost))
        x = after - before + lost * before
        x -= lost * np.sum(weights * lost * x) / np.sum(weights * lost**2)
        return np.sum(np.log(2 * np.pi * np.mean(weights * x**2) / weights) + 1) / 2

    bounds = np.log([1e-3 / dt.sum(), 20 / dt.min()])
    return -float(optimize.minimize_scalar(profile, bounds=bounds, method="bounded").fun)

"""The Gaussian OU process that a fit is compared with."""

import numpy as np

from jtsou._calibration.steps import Steps


def gaussian_log_likelihood(steps: Steps, basis: np.ndarray) -> float:
    """The greatest log-likelihood over λ, the level, the seasons and the variance."""
    from scipy import optimize  # slow to import, and only a summary needs it

    before, after, dt = (np.asarray(x, float) for x in steps[:3])
    basis = np.column_stack([np.ones(len(basis)), np.asarray(basis, float)])

    def profile(log_lam: float) -> float:
        lost = -np.expm1(-np.exp(log_lam) * dt)
        spread = np.sqrt(lost * (2 - lost))
        columns = (np.diff(basis, axis=0) + lost[:, None] * basis[:-1]) / spread[:, None]
        x = (after - before + lost * before) / spread
        x -= columns @ np.linalg.lstsq(columns, x)[0]
        return np.sum(np.log(2 * np.pi * np.mean(x**2) * spread**2) + 1) / 2

    bounds = np.log([1e-3 / dt.sum(), 20 / dt.min()])
    return -float(optimize.minimize_scalar(profile, bounds=bounds, method="bounded").fun)

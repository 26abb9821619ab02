"""The likelihood of the Gaussian OU process, which a fit is also compared with."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from jtsou._calibration.series.data.steps import Steps, residuals
from jtsou._models.dynamics import Dynamics
from jtsou._numerics.approximation.elementary import root
from jtsou._numerics.inversion.reading import rounding_error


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


@jax.jit
def gaussian_log_densities(dynamics: Dynamics, steps: Steps) -> Array:
    """The log density of each step of a `GaussianOU`, averaged over its resolution."""
    tau = dynamics.tau(steps.dt)
    deviation = root(dynamics.noise.cumulant(tau, 2))
    moves = deviation > 0
    x = jnp.abs(residuals(steps, dynamics.noise, tau, dynamics.level))
    deviation = jnp.where(moves, deviation, 1)
    z, width = x / deviation, steps.resolution / deviation
    wide = width > jnp.finfo(z.dtype).eps ** 0.25  # or else the density is flat enough across it
    width = jnp.where(wide, width, 1)
    nearer, further = norm.logcdf(width / 2 - z), norm.logcdf(-width / 2 - z)
    mean = nearer + jnp.log(-jnp.expm1(further - nearer) / width)
    rounding = rounding_error(jnp.abs(steps.after)) + steps.resolution / 2
    point = jnp.where(
        x <= rounding, -jnp.log(jnp.where(steps.resolution > 0, steps.resolution, 1)), -jnp.inf
    )
    return jnp.where(moves, jnp.where(wide, mean, norm.logpdf(z)) - jnp.log(deviation), point)

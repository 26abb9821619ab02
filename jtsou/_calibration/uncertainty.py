"""Standard errors at the end of a search."""

import jax
import numpy as np
from jax import Array

from jtsou._calibration.coordinates import Chart, decode
from jtsou._calibration.optimiser import Evaluation, inverse_root
from jtsou._plumbing.backend import dot, host_version, known_on_host, xp

_NUDGE = 1e-7  # of a coordinate, for the derivatives of `decode` on the host


def long_run_covariance(terms: Array) -> Array:
    """The covariance of the sum of the rows, allowing for dependence (Newey and West 1987)."""
    lags = int(4 * (len(terms) / 100) ** (2 / 9)) + 1
    sums = xp.cumsum(xp.pad(terms - terms.mean(0)[None], ((lags, lags - 1), (0, 0))), axis=0)
    windows = sums[lags:] - sums[:-lags]
    return dot(windows.T, windows) / lags


@known_on_host
def at_limit(z: Array, chart: Chart) -> Array:
    """Which free parameters ran to the end of their range."""
    return chart.free & (xp.abs(xp.sin(z)) > 0.998)


def _differences(z: np.ndarray, chart: Chart) -> np.ndarray:
    moves = _NUDGE * np.eye(len(z))
    return np.stack([decode(z + h, chart) - decode(z - h, chart) for h in moves], 1) / (2 * _NUDGE)  # type: ignore[arg-type]


_decode_slopes = host_version(_differences)(jax.jacfwd(decode))


@known_on_host
def standard_errors(z: Array, chart: Chart, best: Evaluation, contrasts: Array) -> Array:
    """The sandwich estimate, carried by the delta method to the parameters that have names."""
    moving, count = chart.free & ~at_limit(z, chart), len(z) - len(chart.units)
    both = moving[:, None] & moving[None]
    curvature = xp.where(both, best.curvature, xp.diag(xp.where(moving, 0.0, 1.0)))
    root = inverse_root(curvature, xp.full_like(z, 1e-20))
    response = dot(xp.where(moving[None], _decode_slopes(z, chart), 0), root)
    response = xp.concatenate([response[:count], dot(contrasts, response[count:])])
    noise = dot(dot(root.T, xp.where(both, best.noise, 0)), root)
    errors = xp.sqrt(xp.sum(dot(response, noise) * response, axis=1))
    return xp.concatenate([xp.where(moving[:count], errors[:count], np.nan), errors[count:]])

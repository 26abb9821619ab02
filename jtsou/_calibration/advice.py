"""What a series shows that its fit should tell the user: errors, a λ or a factor not there."""

import math

import numpy as np

from jtsou._calibration.clock import Instants

_MOST_NAMED = 3
# Dickey and Fuller's 1% points of λ/error and of λ·span, without and with a trend.
_UNIT_ROOT = {False: (3.43, 20.7), True: (3.96, 29.5)}
NEGLIGIBLE = 0.01
"""The share of the other's deviation under which a factor counts as absent."""

_JUMP_PARAMETERS = 3  # λ, c and β: the fewest that a jump factor adds
_VAGUE_SIGMA = 0.25  # the relative error at which σ² is two errors from 0
_SPEEDS_APART = 2.5  # standard errors
_SEEN_MEMORY = 3.0  # standard errors by which exp(−λ·dt) must stand above 0


def about_suspects(values: np.ndarray, suspects: np.ndarray, instants: Instants) -> tuple[str, ...]:
    """Name the points that look like errors."""
    places = np.flatnonzero(suspects)
    if not places.size:
        return ()
    named = [f"{values[i]:.6g} at {instants.label(i)}" for i in places[:_MOST_NAMED]]
    more = f", and {len(places) - _MOST_NAMED} more" if len(places) > _MOST_NAMED else ""
    return (
        f"Possible data error: {'; '.join(named)}{more}. The series leaves its level and comes "
        "straight back, by far more than in any other step. The fit includes such a point, and "
        "bends its tails to it; if it is wrong, set it to NaN and fit again.",
    )


def too_fast(lam: float, error: float, dt: np.ndarray) -> bool:
    """Whether nothing of one value is seen in the next."""
    tau = lam * np.quantile(dt, 0.1)
    if math.isnan(error):
        return bool(math.exp(-tau) < _SEEN_MEMORY / math.sqrt(len(dt)))
    return bool(tau > 1 and tau * error / lam > 1 / _SEEN_MEMORY)


def too_slow(lam: float, error: float, dt: np.ndarray, trend: bool) -> bool:
    """Whether the series cannot be told from a random walk."""
    ratio, span = _UNIT_ROOT[trend]
    return bool(lam * dt.sum() < span if math.isnan(error) else lam < ratio * error)


TOO_FAST = (
    "The data do not determine {}: each value is nearly independent of the one before, so any "
    "reversion is faster than the sampling. Only the stationary law is estimated; use finer data."
)
TOO_SLOW = (
    "The data do not determine {}: over this span the series cannot be told from a random walk, "
    "so the level that it reverts to is unknown too. Use a longer series, or fix it."
)


def why_one_factor(gain: float, size: int, apart: float, relative: dict[str, float]) -> str:
    """A note if one of two factors is not there, or else nothing.

    `gain` is the log-likelihood over one Gaussian OU's, `apart` the log ratio of the speeds, and
    `relative` their errors and that of σ, as shares of them.
    """
    if gain < _JUMP_PARAMETERS / 2 * math.log(size):  # Schwarz's criterion
        cause = "jumps add nothing to one Gaussian OU, which the summary also scores"
    elif relative["sigma"] > _VAGUE_SIGMA:
        cause = "the Gaussian factor cannot be told from 0, so fit the jumps alone"
    elif apart < _SPEEDS_APART * math.hypot(relative["lam_gaussian"], relative["lam_jumps"]):
        cause = "the two speeds cannot be told apart, so fit the jumps alone"
    else:
        return ""
    return f"The data show no second factor: {cause}."

"""How near the fits of a simulation study come to the truth."""

import numpy as np

import jtsou


def accuracy(fits: list[jtsou.FitResult], name: str, truth: float) -> tuple[float, float, str]:
    """A parameter's bias and RMSE, and how many of the 95% intervals that were given cover it."""
    errors = np.array([fit.params[name] for fit in fits]) - truth
    low, high = np.array([fit.confidence_intervals()[name] for fit in fits]).T
    covered = f"{np.sum((low <= truth) & (truth <= high))} of {np.sum(~np.isnan(low))}"
    return errors.mean(), np.sqrt(np.mean(errors**2)), covered

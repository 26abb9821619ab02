import numpy as np
import pytest
from scipy import optimize

from jtsou._calibration.series.estimators.optimise import Evaluation, SolverOptions, minimise
from jtsou._plumbing.backend import on_host

TIGHT = SolverOptions(tolerance=1e-14, acceptable=1e-12, loss_error=1e-14)


def search(evaluate, size, low=-9.0, high=9.0):
    bounds = np.array([[low] * size, [high] * size])
    return on_host(minimise, evaluate, np.zeros(size), bounds, np.ones(size), TIGHT)


def test_the_solver_survives_nan():
    """The stated curvature is far too low, so the first steps land where the loss is NaN."""
    seen = []

    def evaluate(z):
        seen.append(np.where(z[0] > 0.4, np.nan, 50 * np.sum((z - 0.3) ** 2)))
        return Evaluation(seen[-1], 100 * (z - 0.3), np.eye(8), np.eye(8))

    np.testing.assert_allclose(search(evaluate, 8).z, 0.3, atol=1e-7)
    assert np.isnan(seen).any()


@pytest.mark.parametrize("seed", range(5))
def test_bounded_least_squares_against_scipy(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(12, 6)) + 2 * rng.normal(size=(12, 1))
    target = 4 * rng.normal(size=12)

    def evaluate(z):
        gaps = matrix @ z - target
        return Evaluation(gaps @ gaps / 2, gaps @ matrix, matrix.T @ matrix, np.eye(6))

    expected = optimize.lsq_linear(matrix, target, (-0.5, 0.8), "bvls")
    assert expected.active_mask.any()
    np.testing.assert_allclose(search(evaluate, 6, -0.5, 0.8).z, expected.x, atol=1e-6)

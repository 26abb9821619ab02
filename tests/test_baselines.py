"""The benchmarks' NumPy rivals draw from the right laws, so the races are fair."""

import numpy as np
import pytest

from benchmarks import fft_inversion, numpy_decomposition
from tests import truth
from tests.statistics import has_cumulants


@pytest.mark.parametrize(("kind", "alpha"), [("tsou", 0.5), ("outs", 0.5), ("outs", -0.5)])
def test_numpy_decomposition(kind, alpha):
    rng = np.random.default_rng(0)
    paths = numpy_decomposition.simulate(rng, kind, alpha, 1.5, 1.0, 0.1, 5, 100_000)
    assert has_cumulants(paths[:, -1], truth.cumulants(kind, alpha, 1.5, [1], [1], 0.5))


def test_fft_inversion():
    u = np.array([0.01, 0.3, 0.9])
    x = fft_inversion.quantile_function(1.5, 0.3, 2**16)(u)
    np.testing.assert_allclose(
        1 - truth.sf(x, "tsou", 1.5, 1, [1, -1], [1, 1], 0.3, reach=30), u, 1e-6
    )

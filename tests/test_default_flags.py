"""The suite sets XLA's flags to compile faster. These tests run again as users would run them."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jtsou
from tests import truth
from tests.statistics import has_cumulants, has_mean

AGAIN = [
    "tests/test_default_flags.py::test_draws_and_their_derivatives",
    "tests/calibration/gradient/test_calibrate.py::test_the_likelihood_from_the_wrong_side_of_one",
    "tests/simulation/test_monte_carlo.py",
    "tests/pricing/european/test_european.py",
    "tests/pricing/exercise/test_exercise.py",
]


@pytest.mark.slow
def test_draws_and_their_derivatives(key):
    def last(c, method="inversion"):
        model = jtsou.TSOU(jtsou.rdts(0.5, 1.5, c, 1), 2)
        return jtsou.simulate(key, model, np.arange(11) / 20, shape=400_000, method=method)[:, -1]

    right, wrong = (truth.cumulants("tsou", 0.5, 1.5, [1], [1], tau) for tau in (1, 0.96))
    traced, slopes = jax.jit(lambda c: jax.jvp(last, (c,), (1.0,)))(1.0)
    for draws in (last(1.0), last(1.0, "decomposition"), traced):
        assert has_cumulants(draws, right) and not has_cumulants(draws, wrong)
    assert has_mean(slopes, right[0]) and not has_mean(slopes, wrong[0])


@pytest.mark.slow
@pytest.mark.parametrize("tests", AGAIN)
def test_under_the_flags_that_users_have(tests):
    """A test that is named runs even if it is slow; of a file, the quick tests run."""
    flags = {"XLA_FLAGS": os.environ.get("USERS_XLA_FLAGS", ""), "JTSOU_DEFAULT_FLAGS": "1"}
    command = [sys.executable, "-m", "pytest", "-q", "-n0", tests, *["-m", ""] * ("::" in tests)]
    assert (
        subprocess.run(command, env=os.environ | flags, cwd=Path(__file__).parents[1]).returncode
        == 0
    )

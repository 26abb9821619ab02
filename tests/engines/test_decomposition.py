"""The paper's theorems, against cumulants and characteristic functions from quadrature."""

import jax
import numpy as np
import pytest
from scipy import stats

import jtsou
from tests import truth
from tests.statistics import has_cdf, has_cf, has_cumulants, has_mean, same_law

N = 100_000
ONE = [1.0]
EXACT = [
    ("law", -1.5, 0.5, ONE, [0.5]),
    ("law", -1e-6, 2, ONE, [0.1]),
    ("law", 0, 3, ONE, [2]),
    ("law", 0.6, 1.5, ONE, [1]),
    ("law", 0.5, 1.001, ONE, [1]),
    ("tsou", 0, 2, ONE, [3], 0.5),
    ("tsou", 1e-6, 1.5, ONE, [1], 1),
    ("tsou", 0.5, 3, ONE, [1], 10 / 365),
    ("tsou", 0.999, 1.5, ONE, [0.1], 0.5),
    ("outs", -2, 0.7, ONE, [1], 3),
    ("outs", 0, 1, ONE, [1], 5),
    ("outs", 1e-6, 2, ONE, [1], 1),
    ("outs", 0.7, 1.5, ONE, [0.3], 4),
    ("outs", 0.999, 1, ONE, [0.1], 0.5),
]
TABULATED = [
    ("law", 1.5, 2, ONE, [1]),
    ("tsou", 0.5, 0.6, ONE, [1], 0.3),
    ("tsou", 1, 1, ONE, [1], 0.3),
    ("tsou", 1.5, 1.2, ONE, [1], 1),
    ("tsou", 1.7, 0.5, ONE, [1], 1),
    ("tsou", 1.2, 0.6, ONE, [1], 30),
    ("outs", 0, 0.7, ONE, [1], 1),
    ("outs", 1.5, 1.2, ONE, [1], 1),
    ("outs", 1.6, 0.6, ONE, [1], 3),
]


def draw(key, case):
    return truth.build(*case).sample(key, N, method="decomposition")


def matches(draws, case):
    cumulants = truth.cumulants(*case, count=2)
    frequencies = np.array([0.3, 1, 3, 10]) / np.sqrt(cumulants[1])
    return has_cumulants(draws, cumulants) and has_cf(draws, truth.cf(*case), frequencies)


@pytest.mark.slow
@pytest.mark.parametrize("case", EXACT + TABULATED, ids=str)
def test_law_of_the_draws(key, case):
    draws = draw(key, case)
    assert matches(draws, case)
    assert not matches(draws, (*case[:4], [1.15 * case[4][0]], *case[5:]))


@pytest.mark.slow
@pytest.mark.parametrize("case", EXACT[5:], ids=str)
def test_float32(key, float32, case):
    draws = draw(key, case)
    assert draws.dtype == np.float32 and matches(draws, case)


@pytest.mark.slow
@pytest.mark.parametrize("case", TABULATED, ids=str)
def test_the_engines_agree(key, case):
    assert has_cdf(draw(key, case), truth.build(*case).cdf)


@pytest.mark.slow
def test_several_atoms(key):
    case = ("law", 0.4, 2, [1.0, -0.5, 3.0], [1.0, 2.0, 0.1])
    assert matches(draw(key, case), case)


@pytest.mark.parametrize("c", [1e-8, 1e-2, 1, 1e4])
def test_inverse_gaussian(key, c):
    mean, shape = c * np.sqrt(np.pi / 2), 2 * np.pi * c**2
    draws = jtsou.rdts(0.5, 1, c, 2).sample(key, N, method="decomposition")
    assert has_cdf(draws, stats.invgauss(mean / shape, scale=shape).cdf)


@pytest.mark.parametrize("c", [0.05, 3, 1e4])
def test_gamma(key, c):
    draws = jtsou.rdts(0, 1, c, 2).sample(key, N, method="decomposition")
    assert has_cdf(draws, stats.gamma(c, scale=0.5).cdf)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["tsou", "outs"])
def test_large_and_small_intensity(key, precision, kind):
    case = (kind, 0.5, 1.5, ONE, [1e4], 1e-3)
    assert has_cumulants(draw(key, case), truth.cumulants(*case))
    tiny = draw(key, (kind, 0.5, 1.5, ONE, [1e-8], 0.1))
    weight = 1e-8 * (-np.expm1(-0.05) if kind == "tsou" else -np.expm1(-0.05) / 0.5)
    assert has_cdf(tiny, stats.levy(scale=2 * np.pi * weight**2).cdf)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "alpha"), [(jtsou.TSOU, 0.5), (jtsou.TSOU, 0), (jtsou.OUTS, 0.5), (jtsou.OUTS, -1)]
)
def test_two_half_steps_are_one_step(key, model, alpha):
    model = model(jtsou.rdts(alpha, 1.5, 30, 1, b=0.3), 2)
    keys = jax.random.split(key, 3)

    def step(key, dt):
        return model.transition(dt).sample(key, N, method="decomposition")

    whole = step(keys[2], 0.2)
    assert same_law(np.exp(-0.2) * step(keys[0], 0.1) + step(keys[1], 0.1), whole)
    assert not same_law(np.exp(-0.18) * step(keys[0], 0.1) + step(keys[1], 0.1), whole)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "alpha"), [("tsou", 0), ("tsou", 0.5), ("outs", -1), ("outs", 0.5)]
)
def test_a_very_long_step_is_stationary(key, precision, kind, alpha):
    model = getattr(jtsou, kind.upper())(jtsou.rdts(alpha, 1, 1, 1), 1e3)
    draws = model.transition(1, y0=1e30).sample(key, N, method="decomposition")
    assert has_cumulants(draws, truth.cumulants(kind, alpha, 1, ONE, [1], 1e3))
    if kind == "outs" and alpha == -1:  # exponential jumps make a gamma process
        assert has_cdf(draws, stats.expon.cdf)


@pytest.mark.slow
def test_a_very_short_step_loses_no_digits(key):
    weight = -np.expm1(-0.5e-12)
    draws = draw(key, ("tsou", 0.5, 1.5, ONE, [1], 1e-12))
    assert has_cdf(draws, stats.levy(scale=2 * np.pi * weight**2).cdf)
    assert has_mean(draw(key, ("outs", -1, 1, ONE, [1e12], 1e-12)) == 0, np.exp(-1))


def test_too_much_work_is_refused(key):
    with pytest.raises(ValueError, match=r"past the limit of 1e\+10"):
        jtsou.rdts(-1, 1, 1e9, 1).sample(key, N, method="decomposition")

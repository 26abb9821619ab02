import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jtsou
from jtsou._numerics.approximation.quadrature import gauss_legendre
from tests import truth
from tests.noise.test_table import box
from tests.statistics import has_mean

STRIKES = np.array([1e-9, 0.3, 0.9, 0.999, 1.0, 1.01, 1.5, 8.0, 1e4, 1e12])
KLUGE = jtsou.Factors(jtsou.GaussianOU(3, 0.8), jtsou.OUTS(jtsou.rdts(-1, 1, 5 / 3, 4), 12))


def test_the_published_calls():
    """From the report in the repository andreacate/Simulation_of_Levy_driven_OU_processes."""
    model = jtsou.OUTS(jtsou.bilateral_rdts(0.5, 1, 5, 2.5, 10, 3.5), lam=0.1)
    prices = jtsou.european(model, 1.0, np.exp([0.2, 0.1, 0, -0.1, -0.2]), 1.0)
    np.testing.assert_allclose(
        prices, [0.116766, 0.146057, 0.181473, 0.222793, 0.268923], atol=5e-7
    )


def test_black_and_bachelier_and_parity():
    model, expiry = jtsou.GaussianOU(3, 0.8, b=5), np.array([[1e-6], [0.1], [9.0]])
    deviation, discount = 0.8 * np.sqrt(-np.expm1(-6 * expiry) / 6), np.exp(-0.05 * expiry)
    d, cdf = -np.log(STRIKES) / deviation + deviation / 2, stats.norm.cdf
    calls, puts = (
        jtsou.european(model, expiry, STRIKES, 1, rate=0.05, put=x) for x in (False, True)
    )
    np.testing.assert_allclose(calls, discount * (cdf(d) - STRIKES * cdf(d - deviation)), 0, 1e-9)
    np.testing.assert_allclose(calls - puts, discount * (1 - STRIKES), 1e-14, 1e-9)
    d = (1 - STRIKES) / deviation
    calls = jtsou.european(model, expiry, STRIKES - 3, -2.0, additive=True)
    np.testing.assert_allclose(calls, deviation * (d * cdf(d) + stats.norm.pdf(d)), 0, 1e-9)


def test_at_expiry_an_option_is_its_payoff():
    np.testing.assert_allclose(jtsou.european(KLUGE, 0, [0, 1, 2, 3], 2), [2, 1, 0, 0], atol=1e-9)


def put_from_the_table(table, k, weight):
    """∫ weight·cdf up to k, on panels that follow the quantiles and a spike at 0."""
    tails = np.geomspace(1e-16, 1e-2, 25)
    edges = [table.ppf([*tails, *np.linspace(0.02, 0.98, 40), *(1 - tails[2:])]), [k, 0]]
    edges += [
        np.outer([-1, 1], np.geomspace(1e-16, 1e7, 160)).ravel(),
        k - np.geomspace(1e-3, 50, 30),
    ]
    x, masses = gauss_legendre(12, np.minimum(np.sort(np.concatenate(edges)), k))
    return (table.cdf(x) * weight(x)) @ masses


CASES = [case for case in (*box(60, 1), *box(30, 2)) if case[0] != "law"][::3]


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=str)
def test_puts_over_the_box_against_the_distribution_function(case):
    model = getattr(jtsou, case[0].upper())(truth.build("law", *case[1:5]), 1.0)
    law = model.transition(case[5])
    table, (mean, variance) = law.table(), truth.cumulants(*case, count=2)
    strikes = np.array([-30, -2, -1e-3, 0, 0.5, 40]) * variance**0.5
    expected = [put_from_the_table(table, mean + k, np.ones_like) for k in strikes]
    puts = jtsou.european(model, case[5], strikes, 0.0, put=True, additive=True)
    np.testing.assert_allclose(puts, expected, rtol=0, atol=1e-8 * variance**0.5)
    if case[2] > 1 and (growth := float(law.log_mgf(1.0))) < 1e3:
        expected = [
            put_from_the_table(table, growth + np.log(k), lambda x: np.exp(x - growth))
            for k in STRIKES[:8]
        ]
        puts = jtsou.european(model, case[5], STRIKES[:8], 1.0, put=True)
        np.testing.assert_allclose(puts, expected, rtol=0, atol=1e-8)


def test_two_factors_against_monte_carlo(key):
    drift = jtsou.forward_drift(KLUGE, [0, 0.3], 30.0, [0.2, 1.0])[1]
    spots = np.exp(drift + KLUGE.total(0.3, [0.2, 1.0]).sample(key, 10**6))
    call = jtsou.european(KLUGE, np.timedelta64(2630, "h"), 32.0, 30.0, y0=[0.2, 1.0])
    assert has_mean(np.maximum(spots - 32, 0), call) and not has_mean(
        np.maximum(spots - 32, 0), 1.02 * call
    )


@pytest.mark.slow
@pytest.mark.parametrize(("alpha", "expiry"), [(-1, 1e-3), (0.3, 1e-4), (0.8, 0.1), (1.6, 1.0)])
def test_gamma_is_the_density(alpha, expiry):
    model, strikes = jtsou.OUTS(jtsou.bilateral_rdts(alpha, 1.5, 1, 2, 1, 3), 2), STRIKES[1:8]
    law = model.transition(expiry)
    density = law.pdf(np.log(strikes) + law.log_mgf(1.0))

    def delta(forward):
        return jax.jvp(lambda x: jtsou.european(model, expiry, strikes, x), (forward,), (1.0,))[1]

    gamma = jax.jvp(delta, (1.0,), (1.0,))[1]
    np.testing.assert_allclose(gamma, strikes * density, rtol=1e-5, atol=1e-7)


def surface(x):
    model = jtsou.Factors(
        jtsou.GaussianOU(x[8], x[9]), jtsou.OUTS(jtsou.bilateral_rdts(*x[:6]), x[6])
    )
    return jtsou.european(model, x[7] * np.array([[0.01], [1.0]]), STRIKES[1:8], 1.0)


@pytest.mark.slow
def test_the_derivatives_in_every_parameter():
    slopes = jax.jit(jax.jacfwd(surface))
    for alpha, sigma in ((-1.0, 1e-3), (0.0, 0.3), (0.95, 1e-3), (1.0, 0.3), (1.7, 1e-3)):
        x = np.array([alpha, 1.5, 0.3, 2.0, 0.2, 3.0, 2.0, 0.5, 1.0, sigma])
        direction = x * np.random.default_rng(0).uniform(0.5, 1.5, 10) + np.eye(10)[0]
        difference = (surface(x + 1e-5 * direction) - surface(x - 1e-5 * direction)) / 2e-5
        np.testing.assert_allclose(slopes(x) @ direction, difference, rtol=1e-4, atol=1e-7)
    assert jnp.isnan(slopes(np.array([0.5, 0.8, *x[2:]]))).all()  # whose forward is infinite


@pytest.mark.usefixtures("unoptimised")
def test_the_derivatives_of_an_additive_price_allow_for_the_mean():
    def calls(c):
        model = jtsou.OUTS(jtsou.rdts(-1, 1, c, 0.1), 12)
        return jtsou.european(model, 0.1, [-1e4, 40, 50, 70], 50, additive=True)

    difference = (calls(0.03 + 1e-7) - calls(0.03 - 1e-7)) / 2e-7
    np.testing.assert_allclose(jax.jvp(calls, (0.03,), (1.0,))[1], difference, 1e-6, 1e-4)


def test_float32(float32):
    exact = jtsou.european(KLUGE, 0.5, STRIKES[:8], 1.0)
    traced = jax.jit(lambda x: jtsou.european(KLUGE, 0.5, STRIKES[:8], x))(1.0)
    assert exact.dtype == np.float32
    np.testing.assert_allclose(traced, exact, atol=2e-6)


HEAVY = jtsou.TSOU(jtsou.rdts(0.5, 1, 1, 1.05), 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((jtsou.TSOU(jtsou.rdts(0.5, 0.8, 1, 1), 1), 1, 1, 1), r"E\[exp\(u·X\)\] is infinite"),
        ((HEAVY, 1, 1e12, 1), "strike = 1e.12 .* past the tolerance"),
        ((KLUGE, -1, 1, 1), "expiry must be finite and ≥ 0"),
        ((KLUGE, 1, [1, -1], 1), r"strike\[1\] = -1"),
        ((KLUGE, 1, 1, 0), "forward must be finite and > 0, unless additive"),
        ((KLUGE, [1, 2], [1, 2, 3], 1), "must broadcast"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        jtsou.european(*arguments)

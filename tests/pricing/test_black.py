import jax
import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jtsou


def out_of_the_money(strike, deviation):
    with mp.workdps(60):
        k, s = mp.mpf(strike), mp.mpf(deviation)
        d, sign = -mp.log(k) / s + s / 2, 1 if k >= 1 else -1
        return float(sign * (mp.ncdf(sign * d) - k * mp.ncdf(sign * (d - s))))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["known", "traced"])
def test_prices_and_volatilities_far_from_the_money(wrap):
    rng = np.random.default_rng(0)
    volatility = np.exp(rng.uniform(np.log(1e-7), np.log(8), 400))
    strike = np.exp(volatility * rng.choice([0, 1e-6, 1, 10, 30], 400) * rng.uniform(-1, 1, 400))
    prices, put = np.vectorize(out_of_the_money)(strike, volatility), strike < 1
    found = wrap(lambda x: jtsou.black(1, strike, 1, x, put=put))(volatility)
    np.testing.assert_allclose(found, prices, 2e-11)
    implied = wrap(lambda x: jtsou.implied_volatility(x, 1, strike, 1, put=put))(prices)
    np.testing.assert_allclose(implied, volatility, 1e-11)


def test_in_the_money_and_at_the_edges():
    expiry, strike = pd.to_timedelta([30, 700], "D"), np.array([[70.0], [100], [130]])
    calls, puts = (jtsou.black(expiry, strike, 100, 0.3, put=x, rate=0.05) for x in (False, True))
    discount = np.exp(-0.05 * np.array([30, 700]) / 365.25)
    np.testing.assert_allclose(calls - puts, discount * (100 - strike), 0, 1e-13)
    implied = jtsou.implied_volatility(puts, expiry, strike, 100, put=True, rate=0.05)
    np.testing.assert_allclose(implied, 0.3, 1e-10)
    np.testing.assert_array_equal(
        jtsou.black([0, 1, 1], [90, 90, 0], 100, [1, 0, 1]), [10, 10, 100]
    )
    np.testing.assert_array_equal(jtsou.implied_volatility([20, 0], 1, [80, 120], 100), 0)


@pytest.mark.slow
def test_the_round_trip_has_the_derivatives_of_the_identity():
    def round_trip(x):
        return jtsou.implied_volatility(jtsou.black(*x, rate=0.02), *x[:3], rate=0.02)

    derivatives = jax.jit(lambda x: (jax.grad(round_trip)(x), jax.hessian(round_trip)(x)))
    for x in np.array(
        [[1, 100, 100, 0.2], [2, 80, 100, 0.3], [0.1, 180, 100, 0.3], [9, 99, 100, 2]]
    ):
        gradient, hessian = derivatives(x)
        np.testing.assert_allclose(gradient, [0, 0, 0, 1], 0, 1e-12)
        np.testing.assert_allclose(hessian, 0, 0, 1e-10)
    delta = jax.grad(lambda forward: jtsou.black(1, 100, forward, 0.2))(100.0)
    np.testing.assert_allclose(delta, float(mp.ncdf(0.1)), 1e-13)


def test_prices_outside_the_bounds():
    with pytest.raises(ValueError, match=r"≥ 20 and < 100, got price\[1\] = 19"):
        jtsou.implied_volatility([25, 19], 1, 80, 100)
    with pytest.raises(ValueError, match="≥ 0 and < 80, got price = 80"):
        jtsou.implied_volatility(80, 1, 80, 100, put=True)
    with pytest.raises(ValueError, match=r"volatility must be finite and ≥ 0, got .* -0\.2"):
        jtsou.black(1, 80, 100, -0.2)
    traced = jax.jit(jtsou.implied_volatility)(
        np.array([19.0, 25, 100, 25]), np.array([1, 1, 1, -1]), 80, 100
    )
    np.testing.assert_array_equal(np.isnan(traced), [True, False, True, True])
    assert np.isnan(jax.jit(jtsou.black)(0, 80, 100, -0.2))


def test_float32(float32):
    prices = jtsou.black(0.5, [60, 100, 150], 100, 0.3, put=np.array([True, False, False]))
    invert = jax.jit(
        lambda x: jtsou.implied_volatility(x, 0.5, [60, 100, 150], 100, put=[True, False, False])
    )
    np.testing.assert_allclose(invert(prices), 0.3, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["known", "traced"])
def test_a_price_at_its_intrinsic_value_has_no_volatility(precision, wrap):
    strike, forward = np.random.default_rng(0).uniform(0.3, 3, (2, 500)).round(3)
    strike[0], forward[0] = 0.55, 1.826
    price, put = abs(forward - strike).round(3), strike > forward
    invert = wrap(lambda x: jtsou.implied_volatility(x, 0.25, strike, forward, put=put))
    np.testing.assert_array_equal(invert(price), 0)
    np.testing.assert_array_equal(invert(price.astype(np.float32)), 0)
    assert (invert(price + 1e-3) > 0).all()


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["known", "traced"])
def test_bachelier(wrap):
    strike, d = np.array([-9.0, -3, 0, 4]), (-3 - np.array([-9.0, -3, 0, 4])) / 2.5
    calls = np.exp(-0.01) * 2.5 * (d * stats.norm.cdf(d) + stats.norm.pdf(d))
    terms = {"rate": 0.04, "additive": True}
    np.testing.assert_allclose(
        wrap(lambda x: jtsou.black(0.25, strike, -3, x, **terms))(5.0), calls
    )
    invert = wrap(lambda x: jtsou.implied_volatility(x, 0.25, strike, -3, **terms))
    np.testing.assert_allclose(invert(calls), 5)


def test_stale_and_missing_prices():
    prices = pd.Series([25, None, 19, 101], dtype="Float64")
    found = jtsou.implied_volatility(prices, 1, 80, 100, invalid="nan")
    np.testing.assert_array_equal(np.isnan(found), [False, True, True, True])
    assert np.isnan(jtsou.implied_volatility([25, np.nan], 1, 80, 100)[1])
    with pytest.raises(ValueError, match=r"price\[2\] = 19; invalid='nan'"):
        jtsou.implied_volatility(prices, 1, 80, 100)


def test_european_broadcasts_put_and_rate():
    strike, put, rate = np.array([80, 120]), np.array([[True], [False]]), np.array([0.01, 0.05])
    truth = jtsou.black(1, strike, 100, 0.5 * np.sqrt(-np.expm1(-4) / 4), put=put, rate=rate)
    for puts in (put, [["P"], ["call"]]):
        found = jtsou.european(jtsou.GaussianOU(2, 0.5), 1, strike, 100, put=puts, rate=rate)
        np.testing.assert_allclose(found, truth, 0, 1e-8)
    with pytest.raises(ValueError, match="put must be True or False"):
        jtsou.black(1, 100, 100, 0.2, put=["put", "future"])

import jax
import numpy as np
import pandas as pd
import pytest

import jtsou

GAMMA, VASICEK = jtsou.TSOU(jtsou.rdts(0, 1, 0.6, 18), 2.0), jtsou.GaussianOU(0.7, 0.2, 0.05)
MATURITIES = np.array([0, 1 / 365, 1, 8, 30])


def gamma_ou(t, y0, a=0.6, b=18, lam=2.0):
    """Nicolato and Venardos's closed form."""
    duration = -np.expm1(-lam * t) / lam
    return np.exp(-y0 * duration + lam * a / (lam * b + 1) * (b * np.log1p(duration / b) - t))


def vasicek(t, y0):
    duration = -np.expm1(-0.7 * t) / 0.7
    level = (0.05 - 0.02 / 0.49) * (duration - t) - (0.2 * duration) ** 2 / 2.8
    return np.exp(level - duration * y0)


def test_closed_forms(precision):
    y0, tolerance = np.array([[0], [0.04]]), 1e-9 if precision == "float64" else 1e-5
    np.testing.assert_allclose(
        jtsou.bond(GAMMA, MATURITIES, y0), gamma_ou(MATURITIES, y0), tolerance
    )
    np.testing.assert_allclose(
        jtsou.bond(VASICEK, MATURITIES, y0), vasicek(MATURITIES, y0), tolerance
    )
    both = jtsou.Factors(GAMMA, VASICEK, loadings=[2, 1])
    expected = gamma_ou(MATURITIES, 0.02, b=9) * vasicek(MATURITIES, 0.03)
    np.testing.assert_allclose(jtsou.bond(both, MATURITIES, [0.01, 0.03]), expected, tolerance)


def test_many_maturities():
    maturities = np.linspace(30, 0, 2000)
    np.testing.assert_allclose(
        jtsou.bond(GAMMA, maturities, 0.04), gamma_ou(maturities, 0.04), 1e-9
    )


def test_derivatives():
    def total(x, form=None):
        if form:
            return form(MATURITIES * x[3], x[4], *x[:3]).sum()
        model = jtsou.TSOU(jtsou.rdts(0, 1, x[0], x[1]), x[2])
        return jtsou.bond(model, MATURITIES * x[3], x[4]).sum()

    x, steps = np.array([0.6, 18, 2, 1, 0.04]), 1e-5 * np.eye(5)
    slopes = [(total(x + h, gamma_ou) - total(x - h, gamma_ou)) / 2e-5 for h in steps]
    np.testing.assert_allclose(jax.jit(jax.grad(total))(x), slopes, 1e-6)


@pytest.mark.parametrize(("alpha", "p"), [(-2, 0.5), (0.5, 3), (1.7, 1.2)])
def test_the_rule_agrees_with_the_table(alpha, p):
    model = jtsou.OUTS(jtsou.bilateral_rdts(alpha, p, 0.1, 30, 0.1 * (p > 1) + 1e-99, 30), 0.5)
    model = model if p > 1 else jtsou.OUTS(jtsou.rdts(alpha, p, 0.1, 30), 0.5)
    by_table = model.integral(8.0).log_mgf(np.full(17, -1.0))[0]
    np.testing.assert_allclose(np.log(jtsou.bond(model, 8.0)), by_table, 1e-8)


def test_dates_and_labels():
    maturity = pd.Series(pd.to_datetime(["2031-01-01", "2028-01-01"]), ["far", "near"])
    found = jtsou.bond(GAMMA, maturity, pd.Series({"near": 0.01, "far": 0.05}), today="2027-01-01")
    np.testing.assert_allclose(found, gamma_ou(np.array([4, 365 / 365.25]), np.array([0.05, 0.01])))


def test_refusals():
    falling = jtsou.OUTS(jtsou.bilateral_rdts(0.5, 1, 1, 5, 1, 5), 0.1)
    for message, arguments in {
        r"maturity\[1\] = -1": (GAMMA, [1, -1]),
        "is infinite": (falling, [1, 30]),
        "must broadcast": (GAMMA, [1, 2], [1, 2, 3]),
        "last axis of 2 factors": (jtsou.Factors(GAMMA, VASICEK), 1, [1, 2, 3]),
    }.items():
        with pytest.raises(ValueError, match=message):
            jtsou.bond(*arguments)
    found = jax.jit(jtsou.bond)(falling, np.array([1, -1, 30.0]))
    assert np.isnan(found).tolist() == [False, True, True]

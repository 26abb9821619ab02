"""Step functions, and forward curves from quoted products."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import jtsou
from jtsou import Curve

QUOTES = {
    "2027-01": 90.0,
    "2027-02": 85.0,
    "2027Q1": 80.0,
    "2027Q2": 60.0,
    "2027": 70.0,
    "2028": 65.0,
}
BERLIN = "Europe/Berlin"


def hourly_mean(curve, label, zone=None):
    period = pd.Period(label)
    hours = pd.date_range(period.start_time, (period + 1).start_time, freq="h", tz=zone)[:-1]
    return np.mean(np.asarray(curve(hours)))


def test_reading_and_averaging(precision):
    curve = Curve([0, 1, 3], [2, 8])
    np.testing.assert_array_equal(curve([[0, 0.99], [1, 3]]), [[2, 2], [8, 8]])
    np.testing.assert_allclose(curve.mean([0, 0.5, 1], [3, 1.5, 1]), [6, 5, 8], 1e-6)
    with pytest.raises(ValueError, match=r"3\.5"):
        curve(3.5)
    assert np.isnan(jax.jit(lambda x, t: x(t))(curve, 3.5))
    np.testing.assert_allclose(jax.grad(lambda x: x.mean(0.5, 2.5))(curve).values, [0.25, 0.75])


def test_months_repeat():
    curve = Curve.monthly(np.arange(1, 13))
    np.testing.assert_array_equal(curve(["1999-12-31", "2040-02-29"]), [12, 2])
    np.testing.assert_allclose(curve.mean("2027-12-22", "2028-01-06"), (10 * 12 + 5) / 15)


@pytest.mark.parametrize("zone", [None, BERLIN])
@pytest.mark.parametrize("smooth", [False, True])
def test_every_product_is_repriced(zone, smooth):
    curve = Curve.from_quotes(pd.Series(QUOTES).iloc[::-1], timezone=zone, smooth=smooth)
    for label, price in QUOTES.items():
        np.testing.assert_allclose(hourly_mean(curve, label, zone), price, 1e-9)
    assert (np.abs(np.diff(curve.values)).max() < 2) == smooth


def test_a_shape_across_changes_of_the_clocks():
    def shape(dates):
        return 10.0 * (dates.hour == 18)

    curve = Curve.from_quotes({"2027Q1": 80.0, "2027Q2": 60.0}, timezone=BERLIN, shape=shape)
    series = curve.to_series()
    assert len(series["2027-03-28":"2027-03-28"]) == 23
    np.testing.assert_allclose(series["2027-04-01 18:00"] - series["2027-04-01 17:00"], 10)
    np.testing.assert_allclose(hourly_mean(curve, "2027Q1", BERLIN), 80)


def test_finer_products_rule_unless_they_clash():
    months = {"2027-01": 31.0, "2027-02": 28.0, "2027-03": 31.0}
    np.testing.assert_allclose(Curve.from_quotes(months | {"2027Q1": 30.07}).values, [31, 28, 31])
    for message, quotes in {
        r"2027Q1.*2027-01|2027-01.*2027Q1": months | {"2027Q1": 33.0},
        "2027-02-01": {"2027-01": 1.0, "2027-03": 1.0},
        "next winter": {"next winter": 1.0},
    }.items():
        with pytest.raises(ValueError, match=message):
            Curve.from_quotes(quotes)


def test_the_gradient_is_the_hedge_in_each_product():
    """A unit in March is a long quarter, less its first two months."""

    def value(quotes):
        return Curve.from_quotes(quotes)("2027-03-15")

    hedge = jax.grad(value)(QUOTES)
    expected = dict.fromkeys(QUOTES, 0) | {"2027Q1": 90 / 31, "2027-01": -1, "2027-02": -28 / 31}
    assert {name: float(x) for name, x in hedge.items()} == pytest.approx(expected, abs=1e-12)


def test_a_curve_or_a_series_of_periods_stands_for_an_entry_at_each_time():
    days, model = pd.date_range("2027-01-30", periods=4), jtsou.GaussianOU(2, 0.5)
    series = pd.Series([20.0, 10.0], pd.PeriodIndex(["2027-02", "2027-01"], freq="M"))
    expected = jtsou.forward_drift(model, days, [10, 10, 20, 20])
    for forwards in (series, Curve.from_quotes(series)):
        np.testing.assert_allclose(jtsou.forward_drift(model, days, forwards), expected)


def test_options_read_a_series_of_periods_as_a_curve():
    months, model = pd.period_range("2027-02", periods=3, freq="M"), jtsou.GaussianOU(2, 0.5)
    forwards = pd.Series([20.0, 30.0, 40.0], months)

    def calls(strike, forward):
        expiry, delivery = months.to_timestamp() - pd.Timedelta(days=3), (months, months + 1)
        return jtsou.european(model, expiry, strike, forward, delivery=delivery, today="2027-01-01")

    expected = calls(30, forwards.to_numpy())
    np.testing.assert_allclose(calls(30, forwards[::-1]), expected)
    np.testing.assert_allclose(calls(pd.Series(30, months), forwards[::-1]), expected)


def test_text_picture_and_pickle():
    curve = Curve.from_quotes(QUOTES, timezone=BERLIN)
    assert str(curve).splitlines()[1].split() == ["2027-01-01", "2027-02-01", "90"]
    np.testing.assert_array_equal(curve.plot().axes[0].lines[0].get_ydata()[:-1], curve.values)
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(curve)).to_series(), curve.to_series())
    assert curve.edges[0] == pd.Timestamp("2027-01-01", tz=BERLIN)

"""Labelled columns are matched by their labels, and dates keep their zones, in every library."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import jtsou

MODEL = jtsou.GaussianOU(2, 0.5)
TABLE = pd.DataFrame({"t": [0.5, 1, 2], "k": [80.0, 100, 120], "vol": [0.3, 0.2, 0.25]}, [7, 8, 9])


def test_series_are_matched_to_the_first():
    expected = jtsou.black(*TABLE[["t", "k"]].to_numpy().T, 100, TABLE.vol.to_numpy())
    np.testing.assert_array_equal(
        jtsou.black(TABLE.t, TABLE.k[::-1], 100, TABLE.vol[::-1]), expected
    )
    prices = pd.Series(np.asarray(expected), TABLE.index).sort_values()
    found = jtsou.implied_volatility(prices, TABLE.t, TABLE.k, 100)
    np.testing.assert_allclose(found, TABLE.vol[prices.index])
    np.testing.assert_array_equal(
        jtsou.european(MODEL, TABLE.t[1:], TABLE.k[::-1], 100, put=(TABLE.k > 110)[::-1]),
        jtsou.european(MODEL, [1, 2], [100, 120], 100, put=[False, True]),
    )


@pytest.mark.parametrize(
    "function",
    [
        jtsou.black,
        lambda t, k, f, _: jtsou.european(MODEL, t, k, f),
        lambda *x: jtsou.fit_options(MODEL, *x),
    ],
)
@pytest.mark.parametrize(
    ("labels", "fault"), [([8, 9, 10], "none for 7"), ([7, 7, 8], "none for 9")]
)
def test_labels_that_only_partly_agree(function, labels, fault):
    with pytest.raises(ValueError, match=f"strike must .* label of expiry, got {fault}"):
        function(TABLE.t, TABLE.k.set_axis(labels), 100, TABLE.vol)


def test_row_numbers_beside_names_go_by_position():
    named, counted = TABLE.k.set_axis(["c", "b", "a"]), TABLE.t.reset_index(drop=True)
    expected = jtsou.black(TABLE.t, TABLE.k, 100, 0.2)
    np.testing.assert_array_equal(jtsou.black(counted, named, 100, 0.2), expected)


def test_surfaces_are_matched_on_both_axes():
    vol = pd.DataFrame([[0.2, 0.3], [0.4, 0.5]], ["near", "far"], ["low", "high"])
    expiry, strike = pd.DataFrame([1, 2], vol.index), pd.Series([90, 110], vol.columns)
    expected = jtsou.black([[1], [2]], [90, 110], 100, vol.to_numpy())
    np.testing.assert_array_equal(jtsou.black(expiry, strike, 100, vol.iloc[::-1, ::-1]), expected)
    expiry, strike = xr.DataArray([1, 2], dims="t"), xr.DataArray([90, 110], dims="k")
    by_strike = xr.DataArray(vol.to_numpy().T, dims=("k", "t"))
    np.testing.assert_array_equal(jtsou.black(expiry, strike, 100, by_strike), expected)


def test_curves_on_times_that_are_numbers():
    times, curve = pd.Series([0, 0.5, 1], list("abc")), pd.Series([30.0, 31, 35], list("abc"))
    expected = jtsou.forward_drift(MODEL, [0, 0.5, 1], [30, 31, 35])
    np.testing.assert_array_equal(jtsou.forward_drift(MODEL, times, curve[::-1]), expected)
    by_time = curve.set_axis(times)[::-1]
    np.testing.assert_array_equal(jtsou.forward_drift(MODEL, list(times), by_time), expected)
    with pytest.raises(ValueError, match="forwards must be in order of its dates"):
        jtsou.forward_drift(
            MODEL, list(times), curve.set_axis(pd.date_range("2024", periods=3))[::-1]
        )


def test_values_and_times_are_matched():
    expected = jtsou.log_likelihood(MODEL, list(TABLE.vol), list(TABLE.t))
    assert jtsou.log_likelihood(MODEL, TABLE.vol, TABLE.t[::-1]) == expected


DAYS = pd.date_range("2024-01-01", periods=500, tz="Europe/Berlin", name="time")
DIP = pd.Series(
    np.random.default_rng(0).laplace(size=500).cumsum() / 20 - 3.0 * (DAYS.day_of_week == 6), DAYS
)
HELD = {
    "polars": lambda x: (pl.Series(x.to_numpy()), pl.Series(x.index)),
    "polars tables": lambda x: (
        pl.DataFrame({"x": x.to_numpy()}),
        pl.DataFrame({"t": pl.Series(x.index)}),
    ),
    "arrow": lambda x: (pa.array(x.to_numpy()), pa.array(x.index)),
    "arrow in chunks": lambda x: (
        pa.table({"x": x.to_numpy()}),
        pa.chunked_array([pa.array(x.index)]),
    ),
    "arrow in pandas": lambda x: (
        x.set_axis(x.index.astype(pd.ArrowDtype(pa.array(x.index).type))),
    ),
    "xarray": lambda x: (xr.DataArray(x),),
    "xarray's own times": lambda x: (x.to_numpy(), xr.DataArray(x).time),
}


def fitted(*series):
    fixed = {"alpha": 1.0, "p": 1.0}
    return jtsou.fit(*series, seasonality="week", fixed=fixed, bilateral=True, method="cumulants")


@pytest.mark.slow
@pytest.mark.parametrize("library", HELD)
def test_dates_keep_their_zone(library):
    found, expected = fitted(*HELD[library](DIP)).params, fitted(DIP).params
    assert found["week_sun"] == pytest.approx(-3 * 6 / 7, abs=0.05)
    np.testing.assert_allclose([found[x] for x in expected], list(expected.values()), 1e-9)


def test_a_fit_without_times_says_what_its_unit_is():
    fixed = {"alpha": 1.0, "p": 1.0}
    assert "its unit is one step" in str(jtsou.fit(DIP.to_numpy(), fixed=fixed, method="cumulants"))


@pytest.mark.parametrize(
    ("today", "expiry", "days"),
    [
        ("2024-03-01", ["2024-04-01"], 31),
        (datetime.date(2024, 3, 1), pd.period_range("2024-04", periods=1, freq="M"), 31),
        (pd.Series(["2024-03-01"]), pl.Series([datetime.date(2024, 4, 1)]), 31),
        (DAYS[60], DAYS[91], 31),
        (DAYS[60].date(), DAYS[91:92], 31),
        (pd.Timestamp("2024-03-01 12:00", tz="UTC"), DAYS[61:62], 11 / 24),
    ],
)
def test_dates_count_from_today(today, expiry, days):
    price = jtsou.black(days / 365.25, 100, 100, 0.2)
    np.testing.assert_allclose(jtsou.black(expiry, 100, 100, 0.2, today=today), price)
    np.testing.assert_allclose(jtsou.implied_volatility(price, expiry, 100, 100, today=today), 0.2)
    np.testing.assert_allclose(
        jtsou.european(MODEL, expiry, 100, 100, delivery=(expiry, 1.0), today=today),
        jtsou.european(MODEL, days / 365.25, 100, 100, delivery=(days / 365.25, 1.0)),
    )


@pytest.mark.parametrize(
    ("today", "expiry", "message"),
    [
        (None, "2024-04-01", "pass today="),
        (0.0, "2024-04-01", "today must be a date"),
        ("2024-05-01", "2024-04-01", "expiry must be finite and ≥ 0"),
        ("2024-03-01 10:00", "2024-04-01 10:00+02:00", "both have a time zone or neither"),
    ],
)
def test_dates_that_are_refused(today, expiry, message):
    with pytest.raises(ValueError, match=message):
        jtsou.black(expiry, 100, 100, 0.2, today=today)

"""Hourly shapes, values that were filled forward, zones and periods."""

import datetime
from zoneinfo import ZoneInfo

import jax
import numpy as np
import pandas as pd
import pytest

import jtsou

HOURS = pd.date_range("2024-01-01", periods=13 * 168, freq="h")
MODEL = jtsou.TSOU(jtsou.bilateral_rdts(1.2, 1.0, 2.0, 1.0, 2.0, 1.0), 250.0)
OPTIONS = {"fixed": {"p": 1.0, "alpha": 1.2}, "bilateral": True}


@pytest.fixture(scope="module")
def noise():
    return pd.Series(jtsou.simulate(jax.random.key(0), MODEL, HOURS), HOURS)


def test_sunday_has_a_shape_of_its_own(noise):
    level = 40 - 24 * np.sin(np.pi * HOURS.hour / 24) ** 2 * (HOURS.day_of_week == 6)
    result = jtsou.fit((noise + level)[:-168], seasonality=("day", "week"), **OPTIONS)
    assert result.converged and {"week_sun", "day_12", "day_sun_12"} <= result.params.keys()
    np.testing.assert_allclose(result.forecast(HOURS[-48:], 0.5), level[-48:], atol=2)
    assert result.params["week_sun"] == pytest.approx(-12 * 6 / 7, abs=1)


@pytest.mark.slow
@pytest.mark.parametrize("true_quarters", [0, 400])
def test_values_that_were_filled_forward_are_no_fit(noise, true_quarters):
    filled = noise[:300].resample("15min").ffill()
    filled.iloc[:true_quarters] = noise.to_numpy()[:true_quarters]
    result = jtsou.fit(filled, **OPTIONS)
    assert not result.converged and len(result.notes) == 1 and "each 4 times" in result.notes[0]


def test_rounding_is_no_regular_repeat(noise):
    assert "repeat" not in " ".join(jtsou.fit(noise.round(), **OPTIONS).notes)


@pytest.mark.parametrize("zone", [ZoneInfo("UTC"), datetime.timezone(datetime.timedelta(hours=1))])
def test_one_instant_has_one_level(noise, zone):
    series = (noise + HOURS.hour)[:600].tz_localize(zone)
    result, later = jtsou.fit(series, seasonality="day", **OPTIONS), HOURS[600:].tz_localize(zone)
    np.testing.assert_array_equal(result.level(later.tz_convert("Asia/Tokyo")), result.level(later))


def test_offsets_without_rules_take_no_others(noise):
    times = pd.date_range("2024-03-20", periods=600, freq="h", tz="Europe/Berlin")
    texts = [time.isoformat() for time in times]
    result = jtsou.fit(noise.to_numpy()[:600] + times.hour, texts, seasonality="day", **OPTIONS)
    np.testing.assert_allclose(result.level(times), times.hour - 11.5, atol=1)
    with pytest.raises(ValueError, match="hours ahead of UTC"):
        result.level(times.tz_convert("UTC"))


def test_a_fit_without_a_zone_refuses_zoned_times(noise):
    with pytest.raises(ValueError, match="must have no time zone"):
        jtsou.fit(noise[:600], **OPTIONS).forecast(HOURS[700:].tz_localize("UTC"))


def test_a_month_is_any_day_in_it(noise):
    months = pd.period_range("1990-01", periods=303, freq="M")
    result = jtsou.fit(noise.to_numpy()[:300], list(months[:300]), **OPTIONS)
    ends = months[300:].to_timestamp(how="end").normalize()
    for same in (ends, list(months[300:])):
        np.testing.assert_array_equal(result.forecast(same), result.forecast(months[300:]))


def test_the_logarithms_of_negative_prices_are_counted(noise):
    with np.errstate(invalid="ignore"):
        logs = np.log(noise + 3)
    assert f"{logs.isna().sum()} of 2184 values are NaN" in str(jtsou.fit(logs, **OPTIONS).notes)

import datetime
import io

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jtsou
from jtsou._calibration.series.data.series import clean
from jtsou._calibration.series.data.steps import rounding_of

DATES = pd.bdate_range("2024-03-01", periods=40).delete(7)  # across a change of the clocks
SERIES = pd.Series(np.random.default_rng(0).normal(size=39), DATES)
GAPPY = SERIES.reindex(pd.date_range(DATES[0] - pd.Timedelta(days=2), DATES[-1]))


@pytest.mark.parametrize(
    ("values", "times"),
    [
        (SERIES, None),
        (SERIES[::-1], None),
        (SERIES.sample(frac=1, random_state=0), None),
        (SERIES.to_frame(), None),
        (SERIES.tz_localize("America/New_York"), None),
        (SERIES.tolist(), list(DATES.tz_localize("America/New_York"))),
        (SERIES.tolist(), DATES.to_frame()),
        (SERIES.to_period("D"), None),
        (GAPPY, None),
        (GAPPY.astype("Float64"), None),
        (pd.read_csv(io.StringIO(GAPPY.to_csv()), index_col=0), None),
        (SERIES.tolist(), [day.date() for day in DATES]),
        (SERIES.tolist(), [str(day.date()) for day in DATES]),
        (jnp.asarray(SERIES), pd.Series(DATES)),
        ([None if np.isnan(x) else x for x in GAPPY], GAPPY.index.to_numpy()),
        (np.ma.masked_invalid(GAPPY.to_numpy()), list(GAPPY.index)),
    ],
)
def test_every_form_gives_the_clean_series(values, times):
    values, times, dates, _ = clean(values, times)
    np.testing.assert_allclose(values, SERIES, rtol=1e-12)
    np.testing.assert_allclose(times, (DATES - DATES[0]).days / 365.25, rtol=1e-14)
    assert (dates.local == DATES.to_numpy()).all()


def test_a_missing_value_is_a_longer_step():
    np.testing.assert_array_equal(clean([1, np.nan, 2, 4], None)[1], [0, 2, 3])


def test_rounding_is_found_through_a_logarithm():
    exact = 3 * np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.01, 3000)))
    prices = exact.round(2)
    np.testing.assert_allclose(rounding_of(jnp.asarray(prices)), 0.01, rtol=1e-9)
    np.testing.assert_allclose(rounding_of(jnp.log(prices)), 0.01 / prices, rtol=0.3)
    assert not rounding_of(jnp.append(jnp.zeros(50), exact)).any()


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (pd.concat([SERIES, SERIES[3:4]]), {}, "2024-03-06 repeated"),
        ([*SERIES, "n/a"], {}, r"got the text values\[39\] = 'n/a'"),
        (SERIES.astype(str), {}, "got the text"),
        (SERIES * 0 + 2, {}, "constant series"),
        (SERIES[:5], {}, "at least 30 points, got 5"),
        ([], {}, "at least 30 points, got 0"),
        ([*SERIES, -np.inf], {}, r"values\[39\] = -inf"),
        (np.ones((40, 2)), {}, "one series"),
        (SERIES.tolist(), {"times": [datetime.date(2024, 1, 1)]}, "one entry for each"),
        (SERIES.tolist(), {"times": DATES.strftime("%d/%m/%Y")}, "YYYY-MM-DD"),
        (SERIES, {"model": "ou"}, "model must be one of"),
        (SERIES, {"method": "mle"}, "method must be one of"),
        (SERIES, {"fixed": {"lambda": 1}}, "fixed must name parameters among"),
        (SERIES, {"fixed": {"p": -1}}, "p must be finite and > 0"),
        (SERIES, {"fixed": ["p"]}, "fixed must give values"),
        (SERIES, {"resolution": -1}, "resolution must"),
        (pd.DataFrame({"gas": SERIES, "oil": SERIES}), {}, "pick a column from 'gas', 'oil'"),
        (SERIES, {"seasonality": "month"}, "seasonality must hold 'day', 'week'"),
        (SERIES, {"seasonality": [-7]}, "seasonality must hold .* got -7"),
        (SERIES, {"seasonality": "day"}, "cannot be told from a constant"),
        (SERIES, {"seasonality": ("year", 1.0)}, "its terms from each other"),
        (SERIES.tolist(), {"seasonality": 2}, "cannot be told from a constant"),
        (SERIES.tolist(), {"seasonality": "week"}, "needs dates"),
        (SERIES, {"trend": "yes"}, "trend must be True or False"),
    ],
)
def test_bad_input(values, options, message):
    with pytest.raises(ValueError, match=message):
        jtsou.fit(values, **options)

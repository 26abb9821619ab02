"""What a fit can do, on hourly prices that go negative and cross a change of the clocks."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jtsou
from jtsou._calibration.series.result.diagnostics import Residuals
from tests.statistics import MOST_ERRORS, has_mean

HOURS = pd.date_range("2024-03-01", periods=1501 + 400, freq="h", tz="Europe/Berlin")
PAST, FUTURE = HOURS[:1501], HOURS[1501:]
MODEL = jtsou.TSOU(jtsou.bilateral_rdts(0.7, 1.5, 2.0, 2.0, 1.5, 3.0, b=-1.5), 500.0)


def true_level(hours):
    return np.asarray(1.0 * (hours.hour >= 12) - 0.5 - 0.7 * ((hours.day_of_week > 4) - 2 / 7))


@pytest.fixture(scope="module")
def prices():
    return pd.Series(jtsou.simulate(jax.random.key(0), MODEL, HOURS) + true_level(HOURS), HOURS)


@pytest.fixture(scope="module")
def result(prices):
    return jtsou.fit(prices[PAST], seasonality=("day", "week"), fixed={"p": 1.5})


def test_the_level_follows_the_local_clock(result):
    assert result.converged and abs(result.params["lam"] - 500) < MOST_ERRORS * result.stderr["lam"]
    for name, truth in {"day_11": -0.5, "day_12": 0.5, "week_mon": 0.2, "week_sun": -0.5}.items():
        assert abs(result.params[name] - truth) < MOST_ERRORS * result.stderr[name] < 0.3
    for same in (FUTURE, FUTURE.tz_convert("UTC"), list(FUTURE)):
        np.testing.assert_allclose(result.level(same), true_level(FUTURE), atol=0.25)


def test_a_note_names_the_missing_seasons(prices):
    notes = jtsou.fit(prices[PAST], fixed={"p": 1.5}).notes
    assert "pass seasonality=('day', 'week')." in notes[0]


def test_states_and_log_densities(result, prices):
    np.testing.assert_allclose(result.states[:, 0] + result.level(PAST), prices[PAST])
    for same in ([prices[PAST]], [prices[PAST].to_numpy()], [prices[PAST].tolist(), PAST]):
        np.testing.assert_allclose(result.log_densities(*same).sum(), result.log_likelihood, 1e-9)
    rest = prices[FUTURE].to_numpy() - result.level(FUTURE)
    expected = result.model.transition(pd.Timedelta("1h"), rest[:-1]).logpdf(rest[1:])
    np.testing.assert_allclose(result.log_densities(prices[FUTURE]), expected, atol=1e-7)


def test_forecasts_are_the_quantiles_of_the_continued_series(result, key):
    times, q = FUTURE[:48], np.array([0.05, 0.5, 0.99])
    fan, paths = result.forecast(times, q), result.simulate(key, times, 50_000)
    assert fan.shape == (3, 48) and paths.shape == (50_000, 48)
    for hour in (0, 10, 47):
        law = result.model.transition(times[hour] - PAST[-1], result.states[-1, 0])
        exact = law.ppf(q) + result.level(times[hour])
        np.testing.assert_allclose(fan[:, hour], exact, atol=1e-3 * law.var() ** 0.5)
        assert all(has_mean(paths[:, hour] <= x, p) for x, p in zip(fan[:, hour], q, strict=True))
        assert not has_mean(paths[:, hour] <= fan[1, hour], 0.52)


def test_a_forecast_for_now_is_the_last_value(result, prices):
    np.testing.assert_allclose(result.forecast(PAST[-1]), prices[PAST[-1]])


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (PAST[-5:], "from the fit's last time on"),
        ([1.0, 2.0], "times must be dates"),
        (FUTURE.tz_localize(None), "must have a time zone"),
    ],
)
def test_bad_times(result, times, message):
    with pytest.raises(ValueError, match=message):
        result.forecast(times)


def test_a_stored_result_keeps_its_clock_and_seasons(result):
    stored = pickle.dumps(result)
    assert b"jtsou._" not in stored and str(pickle.loads(stored)) == str(result)
    np.testing.assert_array_equal(pickle.loads(stored).level(FUTURE), result.level(FUTURE))


def test_the_plot_has_the_dates_and_no_legend_over_the_data(result):
    figure = result.plot(FUTURE[:48])
    figure.canvas.draw()
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_xdata(), PAST.tz_localize(None))
    for axis in (axis for axis in figure.axes if axis.get_legend()):
        assert axis.get_legend().get_window_extent().y0 >= axis.get_window_extent().y1


def test_the_autocorrelation_test_has_its_level_and_some_power():
    rng = np.random.default_rng(0)
    dt = np.tile([1.0, 1, 1, 1, 3], 200)
    noise = rng.standard_cauchy((100, 1001))

    def chances(rows):
        return [Residuals(dt * (1 + row), dt).ljung_box()[1] for row in rows]

    assert stats.kstest(chances(noise[:, 1:]), "uniform").pvalue > 1e-5
    assert max(chances(noise[:, 1:] + 0.3 * noise[:, :-1])) < 0.01


def test_fits_of_rolling_windows_stack_and_come_apart(prices):
    prices = prices.where(prices.index != HOURS[700], 99.0)  # so that their notes differ
    options = {"fixed": {"p": 1.5}, "bilateral": True, "trend": True}
    fits = [jtsou.fit(prices[first : first + 600], **options) for first in (0, 300)]
    stacked = jax.tree.map(lambda *x: np.stack(x), *fits)
    assert stacked.params["lam"].shape == (2,) and fits[0].notes != fits[1].notes
    for index, alone in enumerate(fits):
        again = jax.tree.map(lambda x, index=index: x[index], stacked)
        assert again.notes == alone.notes
        np.testing.assert_array_equal(again.forecast(FUTURE[0]), alone.forecast(FUTURE[0]))
    levels = jax.vmap(lambda result: result.level(FUTURE[:3]))(stacked)
    np.testing.assert_allclose(levels, [alone.level(FUTURE[:3]) for alone in fits], 1e-12)

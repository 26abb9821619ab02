"""A changing scale, on series from a recursion that is written out here."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import jtsou
from tests.statistics import MOST_ERRORS, has_mean

DAYS, DT = pd.date_range("2020-01-01", periods=2200), 1 / 365.25
PAST, FUTURE = DAYS[:2000], DAYS[2000:]
JUMPS = jtsou.TSOU(jtsou.bilateral_rdts(1.2, 1.0, 1.0, 1.0, 1.0, 2.0, b=5.0), 60.0)
SPIKES = jtsou.Factors(jtsou.GaussianOU(4, 10.0), jtsou.OUTS(jtsou.rdts(-1, 1, 0.1, 0.2), 150))
WEEK = np.array([0.2, 0.2, 0.2, 0.2, 0.2, -0.3, -0.7])[DAYS.day_of_week]
OPTIONS = {"fixed": {"p": 1.0}, "seasonality": "week", "scale": "changing"}


def next_log_scale(h, move, lam, kappa, sigma):
    square = move**2 / sigma**2 / DT
    u2 = square / np.exp(2 * h)
    score = (5 * u2 / (4 + u2) - 1) / (1 + (np.minimum(square, u2) / 400) ** 2)
    return np.exp(-lam * DT) * h + kappa * score


def series_of(model, scale_after, seed=0):
    """And its scales. `scale_after(i, h, move)` gives the next logarithm."""
    mean = np.ravel(model.stationary().mean())
    y0 = model.stationary().mean()
    unit = np.asarray(jtsou.simulate(jax.random.key(seed), model, DAYS, y0))
    unit = unit.reshape(len(DAYS), -1) - mean
    decays = np.exp(-DT * np.array([x.lam for x in getattr(model, "models", [model])]))
    state, h, values = unit[0], [0.0], [mean.sum() + WEEK[0]]
    for i in range(1, len(DAYS)):
        new = decays * state + np.exp(h[-1]) * (unit[i] - decays * unit[i - 1])
        values.append(mean.sum() + new.sum() + np.exp(h[-1]) * WEEK[i])
        h.append(scale_after(i, h[-1], (new - state).sum()))
        state = new
    return pd.Series(values, DAYS), np.exp(h)


def by_score(_, h, move):
    return next_log_scale(h, move, 5.0, 0.06, 7.0)


@pytest.fixture(scope="module")
def prices():
    return series_of(JUMPS, by_score)[0]


@pytest.fixture(scope="module")
def result(prices):
    return jtsou.fit(prices[PAST], **OPTIONS)


def test_the_parameters_and_the_scales_are_found(result):
    assert result.converged
    for name, truth in {"lam": 60, "alpha": 1.2, "lam_scale": 5, "kappa_scale": 0.06}.items():
        assert abs(result.params[name] - truth) < MOST_ERRORS * result.stderr[name]
    assert abs(result.params["kappa_scale"]) > MOST_ERRORS * result.stderr["kappa_scale"]
    assert np.log(result.scales / series_of(JUMPS, by_score)[1][:2000])[100:].std() < 0.1


def test_the_model_is_that_of_the_next_step(result, prices):
    np.testing.assert_allclose(result.states[:, 0] + result.level(PAST), prices[PAST], 1e-9)
    terms = result.log_densities(prices)
    np.testing.assert_allclose(terms[:1999].sum(), result.log_likelihood, 1e-9)
    np.testing.assert_allclose(result.log_densities(prices[PAST].to_numpy()), terms[:1999], 1e-6)
    step = result.model.transition(DT, result.states[-1, 0])
    rest = prices[FUTURE[0]] - result.level(FUTURE[0])
    np.testing.assert_allclose(step.logpdf(rest), terms[1999], atol=1e-6)
    np.testing.assert_allclose(result.log_densities(prices[1999:]), terms[1999:], atol=0.1)
    assert abs(np.log(result.scales[-1])) > 0.05


def test_paths_carry_the_scale_on(result, key):
    """The second step, over the scale that the first one gives, has the law of the first."""
    paths = np.asarray(result.simulate(key, FUTURE[:2], 100_000))
    levels, start = np.asarray(result.level(FUTURE[:2])), float(result.states[-1, 0])
    mean, decay = float(result.model.stationary().mean()), np.exp(-DT * result.params["lam"])
    first, h = paths[:, 0] - levels[0], np.log(result.scales[-1])
    recursion = [float(result.params[f"{name}_scale"]) for name in ("lam", "kappa", "sigma")]
    ratio = np.exp(next_log_scale(h, first - start, *recursion) - h)
    second = (paths[:, 1] - ratio * levels[1] - mean - decay * (first - mean)) / ratio + mean
    held = paths[:, 1] - levels[1] - decay * (first - mean)
    low = result.model.transition(DT, mean).ppf(0.2)
    assert has_mean(second < low, 0.2) and not has_mean(held[ratio > 1.1] < low, 0.2)
    assert has_mean(first - decay * (start - mean) < low, 0.2)


@pytest.mark.slow
def test_a_forecast_of_some_days_steps_through_the_others(result, prices, key):
    fan = result.forecast([FUTURE[29], PAST[-1], FUTURE[6]], [0.05, 0.9])
    np.testing.assert_allclose(fan[:, 1], prices[PAST[-1]])
    paths = result.simulate(key, FUTURE[:30], 10_000)
    assert has_mean(paths[:, 29] < fan[0, 0], 0.05) and has_mean(paths[:, 6] < fan[1, 2], 0.9)
    assert not has_mean(paths[:, 6] < fan[1, 2], 0.87)


def test_one_wild_tick_is_soon_forgotten(result, prices):
    wild = jtsou.fit(prices[PAST].where(PAST[1000] != PAST, 500.0), **OPTIONS)
    assert np.abs(np.log(wild.scales / result.scales)[1000:1030]).max() < 0.2


@pytest.mark.slow
def test_it_is_shown_and_stored(result):
    assert "kappa_scale" in str(result) and "latest scale" in str(result)
    (axis,) = (x for x in result.plot().axes if x.get_title("left") == "The scale")
    np.testing.assert_allclose(axis.lines[0].get_ydata(), result.scales)
    stored = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(stored.forecast(FUTURE[:2]), result.forecast(FUTURE[:2]))


@pytest.mark.slow
@pytest.mark.parametrize(("model", "name"), [(JUMPS, "tsou"), (SPIKES, "gaussian+outs")])
def test_a_constant_scale_is_found_to_be_so(model, name):
    prices = series_of(model, lambda *_: 0.0)[0]
    found = jtsou.fit(prices, model=name, **OPTIONS)
    plain = jtsou.fit(prices, model=name, **OPTIONS | {"scale": "constant"})
    assert (found.scales == 1).all() and "no change of scale" in " ".join(found.notes)
    assert abs(found.log_likelihood - plain.log_likelihood) < 0.1
    assert "scale" not in " ".join(plain.notes)


@pytest.mark.slow
def test_two_factors_follow_a_scale_that_steps_up():
    prices = series_of(SPIKES, lambda i, *_: np.log(4) * (i > 1200))[0]
    plain = jtsou.fit(prices[PAST], model="gaussian+outs", **OPTIONS | {"scale": "constant"})
    found = jtsou.fit(prices[PAST], model="gaussian+outs", **OPTIONS)
    assert "pass scale='changing'" in " ".join(plain.notes) and found.converged
    # The decay of a spike counts as moves too, so the scale follows slowly and unevenly.
    assert np.min(found.scales[1500:]) > np.max(found.scales[100:1200])
    assert found.log_densities(prices)[-200:].mean() > plain.log_densities(prices)[-200:].mean()
    assert abs(found.params["lam_jumps"] - 150) < MOST_ERRORS * found.stderr["lam_jumps"]
    np.testing.assert_allclose(found.states.sum(1) + found.level(PAST), prices[PAST], atol=1e-9)
    assert 20 < found.model.models[0].sigma < 60 and found.params["sigma"] < 20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": "garch"}, "scale must be one of"),
        ({"scale": "changing", "method": "cf"}, "for a changing scale"),
        ({"scale": "changing", "fixed": {"kappa_scale": -1}}, "kappa_scale must be"),
    ],
)
def test_bad_arguments(prices, options, message):
    with pytest.raises(ValueError, match=message):
        jtsou.fit(prices, **options)


@pytest.mark.slow
def test_it_can_be_traced(prices):
    def lam(values):
        return jtsou.fit(values, DAYS[:300], **OPTIONS).params["lam"]

    assert jax.eval_shape(jax.grad(lam), prices.to_numpy()[:300]).shape == (300,)


def test_the_long_run_model_is_at_scale_one(result):
    now, long_run = (x.stationary() for x in (result.model, result.long_run_model))
    np.testing.assert_allclose(now.var() / long_run.var(), result.scales[-1] ** 2)
    np.testing.assert_allclose(now.mean(), long_run.mean())

"""Series on which a fit must not be confidently wrong."""

import jax
import numpy as np
import pytest

import jtsou
from jtsou._calibration.likelihood import step_log_densities
from jtsou._calibration.steps import as_steps
from jtsou._calibration.suspects import screen
from tests.statistics import MOST_ERRORS

T = np.arange(1501) / 365
MODEL = jtsou.TSOU(jtsou.bilateral_rdts(0.7, 1.5, 2.0, 2.0, 1.5, 3.0, b=0.1), 20.0)
ONE_SIDED = jtsou.TSOU(jtsou.rdts(0.5, 1.5, 1, 1), 10)


def path(seed, times=T, model=MODEL):
    return np.array(jtsou.simulate(jax.random.key(seed), model, times))


def near(result, **truth):
    return all(abs(result.params[n] - x) < MOST_ERRORS * result.stderr[n] for n, x in truth.items())


@pytest.mark.parametrize("seed", range(4))
def test_a_bad_tick_is_named_and_leaves_the_speed_alone(seed):
    z = path(seed)
    z[700] = 50
    result = jtsou.fit(z, T)
    assert abs(result.params["lam"] - 20) < 5 and result.log_likelihood > -250
    assert "Possible data error: 50 at 1.9178" in result.notes[0]


def test_which_points_look_like_errors():
    for seed in range(20):
        assert not screen(path(seed))[1].any() and not screen(path(seed, T, ONE_SIDED))[1].any()
    z, places = path(0), [0, 400, 401, 900, 1500]
    z[places] = [30, -40, -45, 1e6, 25]
    assert np.flatnonzero(screen(z)[1]).tolist() == places


@pytest.mark.parametrize("seed", range(3))
def test_a_long_gap(seed):
    times = T + 300 / 365 * (np.arange(len(T)) > 700)
    z = path(seed, times)
    result = jtsou.fit(z, times)
    assert result.converged and result.log_likelihood > jtsou.log_likelihood(MODEL, z, times)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("form", "cause"), [(np.array, "independent"), (np.cumsum, "random walk")])
def test_a_speed_that_the_data_do_not_determine(seed, form, cause):
    result = jtsou.fit(form(0.01 * np.random.default_rng(seed).standard_t(4, len(T))), T)
    notes = " ".join(result.notes)
    assert not result.converged and "do not determine lam" in notes and cause in notes
    assert "fix p" not in notes
    low, high = result.confidence_intervals()["alpha"]
    assert not (low < 0 or high >= 2)


def test_downward_jumps_mirror_upward_ones():
    z = path(0, T, ONE_SIDED)
    up, down = (jtsou.fit(sign * z, T, fixed={"p": 1.5}) for sign in (1, -1))
    assert down.converged and down.model.law.atoms < 0 and "downward" in str(down)
    assert near(down, lam=10, alpha=0.5, c_neg=1, beta_neg=1)
    assert abs(down.log_likelihood - up.log_likelihood) < 0.1
    assert jtsou.fit(-z, T, model=down.model, fixed=["p"]).converged


def test_no_likelihood_is_never_converged():
    """These upward jumps cannot make the falls in the data."""
    result = jtsou.fit(path(0), T, method="cf", fixed={"alpha": 0.5, "p": 1, "c": 2, "b": 0})
    assert not np.isfinite(result.log_likelihood) and not result.converged
    assert "no likelihood" in " ".join(result.notes)


@pytest.mark.parametrize(
    ("level", "advice"),
    [(2 * T, "trend=True"), (np.sin(2 * np.pi * T), "seasonality=(1.0,)"), (0 * T, None)],
)
def test_a_note_names_the_missing_argument(level, advice):
    for seed in range(2):
        notes = " ".join(jtsou.fit(path(seed) + level, T, fixed={"p": 1.5}).notes)
        assert f"pass {advice}." in notes if advice else "residuals show" not in notes


@pytest.mark.parametrize("method", ["auto", "cf"])
def test_seasons_and_trend_are_estimated_with_the_process(method):
    level = np.sin(2 * np.pi * T) + 2 * T
    options = {"seasonality": 1, "trend": True, "method": method, "fixed": {"p": 1.5}}
    result = jtsou.fit(path(0) + level, T, **options)
    assert result.converged and near(result, lam=20, period_1_sin=1, period_1_cos=0, trend=2)
    assert not near(result, period_1_sin=0) and not near(result, trend=1.5)
    assert np.abs(result.level(T) - level).max() < 0.6
    total = jtsou.log_likelihood(result.model, path(0) + level - result.level(T), T)
    np.testing.assert_allclose(total, result.log_likelihood, rtol=1e-8)


def test_exponential_gaps():
    times = np.cumsum(np.random.default_rng(0).exponential(1 / 365, len(T)))
    z = path(0, times)
    result = jtsou.fit(z, times)
    assert result.converged and near(result, lam=20, alpha=0.7, p=1.5)
    assert result.stderr["lam"] < 1.5 and result.stderr["alpha"] < 0.1  # those of an even grid
    assert abs(result.log_likelihood - jtsou.log_likelihood(result.model, z, times)) < 0.01


@pytest.mark.parametrize(
    "model",
    [
        MODEL,
        ONE_SIDED,
        jtsou.OUTS(jtsou.rdts(1.4, 2, 1, 1), 30),
        jtsou.OUTS(jtsou.rdts(-1, 1, 10, 1, b=0.2), 20),
        jtsou.OUTS(jtsou.TemperedStable(0.97, 0.6, [-1], [1]), 100),
    ],
)
def test_the_error_of_interpolating_across_step_lengths(model):
    """Every step has one of five lengths, but for enough others to force the interpolation."""
    rng = np.random.default_rng(0)
    checked = np.repeat([0.03, 0.2, 0.7, 1.3, 3.1], 100) / 365
    times = np.cumsum([0, *checked, *rng.exponential(1 / 365, 1000)])
    z = path(1, times[:501], model)
    z = np.append(z, np.full(1000, z[-1]))
    exact, found = (
        step_log_densities(True, model._dynamics(), as_steps(z[:n], times[:n], 0)[1])[:500]
        for n in (501, len(z))
    )
    errors = np.abs(found - exact)
    assert 0 < errors.mean() < 1e-3 and errors.max() < 0.01

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from arch.data import vix
from scipy import stats

import jtsou
from jtsou._calibration import optimiser, strategy
from jtsou._calibration.coordinates import BOTH, decode, encode, hold, new_chart
from jtsou._calibration.gaussian import gaussian_log_likelihood
from jtsou._calibration.steps import as_steps
from tests.statistics import MOST_ERRORS

TIMES = np.arange(3001) / 365
TRUE = {
    "lam": 20,
    "alpha": 0.7,
    "p": 1.5,
    "c_pos": 2,
    "beta_pos": 2,
    "c_neg": 1.5,
    "beta_neg": 3,
    "b": 0.1,
}


def model_of(values):
    lam, *rest = values
    return jtsou.TSOU((jtsou.rdts if len(rest) == 5 else jtsou.bilateral_rdts)(*rest), lam)


def path_of(values, seed=0):
    return np.asarray(
        jtsou.simulate(jax.random.key(seed), model_of(values), TIMES, method="inversion")
    )


def near(result, truth):
    return all(
        abs(result.params[name] - x) < MOST_ERRORS * result.stderr[name]
        for name, x in truth.items()
    )


@pytest.fixture(scope="module")
def path():
    return path_of(TRUE.values())


@pytest.fixture(scope="module")
def result(path):
    return jtsou.fit(path, TIMES)


def test_auto_finds_the_model(result):
    assert result.method == "likelihood" and result.converged
    assert near(result, TRUE) and not near(result, {"alpha": 1.2})


def test_the_optimum_is_real_and_its_loss_is_the_model_s(path, result):
    np.testing.assert_allclose(jtsou.log_likelihood(result.model, path, TIMES), -result.loss, 1e-9)
    best = np.array([result.params[name] for name in TRUE])
    for move in np.diag([0.3 * result.stderr[name] for name in TRUE]):
        for sign in (1, -1):
            assert jtsou.log_likelihood(model_of(best + sign * move), path, TIMES) < -result.loss


def test_log_likelihood_of_gamma_steps():
    """A step of λ·dt ≥ 60 is a draw of the stationary law."""
    values = np.array([0.5, 2.0, 0.1, 40.0])
    total = jtsou.log_likelihood(jtsou.TSOU(jtsou.rdts(0, 1, 3, 2), 60), values, [0, 1, 3, 4])
    np.testing.assert_allclose(total, stats.gamma(3, scale=0.5).logpdf(values[1:]).sum(), 1e-9)


def test_units_do_not_matter(path, result):
    other = jtsou.fit(1e6 * path, 365 * TIMES).params
    ours = [
        other["lam"] * 365,
        other["alpha"],
        other["p"],
        other["beta_neg"] * 1e6,
        other["b"] / 1e6,
    ]
    np.testing.assert_allclose(
        ours, [result.params[n] for n in ("lam", "alpha", "p", "beta_neg", "b")], 1e-4
    )


@pytest.mark.parametrize("method", ["cumulants", "cf"])
def test_the_other_estimators(path, method):
    result = jtsou.fit(path, TIMES, method=method, fixed={"p": 1.5, "alpha": 0.7})
    assert result.method == method and result.converged
    assert result.params["p"] == 1.5 and result.stderr["p"] == 0
    assert near(result, {"lam": 20, "c_pos": 2, "beta_neg": 3}) and not near(result, {"lam": 35})


def test_cumulants_give_no_error_bar_for_alpha(path):
    result = jtsou.fit(path, TIMES, method="cumulants", fixed={"p": 1.5})
    assert np.isnan(result.stderr["alpha"]) and "fix alpha" in result.notes[0]


def test_a_starting_model_on_the_other_side_of_alpha_one(path):
    start = model_of({**TRUE, "alpha": 1.4, "lam": 10}.values())
    result = jtsou.fit(path, TIMES, model=start, fixed=["p"])
    assert result.converged and near(result, {"alpha": 0.7, "lam": 20})


def test_one_sided_data_and_what_they_barely_identify():
    result = jtsou.fit(path_of([10, 1.6, 1.5, 1, 1, 0]), TIMES)
    assert "c" in result.params and near(result, {"lam": 10, "alpha": 1.6})
    assert "fixed={'p'" in " ".join(result.notes)


@pytest.mark.parametrize("alpha", [0, 0.5])
def test_a_moving_support_gives_no_infinite_likelihood(alpha):
    result = jtsou.fit(path_of([10, alpha, 1.5, 3, 1, 0.2]), TIMES, fixed={"p": 1.5})
    assert np.isfinite(result.log_likelihood)
    np.testing.assert_allclose([result.params["lam"], result.params["b"]], [10, 0.2], atol=0.3)
    if alpha == 0:
        assert np.isnan(result.stderr["lam"]) and "edge of the support" in str(result)
    else:
        assert near(result, {"lam": 10, "alpha": 0.5, "b": 0.2})


def test_the_likelihood_climbs_a_moving_edge_to_its_optimum():
    for seed in range(4):
        path = path_of([10, 0.5, 1.5, 1, 1, 0], seed)
        result = jtsou.fit(path, TIMES, method="likelihood", bilateral=False)
        assert result.converged and near(result, {"lam": 10, "alpha": 0.5, "c": 1})


def test_auto_leaves_the_likelihood_where_it_turns_irregular(path, monkeypatch):
    searches, search = [], strategy.by_likelihood
    monkeypatch.setattr(
        strategy, "by_likelihood", lambda *a: searches.append(search(*a)) or searches[-1]
    )
    # With the bound above the true α, a search from above it must cross it.
    monkeypatch.setattr(strategy, "_LEAST_REGULAR_ALPHA", 1.0)
    start = model_of({**TRUE, "alpha": 1.4}.values())
    monkeypatch.setattr(strategy, "_explore", lambda _, __, z: optimiser._begin(z))
    result = jtsou.fit(path, TIMES, model=start)
    assert len(searches) == 1 and not searches[0].converged
    assert result.method == "cf" and "no regular maximum" in result.notes[0]


def test_the_likelihood_finds_a_second_side_that_the_cf_misses():
    """The VIX of 2014 to 2019, whose one-sided fit has a log-likelihood 19 lower."""
    result = jtsou.fit(np.log(vix.load()["vix"]), fixed={"p": 1.0})
    assert "c_neg" in result.params and result.converged


def test_rounded_prices_bound_the_likelihood(path):
    rounded = path.round(1)
    frozen = model_of({**TRUE, "lam": 1e-3, "alpha": 0.01}.values())
    assert jtsou.log_likelihood(frozen, rounded, TIMES) < 3000 * -np.log(0.1)
    result = jtsou.fit(path.round(2), TIMES, fixed={"p": 1.5})
    assert result.converged and near(result, {"lam": 20, "alpha": 0.7})


def test_float32_callers_get_the_same_fit(path, result, float32):
    other = jtsou.fit(path, TIMES)
    assert other.model.lam.dtype == jnp.float32
    np.testing.assert_allclose(other.params["alpha"], float(result.params["alpha"]), 1e-6)


def test_the_search_can_be_traced_in_one_precision_after_the_other():
    def lowered():
        free, held = hold(None, "tsou", BOTH, None)
        chart = new_chart(free, held, BOTH, (jnp.ones(()),) * 4, "tsou", False)
        return jax.jit(lambda z: encode(decode(z, chart), chart)).trace(held)

    in_float64 = lowered()
    with jax.enable_x64(False):
        assert "f64" not in lowered().lower().as_text()
    assert "f32" not in in_float64.lower().as_text()


def test_gaussian_peer_is_least_squares(path):
    gaps = path[1:] - np.polyval(np.polyfit(path[:-1], path[1:], 1), path[:-1])
    expected = stats.norm(0, gaps.std()).logpdf(gaps).sum()
    np.testing.assert_allclose(
        gaussian_log_likelihood(as_steps(path, TIMES, 0)[1], np.zeros((len(path), 0))),
        expected,
        1e-8,
    )


def test_progress_shows_on_a_terminal_only(path, capsys, monkeypatch):
    jtsou.fit(path, TIMES, method="cumulants")
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    jtsou.fit(path, TIMES, method="cumulants")
    assert "cumulants, step 2" in capsys.readouterr().err


def test_the_summary(result, capsys):
    result.summary()
    text, law = capsys.readouterr().out, result.model.stationary()
    facts = f"{result.aic:.1f}", f"{np.log(2) / result.model.lam:.4g}", f"{law.var() ** 0.5:.5g}"
    assert all(word in text for word in ("beta_neg", "AIC", "Gaussian OU", "Ljung-Box", *facts))


@pytest.mark.usefixtures("unoptimised")
def test_many_series_at_once_under_jit(path):
    def estimate(values):
        result = jtsou.fit(values, TIMES, method="cf", fixed={"p": 1.5}, bilateral=True)
        return result.params["alpha"]

    alphas = jax.jit(jax.vmap(estimate))(jnp.stack([path, -path, path * np.nan]))
    np.testing.assert_allclose(alphas, [estimate(path), estimate(path), np.nan], rtol=1e-3)

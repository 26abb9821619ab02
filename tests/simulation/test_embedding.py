"""jtsou as a part of someone else's program: steps, dates, JAX's settings, second derivatives."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from scipy import stats

import jtsou
from tests import truth
from tests.noise.test_table import box
from tests.statistics import has_cumulants, has_mean

MODEL = jtsou.TSOU(jtsou.rdts(0.5, 1.5, 1, 1), 2)
TIMES = np.array([0, 0.1, 0.2, 0.5])


def scanned(sampler, keys, y):
    return lax.scan(lambda y, x: (sampler.step(*x, y),) * 2, y, (keys, jnp.arange(3)))[1]


def test_steps_with_one_key_are_the_paths_of_that_key(key):
    sampler, y0 = jtsou.tabulate(MODEL, TIMES), np.linspace(0, 1, 600).reshape(2, 300)
    steps = scanned(sampler, jnp.stack([key] * 3), y0)
    np.testing.assert_allclose(np.moveaxis(steps, 0, -1), sampler.simulate(key, y0)[..., 1:], 1e-13)


def test_steps_with_new_keys_have_the_right_law(key):
    last = scanned(jtsou.tabulate(MODEL, TIMES), jax.random.split(key, 3), np.zeros(200_000))[-1]
    assert has_cumulants(last, truth.cumulants("tsou", 0.5, 1.5, [1], [1], 1.0))
    assert not has_cumulants(last, truth.cumulants("tsou", 0.5, 1.5, [1], [1], 0.96))


def test_bad_steps(key):
    sampler = jtsou.tabulate(MODEL, TIMES)
    for wrong in (3, -1, 0.5, [0]):
        with pytest.raises(ValueError, match="i must be one integer from 0 to 2"):
            sampler.step(key, wrong, 0.0)
    values = jax.vmap(lambda i: sampler.step(key, i, 0.0))(np.array([-1, 2, 3]))
    np.testing.assert_array_equal(np.isnan(values), [True, False, True])


def test_a_batch_of_starts_broadcasts_as_scipy_does(key):
    y0, x = np.array([[0.0], [3.0]]), np.array([0.5, 2.0, 4.0])
    law = jtsou.OUTS(jtsou.rdts(-1, 1, 2, 1), 1).transition(50, np.exp(50) * y0)
    peer = stats.gamma(2, loc=y0)
    for name, at in (("pdf", x), ("cdf", x), ("sf", x), ("ppf", x / 5)):
        np.testing.assert_allclose(getattr(law, name)(at), getattr(peer, name)(at), 1e-8, 1e-12)
    np.testing.assert_allclose([law.mean(), law.var()], [peer.mean(), peer.var()])
    np.testing.assert_allclose(law.log_mgf(x / 5), y0 * x / 5 - 2 * np.log1p(-x / 5), 1e-9)
    draws = law.sample(key, 50_000)
    assert draws.shape == (50_000, 2, 1) and has_mean((draws - y0[None] - 2).prod(1), 0)


STEPS = [case for case in box(36, 1) if case[0] != "law"][:14]
STEPS += [("tsou", 0.1, 1.5, [1.0], [1.0], 10 / 365), ("outs", -1, 1, [1.0, -1.0], [1, 1], 0.2)]


@pytest.mark.slow
@pytest.mark.parametrize("case", STEPS, ids=str)
def test_a_model_scores_its_own_paths(key, precision, case):
    kind, alpha, p, atoms, weights, tau = case
    model = getattr(jtsou, kind.upper())(jtsou.TemperedStable(alpha, p, atoms, weights, 0.2), tau)
    path = jtsou.simulate(key, model, np.arange(201), 1.0)
    assert np.isfinite(jtsou.log_likelihood(model, path, resolution=0))
    batch = model.transition(1, path)
    assert np.isfinite(batch.logpdf(batch.sample(key))).all()


def test_a_step_beyond_rounding_is_still_impossible():
    step = jtsou.OUTS(jtsou.rdts(-1, 1, 1, 1, 0.2), 2).transition(0.1, 3.0)
    assert step.logpdf(step.ppf(0.0) * (1 - 1e-13)) == -np.inf


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_second_derivatives_of_draws_are_right_or_refused(key):
    """The mean is linear in c, and the second moment has the curvature 2·(mean/c)²."""

    def moments(c, alpha):
        step = jtsou.OUTS(jtsou.rdts(alpha, 1.0, c, 1.0), 2.0).transition(0.5)
        draws = step.sample(key, 100_000, method="inversion")
        return jnp.stack([draws, draws**2])

    second = jax.jit(jax.jacfwd(jax.jacfwd(moments)))
    for alpha in (0.5, -0.3):
        values, mean = second(1.0, alpha), truth.cumulants("outs", alpha, 1, [1], [1], 1)[0]
        assert has_mean(values[0], 0) and has_mean(values[1], 2 * mean**2)
        assert not has_mean(values[1], 3 * mean**2)
    for alpha in (-1.0, -2.0):
        assert np.isnan(second(1.0, alpha)).all()
        with pytest.raises(ValueError, match="second derivatives of its draws"):
            jax.grad(jax.grad(lambda c, alpha=alpha: moments(c, alpha).mean()))(1.0)


def test_second_derivatives_in_the_start_are_not_refused(key):
    model = jtsou.OUTS(jtsou.rdts(-1, 1, 1, 1), 2)
    curvature = jax.grad(jax.grad(lambda y0: model.transition(0.5, y0).sample(key) ** 2))(1.0)
    np.testing.assert_allclose(curvature, 2 * np.exp(-2))


@pytest.mark.parametrize(
    "day",
    [
        np.timedelta64(1, "D"),
        np.timedelta64(24, "h"),
        np.timedelta64(86_400 * 10**9, "ns"),
        datetime.timedelta(days=1),
        pd.Timedelta("1D"),
    ],
    ids=repr,
)
def test_a_duration_counts_in_years(day):
    assert MODEL.transition(day).dt == 1 / 365.25


DAYS = pd.date_range("2024-03-29", periods=4)  # across a change of the clocks


@pytest.mark.parametrize(
    "times",
    [
        DAYS,
        DAYS - DAYS[0],
        list(DAYS - DAYS[0]),
        DAYS.to_numpy(),
        DAYS.to_frame(),
        list(DAYS.date),
        DAYS.tz_localize("Europe/Berlin"),
        list(DAYS.tz_localize("Europe/Berlin")),
        [str(day) for day in DAYS.tz_localize("Europe/Berlin")],
    ],
)
def test_dates_and_durations_serve_as_times(key, times):
    def results(times):
        path = jtsou.simulate(key, MODEL, times)
        return np.hstack(
            [
                path,
                jtsou.tabulate(MODEL, times).simulate(key),
                jtsou.forward_drift(MODEL, times, 1.0),
                jtsou.monte_carlo(key, MODEL, times, max_so_far, paths=9).mean,
                jtsou.log_likelihood(MODEL, path, times),
            ]
        )

    np.testing.assert_allclose(results(times), results(np.arange(4) / 365.25), rtol=1e-9)


def max_so_far(top, i, y):
    return jnp.maximum(top, y)


def test_durations_that_mean_nothing_are_refused():
    assert MODEL.transition(np.timedelta64(6, "M")).dt == 0.5
    for wrong in (np.timedelta64(1), np.timedelta64("NaT", "D"), np.datetime64("2024-01-01")):
        with pytest.raises(ValueError, match="dt must"):
            MODEL.transition(wrong)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [-1.0, 0.5, 1.5])
def test_valid_calls_do_not_trip_debug_nans(key, alpha):
    model = jtsou.OUTS(jtsou.rdts(alpha, 1.5, 1, 1), 2)
    with jax.debug_nans(True):
        law, path = model.transition(0.1), jtsou.simulate(key, model, TIMES)
        values = [law.table().sample(key), law.cf(0.0), law.log_mgf(1.0), law.logpdf(-9.0)]
        values += [law.cdf(np.inf), law.ppf(0.0), jtsou.log_likelihood(model, path, TIMES)]
        values += [jax.grad(law.logpdf)(1.0), jax.grad(law.ppf)(0.99), jtsou.GGa(2, 1, 1).cdf(0.0)]
        values += [jtsou.tabulate(model, TIMES).step(key, 0, 0.0), model.transition(0).cdf(0.0)]
    assert not np.isnan(np.array(values)).any()


@pytest.mark.parametrize("partitionable", [False, True])
def test_our_draws_are_independent_of_the_user_s(key, float32, partitionable):
    table = MODEL.transition(0.1).table()
    with jax.threefry_partitionable(partitionable):
        keys = jax.random.split(key, 2000)
        ours = jax.vmap(table.sample)(keys)

        def theirs(key):
            derived = [key, *jax.random.split(key), *(jax.random.fold_in(key, n) for n in (0, 1))]
            return jax.vmap(jax.random.uniform)(jnp.stack(derived))

        for other in jax.vmap(theirs)(keys).T:
            assert stats.spearmanr(ours, other).pvalue > 1e-5


@pytest.mark.slow
def test_no_float32_product_is_left_to_tf32(key, float32):
    def everything(model):
        law = model.transition(0.1)
        paths = jtsou.monte_carlo(key, model, TIMES, max_so_far, paths=9).mean
        prices = jtsou.european(model, 0.1, 1.0, 1.0, delivery=(0.1, 0.2))
        prices += jtsou.european(jtsou.BNS(model, 0.1), 0.1, 1.0, 1.0)
        prices += jtsou.swing(model, TIMES, 1.0, 1.0).value
        rest = jtsou.simulate_with_integral(key, model, TIMES)[1].sum()
        rest += jtsou.log_likelihood(jtsou.Factors(jtsou.GaussianOU(1, 1), model), [0.0, 1, 2])
        return paths + prices + rest + law.ppf(0.3) + law.var() + law.log_mgf(0.1) + law.logpdf(1.0)

    program = jax.jit(jax.grad(everything)).lower(jtsou.TSOU(jtsou.rdts(0.5, 1.5, 1, 1), 2))
    dots = [line for line in program.as_text().splitlines() if "dot_general" in line]
    assert dots and all("HIGHEST" in line for line in dots if line.endswith("f32>"))

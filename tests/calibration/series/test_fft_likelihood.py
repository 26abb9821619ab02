import jax
import numpy as np
import pandas as pd
import pytest

import jtsou
from jtsou import OUTS, TSOU, Factors, GaussianOU, bilateral_rdts, log_likelihood, rdts
from jtsou.numpyro import Transition

EVEN = np.arange(201) / 52
UNEVEN = np.cumsum(np.random.default_rng(0).exponential(1 / 52, 201))
THETA = np.array([0.6, 1.5, 1, 1, 0.1, 10])


def two_sided(theta):
    return TSOU(bilateral_rdts(*theta[:4], 0.7, 2, mean=theta[4]), theta[5])


def two_factors(theta):
    return Factors(GaussianOU(2, theta[2], theta[4]), OUTS(rdts(-theta[0], theta[1], 1, 2), 40))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "times", "per_step"),
    [
        (two_sided(THETA), EVEN, 3e-7),
        (TSOU(rdts(0.5, 1.5, 1, 1), 10), EVEN, 3e-7),
        (OUTS(rdts(1.4, 0.8, 1, 1), 10), EVEN, 3e-7),
        (two_sided(THETA), UNEVEN, 1e-3),
        (two_factors(THETA), EVEN, 5e-3),
        (GaussianOU(2, 1), UNEVEN, 1e-15),
    ],
)
def test_it_agrees_with_the_table(key, model, times, per_step):
    series = np.asarray(jtsou.simulate(key, model, times, "stationary")).reshape(201, -1).sum(1)
    fft, table = (log_likelihood(model, series, times, method=x) for x in ("fft", "table"))
    assert abs(fft - table) < 200 * per_step


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "times"), [(two_sided, EVEN), (two_sided, UNEVEN), (two_factors, EVEN)]
)
@pytest.mark.usefixtures("unoptimised")
def test_traced_values_and_gradients(key, make, times, precision):
    with jax.enable_x64(True):
        series = np.asarray(jtsou.simulate(key, make(THETA), times)).reshape(201, -1).sum(1)
    series = series.astype(precision).astype(float)  # which matters at the spike of a short step

    def total(theta):
        return log_likelihood(make(theta), series, times, method="fft")

    with jax.enable_x64(True):
        exact = float(total(THETA))
        slopes = [float(total(THETA + h) - total(THETA - h)) / 2e-5 for h in 1e-5 * np.eye(6)]
    value, gradient = jax.jit(jax.value_and_grad(total))(THETA)
    np.testing.assert_allclose(value, exact, 1e-5)
    np.testing.assert_allclose(gradient, slopes, 2e-3, 5e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_two_derivatives_in_the_far_tails():
    far = np.array([-300, -30, -3, 0.1, 3, 30, 300, 1e4])

    def terms(theta):
        return Transition(two_sided(theta), 1 / 52, 0.1, method="fft").log_prob(far)

    jacobian, steps = jax.jit(jax.jacfwd(terms)), 1e-3 * np.eye(6)
    for theta in (THETA, THETA + 0.8 * np.eye(6)[0]):
        bend = jax.jvp(jacobian, (theta,), (np.ones(6),))[1]
        first = np.transpose([terms(theta + h) - terms(theta - h) for h in steps]) / 2e-3
        second = (jacobian(theta + 1e-4) - jacobian(theta - 1e-4)) / 2e-4
        for exact, differences, share in ((jacobian(theta), first, 1e-3), (bend, second, 1e-2)):
            assert (abs(exact - differences).max(1) < share * abs(differences).max(1)).all()


def test_it_is_finite_outside_the_support_and_falls_away_from_it():
    model = TSOU(rdts(0.5, 1.5, 1, 1), 10)
    totals = [log_likelihood(model, [0, x], EVEN[:2], method="fft") for x in (0.02, -0.01, -1, -30)]
    assert np.isfinite(totals).all() and (np.diff(totals) < 0).all()


@pytest.mark.parametrize("method", ["fft", "table"])
def test_a_batch_of_series(key, method):
    model, days = two_sided(THETA), pd.date_range("2024-01-01", periods=50, freq="W")
    batch = np.array(jtsou.simulate(key, model, days, shape=3))
    batch[1, 7] = np.nan
    each = [log_likelihood(model, x, days, method=method) for x in batch]
    np.testing.assert_allclose(log_likelihood(model, batch, days, method=method), each, 1e-7)
    frame = pd.DataFrame(batch.T, days).iloc[::-1]
    np.testing.assert_allclose(log_likelihood(model, frame, method=method), each, 1e-7)


@pytest.mark.slow
def test_a_traced_batch_and_traced_times(key):
    model = two_sided(THETA)
    batch = jtsou.simulate(key, model, UNEVEN, shape=2)
    traced = jax.jit(lambda *x: log_likelihood(*x, method="fft"))(model, batch, UNEVEN)
    np.testing.assert_allclose(traced, log_likelihood(model, batch, UNEVEN), atol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("scale", ["constant", "changing"])
def test_a_fit_that_can_price(key, scale):
    times = np.arange(1500) / 365
    heavy = TSOU(bilateral_rdts(0.8, 0.6, 0.3, 4, 0.3, 4), 20)
    series = np.asarray(jtsou.simulate(key, heavy, times))
    series = series * (np.where(times > 3.6, 3, 1) if scale == "changing" else 1)
    with pytest.raises(ValueError, match="exponential=True"):
        jtsou.european(jtsou.fit(series, times, scale=scale).model, 1, 1, 1)
    result = jtsou.fit(series, times, scale=scale, exponential=True)
    now, later = (jtsou.european(x, 1, 1, 1) for x in (result.model, result.long_run_model))
    assert 0 < later <= now < 1 and (later < 0.8 * now) == (scale == "changing")
    assert any("long_run_model" in note for note in result.notes) == (scale == "changing")

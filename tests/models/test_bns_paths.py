"""BNS in the samplers that take any model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jtsou
from tests.statistics import MOST_ERRORS, has_mean

A, B, LAM, V0, RHO = 0.6, 18.0, 2.0, 0.05, -1.5
TIMES = np.arange(41) / 40


def gamma_ou(a=A, rho=RHO):
    return jtsou.BNS(jtsou.TSOU(jtsou.rdts(0, 1, a, B), LAM), V0, rho)


def variance_swap(a=A, steps=40):
    """E Σ (Δ log S)², from the mean and variance of each return."""
    dt, t = 1 / steps, np.arange(steps) / steps
    mean_v, var_v = a / B + (V0 - a / B) * np.exp(-LAM * t), -a / B**2 * np.expm1(-2 * LAM * t)
    share, ages = -np.expm1(-LAM * dt) / LAM, (np.arange(1000) + 0.5) / 1000 * dt
    loading = RHO + np.expm1(-LAM * ages) / LAM / 2  # of a jump, in the return
    integral = share * mean_v + (dt - share) * a / B
    mean = -integral / 2 + LAM * dt * a * (RHO / B - RHO / (B - RHO))
    jumps = LAM * dt * 2 * a / B**2 * np.mean(loading**2)
    return np.sum(integral + jumps + share**2 / 4 * var_v + mean**2)


def realised(key, model, paths, times=TIMES):
    def fold(state, i, y):
        return y[0], state[1] + (y[0] - state[0]) ** 2

    return jtsou.monte_carlo(
        key, model, times, fold, (0.0, 0.0), paths=paths, payoff=lambda x: x[1]
    )


@pytest.mark.parametrize("steps", [40, 3])
def test_a_variance_swap(key, steps):
    mean, error = realised(key, gamma_ou(), 200_000, np.arange(steps + 1) / steps)
    assert abs(mean - variance_swap(A, steps)) < MOST_ERRORS * error
    assert abs(mean - variance_swap(0.95 * A, steps)) > MOST_ERRORS * error


@pytest.mark.slow
def test_its_pathwise_gradient():
    slope = jax.jit(jax.grad(lambda a, key: realised(key, gamma_ou(a), 20_000).mean))
    slopes = [slope(A, jax.random.key(seed)) for seed in range(40)]
    exact = (variance_swap(A + 1e-4) - variance_swap(A - 1e-4)) / 2e-4
    assert has_mean(slopes, exact) and not has_mean(slopes, 1.1 * exact)


@pytest.mark.slow
@pytest.mark.parametrize("times", [TIMES, np.array([0, 0.01, 0.02, 0.9, 1])])
def test_every_sampler_gives_the_same_paths(key, times):
    variance = jtsou.Factors(gamma_ou().variance, jtsou.OUTS(jtsou.rdts(0.5, 1.5, 0.1, 20), 9))
    model = jtsou.BNS(variance, [0.03, 0.01], [-1, -2])
    paths, sampler = jtsou.simulate(key, model, times, shape=50_000), jtsou.tabulate(model, times)
    np.testing.assert_allclose(paths[0, 0], [0, 0.03, 0.01])
    np.testing.assert_allclose(sampler.simulate(key, shape=50_000), paths, 0, 1e-12)
    np.testing.assert_allclose(sampler.step(key, 2, paths[:, 2]), paths[:, 3], 0, 1e-12)
    last = jtsou.monte_carlo(key, model, times, lambda _, i, y: y, jnp.zeros(3), paths=50_000)
    np.testing.assert_allclose(last.mean, paths[:, -1].mean(0), 0, 1e-12)
    spots, variances = model.simulate(key, times, 100 + times, 50_000)
    np.testing.assert_allclose(jtsou.prices(model, times, 100 + times, paths), spots, 1e-12)
    np.testing.assert_allclose(paths[..., 1:].sum(-1), variances, 1e-12)
    assert has_mean(np.maximum(spots[:, -1] - 100, 0), jtsou.european(model, 1, 100, 101))
    assert sampler.error < 1e-9


def test_starts_and_refusals(key):
    model = gamma_ou()
    np.testing.assert_allclose(jtsou.simulate(key, model, [0], 0.3), [[0.3, V0]])
    np.testing.assert_allclose(jtsou.tabulate(model, [0]).simulate(key, [1, 0.2]), [[1, 0.2]])
    for message, call in {
        "last axis of size 2": lambda: jtsou.simulate(key, model, TIMES, np.zeros((5, 1))),
        r"≥ 0 for each variance, got y0\[1\]": lambda: jtsou.simulate(key, model, TIMES, [0, -1]),
        "the spot of BNS has none": lambda: jtsou.simulate(key, model, TIMES, "stationary"),
        "'auto' or 'inversion'": lambda: jtsou.simulate(key, model, TIMES, method="decomposition"),
        "use simulate or step": lambda: jtsou.tabulate(model, TIMES).from_uniforms(TIMES),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()

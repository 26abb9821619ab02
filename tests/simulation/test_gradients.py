"""Pathwise gradients, against the derivatives of closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jtsou
from tests import truth
from tests.statistics import MOST_ERRORS, has_mean

pytestmark = pytest.mark.usefixtures("unoptimised")

TIMES = np.array([0, 0.1, 0.2, 0.5])
N = 100_000


def one_sided(x):
    return jtsou.TSOU(jtsou.rdts(*x[:5]), x[5])


def bilateral(x):
    return jtsou.OUTS(jtsou.bilateral_rdts(x[0], x[1], x[2], x[3], 0.7, 1.5, x[4]), x[5])


def powers(y):
    return jnp.stack([y, y**2])


def closed_form(make):
    def moments(x, times):
        step = make(x).transition(times[-1] - times[0], x[6])
        return jnp.stack([step.moment(1), step.moment(2)])

    return jax.jit(jax.jacfwd(moments, (0, 1)))


def unbiased(per_path, expected):
    """per_path has axes (2, paths, parameters)."""
    per_path = np.asarray(per_path)
    gap = np.abs(per_path.mean(1) - expected)
    return (gap <= MOST_ERRORS * per_path.std(1) / np.sqrt(per_path.shape[1]) + 1e-9).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "indices"),
    [
        (one_sided, [(0.5, 1.5), (0, 2), (1.5, 0.8), (0.97, 1)]),
        (bilateral, [(-0.5, 1.5), (0.3, 3), (1.2, 0.7)]),
    ],
)
def test_gradients_of_paths_are_unbiased(key, make, indices):
    """α = 0 for TSOU and α < 0 for OUTS have an atom."""

    @jax.jit
    @jax.jacfwd
    def forward(x):
        return powers(jtsou.simulate(key, make(x), TIMES, x[6], N, method="inversion")[:, -1])

    exact = closed_form(make)
    for alpha, p in indices:
        x = jnp.array([alpha, p, 1.3, 2.0, 0.1, 2.0, 0.4])
        per_path, expected = forward(x), exact(x, TIMES)[0]
        assert unbiased(per_path, expected) and not unbiased(per_path, 1.05 * expected)


def for_many_keys(gradient, x, key):
    return jax.jit(jax.vmap(gradient, (None, 0)))(x, jax.random.split(key, 30))


@pytest.mark.slow
def test_auto_in_reverse_mode_with_traced_times(key):
    @jax.grad
    def gradient(arguments, key):
        x, times = arguments
        return jnp.mean(jtsou.simulate(key, one_sided(x), times, x[6], 5000)[:, -1] ** 2)

    x = jnp.array([0.5, 1.5, 1.3, 2.0, 0.1, 2.0, 0.4])
    batches = np.concatenate(for_many_keys(gradient, (x, TIMES), key), axis=1)
    expected = np.concatenate(closed_form(one_sided)(x, TIMES), axis=1)[1:]
    assert unbiased(batches[None], expected)
    assert not unbiased(batches[None], 1.05 * expected)


@pytest.mark.slow
def test_reverse_mode_in_float32(key, float32):
    """In float64, the test of the gas options checks the same against finite differences."""

    @jax.grad
    def gradient(x, key):
        paths = jtsou.simulate(key, one_sided(x), TIMES[:3], x[6], 5000, method="inversion")
        return jnp.mean(paths[:, -1] ** 2)

    x = jnp.array([0.5, 1.5, 1.3, 2.0, 0.1, 2.0, 0.4])
    batches = for_many_keys(gradient, x, key)[None]
    expected = closed_form(one_sided)(x, TIMES[:3])[0][1:]
    assert unbiased(batches, expected) and not unbiased(batches, 1.05 * expected)


@pytest.mark.slow
def test_second_derivative_through_adaptive_loops():
    second = jax.jit(jax.jacfwd(jax.jacfwd(lambda p: jtsou.rdts(0.5, p, 1, 1).cf(2.0))))(1.5)
    values = [truth.cf("law", 0.5, p, [1.0], [1.0])(2.0) for p in (1.499, 1.5, 1.501)]
    np.testing.assert_allclose(second, np.diff(values, 2)[0] / 1e-6, rtol=1e-4)


@pytest.mark.slow
def test_decomposition_refuses_but_for_shifts(key):
    def mean(alpha, b):
        return jtsou.rdts(alpha, 1.5, 1, 1, b).sample(key, 10, method="decomposition").mean()

    with pytest.raises(ValueError, match="differentiate with method='inversion'"):
        jax.grad(mean)(0.5, 0.0)
    np.testing.assert_allclose(jax.grad(mean, 1)(0.5, 0.0), 1)


def test_gradient_through_a_ready_table(key):
    table = jtsou.rdts(0, 1, 1, 1).table()
    np.testing.assert_allclose(jax.grad(table.ppf)(0.25), 1 / 0.75, rtol=1e-8)
    assert has_mean(table.sample(key, N), 1)


def running_sum(total, _, y):
    return total + y


@pytest.mark.slow
def test_a_traced_model_outside_jit_compiles_once(key, caplog):
    """As under a plain `jax.grad`, which takes the same way but compiles for longer."""

    def total(lam):
        model = jtsou.TSOU(jtsou.rdts(0.5, 1.5, 1, 1), lam)
        paths = jtsou.simulate(key, model, [0, 0.1], shape=9, method="inversion")
        return paths.sum() + jtsou.monte_carlo(key, model, [0, 0.1], running_sum, paths=9).mean

    for lam, compiles in ((10.0, True), (11.0, False)):
        caplog.clear()
        with jax.log_compiles():
            jax.vmap(total)(np.array([lam]))
        assert ("Compiling" in caplog.text) == compiles

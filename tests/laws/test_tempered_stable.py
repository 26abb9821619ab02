import pickle

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import jtsou
from tests import truth


@pytest.mark.parametrize("kind", ["law", "tsou", "outs"])
@pytest.mark.parametrize("tau", [1e-12, 0.3, 1e3])
def test_cumulants(precision, kind, tau):
    for alpha in (0, 0.999, 1, 1.7):
        case = (kind, alpha, 1.5, [2.0, -0.5], [0.3, 0.1], tau)
        ours = [truth.build(*case).cumulant(k + 1) for k in range(4)]
        np.testing.assert_allclose(
            ours, truth.cumulants(*case), 1e-12 if precision == "float64" else 3e-5
        )


@pytest.mark.parametrize(
    ("model", "c", "alpha", "p", "expected"),
    [
        (jtsou.TSOU, 1, 0.1, 1.5, [0.628, 0.521, 0.617, 0.936]),
        (jtsou.TSOU, 1, 0.9, 3, [6.206, 0.699, 0.411, 0.321]),
        (jtsou.OUTS, 0.1, 0.7, 2, [0.197, 0.030, 0.015, 0.011]),
        (jtsou.OUTS, 0.1, -0.9, 1.5, [0.038, 0.028, 0.030, 0.042]),
    ],
)
def test_cumulants_of_the_paper_s_tables(model, c, alpha, p, expected):
    step = model(jtsou.rdts(alpha, p, c, 1), 10).transition(0.1)
    np.testing.assert_allclose([step.cumulant(k + 1) for k in range(4)], expected, atol=6e-4)


@pytest.mark.parametrize(
    ("kind", "alpha", "k"), [("tsou", 0.0, 1), ("outs", 0.0, 2), ("outs", 1.0, 3), ("tsou", 1.4, 1)]
)
def test_first_and_second_derivatives_of_cumulants(kind, alpha, k):
    def ours(x):
        law = jtsou.rdts(*x[:5])
        return getattr(jtsou, kind.upper())(law, x[5]).transition(x[6], x[7]).cumulant(k)

    def exact(a, p, c, beta, b, lam, dt, y0):
        shift = y0 * mp.exp(-lam * dt) - b * mp.expm1(-lam * dt) if k == 1 else 0
        return shift + truth.cumulant(k, kind, a, p, [1 / beta], [c * beta**a], lam * dt)

    x, unit = [alpha, 1.5, 0.7, 2.0, 0.3, 3.0, 0.1, -1.0], np.eye(8, dtype=int)
    gradient, hessian = jax.jit(lambda x: (jax.grad(ours)(x), jax.hessian(ours)(x)))(jnp.array(x))
    np.testing.assert_allclose(
        gradient, [float(mp.diff(exact, x, n.tolist())) for n in unit], 1e-9, 1e-12
    )
    second = [[float(mp.diff(exact, x, (m + n).tolist())) for m in unit] for n in unit]
    np.testing.assert_allclose(hessian, second, 1e-8, 1e-11)


def test_moments_of_a_gamma_law():
    moments = [jtsou.rdts(0, 1, 3, 2).moment(k) for k in range(5)]
    np.testing.assert_allclose(moments, [float(mp.rf(3, k)) / 2**k for k in range(5)], rtol=1e-12)


@pytest.mark.parametrize(
    "case",
    [
        ("law", -3, 0.4, [1.0, -2.0], [1e-3, 1e-4]),
        ("law", 1, 5, [0.5, -2.0], [1, 0.1]),
        ("law", 0.97, 12, [0.5, -2.0], [1, 0.1]),
        ("tsou", 0, 2, [1.0, -2.0], [1, 2], 0.5),
        ("tsou", 1.95, 0.7, [1.0, -2.0], [0.1, 0.2], 0.03),
        ("outs", -0.5, 1.5, [1.0, -2.0], [1, 2], 2),
        ("outs", 0.5, 3, [1.0, -2.0], [1, 2], 1e-4),
    ],
    ids=str,
)
def test_characteristic_function(case):
    u = np.array([-300, -1, 0, 1e-6, 0.02, 0.7, 9, 80])
    np.testing.assert_allclose(
        truth.build(*case).cf(u), truth.cf(*case)(u), atol=1e-6 if case[2] > 5 else 1e-10
    )


def test_characteristic_function_in_float32_and_its_derivatives(float32):
    law = jtsou.rdts(0, 1, 3, 2)
    np.testing.assert_allclose(law.cf([1, 50]), (1 - 0.5j * np.array([1, 50])) ** -3, rtol=1e-5)
    np.testing.assert_allclose(jax.grad(lambda u: law.cf(u).imag)(0.0), 1.5, rtol=1e-5)


def test_any_kind_of_number_gives_the_same_law(key):
    laws = [
        jtsou.TemperedStable(0, 2, [1], [3], 1),
        jtsou.TemperedStable(np.float32(0), np.int64(2), np.array([1]), (3.0,), jnp.array(1)),
        jtsou.rdts(0, 2, 3, 1, 1),
    ]
    expected = jtsou.rdts(0.0, 2.0, 3.0, 1.0, 1.0).sample(key, 5)
    for law in laws:
        np.testing.assert_array_equal(law.sample(key, [5]), expected)


def test_shapes_and_dtypes(key):
    law = jtsou.rdts(0.5, 1.5, 1, 1)
    for method in ("auto", "decomposition", "inversion"):
        assert law.sample(key, (0, 3), method=method).shape == (0, 3)
    assert law.sample(key, 5, dtype=jnp.float32).dtype == jnp.float32
    assert law.cdf(np.zeros((2, 0))).shape == law.cf(np.zeros((2, 0))).shape == (2, 0)


def test_laws_are_immutable_and_can_be_pickled():
    law = jtsou.rdts(0.5, 1.5, 1, 1)
    with pytest.raises(AttributeError, match="immutable"):
        law.alpha = 0.3
    median = law.ppf(0.5)
    assert len(pickle.dumps(law)) < 5000 and pickle.loads(pickle.dumps(law)).ppf(0.5) == median


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jtsou.rdts(2, 1, 1, 1), "alpha must be finite and < 2, got alpha = 2"),
        (lambda: jtsou.rdts(np.nan, 1, 1, 1), "alpha must .* nan"),
        (lambda: jtsou.rdts(0.5, 0, 1, 1), "p must be finite and > 0, got p = 0"),
        (lambda: jtsou.rdts(0.5, 1, -1, 1), "c must .* -1"),
        (lambda: jtsou.rdts(0.5, 1, 1, np.inf), "beta must .* inf"),
        (lambda: jtsou.rdts(0.5, 1, 1, 1, np.inf), "b must be finite"),
        (lambda: jtsou.rdts("0.5", 1, 1, 1), "alpha must hold real numbers"),
        (lambda: jtsou.rdts([0.5, 0.6], 1, 1, 1), "alpha must be a single number"),
        (lambda: jtsou.bilateral_rdts(0.5, 1, 1, 1, 0, 1), "c_neg must"),
        (lambda: jtsou.TemperedStable(0.5, 1, [1, 0], [1, 1]), r"atoms\[1\] = 0"),
        (lambda: jtsou.TemperedStable(0.5, 1, [1, 2], [1]), "weights must have shape"),
        (lambda: jtsou.TSOU(jtsou.rdts(-0.5, 1, 1, 1), 1), r"alpha must be in \[0, 2\)"),
        (lambda: jtsou.OUTS(jtsou.rdts(0.5, 1, 1, 1), 0), "lam must"),
        (lambda: jtsou.OUTS(jtsou.GGa(1, 1, 1), 1), "law must be a TemperedStable"),
        (lambda: jtsou.OUTS(jtsou.rdts(0.5, 1, 1, 1), 1).transition(-1), "dt must"),
        (lambda: jtsou.rdts(0.5, 1, 1, 1).cumulant(0), "k must be a concrete integer ≥ 1"),
        (lambda: jtsou.rdts(0.5, 1, 1, 1).sample(jax.random.key(0), (-1,)), "shape"),
        (lambda: jtsou.rdts(0.5, 1, 1, 1).sample(jax.random.key(0), dtype=int), "dtype must"),
        (lambda: jax.jit(lambda c: jtsou.rdts(3, 1, c, 1))(1.0), "alpha must"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import jtsou
from jtsou._laws.mixtures.gamma_mixture import _log_gamma_density
from jtsou._numerics.approximation.panels import evaluate
from tests import truth
from tests.statistics import has_cdf, has_mean

N = 200_000
NAMED = [("IGa", m) for m in ("args", "inverse", "arbd", "arg")]
NAMED += [("IBGM", m) for m in ("args", "chord", "inverse", "ggsm")]
HARD = [
    (0.9, 1, 1, 1 + 1e-9),
    (0.9, 20, 1, 1 + 1e-9),
    (0.9, 20, 1, 1e12),
    (-30, 2.5, 2, 1e12),
    (9.9, 20, 0.5, 1e12),
    (0.1, 0.3, 1.5, 1.01),
    (-2, 0.3, 1, 1e12),
    (0, 1, 3, 2),
]


@pytest.mark.parametrize(
    ("name", "gamma", "moments"),
    [
        ("IGa", 1, [0.070, 0.055, 0.088, 0.212]),
        ("IGa", 10, [4.916, 26.96, 163.3, 1085]),
        ("IBGM", 2, [0.6566, 0.8393, 1.6182, 4.2236]),
        ("IBGM", 10, [4.8739, 26.470, 158.67, 1041.7]),
    ],
)
def test_moments_of_the_paper_s_tables(name, gamma, moments):
    law = getattr(jtsou, name)(0.9, gamma, 1, 2)
    np.testing.assert_allclose([law.moment(k + 1) for k in range(4)], moments, rtol=5e-4, atol=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["IGa", "IBGM"])
@pytest.mark.parametrize("parameters", HARD)
def test_auto_and_functions_against_quadrature(key, name, parameters):
    law, (beta, gamma, p, _) = getattr(jtsou, name)(*parameters), parameters
    shape = gamma - beta / p
    np.testing.assert_allclose(law.moment(0.5), truth.mixture_moment(0.5, name, *parameters), 1e-8)
    x = float(law.ppf(0.3))
    cdf = truth.mixture_mean(
        lambda t: mp.gammainc(shape, 0, min((t * x) ** p, 1e4), True), name, *parameters
    )
    np.testing.assert_allclose([law.cdf(x), 1 - law.sf(x), 0.3], cdf, rtol=1e-6)
    np.testing.assert_allclose(law.pdf(x), jax.grad(law.cdf)(x), rtol=1e-7)
    assert has_cdf(law.sample(key, N), law.cdf)


def test_iga_density_is_the_paper_s():
    beta, gamma, p, eta = 0.7, 2.5, 1.5, 3.0

    def shape(u):
        return mp.gammainc(gamma, 0, u**p * (eta - 1), True) * mp.exp(-(u**p)) * u ** (-1 - beta)

    x = [1e-8, 0.1, 1, 5, 30]
    expected = [float(shape(mp.mpf(u)) / mp.quad(shape, [0, 1, 40])) for u in x]
    np.testing.assert_allclose(jtsou.IGa(beta, gamma, p, eta).pdf(x), expected, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "method"), NAMED)
def test_named_methods(key, name, method):
    make = getattr(jtsou, name)
    for parameters in [(0.9, 1, 1, 2), (0, 1, 2, 3), (0.9, 3, 1, 2), (-1, 2, 1.5, 4)]:
        draws = make(*parameters).sample(key, N, method=method)
        assert has_cdf(draws, make(*parameters).cdf)
        assert has_mean(draws, truth.mixture_moment(1, name, *parameters))
    assert not has_cdf(draws, make(-1, 2, 1.5, 4.2).cdf)


@pytest.mark.slow
def test_acceptance_function_of_ibgm2():
    """The paper's φ₂, by its binomial sums, is the ratio that Algorithm GGSM2 tests."""
    beta, gamma, p, eta, u = 0.9, 3, 1.5, 2.0, 0.8
    top = bottom = 0
    for k in range(gamma):
        factor = mp.binomial(gamma - 1, k) * (-1) ** k / (p * k - beta)
        first = mp.gammainc(gamma - beta / p, u, u * eta**p)
        second = mp.gammainc(gamma - k, u, u * eta**p) * u ** (k - beta / p)
        top += factor * u ** (beta / p - gamma) * (first - second)
        a, b = p * gamma - beta, p * (gamma - k)
        bottom += factor * ((eta**a - 1) / a - (eta**b - 1) / b)
    law, y = jtsou.IBGM(beta, gamma, p, eta), jnp.log(u)
    ours = evaluate(law._table()[1].panels, y) - _log_gamma_density(law._gamma_shape(), y)
    expected = float(mp.exp(u) * top / (p * bottom))
    np.testing.assert_allclose(jnp.exp(ours - law._log_attempts("ggsm")), expected, rtol=1e-9)


@pytest.mark.parametrize(("gamma", "p", "theta"), [(2.0, 1.0, 3.0), (0.5, 2.5, 0.1), (400, 1, 1)])
def test_gga(key, precision, gamma, p, theta):
    law, peer = jtsou.GGa(gamma, p, theta), stats.gengamma(gamma / p, p, scale=theta ** (-1 / p))
    q, rtol = np.array([1e-6, 0.2, 0.9]), 1e-9 if precision == "float64" else 1e-3
    x = peer.ppf(q)
    for ours, theirs in [
        (law.ppf(q), x),
        (law.cdf(x), q),
        (law.pdf(x), peer.pdf(x)),
        (law.var(), peer.var()),
    ]:
        np.testing.assert_allclose(ours, theirs, rtol=rtol)
    draws = law.sample(key, N)
    assert draws.dtype == precision
    assert has_cdf(draws, peer.cdf) and not has_cdf(draws * 1.1, peer.cdf)
    np.testing.assert_array_equal(law.cdf([-1, 0, np.inf, np.nan]), [0, 0, 1, np.nan])
    assert law.moment(-gamma - 1) == np.inf


def test_gga_with_a_tiny_shape(key, precision):
    draws = np.asarray(jtsou.GGa(1e-3, 1, 1).sample(key, N), float)
    assert has_mean(draws, 1e-3) and has_mean(draws > 1e-30, stats.gamma.sf(1e-30, 1e-3))


def test_dgga(key):
    law = jtsou.DGGa(0.5, 1.5, 7.0)
    base = stats.gengamma(0.5 / 1.5, 1.5)
    x = np.array([1e-3, 0.3, 2])
    np.testing.assert_allclose(law.pdf(x), (base.sf(x) - base.sf(7 * x)) / (x * np.log(7)), 1e-9)
    draws = law.sample(key, N)
    assert has_cdf(draws, law.cdf) and not has_cdf(draws, jtsou.DGGa(0.5, 1.5, 8.0).cdf)


@pytest.mark.usefixtures("unoptimised")
def test_ggsm_with_a_gamma_mixing_law_is_beta_prime(key):
    law, peer = jtsou.GGSM(2.0, 1.0, jtsou.GGa(9.0, 1.0, 2.0)), stats.betaprime(2, 9, scale=2)
    np.testing.assert_allclose(law.sf([0.1, 1, 20]), peer.sf([0.1, 1, 20]), rtol=1e-8)
    assert has_cdf(law.sample(key, N, method="ggsm1"), peer.cdf)
    assert law.moment(9) == np.inf
    with pytest.raises(ValueError, match="support above 0"):
        law.sample(key, method="ggsm2")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "ggsm2"])
def test_ggsm_from_a_density(key, method):
    law = jtsou.GGSM(1.5, 2.0, lambda theta: 1 / (theta * np.log(3)), support=(2, 6))
    draws = 2 * law.sample(key, N, method=method)
    assert has_cdf(draws, jtsou.DGGa(1.5, 2.0, 3.0).cdf)
    assert not has_cdf(draws, jtsou.DGGa(1.5, 2.0, 3.2).cdf)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["IGa", "IBGM"])
def test_traced_parameters_in_float32(key, float32, name):
    make = getattr(jtsou, name)
    gammas, etas = jnp.array([1, 0.95, 20, -1, 3]), jnp.array([1.001, 2, 1e12, 2, np.nan])
    draws = jax.jit(jax.vmap(lambda g, e: make(0.5, g, 1, e).sample(key, 50_000)))(gammas, etas)
    for row in range(3):
        assert has_mean(
            draws[row], truth.mixture_moment(1, name, 0.5, float(gammas[row]), 1, float(etas[row]))
        )
    assert jnp.isnan(draws[3:]).all()


@pytest.mark.slow
def test_gradients(key):
    def draws(beta, method="auto"):
        return jtsou.IGa(beta, 2, 1.5, 3).sample(key, N, method=method)

    def mean(beta):
        return truth.mixture_moment(1, "IGa", beta, 2, 1.5, 3)

    assert has_mean(jax.jvp(draws, (0.5,), (1.0,))[1], (mean(0.501) - mean(0.499)) / 0.002)
    with pytest.raises(ValueError, match="differentiate with method='auto'"):
        jax.grad(lambda beta: draws(beta, "args").sum())(0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda key: jtsou.IGa(2, 1, 1, 2), r"beta must be finite and < p·gamma, got beta = 2"),
        (lambda key: jtsou.IBGM(0, 1, 1, 1), r"eta must be finite and > 1"),
        (lambda key: jtsou.GGa(np.nan, 1, 1), r"gamma must .* nan"),
        (lambda key: jtsou.DGGa(1, np.inf, 2), r"p must .* inf"),
        (lambda key: jtsou.GGa(1, 1, 1).ppf(1.5), r"q must be in \[0, 1\]"),
        (lambda key: jtsou.IGa(0, 1, 1, 2).sample(key, method="m1"), "method must be one of"),
        (lambda key: jtsou.IGa(0, 1.5, 1, 2).sample(key, method="arbd"), "whole number"),
        (lambda key: jtsou.IGa(0.9, 10, 1, 1.01).sample(key, method="arbd"), "past the limit"),
        (lambda key: jtsou.IBGM(0.9, 10, 1, 1.01).sample(key, method="args"), "past the limit"),
        (lambda key: jtsou.GGSM(1, 1, lambda theta: theta, (1, 2)), "integrate to 1"),
    ],
)
def test_bad_input(key, call, message):
    with pytest.raises(ValueError, match=message):
        call(key)


def test_a_mixture_shows_what_it_was_made_of():
    mixing = jtsou.GGa(9.0, 1.0, 2.0)
    assert jtsou.GGSM(2.0, 1.0, mixing).mixing.mean() == pytest.approx(4.5)

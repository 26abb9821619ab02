import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import special, stats

from jtsou._numerics.approximation import elementary
from jtsou._numerics.approximation.normal import upper_quantile
from jtsou._numerics.variates.compound import compound_poisson
from jtsou._numerics.variates.gamma import log_gamma, log_gamma_acceptance, propose_log_gamma
from jtsou._numerics.variates.keys import subkey
from jtsou._numerics.variates.poisson import _by_inversion, poisson
from jtsou._numerics.variates.rejection import rejection_sample
from jtsou._numerics.variates.tilted_stable import _propose_stable, tilted_stable
from jtsou._numerics.variates.uniforms import from_bits, normal, threefry, uniforms
from tests.statistics import LEVEL, has_cdf, has_cumulants, has_mean

N = 1_000_000
log_gamma = jax.jit(log_gamma, static_argnums=2)
poisson = jax.jit(poisson, static_argnums=2)
tilted_stable = jax.jit(tilted_stable, static_argnums=3)


def test_threefry_is_jax_s(key):
    counts = jnp.arange(10, dtype=jnp.uint32)
    expected = threefry_2x32(jax.random.key_data(subkey(key, 3)), counts)
    np.testing.assert_array_equal(
        jnp.concatenate(threefry(subkey(key, 3), counts[:5], counts[5:])), expected
    )


def test_subkeys_do_not_collide(key):
    children = jax.vmap(subkey, (None, 0))
    family = jax.vmap(children, (0, None))(children(key, jnp.arange(1000)), jnp.arange(1000))
    assert len(np.unique(np.asarray(jax.random.key_data(family)).view(np.uint64))) == 10**6


@pytest.mark.slow
def test_uniforms_at_either_end_are_harmless(precision):
    bits = jnp.array([0, 2**32 - 1], jnp.uint32)
    ends = from_bits(bits, bits)
    assert 0 < ends[0] < 1e-15 and 1 - 1e-7 < ends[1] < 1
    u = jnp.stack(jnp.meshgrid(*[ends] * 4)).reshape(4, -1)
    assert jnp.isfinite(normal(u[0], u[1])).all()
    assert jnp.isfinite(propose_log_gamma(u, jnp.asarray(1e-3))[0]).all()
    for alpha in (1e-6, 0.5, 0.999):
        draws, rejected = _propose_stable(jnp.asarray(alpha), u, jnp.asarray(-1.0))
        assert (jnp.isfinite(draws) | rejected).all()
    for slope in (-1e3, 0.0, 1e3):
        x = elementary.truncated_exponential(ends, slope, 2.0)
        assert ((x >= 0) & (x <= 2)).all()


@pytest.mark.slow
def test_elementary_functions():
    x = np.geomspace(1e-300, 1e300, 2001)
    np.testing.assert_allclose(elementary.log(jnp.asarray(x)), np.log(x), rtol=1e-15)
    x = np.concatenate([x, -x[x < 1], np.linspace(-0.99, 3, 999)])
    np.testing.assert_allclose(elementary.log1p(jnp.asarray(x)), np.log1p(x), rtol=1e-15)
    x = x[abs(x) < 700]
    np.testing.assert_allclose(elementary.exprel(x), special.exprel(x), rtol=2e-15)
    np.testing.assert_allclose(
        elementary.cos_sin(jnp.asarray(x)), [np.cos(x), np.sin(x)], atol=2e-13
    )
    special_cases = elementary.log(jnp.array([0, -1, np.inf, np.nan]))
    np.testing.assert_array_equal(special_cases, [-np.inf, np.nan, np.inf, np.nan])


@pytest.mark.slow
@pytest.mark.parametrize("shape", [1e-3, 0.4, 1, 30, 1e5])
def test_gamma(key, precision, shape):
    draws = log_gamma(key, jnp.asarray(float(shape)), N)
    assert jnp.isfinite(draws).all()
    assert has_cdf(draws, stats.loggamma(shape).cdf)
    assert not has_cdf(draws, stats.loggamma(shape + 0.03 * min(shape, shape**0.5)).cdf)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [1e-3, 2.0, 50.0])
def test_gamma_acceptance(key, shape):
    rejected = propose_log_gamma(uniforms(key, (4, N)), jnp.asarray(shape))[1]
    assert has_mean(~rejected, jnp.exp(log_gamma_acceptance(jnp.asarray(shape))))


@pytest.mark.parametrize("rate", [0.05, 9.9, 10, 300, 1e8])
def test_poisson(key, precision, rate):
    counts = np.asarray(poisson(key, jnp.asarray(float(rate)), 200_000))
    jitter = np.random.default_rng(0).random(counts.size)

    def smoothed(rate):
        return lambda n: (
            stats.poisson.cdf(n - 1, rate) * jitter + stats.poisson.cdf(n, rate) * (1 - jitter)
        )

    assert has_cumulants(counts, [rate] * 4) and has_cdf(counts, smoothed(rate))
    assert not has_cumulants(counts, [rate + 0.03 * rate**0.5] * 2)
    if rate > 100:
        assert has_mean(counts % 2, 0.5)


def test_tiny_poisson_rate_meets_the_smallest_uniforms(precision):
    counts = _by_inversion(jnp.array([0.999e-9, 1.001e-9, 0.49e-18, 0.51e-18]), jnp.asarray(1e-9))
    np.testing.assert_array_equal(counts, [1, 0, 2, 1])


def test_compound_sum_takes_further_blocks(key, precision):
    rates = jnp.array([0, 0.01, 3, 0, 500.0])
    counts = compound_poisson(key, lambda u, size: size, 0, rates, 20_000, jnp.ones(5))
    assert not counts[0].any() and not counts[3].any()
    for row in (1, 2, 4):
        assert has_cumulants(counts[row], [rates[row]] * 2)


def test_compound_sum_of_rare_jumps(key, precision):
    """A rate of 1e-9 on 3e10 lanes."""

    def count(key):
        return compound_poisson(key, lambda u, _: 1.0, 0, jnp.array([1e-9 * 30_000]), 1000).sum()

    total = int(jax.lax.map(count, jax.random.split(key, 1000)).sum())
    assert stats.poisson(30).ppf(LEVEL) < total < stats.poisson(30).isf(LEVEL)


def test_rejection_gives_each_row_its_parameters(key):
    limits = jnp.array([0.02, 0.5, 1.0])
    draws = rejection_sample(key, lambda u, top: (u[0], u[0] > top), 1, (3, 10_001), limits)
    assert all(
        has_cdf(row, stats.uniform(0, top).cdf) for row, top in zip(draws, limits, strict=True)
    )


@pytest.mark.slow
@pytest.mark.parametrize("mean", [1e-4, 0.3, 0.5, 5, 1e4])
def test_tilted_stable_closed_forms(key, precision, mean):
    draws = tilted_stable(key, jnp.asarray(0.5), jnp.array([mean], float), N)[0]
    assert has_cdf(draws, stats.invgauss(1 / (2 * mean), scale=2 * mean**2).cdf)
    wrong = mean + 0.02 * min(mean, mean**0.5)
    assert not has_cdf(draws, stats.invgauss(1 / (2 * wrong), scale=2 * wrong**2).cdf)
    draws = np.asarray(tilted_stable(key, jnp.asarray(0.0), jnp.array([mean], float), N)[0], float)
    for x in (1e-30, 0.01, mean):
        if 1e-4 < stats.gamma.sf(x, mean) < 1 - 1e-4:
            assert has_mean(draws > x, stats.gamma.sf(x, mean))


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [1e-6, 0.05, 0.8, 0.999])
@pytest.mark.parametrize("mean", [0.02, 0.9, 1.1, 1e3])
def test_tilted_stable_laplace_transform(key, precision, alpha, mean):
    draws = np.asarray(
        tilted_stable(key, jnp.asarray(alpha), jnp.array([mean], float), N)[0], float
    )
    for s in np.array([0.1, 1]) / max(1, np.sqrt(mean * (1 - alpha))):
        truth = np.exp(s * mean - mean * np.expm1(alpha * np.log1p(s)) / alpha)
        assert has_mean(np.exp(-s * (draws - mean)), truth)


def test_the_normal_quantile_and_its_slope_in_all_three_ranges(precision):
    p = np.append(np.geomspace(2.0**-54, 0.5, 2000), [0.075, np.exp(-25)]).astype(precision)
    exact, eps = stats.norm.isf(p.astype(float)), np.finfo(precision).eps
    z, slope = jax.jit(lambda p: jax.jvp(upper_quantile, (p,), (p,)))(p)
    np.testing.assert_allclose(z, exact, 10 * eps, eps)
    np.testing.assert_allclose(slope, -p / stats.norm.pdf(exact), 1e4 * eps)

"""Options on the forward for a period."""

import jax
import numpy as np
import pytest
from scipy import stats

import jtsou
from jtsou._numerics.approximation.quadrature import gauss_legendre
from jtsou._numerics.approximation.roots import newton
from jtsou._plumbing.backend import on_host
from jtsou._pricing.european.pricers import pricer_of
from jtsou._pricing.spot import Horizon
from tests.statistics import has_mean

SLOW, SPIKES = jtsou.GaussianOU(3, 0.8), jtsou.OUTS(jtsou.rdts(-1, 1, 5 / 3, 4), 12)
KLUGE = jtsou.Factors(SPIKES, SLOW)
ROUGH = jtsou.TSOU(jtsou.bilateral_rdts(1.3, 1.5, 0.1, 2, 0.1, 3), 2)
STRIKES = np.array([0, 0.5, 0.9, 1, 1.1, 2, 1e5])


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        SLOW,
        SPIKES,
        KLUGE,
        jtsou.Factors(ROUGH, SPIKES),
        jtsou.Factors(SLOW, jtsou.GaussianOU(40, 2)),
        jtsou.Factors(jtsou.GaussianOU(1, 0), jtsou.OUTS(jtsou.rdts(0.3, 4, 0.2, 0.8), 90)),
    ],
    ids=range(6),
)
@pytest.mark.parametrize("additive", [False, True])
def test_a_period_of_no_length_gives_the_option_on_the_spot(model, additive):
    expiry = np.array([[0], [0.004], [0.7]])
    found = jtsou.european(model, expiry, STRIKES, 1, delivery=(expiry, expiry), additive=additive)
    expected = jtsou.european(model, expiry, STRIKES, 1, additive=additive)
    np.testing.assert_allclose(found, expected, 1e-6, 1e-9)


def test_newtons_method_ends_at_a_root_of_zero():
    """Quadrature nodes crowd to where a kink is at 0, where no step is small beside the root."""
    slopes, calls = np.linspace(0.1, 1, 1000), []

    def convex(slopes, x):
        calls.append(x)
        terms = 0.3 * np.exp(slopes * x), 0.7 * np.exp(x / 3)
        return np.log(sum(terms)), (slopes * terms[0] + terms[1] / 3) / sum(terms)

    found = on_host(newton, convex, slopes, np.full(1000, 8.0), -8.0, 8.0, 1.0)
    assert np.abs(found).max() < 1e-14 and len(calls) < 10


@pytest.mark.parametrize("seed", range(12))
def test_the_error_estimate_of_the_approximate_rule_over_the_box(seed):
    """The usual rule errs too little to test its estimate."""
    rng = np.random.default_rng(seed)
    alpha, p, beta, c, lam, sigma, expiry = rng.uniform(
        [-3, 1, 0.2, -5, -1, -6, -6], [1.95, 5, 3, 0, 5, 0, 1]
    )
    law = jtsou.bilateral_rdts(alpha, p, np.exp(c + beta), np.exp(beta), np.exp(c), 2)
    model = jtsou.Factors(jtsou.OUTS(law, np.exp(lam)), jtsou.GaussianOU(2, np.exp(sigma)))
    horizon = Horizon(np.exp([expiry]), np.zeros((1, 2)))
    _, prepare, capped, *_ = pricer_of(model, 0.0, False, horizon, approximate=True)
    options = np.zeros(5, np.int32), STRIKES[1:6], np.ones(5)
    found, errors = on_host(capped, prepare(), *options)
    exact = 1 - np.asarray(jtsou.european(model, np.exp(expiry), STRIKES[1:6], 1))
    assert np.abs(found - exact).max() < errors.max() + 1e-10 < 1e-3


def delivered(factors, values, expiry, first, last):
    """The forward at the expiry over today's, from the definition: a mean of conditional means."""
    times, shares = gauss_legendre(12, np.append(0, np.geomspace(1e-3, 1, 6)))
    logs = 0
    for factor, value in zip(factors, values, strict=True):
        decay = np.exp(-float(factor.lam) * (first + (last - first) * times - expiry))
        logs += np.multiply.outer(value, decay) - np.asarray(
            factor.transition(expiry).log_mgf(decay)
        )
    return np.exp(logs) @ shares


@pytest.mark.slow
@pytest.mark.parametrize(("first", "last"), [(0.3, 0.38), (0.35, 1.35)])
def test_against_quadrature_over_the_quantiles(first, last):
    tails = np.geomspace(1e-12, 0.02, 12)
    edges = np.sort([*tails, *np.linspace(0.05, 0.95, 12), np.exp(-1.5), *(1 - tails)])
    u, masses = gauss_legendre(6, edges)
    z = np.linspace(-7, 7, 1401)
    slow = z[:, None] * float(SLOW.transition(0.3).var()) ** 0.5
    spikes = np.asarray(SPIKES.transition(0.3).ppf(u))[None]
    forwards = delivered((SLOW, SPIKES), np.broadcast_arrays(slow, spikes), 0.3, first, last)
    strikes = STRIKES[2:5]
    puts = [0.01 * stats.norm.pdf(z) @ np.maximum(k - forwards, 0) @ masses for k in strikes]
    found = jtsou.european(KLUGE, 0.3, strikes, 1, delivery=(first, last), put=True)
    np.testing.assert_allclose(found, puts, 2e-5)


def test_two_jump_factors_against_simulation(key):
    model = jtsou.Factors(ROUGH, SPIKES)
    values = np.asarray(model.transition(0.2).sample(key, 100_000)).T
    decays = np.array(
        [(np.exp(-0.01 * lam) - np.exp(-0.1 * lam)) / (0.09 * lam) for lam in (2, 12)]
    )
    added = 1 + decays @ values - decays @ model.transition(0.2).mean()
    for additive, forwards in (
        (False, delivered(model.models, values, 0.2, 0.21, 0.3)),
        (True, added),
    ):
        put = jtsou.european(model, 0.2, 1.05, 1, delivery=(0.21, 0.3), put=True, additive=additive)
        payoffs = np.maximum(1.05 - forwards, 0)
        assert has_mean(payoffs, put) and not has_mean(payoffs, 1.03 * put)


def strip(x):
    spikes = jtsou.OUTS(jtsou.rdts(*x[:4]), x[4])
    model = jtsou.Factors(jtsou.GaussianOU(x[5], x[6]), spikes)
    return jtsou.european(model, x[7], STRIKES[2:5], x[8], delivery=(x[9], x[10])).sum()


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_derivatives_and_traced_refusals():
    slope = jax.jit(lambda x, direction: jax.jvp(strip, (x,), (direction,)))
    for alpha, sigma in ((-1.0, 0.02), (1.2, 0.5)):
        x = np.array([alpha, 1.4, 0.5, 4, 12, 3, sigma, 0.3, 1.02, 0.32, 0.5])
        direction = x * np.random.default_rng(0).uniform(0.5, 1.5, 11)
        difference = (strip(x + 1e-5 * direction) - strip(x - 1e-5 * direction)) / 2e-5
        np.testing.assert_allclose(slope(x, direction), [strip(x), difference], 1e-5)
    assert np.isnan(slope(np.append(x[:9], [0.2, 0.5]), direction)[0])


def test_known_input_takes_float64_whatever_the_setting(precision):
    found = jax.jit(lambda: jtsou.european(KLUGE, 0.3, [2, 5], 1, delivery=(0.3, 0.6)))()
    np.testing.assert_allclose(found, [9.230395e-05, 6.014675e-08], 1e-5)


@pytest.mark.parametrize(
    ("model", "delivery", "message"),
    [
        (KLUGE, (0.4, 1), r"expiry ≤ first ≤ last, .* expiry = 0\.5 and delivery = \(0\.4, 1\)"),
        (KLUGE, (1, 0.6), "expiry ≤ first ≤ last"),
        (KLUGE, 1.0, "delivery must be a pair"),
        (KLUGE, ([1, 2, 3], [4, 5]), "must broadcast"),
        (jtsou.Factors(SLOW, SPIKES, SPIKES), (1, 2), "at most one that jumps, unless additive"),
        (jtsou.BNS(SPIKES, 0.04), (1, 2), "delivery needs .* not BNS"),
    ],
)
def test_refusals(model, delivery, message):
    with pytest.raises(ValueError, match=message):
        jtsou.european(model, 0.5, 1, 1, delivery=delivery)

"""Densities, distribution functions and quantiles, against closed forms and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jtsou
from jtsou._noise.builder import compiled_table, host_table
from jtsou._noise.measure import Levy
from jtsou._numerics.inversion.reading import exact_quantile, log_density, tails
from tests import truth
from tests.statistics import has_cdf, has_cumulants, has_mean

ONE = [1.0]
U = np.array([1e-12, 1e-6, 0.01, 0.3, 0.5, 0.8, 0.999, 1 - 1e-8, 1 - 1e-12])


def inverse_gaussian(c):
    mean, shape = c * np.sqrt(np.pi), 2 * np.pi * c**2
    return stats.invgauss(mean / shape, scale=shape)


@pytest.mark.parametrize(
    ("law", "peer"),
    [
        *[(("law", 0.5, 1, ONE, [c]), inverse_gaussian(c)) for c in (1e-3, 1, 1e3)],
        *[(("law", 0, 1, ONE, [c]), stats.gamma(c)) for c in (0.05, 1, 1e3)],
        (("outs", -1, 1, ONE, [2], 50), stats.gamma(2)),
        (("law", 0, 1, [1.0, -1.0], [1, 1]), stats.laplace()),
    ],
    ids=lambda x: str(x) if isinstance(x, tuple) else "",
)
def test_closed_forms(law, peer):
    law = truth.build(*law)
    x = np.asarray(law.ppf(U))
    np.testing.assert_allclose(peer.cdf(x), U, atol=1e-10, rtol=0)
    np.testing.assert_allclose(law.cdf(x), peer.cdf(x), rtol=1e-6)
    np.testing.assert_allclose(law.sf(x), peer.sf(x), rtol=1e-6)
    np.testing.assert_allclose(law.pdf(x), peer.pdf(x), rtol=1e-6)


@pytest.mark.parametrize(("alpha", "peer"), [(0, stats.gamma(3)), (0.5, inverse_gaussian(3))])
def test_log_density_far_beyond_the_table(alpha, peer):
    law, far = jtsou.rdts(alpha, 1, 3, 1), np.array([1e-6, 1e-3, 300, 1e3, 1e5])
    np.testing.assert_allclose(law.logpdf(far), peer.logpdf(far), rtol=0.03)
    assert (jax.vmap(jax.grad(law.logpdf))(far) * (far - 1) < 0).all()


def test_a_table_that_lies_to_one_side_of_zero():
    for sign in (1, -1):
        law = jtsou.TemperedStable(-2.5, 0.7, [sign, -sign / 2], [1e3, 1e-3])
        np.testing.assert_allclose(law.cdf(sign * np.array([-5, 0, 5])), sign < 0, atol=1e-200)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        ("tsou", 0, [1.0], [2.0], 0.5),
        ("tsou", 0.05, [1.0], [1e-3], 0.1),
        ("tsou", 1 - 1e-6, [1.0], [1e-3], 0.03),
        ("tsou", 1, [0.25], [4.0], 0.03),
        ("tsou", 1 + 1e-6, [1.0], [1.0], 1e-4),
        ("tsou", 1.95, [1.0], [1e-3], 1e-4),
        ("law", -3, [1.0], [1e-3], 1),
        ("tsou", 0.6, [1.0, -0.3], [1.0, 3.0], 0.01),
        ("tsou", 1.5, [1.0, -2.0], [0.1, 0.01], 0.01),
    ],
    ids=str,
)
def test_right_tail_against_mpmath(case):
    kind, alpha, atoms, weights, tau = case
    law = truth.build(kind, alpha, 1, atoms, weights, tau)
    for u in (1 - 1e-6, 1 - 1e-12):
        x = law.ppf(u)
        pdf, sf = truth.classical_tail(x, *case)
        np.testing.assert_allclose([law.pdf(x), law.sf(x)], [pdf, sf], rtol=1e-6)
        assert abs(sf - (1 - u)) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "reach"),
    [
        (("law", 1.95, 0.4, ONE, [1]), 3),
        (("law", 1, 5, [0.5], [3]), 30),
        (("law", -1, 2, ONE, [100]), 20),
        (("tsou", 1.2, 0.6, ONE, [10], 0.1), 30),
        (("tsou", 0.7, 3, [1.0, -0.5], [1, 2], 2), 100),
        (("outs", 1.5, 0.75, [1.0, -0.5], [3, 2], 0.1), 30),
        (("outs", 1, 1.5, [1.0, -0.5], [3, 2], 0.3), 60),
    ],
    ids=str,
)
def test_quantiles_for_any_p(case, reach):
    x = np.asarray(truth.build(*case).ppf(U[2:6]))
    np.testing.assert_allclose(1 - truth.sf(x, *case, reach=reach), U[2:6], atol=1e-10, rtol=0)


@pytest.mark.parametrize(
    "case",
    [
        ("law", -3, 5, 1e-3, 1),
        ("law", -3, 0.4, 1e-3, 1),
        ("law", 0.5, 0.4, 1, 1),
        ("tsou", 0.3, 5, 1, 0.03),
        ("tsou", 0.8, 0.4, 1e-3, 1e-4),
        ("outs", 0.4, 0.8, 30, 1),
        ("outs", -0.5, 2, 1, 0.03),
    ],
    ids=str,
)
def test_tails_solve_the_convolution_equation(case):
    """x·f(x) = ∫ v·ν(v)·F(x − dv) has positive terms, so it checks relative accuracy."""
    kind, alpha, p, weight, tau = case
    table = truth.build(kind, alpha, p, ONE, [weight], tau).table()
    x = float(table.ppf(1 - 1e-12))
    t = np.arange(-200, 200, 0.02)
    v, rest = x * special.expit(t), x * special.expit(-t)
    sizes = np.array([truth.levy_density(s, kind, alpha, p, tau) * s for s in np.append(v, x)])
    total = 0.02 * np.sum(sizes[:-1] * table.pdf(rest) * v * rest / x) + sizes[-1] * table.cdf(
        rest[-1]
    )
    np.testing.assert_allclose(x * table.pdf(x), weight * total, rtol=1e-6)


CORNERS = [
    ("tsou", 1.95, 0.54, ONE, [1e3], 17),  # a Gaussian bulk that runs into a heavy tail
    ("law", 1.95, 0.53, ONE, [656], 1),
    ("law", 0.94, 0.4, ONE, [1e-3], 1),  # a drift that dwarfs the rare jumps' mass
    ("law", 0.83, 0.4, [1.0, -6.8], [1e3, 1e-3], 1),  # a narrow peak far from 0
    ("outs", 0.94, 0.4, [1.0, -3.3], [0.0046, 371], 0.54),
    ("outs", 0, 0.64, [1.0, -0.19], [0.138, 143], 0.03),  # mass over hundreds of decades
    ("outs", 0, 5, [1.0, -1.63], [0.0029, 1e3], 50),
]


def box(count, atoms):
    rng = np.random.default_rng(atoms)

    def spread(low, high):
        return float(rng.choice([low, high, *np.exp(rng.uniform(np.log(low), np.log(high), 3))]))

    for _ in range(count):
        kind, p = str(rng.choice(["law", "tsou", "outs"])), spread(0.4, 5)
        alpha = float(
            rng.choice([*rng.uniform(-3, 1.95, 6), -3, 0, 1, 1 + 1e-6, 1.95, min(p, 1.6)])
        )
        alpha = min(abs(alpha), 1.95) if kind == "tsou" else alpha
        sizes = [1.0, -spread(0.2, 5)][:atoms]
        yield kind, alpha, p, sizes, [spread(1e-3, 1e3) for _ in sizes], spread(1e-4, 50)


@pytest.mark.slow
@pytest.mark.parametrize("case", [*box(60, 1), *box(30, 2), *CORNERS], ids=str)
def test_tables_over_the_box(case):
    """Every table meets its tolerance, inverts itself, and has the right mean and variance."""
    table = truth.build(*case).table()
    assert table.error <= 1e-10
    x = np.asarray(table.ppf(U))
    gap = 4 * np.spacing(np.abs(x)) + 1e-290
    assert (table.cdf(x - gap) - 1e-10 <= U).all() and (table.cdf(x + gap) + 1e-10 >= U).all()
    mean, variance = truth.cumulants(*case, count=2)
    centre = mean if mean**2 > 100 * variance else 0  # the sums need any spike at their centre
    r = np.sqrt(variance) * np.exp(np.arange(-40, 20, 0.002))
    above, below = np.asarray(table.sf(centre + r)), np.asarray(table.cdf(centre - r))
    first, second = 0.002 * np.sum((above - below) * r), 0.004 * np.sum((above + below) * r**2)
    assert abs(centre + first - mean) < 1e-5 * np.sqrt(variance)
    np.testing.assert_allclose(second - first**2, variance, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("case", [*box(30, 2), *CORNERS], ids=str)
@pytest.mark.usefixtures("unoptimised")
def test_the_compiled_builder_agrees_with_numpy_over_the_box(case):
    """A side of no weight makes a one-sided law, so one program for each kind serves all."""
    kind, alpha, p, atoms, weights, tau = case
    weights = np.array([*weights, 0.0][:2]) * [1, int(1e6 * tau) % 2]
    levy = Levy(*map(np.float64, (alpha, p, [*atoms, -1][:2], weights)), kind)
    ours, theirs = host_table(levy, np.float64(tau)), compiled_table(levy, np.float64(tau))
    x, exact = jax.jit(exact_quantile)(theirs, U, 1 - U), np.zeros(())
    (lower, upper), expected = (jax.jit(tails)(table, x, exact) for table in (ours, theirs))
    assert max(ours.error, theirs.error) <= 1e-10
    slope = np.exp(jax.jit(log_density)(theirs, x, exact))
    assert (np.abs(lower - expected[0]) <= 2e-10 + 8 * slope * np.spacing(np.abs(x))).all()
    np.testing.assert_allclose(upper[-3:], expected[1][-3:], rtol=2e-6)


def test_atoms(key):
    law = jtsou.OUTS(jtsou.bilateral_rdts(-1, 1, 1, 1, 2, 1, b=1), 1).transition(0.2, y0=3)
    at, mass = float(law.ppf(0.5)), np.exp(-0.6)
    np.testing.assert_allclose(at, 3 * np.exp(-0.2) - np.expm1(-0.2), rtol=1e-15)
    np.testing.assert_allclose([law.pdf(at), law.cdf(at) - law.cdf(at - 1e-14)], mass, rtol=1e-10)
    assert has_mean(law.sample(key, 100_000, method="inversion") == at, mass)


def test_downward_jumps_mirror_upward_ones():
    up, down = (jtsou.TemperedStable(-0.5, 2, [sign], [0.3]) for sign in (1, -1))
    x = np.array([0.01, 1, 5])
    np.testing.assert_allclose([down.cdf(-x), down.pdf(-x)], [up.sf(x), up.pdf(x)], rtol=1e-12)
    np.testing.assert_allclose(down.ppf(0.1), -up.ppf(0.9), rtol=1e-9)
    np.testing.assert_array_equal([down.cdf(0.0), down.pdf(1.0), up.cdf(-1e-9)], [1, 0, 0])
    np.testing.assert_array_equal([up.ppf([0, 1]), down.ppf([0, 1])], [[0, np.inf], [-np.inf, 0]])


def test_a_step_of_no_time_is_a_point(key):
    law = jtsou.TSOU(jtsou.rdts(1.5, 1, 1, 1), 1).transition(0, y0=2)
    np.testing.assert_array_equal(law.cdf([1.9, 2, 2.1]), [0, 1, 1])
    np.testing.assert_array_equal(law.pdf([1.9, 2, 2.1]), [0, 1, 0])
    assert (law.ppf([0, 0.3, 1]) == 2).all() and (law.sample(key, 3) == 2).all()


@pytest.mark.parametrize(
    "case",
    [
        ("tsou", 0.5, 1.5, ONE, [1], 0.03),
        ("tsou", 0.01, 0.7, ONE, [1.6], 0.8),  # its polynomials miss, so the cells are inverted
        ("outs", 1.5, 3, [1.0, -2.0], [1, 1], 0.03),
    ],
    ids=str,
)
def test_draws_follow_the_table(key, case):
    law = truth.build(*case)
    draws = law.sample(key, 100_000, method="inversion")
    assert has_cdf(draws, law.cdf) and has_cumulants(draws, truth.cumulants(*case, count=2))
    model = getattr(jtsou, case[0].upper())(truth.build("law", *case[1:5]), 1)
    u = np.linspace(0, 1, 100_001)[1:-1]
    x = jtsou.tabulate(model, [0, case[5]]).from_uniforms(u[:, None])[:, 1]
    np.testing.assert_allclose(law.cdf(x), u, atol=1e-10, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        ("tsou", 0.5, 1.5, [1.0, -0.5], [1, 1], 0.03),
        ("outs", 1.9, 0.8, [1.0, -0.5], [1, 1], 0.03),
        ("outs", -1, 2, [1.0, 0.5], [1, 1], 0.03),
        ("outs", 0, 2, [1.0, 0.5], [1, 1], 0.01),
    ],
    ids=str,
)
def test_float32(key, float32, case):
    law = truth.build(*case)
    assert has_cumulants(law.sample(key, 10**7, method="inversion"), truth.cumulants(*case))
    u = np.array([0.97, 0.99, 0.9999] if case[3][1] > 0 else [1e-4, 0.1, 0.5, 0.9], np.float32)
    x = np.asarray(law.ppf(u))
    with jax.enable_x64(True):
        np.testing.assert_allclose(truth.build(*case).cdf(x), u, atol=1e-5, rtol=0)


def test_a_table_that_misses_is_refused():
    with pytest.raises(ValueError, match="no table meets the tolerance"):
        jtsou.rdts(-3, 60, 1e-3, 1).cdf(1.0)


def test_pdf_integrates_to_the_cdf():
    table = jtsou.rdts(1.3, 2, 1, 1).table()
    area = integrate.quad(lambda x: float(table.pdf(x)), -1, 2, epsabs=1e-12)[0]
    np.testing.assert_allclose(area, jnp.diff(table.cdf([-1, 2]))[0], atol=1e-10)

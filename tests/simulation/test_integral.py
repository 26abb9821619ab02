"""The law of ∫Y, and its joint draws with Y."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import jtsou
from jtsou._inputs.grid import grid_of
from jtsou._numerics.approximation.quadrature import gauss_legendre
from jtsou._simulation import joint_steps
from tests import truth
from tests.noise.test_table import box
from tests.statistics import has_cdf, has_mean

RATE = jtsou.TSOU(jtsou.rdts(0.5, 1, 0.1, 8), 1.5)
GAMMA = jtsou.TSOU(jtsou.rdts(0, 1, 0.6, 18), 2.0)
VASICEK = jtsou.GaussianOU(0.7, 0.2, 0.05)
PATHS = 50_000


def model_of(kind, *law, lam=1.0):
    return getattr(jtsou, kind.upper())(truth.build("law", *law), lam)


def over_ages(i, j, tau):
    """∫ e^(−ir)·(1 − e⁻ʳ)ʲ dr."""
    cuts = [x for x in (1, 5, 40) if x < tau] or None
    return integrate.quad(
        lambda r: np.exp(-i * r) * (-np.expm1(-r)) ** j, 0, tau, epsabs=0, epsrel=1e-12, points=cuts
    )[0]


def mixed_cumulant(i, j, kind, *law, tau, lam=1.0):
    """Of order i in Y and j in ∫Y, from 0."""
    driver = float(truth.cumulant(i + j, "law", *law)) * (i + j if kind == "tsou" else 1)
    return driver * over_ages(i, j, tau) / lam**j


def test_bonds():
    bonds = [np.exp(RATE.integral(t, 0.04).log_mgf(-1.0)) for t in (0, 1, 10)]
    np.testing.assert_allclose(bonds, [1, 0.95101928, 0.55466644], atol=5e-9)
    duration = -np.expm1(-0.7 * 8) / 0.7
    vasicek = (0.05 - 0.02 / 0.49) * (duration - 8) - (0.2 * duration) ** 2 / 2.8 - duration * 0.03
    np.testing.assert_allclose(VASICEK.integral(8, 0.03).log_mgf(-1.0), vasicek, 1e-13)
    both = jtsou.Factors(VASICEK, RATE).integral(8, [[0.03, 0.04]] * 2).log_mgf(-1.0)
    np.testing.assert_allclose(both, [vasicek + RATE.integral(8, 0.04).log_mgf(-1.0)] * 2, 1e-13)


NORMAL_BULK_AND_HEAVY_TAIL = (
    "tsou",
    1.9325839276124075,
    0.4991757917179822,
    [1.0],
    [12.5587646],
    50.0,
)
CASES = [x for x in (*box(18, 1), *box(6, 2), NORMAL_BULK_AND_HEAVY_TAIL) if x[0] != "law"]


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_law_over_the_box(case):
    (*model, tau), lam = case, 3.0
    law = model_of(*model, lam=lam).integral(tau / lam)
    cumulants = [mixed_cumulant(0, k, *model, tau=tau, lam=lam) for k in (1, 2, 3, 4)]
    np.testing.assert_allclose([law.cumulant(k) for k in (1, 2, 3, 4)], cumulants, 1e-10)
    table, (mean, variance) = law.table(), cumulants[:2]
    assert table.error <= 1e-10
    centre = mean if mean**2 > 100 * variance else 0
    r = np.sqrt(variance) * np.exp(np.arange(-40, 20, 0.002))
    above, below = np.asarray(table.sf(centre + r)), np.asarray(table.cdf(centre - r))
    first, second = 0.002 * np.sum((above - below) * r), 0.004 * np.sum((above + below) * r**2)
    assert abs(centre + first - mean) < 1e-5 * np.sqrt(variance)
    np.testing.assert_allclose(second - first**2, variance, rtol=1e-5)


@pytest.mark.parametrize(("alpha", "p", "tau"), [(1.5, 0.75, 0.5), (0.7, 3, 6)])
def test_the_characteristic_function_for_any_p(alpha, p, tau):
    parts, u = (alpha, p, [1.0, -0.5], [3, 2]), np.array([0.01, 0.3, 2.0])
    ages, masses = gauss_legendre(16, tau * np.array([0, 0.01, 0.08, 0.3, 1]))
    each = truth.exponent(-1j * np.outer(np.expm1(-ages), u), "law", *parts)
    law = model_of("outs", *parts).integral(tau)
    np.testing.assert_allclose(law.cf(u), np.exp(masses @ each), atol=1e-10)


@pytest.mark.parametrize(("dt", "reach"), [(1.0, 1e4), (20.0, 300)])
def test_quantiles_against_the_closed_form_of_the_driver(dt, reach):
    ages, masses = gauss_legendre(16, 1.5 * dt * np.append(0, np.geomspace(1e-6, 1, 20)))

    def cf(u):
        z = -1j * np.outer(np.expm1(-ages), u) / 1.5
        return np.exp(masses @ (z * np.sqrt(np.pi / (8 - z))))

    law, u = jtsou.TSOU(jtsou.rdts(0.5, 1, 1, 8), 1.5).integral(dt), np.array([0.001, 0.3, 0.9])
    tail = 1 - truth.inverted(np.asarray(law.ppf(u)), cf, reach, 1000)
    np.testing.assert_allclose(tail, u, 0, 1e-10)


def test_draws_of_the_law(key):
    law = RATE.integral(2.0, 0.04)
    draws = law.sample(key, PATHS)
    assert has_cdf(draws, law.cdf) and not has_cdf(draws, RATE.integral(2.04, 0.04).cdf)
    with pytest.raises(ValueError, match="method must be one of 'auto', 'inversion'"):
        law.sample(key, method="decomposition")


@pytest.mark.parametrize("tau", [1e-9, 1e-3, 0.5, 5, 35.2, 400])
@pytest.mark.parametrize("steps", [1, 365])
def test_mixed_cumulants_by_calculation(tau, steps):
    """A unit increment at one node at a time shows the loadings that the draws get."""
    factor, dt = RATE._dynamics()._replace(lam=np.ones(())), np.full(1, float(tau))
    substeps, lengths = joint_steps._jump_substeps(factor.lam, 1, dt, steps * dt[0])
    to_value, to_integral = _loadings(substeps)
    old = np.arange(joint_steps.SUBSTEPS + 1)[:, None] >= substeps.count
    lengths = np.where(old, lengths[0, 3], lengths[0, :3]).ravel()
    for i, j in ((i, n - i) for n in range(1, 6) for i in range(n + 1)):
        found = (to_value[0] ** i * to_integral[0] ** j) @ lengths
        np.testing.assert_allclose(found, over_ages(i, j, tau), 1e-9)


@jax.jit
def _loadings(substeps):
    units = jnp.eye(3 * (joint_steps.SUBSTEPS + 1)).reshape(joint_steps.SUBSTEPS + 1, 3, -1)
    return substeps.shocks(len(units), lambda _, substep, __: units[substep].swapaxes(0, 1))


def has_joint_law(model, dt, y0, values, integrals):
    """Both margins, and the covariance, which the driver's variance gives."""
    step, integral = model.transition(dt, y0), model.integral(dt, y0)
    covariance = 2 * model.stationary().var() * over_ages(1, 1, float(model.lam) * dt) / model.lam
    product = (values - step.mean()) * (integrals - integral.mean())
    pairs = (values, step), (integrals, integral)
    return has_mean(product, covariance) and all(has_cdf(x, law.cdf) for x, law in pairs)


@pytest.mark.parametrize(
    ("model", "times"),
    [
        (RATE, [0, 1]),
        (RATE, [0, 60]),
        (RATE, np.linspace(0, 1, 41)),
        (VASICEK, [0, 1]),
        (jtsou.OUTS(jtsou.rdts(1.4, 0.8, 0.05, 3, b=0.3), 4), [0, 1]),
    ],
    ids=["a year", "longer than the memory", "many steps", "Gaussian", "centred"],
)
def test_joint_draws(key, model, times):
    paths, integrals = map(np.asarray, jtsou.simulate_with_integral(key, model, times, 0.04, PATHS))
    assert has_joint_law(model, times[-1], 0.04, paths[:, -1], integrals[:, -1])
    trapezoid = (0.04 + paths[:, -1]) / 2 * times[-1]
    for wrong in (trapezoid, 1.1 * integrals[:, -1]):
        assert not has_joint_law(model, times[-1], 0.04, paths[:, -1], wrong)


@pytest.mark.slow
def test_traced_times_and_speeds_split_long_steps(key):
    """Few traced steps keep their tables, and many share them as the program runs."""
    for times in (np.array([0.0, 1]), np.linspace(0, 1, 11)):

        @jax.jit
        def last(lam, times):
            model = jtsou.TSOU(RATE.law, lam)
            return [x[:, -1] for x in jtsou.simulate_with_integral(key, model, times, 0.04, 20_000)]

        for lam in (1.5, 400.0):
            assert has_joint_law(jtsou.TSOU(RATE.law, lam), 1.0, 0.04, *last(lam, times))
        assert np.isnan(last(-1.0, times)).all() and np.isnan(last(1.0, -times)).all()


@pytest.mark.slow
def test_nothing_falls_and_factors_keep_their_axis(key):
    times = np.append([0, 0], np.cumsum(np.random.default_rng(0).exponential(0.05, 24)))
    model = jtsou.Factors(GAMMA, VASICEK)
    paths, integrals = map(np.asarray, jtsou.simulate_with_integral(key, model, times, 0, 20_000))
    assert paths.shape == integrals.shape == (20_000, 26, 2) and not integrals[:, :2].any()
    assert paths[..., 0].min() == 0 == np.diff(integrals[..., 0]).min()
    assert has_cdf(integrals[:, -1].sum(1), model.integral(times[-1]).cdf)


@pytest.mark.slow
def test_vectors_and_a_stationary_start(key):
    law = jtsou.TemperedStable(0.5, 1, [[1, 0], [1, 1]], [1, 2], [0.3, -0.2])
    model = jtsou.TSOU(law, 2)
    _, integrals = jtsou.simulate_with_integral(key, model, [0, 0.5], "stationary", 20_000)
    assert all(map(has_mean, np.asarray(integrals[:, 1]).T, 0.5 * law.mean()))
    for times, shape in (([], (3, 0, 2)), ([1], (3, 1, 2))):
        assert jtsou.simulate_with_integral(key, model, times, 1.0, 3)[1].shape == shape


@pytest.mark.slow
def test_pathwise_gradients_of_a_bond(key):
    def model(x):
        return jtsou.TSOU(jtsou.rdts(x[0], x[1], 0.1, 8), x[2])

    def discounts(x):
        return jnp.exp(-jtsou.simulate_with_integral(key, model(x), [0, 2], 0.04, 20_000)[1][:, -1])

    def bond(x):
        return np.exp(model(x).integral(2, 0.04).log_mgf(-1.0))

    x = np.array([0.5, 1.3, 1.5])
    exact = [(bond(x + h) - bond(x - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    slopes = np.asarray(jax.jit(jax.jacfwd(discounts))(x)).T
    assert all(map(has_mean, slopes, exact)) and not has_mean(slopes[0], 1.05 * exact[0])


@pytest.mark.slow
def test_a_long_step_leaves_the_short_ones_their_one_substep(key):
    times = np.append(np.arange(100) / 365, 20)
    substeps = joint_steps.joint_steps(True, RATE._dynamics(), grid_of(times)).substeps
    assert substeps.count.tolist() == [1] * 99 + [32]
    values, integrals = jtsou.simulate_with_integral(key, RATE, times, 0.04, PATHS)
    for i in (99, 100):
        assert has_joint_law(RATE, times[i], 0.04, values[:, i], integrals[:, i])

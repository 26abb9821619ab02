import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jtsou
from jtsou import BNS, OUTS, TSOU, Factors, GaussianOU, TemperedStable, bilateral_rdts, rdts

pytestmark = pytest.mark.usefixtures("unoptimised")


def variance(p=1.5):
    return TSOU(rdts(0.5, p, 0.1, 8), 1.5)


FAMILIES = {
    "one-sided": lambda: TSOU(rdts(0.5, 1.5, 1, 1), 10),
    "bilateral": lambda: OUTS(bilateral_rdts(1.3, 0.8, 2, 2, 1.5, 3, 0.1), 2),
    "downward": lambda: OUTS(TemperedStable(-1, 1, [-40], [3]), 2),
    "any atoms": lambda: OUTS(TemperedStable(0.4, 1.2, [1, -0.5, 2], [1, 4, 0.1], 0.3), 2),
    "vector": lambda: TSOU(TemperedStable(0.7, 2, [[1, 0], [-1, 1]], [1, 2], [0.1, 3]), 1),
    "factors": lambda: Factors(GaussianOU(3, 0.8), OUTS(rdts(-1, 1, 5 / 3, 4), 12)),
    "BNS": lambda: BNS(variance(), 0.04, -1.5),
    "BNS with rho > 0": lambda: BNS(variance(), 0.04, 1.5),
    "BNS of two": lambda: BNS(
        Factors(variance(), OUTS(rdts(-1, 1, 1, 9, 0.01), 9)), [0.1, 0.2], -1
    ),
    "law": lambda: rdts(1.2, 1, 1, 1),
}


def random_thetas(theta, count=1000):
    rng = np.random.default_rng(0)
    reach = rng.choice([1, 5, 30], count)
    return {k: (reach * rng.uniform(-1, 1, (*x.shape, count))).T for k, x in theta.items()}


def laws_in(model):
    is_law = lambda x: isinstance(x, TemperedStable)  # noqa: E731
    return list(filter(is_law, jax.tree.leaves(model, is_leaf=is_law)))


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_every_theta_gives_a_valid_model_with_finite_gradients(family, precision):
    model = FAMILIES[family]()
    theta, constrain = jtsou.unconstrain(model)
    for name, value in constrain(theta).params.items():
        np.testing.assert_allclose(value, model.params[name], rtol=2e-5, atol=2e-6)

    def checked(theta):
        total = lambda x: sum(map(jnp.sum, jax.tree.leaves(constrain(x))))  # noqa: E731
        return constrain(theta), constrain(theta)._check(), jax.grad(total)(theta)

    models, valid, gradients = jax.jit(jax.vmap(checked))(random_thetas(theta))
    assert valid.all() and all(np.isfinite(x).all() for x in gradients.values())
    for law, own in zip(laws_in(models), laws_in(model), strict=True):
        assert (np.sign(law.atoms) == np.sign(own.atoms)).all()
        assert -3.000001 <= law.alpha.min() < law.alpha.max() <= 1.950001
        assert 0.4 <= law.p.min() < law.p.max() <= 5


def test_exponential_keeps_a_forward_finite():
    theta, constrain = jtsou.unconstrain(TSOU(rdts(0.5, 1.5, 1, 2), 1), exponential=True)
    law = jax.jit(jax.vmap(constrain))(random_thetas(theta)).law
    assert (law.p >= 1).all() and ((law.p > 1) | (law.atoms[:, 0] < 1)).all()
    with pytest.raises(ValueError, match=r"p must be in \[1, 5\] to be free, got 0.7"):
        jtsou.unconstrain(TSOU(rdts(0.5, 0.7, 1, 2), 1), exponential=True)
    with pytest.raises(ValueError, match="infinite"):
        jtsou.unconstrain(TSOU(rdts(0.5, 0.7, 1, 2), 1), ["p"], exponential=True)


@pytest.mark.parametrize("alpha", [1.0, 0.0])
def test_the_law_is_smooth_in_theta(alpha):
    """A jump or a kink at the special α would make fourth differences as large as second ones."""
    theta, constrain = jtsou.unconstrain(OUTS(rdts(alpha, 1.5, 30, 1), 10))
    series = np.asarray(jtsou.simulate(jax.random.key(0), constrain(theta), np.arange(30) / 3))

    def features(shift):
        model = constrain(theta | {"alpha": theta["alpha"] + shift})
        likelihood = jtsou.log_likelihood(model, series, np.arange(30) / 3, method="fft")
        return [model.law.mean(), model.law.cumulant(3), likelihood]

    values = [features(x) for x in np.arange(-3, 4) * 0.004]
    second, fourth = (np.abs(np.diff(values, order, axis=0)).max(0) for order in (2, 4))
    assert (fourth < 0.05 * second).all()


def test_gradients_keep_their_digits_just_under_one(precision):
    theta, constrain = jtsou.unconstrain(rdts(1.0, 1.5, 1, 1))
    slope = jax.jit(jax.grad(lambda x: constrain(theta | {"alpha": x}).mean()))
    slopes = [slope(theta["alpha"] - x) for x in (0.0, 1e-9, 1e-6, 1e-4, 1e-3, 0.005)]
    np.testing.assert_allclose(slopes, slopes[0], rtol=0.02)


def test_theta_has_no_units():
    def model(size, time):
        return TSOU(
            bilateral_rdts(0.7, 1.5, 2 * size**0.7, 2 / size, size**0.7, 3 / size, size), time
        )

    (theta, plain), (other, scaled) = map(jtsou.unconstrain, (model(1, 1), model(1e3, 50)))
    np.testing.assert_allclose(list(theta.values()), list(other.values()))
    moved = {name: x + 0.9 for name, x in theta.items()}
    first, second = plain(moved), scaled(moved)
    np.testing.assert_allclose(second.lam, 50 * first.lam)
    for k in (1, 2, 3):
        np.testing.assert_allclose(second.law.cumulant(k), 1e3**k * first.law.cumulant(k))


def test_what_is_held_and_what_is_refused():
    theta, constrain = jtsou.unconstrain(FAMILIES["factors"](), {"lam": 2, "p_1": 7})
    assert set(theta) == {"sigma_0", "b_0", "alpha_1", "c_1", "beta_1", "b_1"}
    params = constrain(dict.fromkeys(theta, 1.0)).params
    assert (params["lam_0"], params["lam_1"], params["p_1"]) == (2, 2, 7)
    assert "b" not in jtsou.unconstrain(FAMILIES["BNS"]())[0]
    with pytest.raises(ValueError, match="theta must be a dict"):
        constrain({"sigma_0": 1.0})
    with pytest.raises(ValueError, match=r"alpha must be in \[-3, 1.95\] to be free, got 1.99"):
        jtsou.unconstrain(rdts(1.99, 1, 1, 1))
    with pytest.raises(ValueError, match="fixed must name"):
        jtsou.unconstrain(rdts(1, 1, 1, 1), ["lam"])


def test_params_and_mean():
    law = bilateral_rdts(0.7, 1.5, 2, 3, 4, 5, mean=0.25)
    given = {"alpha": 0.7, "p": 1.5, "c_pos": 2, "beta_pos": 3, "c_neg": 4, "beta_neg": 5}
    params = {name: float(x) for name, x in TSOU(law, 6).params.items()}
    assert params == pytest.approx({"lam": 6, **given, "b": float(law.b)})
    np.testing.assert_allclose(law.mean(), 0.25)
    below, above = (rdts(alpha, 1.5, 1, 1, mean=2.0).cdf(2.5) for alpha in (0.9999, 1.0001))
    assert abs(below - above) < 1e-4
    with pytest.raises(ValueError, match="either b or mean"):
        rdts(0.5, 1, 1, 1, 2, mean=1)

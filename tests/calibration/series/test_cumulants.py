import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jtsou
from tests import truth

HELD = ["c", "beta", "b"]
START = jtsou.OUTS(jtsou.rdts(0.7, 1.5, 1, 2), 4)


def targets(alpha, p, lam):
    return {
        k: float(truth.cumulant(k, "outs", alpha, p, [0.5], [2.0**alpha], lam / 10))
        for k in range(2, 7)
    }


def found(result):
    return np.array([result.params[name] for name in ("alpha", "p", "lam")]).T


@pytest.mark.parametrize("case", [(-1.5, 0.6, 10), (0, 1, 1), (1, 3, 10), (1.7, 0.8, 2)])
def test_recovery_across_alpha_zero_and_one(case):
    result = jtsou.fit_cumulants(targets(*case), 0.1, START, HELD)
    np.testing.assert_allclose(found(result), case, atol=1e-6, rtol=0)
    assert result.converged and not result.notes
    step = result.model.transition(0.1)
    np.testing.assert_allclose(
        [step.cumulant(k) for k in range(2, 7)], list(targets(*case).values()), 1e-9
    )


def test_too_few_cumulants_are_reported():
    result = jtsou.fit_cumulants(targets(0.5, 1, 3), 0.1, START)
    assert "do not identify" in str(result)


def test_targets_out_of_reach_are_reported():
    result = jtsou.fit_cumulants({**targets(0.5, 1, 3), 4: 5.0}, 0.1, START, HELD)
    assert "No model matches" in str(result)


@pytest.mark.usefixtures("unoptimised")
def test_a_batch_of_targets():
    cases = [(0.2, 1, 3), (1.2, 2, 8)]
    batch = jax.tree.map(lambda *x: jnp.array(x), *[targets(*case) for case in cases])
    results = jax.vmap(lambda targets: jtsou.fit_cumulants(targets, 0.1, START, HELD))(batch)
    np.testing.assert_allclose(found(results), cases, atol=1e-6)


def test_bad_targets():
    with pytest.raises(ValueError, match=r"targets must be .* targets\[1\] = -1"):
        jtsou.fit_cumulants([1, -1, 1], 0.1, START)


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_gradients_are_those_of_the_optimum():
    """The targets are out of reach, so the Hessian is not Gauss and Newton's."""
    wanted = targets(0.5, 1, 3)

    def outputs(x):
        moved = wanted | {4: wanted[4] * x[0]}
        result = jtsou.fit_cumulants(moved, x[1], START, {"c": x[2], "beta": 2, "b": 0})
        return jnp.stack([result.params["alpha"], result.model.lam, result.loss])

    x = np.array([1.002, 0.1, 1.0])
    differences = [(outputs(x + h) - outputs(x - h)) / 2e-4 for h in 1e-4 * np.eye(3)]
    assert np.isfinite(differences).all() and abs(differences[0][0]) > 0.1
    np.testing.assert_allclose(jax.jacrev(outputs)(x).T, differences, rtol=1e-3, atol=1e-6)
    with pytest.raises(ValueError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(outputs), x)


def test_a_float32_program_can_be_traced_after_a_float64_one():
    def alpha(x):
        return jtsou.fit_cumulants(x, 0.1, START, ["c", "beta", "b", "p"]).params["alpha"]

    step = jtsou.OUTS(jtsou.rdts(0.3, 1.5, 1, 2), 4).transition(0.1)
    x = np.array([step.cumulant(k) for k in (1, 2, 3)])
    jax.eval_shape(alpha, x)
    with jax.enable_x64(False):
        found = jax.jit(alpha)(x.astype(np.float32))
    assert found.dtype == np.float32 and abs(float(found) - 0.3) < 1e-4

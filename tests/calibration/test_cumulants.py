import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jtsou
from jtsou._calibration.optimiser import Evaluation, Goal, minimise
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


def test_a_batch_of_targets():
    cases = [(0.2, 1, 3), (1.2, 2, 8)]
    batch = jax.tree.map(lambda *x: jnp.array(x), *[targets(*case) for case in cases])
    results = jax.vmap(lambda targets: jtsou.fit_cumulants(targets, 0.1, START, HELD))(batch)
    np.testing.assert_allclose(found(results), cases, atol=1e-6)


def test_bad_targets():
    with pytest.raises(ValueError, match=r"targets must be .* targets\[1\] = -1"):
        jtsou.fit_cumulants([1, -1, 1], 0.1, START)


def test_the_optimiser_survives_nan():
    """The stated curvature is far too low, so the first steps land where the loss is NaN."""
    seen = []

    def evaluate(z):
        loss = jnp.where(z[0] > 0.4, jnp.nan, 50 * jnp.sum((z - 0.3) ** 2))
        seen.append(loss)
        return Evaluation(loss, 100 * (z - 0.3), jnp.eye(8), jnp.eye(8))

    search = minimise(
        evaluate, jnp.zeros(8), jnp.ones(8, bool), jnp.ones(8), Goal(1e-12, 0, 99, 6, 1e-4)
    )
    assert np.isnan(seen).any() and search.converged
    np.testing.assert_allclose(search.z, 0.3, atol=1e-7)

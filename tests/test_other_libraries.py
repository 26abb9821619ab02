"""Laws and models inside the serialisers of JAX and flax."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import jtsou

SEASONS = jtsou.Curve.from_quotes({"2027Q1": 2.0, "2027Q2": 1.0}, timezone="Europe/Berlin")
SPIKES = jtsou.OUTS(jtsou.rdts(0.5, 1, 1, 8), 2)
MODELS = [
    jtsou.Factors(jtsou.GaussianOU(1, 2), jtsou.LevyProcess(SPIKES.law), loadings=[SEASONS, 1]),
    jtsou.BNS(SPIKES, 0.04),
]


@pytest.mark.parametrize("model", MODELS)
def test_an_exported_function_takes_and_returns_models(model):
    doubled = jax.jit(lambda x: (jax.tree.map(lambda y: 2 * y, x), jtsou.Estimate(1.0, 2.0)))
    restored = jax.export.deserialize(jax.export.export(doubled)(model).serialize())
    jax.tree.map(np.testing.assert_array_equal, restored.call(model), doubled(model))


@pytest.mark.slow
def test_an_exported_sampler(key):
    draw = jax.jit(lambda model: jtsou.simulate(key, model, [0, 1, 2], shape=3, method="inversion"))
    restored = jax.export.deserialize(jax.export.export(draw)(SPIKES).serialize())
    np.testing.assert_allclose(restored.call(SPIKES), draw(SPIKES), 1e-12)


@pytest.mark.parametrize("model", MODELS)
def test_flax(model):
    from flax import serialization

    blank = {"model": jax.tree.map(lambda x: 0 * x, model)}
    restored = serialization.from_bytes(blank, serialization.to_bytes({"model": model}))
    jax.tree.map(np.testing.assert_array_equal, restored["model"], model)
    with pytest.raises(ValueError, match="must have the leaves of this OUTS"):
        serialization.from_bytes(SPIKES, serialization.to_bytes(model))


@pytest.mark.slow
def test_flax_imported_first():
    code = "from flax.serialization import to_bytes; import jtsou; to_bytes(jtsou.GaussianOU(1, 1))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0

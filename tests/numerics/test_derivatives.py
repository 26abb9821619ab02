"""`by_jacobian` against JAX's own derivatives, with few columns and with many."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jtsou._plumbing.derivatives import by_jacobian

VALUES = {"a": 0.7, "b": np.array([0.3, 1.1]), "c": np.array([1.9]), "x": np.array([0.2, 0.5, 0.9])}


def plain(parameters, x, _):
    a, b, c = parameters
    return jnp.sin(a * x[:, None] * b[None]) * c[0] ** a


@pytest.mark.slow
@pytest.mark.parametrize("moving", ["a", "b", "ac", "cx", "abcx"])
def test_first_and_second_derivatives(moving):
    def derivatives(function):
        def call(moved):
            a, b, c, x = (VALUES | moved).values()
            return function((a, b, c), x, None)

        both = jax.jit(lambda moved: (jax.jacrev(call)(moved), jax.hessian(call)(moved)))
        return jax.tree.leaves(both({name: VALUES[name] for name in moving}))

    for ours, true in zip(derivatives(by_jacobian(plain)), derivatives(plain), strict=True):
        np.testing.assert_allclose(ours, true, rtol=1e-12, atol=1e-14)

"""Standard errors at the end of a search."""

import jax
import jax.numpy as jnp
from jax import Array

from jtsou._calibration.coordinates import Chart, decode
from jtsou._calibration.optimiser import Evaluation, inverse_root
from jtsou._plumbing.backend import dot


def at_limit(z: Array, chart: Chart) -> Array:
    """Which free parameters ran to the end of their range."""
    return chart.free & (jnp.abs(jnp.sin(z)) > 0.998)


@jax.jit
def standard_errors(z: Array, chart: Chart, best: Evaluation) -> Array:
    """The sandwich estimate, carried to the parameters by the delta method."""
    moving = chart.free & ~at_limit(z, chart)
    both = jnp.outer(moving, moving)
    root = inverse_root(
        jnp.where(both, best.curvature, jnp.diag(jnp.where(moving, 0.0, 1.0))),
        jnp.full_like(z, 1e-20),
    )
    response = dot(jnp.where(moving[None], jax.jacfwd(decode)(z, chart), 0), root)
    noise = dot(dot(root.T, jnp.where(both, best.noise, 0)), root)
    errors = jnp.sqrt(jnp.sum(dot(response, noise) * response, axis=1))
    return jnp.where(moving, errors, jnp.where(chart.free, jnp.nan, 0))

"""The standard normal law, on both back ends. SciPy is imported only when the host needs it."""

import math
from importlib import import_module

import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from jtsou._numerics.approximation.elementary import horner
from jtsou._plumbing.backend import host_version

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2

ndtr = host_version(lambda z: import_module("scipy.special").ndtr(z))(special.ndtr)

_FAR = 8.5  # from here on, 17 terms of the series leave 1e-17; up to here, float32 holds exp(x²)
_SERIES = [(-0.5) ** n * math.prod(range(1, 2 * n, 2)) / math.sqrt(math.pi) for n in range(17)]


@host_version(lambda x: import_module("scipy.special").erfcx(x))
def _erfcx(x: Array) -> Array:
    """exp(x²)·erfc(x), which JAX 0.10.0 lacks."""
    near, inverse = jnp.where(x < _FAR, x, 0), 1 / jnp.where(x < _FAR, _FAR, x)
    far = inverse * horner(_SERIES, inverse**2)
    return jnp.where(x < _FAR, jnp.exp(near**2) * special.erfc(near), far)


def mills(z: Array) -> Array:
    """Φ(z)/φ(z), which is Mills's ratio at −z. It keeps its digits for any z ≤ 0."""
    return math.sqrt(math.pi / 2) * _erfcx(-z / math.sqrt(2))

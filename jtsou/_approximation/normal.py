"""The standard normal law, on both back ends. SciPy is imported only when the host needs it."""

import math
from importlib import import_module

from jax import Array
from jax.scipy import special

from jtsou._plumbing.backend import host_version

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2

ndtr = host_version(lambda z: import_module("scipy.special").ndtr(z))(special.ndtr)
_erfcx = host_version(lambda z: import_module("scipy.special").erfcx(z))(special.erfcx)


def mills(z: Array) -> Array:
    """Φ(z)/φ(z), which is Mills's ratio at −z. It keeps its digits for any z ≤ 0."""
    return math.sqrt(math.pi / 2) * _erfcx(-z / math.sqrt(2))

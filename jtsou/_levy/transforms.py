"""The characteristic exponent and the log moment generating function of an innovation."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtsou._approximation.lookup import bisect
from jtsou._approximation.quadrature import gauss_legendre
from jtsou._inversion.fourier import characteristic_exponent
from jtsou._inversion.jump_quadrature import LARGE, LOG_FLOOR, JumpTable, exponent, jumps_at
from jtsou._levy.builder import jump_table, kind_index, left_out_mean
from jtsou._levy.jump_density import log_levy_density
from jtsou._levy.measure import Levy
from jtsou._plumbing.compiling import quick_jit
from jtsou._plumbing.precision import in_float64

MAX_CF_POWER = 12.0
"""The largest p for which the taper of `characteristic_exponent` keeps six digits."""

_BATCH = 32
_NODES, _WEIGHTS = gauss_legendre(16, 1 - np.linspace(1, 0, 41) ** 2)

Density = Callable[[Array], Array]


def inner(a: Array, b: Array, rank: int) -> Array:
    """For all pairs: ⟨a, b⟩ over the last axis if the rank is 1, and the product if it is 0."""
    return jnp.inner(a, b, precision="highest") if rank else jnp.multiply.outer(a, b)


def _characteristic(table: JumpTable, _: Density, p: Array, mean: Array, u: Array) -> Array:
    real, imaginary = characteristic_exponent(table, u)
    return jnp.stack([real, imaginary + u * mean], axis=-1)


def _generating(table: JumpTable, density: Density, p: Array, mean: Array, z: Array) -> Array:
    """For z > 0 the large jumps matter, also those beyond the table, and are integrated apart."""
    fixed, p, top = lax.stop_gradient((z, p, table.panels.edges[-1]))
    log_scale = jnp.log(jnp.where(fixed < 0, -40, 1) / jnp.where(fixed == 0, 1e-300, fixed))
    log_scale = jnp.clip(log_scale, LOG_FLOOR, top + 7)
    jumps = jumps_at(table, log_scale)
    near = exponent(jumps, z * jnp.exp(log_scale)) + z * mean

    rising = fixed > 1e-3 * jnp.exp(-top)
    tilt = jnp.where(rising, z, 0)
    low, last = log_scale + np.log(LARGE), 29 / p

    def matters(t: Array) -> Array:
        return jnp.exp(p * t) - lax.stop_gradient(tilt) * jnp.exp(t) < 60 + 25 * jnp.maximum(t, 0)

    high = bisect(matters, jnp.zeros_like(fixed), jnp.full_like(fixed, last + 0.1), 40)
    width = jnp.where(rising, jnp.maximum(high - low, 0), 0)
    t = jnp.minimum(low, last)[:, None] + width[:, None] * _NODES[None]
    log_terms = density(t.ravel()).reshape(t.shape) + tilt[:, None] * jnp.exp(t)
    far = jnp.where(high > last, jnp.inf, width * (jnp.exp(log_terms) @ _WEIGHTS))
    return (near + far)[:, None]


@quick_jit(0)
def _transform(
    function: Callable[..., Array], levy: Levy, tau: Array, kind: Array, u: Array
) -> Array:
    """Sum over the atoms a transform of the atom at 1, taken at ⟨u, atom⟩."""

    def of_unit_atom(parameters: tuple[Array, ...], u: Array, kind: Array) -> Array:
        alpha, p, tau = parameters
        unit, sign = Levy(alpha, p, jnp.ones(1), jnp.ones(1), "law"), jnp.ones(())
        table, density = (
            jump_table(unit, kind, tau, sign),
            partial(log_levy_density, unit, kind, tau, sign),
        )
        batches = jnp.pad(u.ravel(), (0, -u.size % _BATCH)).reshape(-1, _BATCH)
        values = lax.map(
            partial(function, table, density, p, left_out_mean(unit, kind, tau)), batches
        )
        values = values.reshape(-1, values.shape[-1])[: u.size].reshape(*u.shape, values.shape[-1])
        return jnp.where(table.panels.misfit < 100, values, jnp.nan)

    parameters = levy.alpha, levy.p, jnp.where(tau > 0, tau, 1)
    values = in_float64(of_unit_atom)(parameters, inner(levy.atoms, u, levy.atoms.ndim - 1), kind)
    return jnp.where(tau > 0, levy.combine(values), 0)


def log_cf(levy: Levy, tau: Array, u: Array) -> Array:
    """log E[exp(i⟨u, X⟩)] for the innovation over τ."""
    parts = _transform(_characteristic, levy.but(kind="law"), tau, kind_index(levy), u)
    return lax.complex(parts[..., 0], parts[..., 1])


def log_mgf(levy: Levy, tau: Array, u: Array) -> Array:
    """log E[exp(⟨u, X⟩)] for the innovation over τ, where that is finite."""
    return _transform(_generating, levy.but(kind="law"), tau, kind_index(levy), u)[..., 0]

"""The table that draws an innovation whose parameters are traced: a small program, by FFTs."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtsou._noise.measure import Levy
from jtsou._noise.mellin import exponent_of_step
from jtsou._numerics.inversion.fft.quantiles import DRAW_GRID, DrawTable, draw_table
from jtsou._plumbing.backend import row_of
from jtsou._plumbing.precision import in_float64

_ONE_POINT = 5e-10  # of the deviation, or of the largest atom if that is less


@jax.jit
def _by_fft(levy: Levy, tau: Array) -> DrawTable:
    moves, tau = tau > 0, jnp.where(tau > 0, tau, 1)
    psi, origin, unit = exponent_of_step(levy, tau, DRAW_GRID)
    sizes = jnp.where(levy.weights > 0, levy.atoms, 0)
    deviation = jnp.sqrt(levy.cumulant(tau, 2))
    radius = lax.stop_gradient(_ONE_POINT * jnp.minimum(deviation, jnp.abs(sizes).max()))
    has_atom = moves & (levy.log_no_jump(tau) > -np.inf)
    table = draw_table(psi, unit, radius / unit, has_atom)

    centre = table.centre + origin
    at_atom = has_atom & (jnp.abs(centre) < radius)
    reaches = (levy.alpha >= 1) | jnp.stack([sizes.min() < 0, sizes.max() > 0])
    return table._replace(
        centre=jnp.where(moves & ~at_atom, centre, 0),
        masses=jnp.where(moves, table.masses, np.array([0.0, 0, 1])),
        support=jnp.where(moves & reaches, table.support, 0),
        needs_inversion=jnp.where(moves, table.needs_inversion, 0),
        error=jnp.where(moves, table.error, 0),
    )


@jax.jit
def fft_table(levy: Levy, tau: Array) -> DrawTable:
    """The quantile table of a scalar innovation over τ, built by FFT."""
    return in_float64(lambda both, *_: _by_fft(*both), side_by_side=True)((levy, tau), None, None)


def fft_tables(levy: Levy, tau: Array) -> DrawTable:
    """The quantile tables of a stack of measures and steps, stacked along a first axis."""
    if len(tau) == 1:
        return row_of(fft_table(*row_of((levy, tau), 0)), None)
    return jax.vmap(fft_table)(levy, tau)

"""The table that draws an innovation whose parameters are traced: a small program, by FFTs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtsou._noise.measure import Levy
from jtsou._noise.mellin import exponent_of_step
from jtsou._numerics.inversion.fft.quantiles import DRAW_GRID, DrawTable, draw_table
from jtsou._numerics.inversion.slopes import Slopes
from jtsou._plumbing.backend import row_of
from jtsou._plumbing.precision import in_float64

_ONE_POINT = 5e-10  # of the deviation, or of the largest atom if that is less
_MOST_PARAMETERS = 19  # those of eight atoms; each costs one more look-up for each draw
_MOST_COLUMNS = 4096  # of all the tables' Jacobians, at 0.1 MB each


@jax.jit
def _by_fft(levy: Levy, tau: Array) -> DrawTable:
    """The table of one innovation. A step of no length gives a point mass at 0."""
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


@jax.jit(static_argnums=2)
def fft_table(levy: Levy, tau: Array, keep: bool = False) -> Any:
    """The quantile table of a scalar innovation over τ, by FFT. `keep` is `by_jacobian`'s."""
    return in_float64(lambda both, *_: _by_fft(*both), True, keep)((levy, tau), None, None)


def fft_tables(levy: Levy, tau: Array) -> tuple[DrawTable, Slopes | None]:
    """The tables of a stack of measures and steps, and their `Slopes` unless those are too many."""
    columns = sum(x.size for x in jax.tree.leaves((levy, tau))) // len(tau)
    keep = columns <= _MOST_PARAMETERS and columns * len(tau) <= _MOST_COLUMNS
    if len(tau) == 1:
        built = row_of(fft_table(*row_of((levy, tau), 0), keep), None)
    else:
        built = jax.vmap(lambda *x: fft_table(*x, keep))(levy, tau)
    return (built[0], Slopes((levy, tau), built[1])) if keep else (built, None)

"""A law's table, as users see it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jtsou._engines.kinks import first_order_only
from jtsou._engines.run import shifted_draws
from jtsou._engines.sources import Innovations
from jtsou._inversion import reading as tables
from jtsou._inversion.assembly import Table
from jtsou._inversion.reading import rounding_error
from jtsou._laws.base import as_probabilities, keep_nan
from jtsou._plumbing.backend import row_of
from jtsou._plumbing.checks import as_dtype, as_floats, as_shape, nan_unless
from jtsou._plumbing.pytree import Immutable
from jtsou._plumbing.sharding import any_sharding
from jtsou._variates.keys import require_key


class QuantileTable(Immutable):
    """The density, distribution function and quantiles of a law, computed once.

    Get one from `law.table()`. It is a pytree, and gradients flow through it to the parameters
    of a law that was tabulated inside the differentiated function.

    Example:
        >>> table = jtsou.rdts(1.5, 0.8, 1.0, 1.0).table()
        >>> bool(table.error < 1e-10)
        True
        >>> print(f"{table.cdf(table.ppf(0.25)):.6f}")
        0.250000
    """

    _fields = ("_innovations", "_shift", "_magnitude", "_kink")
    _innovations: Innovations  # of one step, from one table
    _shift: Array
    _magnitude: Array  # of the terms in the shift
    _kink: Array  # see `kink_of`

    def __init__(self) -> None:
        raise TypeError("a QuantileTable comes from law.table()")

    @property
    def _table(self) -> Table:
        return self._innovations.source.tables  # type: ignore[union-attr]

    @property
    def _valid(self) -> Array:
        return self._innovations.valid > 0

    @property
    def error(self) -> Array:
        """The table's measure of its own error in probability, before rounding to float32."""
        return nan_unless(self._valid, self._table.error[0])

    def logpdf(self, x: ArrayLike) -> Array:
        """The logarithm of the density; at an atom, of the atom's probability."""
        return _logpdf(self, as_floats("x", x))

    def pdf(self, x: ArrayLike) -> Array:
        """The density; at an atom, the atom's probability."""
        return jnp.exp(self.logpdf(x))

    def cdf(self, x: ArrayLike) -> Array:
        """P(X ≤ x)."""
        return _tails(self, as_floats("x", x))[0]

    def sf(self, x: ArrayLike) -> Array:
        """P(X > x)."""
        return _tails(self, as_floats("x", x))[1]

    def ppf(self, q: ArrayLike) -> Array:
        """The least x with P(X ≤ x) ≥ q; at 0 and 1, the ends of the support."""
        return _ppf(self, as_probabilities("q", q))

    def sample(self, key: Array, shape: Any = (), *, dtype: DTypeLike | None = None) -> Array:
        """Draw independent values, at one uniform and one polynomial each."""
        shape = as_shape(shape) + self._shift.shape
        shift = first_order_only(self._shift, self._kink)
        draws = shifted_draws(self._innovations, require_key(key), shift, shape)
        return draws.astype(as_dtype(dtype))


def _innovation(table: QuantileTable, x: Array) -> tuple[Array, Array]:
    """x less the shift, and the rounding error of that."""
    x, shift, magnitude = jnp.broadcast_arrays(x, table._shift, table._magnitude)
    return x - shift, rounding_error(magnitude)


@jax.jit
@any_sharding
def _logpdf(table: QuantileTable, x: Array) -> Array:
    x, rounding = _innovation(table, x)
    return keep_nan(table._valid, x, tables.log_density(table._table, x, rounding))


@jax.jit
@any_sharding
def _tails(table: QuantileTable, x: Array) -> tuple[Array, Array]:
    x, rounding = _innovation(table, x)
    lower, upper = tables.tails(table._table, x, rounding)
    return keep_nan(table._valid, x, lower), keep_nan(table._valid, x, upper)


@jax.jit
@any_sharding
def _ppf(table: QuantileTable, q: Array) -> Array:
    low, high = jax.lax.stop_gradient(tables.support(row_of(table._table, 0)))
    x = tables.exact_quantile(table._table, q, 1 - q)
    x = keep_nan(table._valid, q, jnp.where(q == 0, low, jnp.where(q == 1, high, x)))
    return jnp.add(*jnp.broadcast_arrays(table._shift, x))

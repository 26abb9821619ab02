"""A law's table, as users see it."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jtsou._inversion import reading as tables
from jtsou._inversion.reading import Table
from jtsou._laws.base import as_probabilities, keep_nan
from jtsou._plumbing.checks import as_dtype, as_floats, as_shape
from jtsou._plumbing.pytree import Immutable
from jtsou._variates.keys import as_threefry
from jtsou._variates.uniforms import uniform_pair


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

    _fields = ("_table", "_shift", "_valid")
    _table: Table
    _shift: Array
    _valid: Array  # 1, or 0 for invalid traced input

    def __init__(self) -> None:
        raise TypeError("a QuantileTable comes from law.table()")

    @property
    def error(self) -> Array:
        """The table's measure of its own error in probability, before rounding to float32."""
        return keep_nan(self._valid > 0, self._shift, self._table.error)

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
        return _sample(self, as_threefry(key), as_shape(shape)).astype(as_dtype(dtype))


@jax.jit
def _logpdf(table: QuantileTable, x: Array) -> Array:
    return keep_nan(table._valid > 0, x, tables.log_density(table._table, x - table._shift))


@jax.jit
def _tails(table: QuantileTable, x: Array) -> tuple[Array, Array]:
    lower, upper = tables.tails(table._table, x - table._shift)
    return keep_nan(table._valid > 0, x, lower), keep_nan(table._valid > 0, x, upper)


@jax.jit
def _ppf(table: QuantileTable, q: Array) -> Array:
    low, high = jax.lax.stop_gradient(tables.support(table._table))
    x = tables.exact_quantile(table._table, q, 1 - q)
    x = jnp.where(q == 0, low, jnp.where(q == 1, high, x))
    return keep_nan(table._valid > 0, q, table._shift + x)


@jax.jit(static_argnums=2)
def _sample(table: QuantileTable, key: Array, shape: tuple[int, ...]) -> Array:
    def draw(quantile: tables.Quantile) -> Array:
        column = jnp.arange(math.prod(shape), dtype=jnp.uint32)
        return quantile(table._table, *uniform_pair(key, jnp.uint32(0), column)).reshape(shape)

    draws = tables.with_quantile(table._table.rough, draw)
    return keep_nan(table._valid > 0, table._shift, table._shift + draws)

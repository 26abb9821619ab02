"""What tempered stable, transition and stationary laws share: a shift plus an innovation."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jtsou._engines.plan import (
    METHODS,
    choose,
    innovations,
    refusal_message,
)
from jtsou._laws.base import Law
from jtsou._laws.quantile_table import QuantileTable
from jtsou._levy.builder import is_accurate, tabulate
from jtsou._levy.measure import Levy
from jtsou._levy.transforms import MAX_CF_POWER, inner, log_cf, log_mgf
from jtsou._plumbing.checks import (
    Flag,
    as_count,
    as_floats,
    confirm,
    is_traced,
    nan_unless,
    replace_unless,
    require,
)


def moments_from(cumulants: list[Array]) -> list[Array]:
    """The moments of order 1, 2, ... from the cumulants of those orders."""
    moments: list[Array] = []
    for n, cumulant in enumerate(cumulants):
        terms = (float(math.comb(n, j)) * cumulants[j] * moments[n - j - 1] for j in range(n))
        moments.append(sum(terms, cumulant))
    return moments


class LevyLaw(Law):
    """A law with a tempered stable Lévy measure, or with that of an OU step.

    The methods of `sample` are `"decomposition"`, the paper's theorems; `"inversion"`, the
    quantile table; and `"auto"`, the faster of those that are valid.
    """

    _methods = METHODS

    def _parts(self) -> tuple[Levy, Array, Array]:
        """The Lévy measure, τ, and the shift."""
        raise NotImplementedError

    def _safe_parts(self) -> tuple[Flag, Levy, Array, Array]:
        valid, (levy, tau, shift) = self._check(), self._parts()
        return valid, levy.harmless_unless(valid), replace_unless(valid, tau, 1.0), shift

    def _require_scalar(self, what: str) -> None:
        shape = self._parts()[0].atoms.shape
        if len(shape) > 1:
            raise ValueError(f"{what} needs a scalar law, got atoms of shape {shape}")

    def _draw(self, key: Array, size: int, method: str) -> Array:
        valid, levy, tau, shift = self._safe_parts()
        with jax.ensure_compile_time_eval():
            steps = tau[None]
        scalar = levy.atoms.ndim == 1
        if method == "auto":
            method = choose(levy, steps, size, 1, lambda: self._table()[0] if scalar else True)
        if method == "inversion" and scalar:
            return self.table().sample(key, size)
        draws = innovations(key, levy, steps, size, method, valid)[0]
        return draws + jnp.broadcast_to(shift, draws.shape)

    def cumulant(self, k: Any) -> Array:
        """The cumulant of order k ≥ 1.

        For a vector law, an integer gives that cumulant of each coordinate, and a tuple with an
        order for each coordinate gives the joint cumulant: (1, 1) is the covariance in the plane.
        """
        valid, levy, tau, shift = self._safe_parts()
        if np.ndim(k) == 0:
            total = as_count("k", k, 1)
            powers = levy.atoms**total
        else:
            orders = [as_count("each order in k", order, 0) for order in k]
            total = sum(orders)
            if levy.atoms.shape[1:] != (len(orders),) or total == 0:
                raise ValueError(f"k must have an order for each coordinate, not all 0, got {k!r}")
            if total == 1:
                return self.cumulant(1)[orders.index(1)]
            powers = jnp.stack([levy.atoms[:, i] ** n for i, n in enumerate(orders)]).prod(0)
        if total == 1:
            return nan_unless(valid, shift + levy.jump_mean(tau))
        return nan_unless(valid, levy.combine(powers) * levy.unit_cumulant(tau, total))

    def mean(self) -> Array:
        """The mean."""
        return self.cumulant(1)

    def var(self) -> Array:
        """The variance; of each coordinate for a vector law."""
        return self.cumulant(2)

    def cov(self) -> Array:
        """The covariance matrix of a vector law; the variance of a scalar one."""
        valid, levy, tau, _ = self._safe_parts()
        squares = jax.vmap(jnp.multiply.outer)(levy.atoms, levy.atoms)
        return nan_unless(valid, levy.combine(squares) * levy.unit_cumulant(tau, 2))

    def moment(self, k: int) -> Array:
        """E[Xᵏ] for an integer k ≥ 0; of each coordinate for a vector law."""
        moments = moments_from([self.cumulant(n + 1) for n in range(as_count("k", k, 0))])
        return moments[-1] if moments else 1 + 0 * self.mean()

    def cf(self, u: ArrayLike) -> Array:
        """The characteristic function E[exp(i⟨u, X⟩)]. For a vector law, u has a last axis d."""
        valid, levy, tau, shift = self._safe_parts()
        u = self._as_arguments("u", u)
        valid &= require("p", levy.p, lambda p: p <= MAX_CF_POWER, f"≤ {MAX_CF_POWER} for cf")
        exponent = log_cf(levy, tau, u) + 1j * inner(shift, u, levy.atoms.ndim - 1)
        return nan_unless(valid, jnp.exp(exponent))

    def log_mgf(self, u: ArrayLike) -> Array:
        """log E[exp(⟨u, X⟩)]. For a vector law, u has a last axis d.

        It exists for every u if p > 1, while ⟨u, atom⟩ < 1 for all atoms if p = 1, and while
        ⟨u, atom⟩ ≤ 0 if p < 1. Elsewhere it raises a ValueError, or is NaN if traced.
        """
        valid, levy, tau, shift = self._safe_parts()
        u, rank = self._as_arguments("u", u), levy.atoms.ndim - 1
        exists = self._require_mgf(u)
        value = log_mgf(levy, tau, jnp.where(exists[..., None] if rank else exists, u, 0))
        return nan_unless(valid & exists, value + inner(shift, u, rank))

    def _require_mgf(self, u: Array) -> Array:
        """Where the moment generating function is finite; an error if it is known not to be."""
        levy, tau, _ = self._parts()
        with jax.ensure_compile_time_eval():
            reach = inner(levy.atoms, u, levy.atoms.ndim - 1).max(0)
            exists = (levy.p > 1) | (reach <= 0) | (levy.p == 1) & (reach < 1) | (tau == 0)
            exists &= jnp.isfinite(reach)

            def message() -> str:
                allowed = "finite" if levy.p > 1 else "< 1" if levy.p == 1 else "≤ 0"
                return (
                    f"E[exp(u·X)] is infinite, or at its edge, for u = {u[~exists][0]}: with p = "
                    f"{levy.p}, u·atom must be {allowed} for the atoms {levy.atoms}, which are "
                    "1/beta and -1/beta_neg; p > 1 allows any finite u"
                )

            confirm(exists.all(), message)
        return exists

    def _as_arguments(self, name: str, u: ArrayLike) -> Array:
        u, event = as_floats(name, u), self._parts()[0].atoms.shape[1:]
        if event and u.shape[-1:] != event:
            raise ValueError(
                f"{name} must have a last axis of size {event[0]}, got shape {u.shape}"
            )
        return u

    def _table(self) -> tuple[Flag, QuantileTable]:
        """Whether the table is accurate, and the table. A concrete law keeps it."""
        if "_kept" in vars(self):
            return vars(self)["_kept"]
        valid, levy, tau, shift = self._safe_parts()
        table = tabulate(levy, tau)
        accurate = is_accurate(table)
        result = accurate, QuantileTable._of(table, shift, jnp.where(valid & accurate, 1.0, 0.0))
        if not is_traced(result):
            vars(self)["_kept"] = result
        return result

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._fields}

    def table(self) -> QuantileTable:
        """Tabulate a scalar law once, to evaluate and sample it many times."""
        self._require_scalar("a density, distribution function or table")
        accurate, table = self._table()
        confirm(accurate, lambda: refusal_message(self._parts()[0]))
        return table

    def logpdf(self, x: ArrayLike) -> Array:
        """The logarithm of the density; at an atom, of the atom's probability."""
        return self.table().logpdf(x)

    def pdf(self, x: ArrayLike) -> Array:
        """The density; at an atom, the atom's probability."""
        return self.table().pdf(x)

    def cdf(self, x: ArrayLike) -> Array:
        """P(X ≤ x)."""
        return self.table().cdf(x)

    def sf(self, x: ArrayLike) -> Array:
        """P(X > x)."""
        return self.table().sf(x)

    def ppf(self, q: ArrayLike) -> Array:
        """The least x with P(X ≤ x) ≥ q; at 0 and 1, the ends of the support."""
        return self.table().ppf(q)

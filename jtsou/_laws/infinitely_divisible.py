"""What tempered stable, transition and stationary laws share: a shift plus an innovation."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jtsou._engines.kinks import first_order_only, kink_of
from jtsou._engines.plan import METHODS, make_plan
from jtsou._engines.run import prepare, shifted_draws
from jtsou._laws.base import Law
from jtsou._laws.quantile_table import QuantileTable
from jtsou._levy.measure import Levy
from jtsou._levy.transforms import MAX_CF_POWER, along_atoms, log_cf, log_mgf
from jtsou._plumbing.backend import is_traced, known_on_host, to_device, xp
from jtsou._plumbing.checks import (
    Flag,
    as_count,
    as_floats,
    confirm,
    nan_unless,
    replace_unless,
    require,
)

_ONE_STEP = np.zeros(1, np.int32)
_as_row = known_on_host(lambda x: x[None])


def moments_from(cumulants: list[Array]) -> list[Array]:
    """The moments of order 1, 2, ... from the cumulants of those orders."""
    moments: list[Array] = []
    for n, cumulant in enumerate(cumulants):
        terms = (float(math.comb(n, j)) * cumulants[j] * moments[n - j - 1] for j in range(n))
        moments.append(sum(terms, cumulant))
    return moments


class Shifted(NamedTuple):
    """A law as a shift plus the innovation over τ. A batch of shifts is a batch of laws."""

    levy: Levy
    tau: Array
    shift: Array
    magnitude: Array  # of the terms in the shift, which sets its rounding error

    @property
    def event(self) -> tuple[int, ...]:
        """The shape of one value."""
        return self.levy.atoms.shape[1:]

    @property
    def batch(self) -> tuple[int, ...]:
        """The shape of the batch."""
        return self.shift.shape[: self.shift.ndim - len(self.event)]

    def plus(self, offset: Array) -> "Shifted":
        """The law moved by each of a batch of numbers."""
        shift, magnitude = _added(self.shift, self.magnitude, offset)
        return self._replace(shift=shift, magnitude=magnitude)


@known_on_host
def _added(shift: Array, magnitude: Array, offset: Array) -> tuple[Array, Array]:
    return shift + offset, magnitude + xp.abs(offset)


@known_on_host
def _cumulant(law: Shifted, orders: tuple[int, ...], joint: bool) -> Array:
    levy, total = law.levy, sum(orders)
    if total == 1:
        mean = law.shift + xp.broadcast_to(levy.jump_mean(law.tau), law.shift.shape)
        return mean[..., orders.index(1)] if joint else mean
    powers = levy.atoms**total
    if joint:
        powers = xp.stack([levy.atoms[:, i] ** n for i, n in enumerate(orders)]).prod(0)
    value = levy.combine(powers) * levy.unit_cumulant(law.tau, total)
    return xp.broadcast_to(value, law.batch + value.shape)


@known_on_host
def _covariance(law: Shifted) -> Array:
    atoms = law.levy.atoms
    squares = atoms[:, :, None] * atoms[:, None] if law.event else atoms**2
    value = law.levy.combine(squares) * law.levy.unit_cumulant(law.tau, 2)
    return xp.broadcast_to(value, law.batch + value.shape)


@known_on_host
def reaches(levy: Levy) -> Array:
    """Whether a scalar innovation can be below 0, and whether it can be above."""
    return (levy.alpha >= 1) | xp.stack([xp.any(levy.atoms < 0), xp.any(levy.atoms > 0)])


@known_on_host
def _plus_shift(law: Shifted, u: Array, exponent: Array) -> Array:
    """exponent + ⟨u, shift⟩, where u broadcasts against the batch."""
    u, shift = xp.broadcast_arrays(u, law.shift)
    product = (u * shift).sum(-1) if law.event else u * shift
    return product + xp.broadcast_to(exponent, product.shape)


@known_on_host
def _mgf_domain(law: Shifted, u: Array) -> tuple[Array, Array]:
    """Where the moment generating function is finite; and u, or 0 where it is not."""
    reach, p = along_atoms(law.levy.atoms, u).max(0), law.levy.p
    exists = ((p > 1) | (reach <= 0) | (p == 1) & (reach < 1) | (law.tau == 0)) & xp.isfinite(reach)
    return exists, xp.where(exists[..., None] if law.event else exists, u, 0)


@jax.jit
def _complex_exp(real: Array, imaginary: Array) -> Array:
    return jnp.exp(lax.complex(jnp.broadcast_to(real, imaginary.shape), imaginary))


def require_mgf(law: Shifted, u: Array) -> tuple[Flag, Array]:
    """`_mgf_domain`, with an error if the function is known to be infinite."""
    (exists, safe), levy = _mgf_domain(law, u), law.levy

    def message() -> str:
        p = float(levy.p)
        allowed = "finite" if p > 1 else "< 1" if p == 1 else "≤ 0"
        return (
            f"E[exp(u·X)] is infinite, or at its edge, for u = {np.asarray(u)[~exists][0]}: with "
            f"p = {levy.p}, u·atom must be {allowed} for the atoms {levy.atoms}, which are "
            "1/beta and -1/beta_neg; p > 1 allows any finite u"
        )

    return exists if is_traced(exists) else confirm(exists.all(), message), safe


def require_scalar(levy: Levy, what: str) -> None:
    """Refuse a vector law."""
    if levy.atoms.ndim > 1:
        raise ValueError(f"{what} needs a scalar law, got atoms of shape {levy.atoms.shape}")


def _as_arguments(law: Shifted, u: ArrayLike) -> Array:
    u = as_floats("u", u)
    if law.event and u.shape[-1:] != law.event:
        raise ValueError(f"u must have a last axis of size {law.event[0]}, got shape {u.shape}")
    return u


class LevyLaw(Law):
    """A law with a tempered stable Lévy measure, or with that of an OU step.

    The methods of `sample` are `"decomposition"`, the paper's theorems; `"inversion"`, the
    quantile table; and `"auto"`, the faster of those that are valid.
    """

    _methods = METHODS

    def _shifted(self) -> Shifted:
        """What a subclass must supply."""
        raise NotImplementedError

    def _checked(self) -> tuple[Flag, Shifted]:
        """Whether the law is valid; and the law, or a harmless one."""
        valid, law = self._check(), self._shifted()
        tau = replace_unless(valid, law.tau, 1.0) if is_traced(law.tau) else law.tau
        return valid, law._replace(levy=law.levy.harmless_unless(valid), tau=tau)

    def _draw(self, key: Array, shape: tuple[int, ...], method: str) -> Array:
        valid, law = self._check(), self._shifted()
        size, full = math.prod(shape + law.batch), shape + law.shift.shape
        if size == 0:
            return jnp.zeros(full)
        plan = make_plan(valid, law.levy, _as_row(law.tau), _ONE_STEP, size, method)
        shift = first_order_only(law.shift, kink_of(plan.levy, plan.tau))
        return shifted_draws(prepare(plan, key), key, shift, full)

    def cumulant(self, k: Any) -> Array:
        """The cumulant of order k ≥ 1.

        For a vector law, an integer gives that cumulant of each coordinate, and a tuple with an
        order for each coordinate gives the joint cumulant: (1, 1) is the covariance in the plane.
        """
        (valid, law), joint = self._checked(), np.ndim(k) > 0
        if joint:
            orders = tuple(as_count("each order in k", order, 0) for order in k)
            if law.event != (len(orders),) or sum(orders) == 0:
                raise ValueError(f"k must have an order for each coordinate, not all 0, got {k!r}")
        else:
            orders = (as_count("k", k, 1),)
        return nan_unless(valid, to_device(_cumulant(law, orders, joint)))

    def mean(self) -> Array:
        """The mean."""
        return self.cumulant(1)

    def var(self) -> Array:
        """The variance; of each coordinate for a vector law."""
        return self.cumulant(2)

    def cov(self) -> Array:
        """The covariance matrix of a vector law; the variance of a scalar one."""
        valid, law = self._checked()
        return nan_unless(valid, to_device(_covariance(law)))

    def moment(self, k: int) -> Array:
        """E[Xᵏ] for an integer k ≥ 0; of each coordinate for a vector law."""
        moments = moments_from([self.cumulant(n + 1) for n in range(as_count("k", k, 0))])
        return moments[-1] if moments else 1 + 0 * self.mean()

    def cf(self, u: ArrayLike) -> Array:
        """The characteristic function E[exp(i⟨u, X⟩)]. For a vector law, u has a last axis d."""
        valid, law = self._checked()
        u = _as_arguments(law, u)
        valid &= require("p", law.levy.p, lambda p: p <= MAX_CF_POWER, f"≤ {MAX_CF_POWER} for cf")
        parts = log_cf(law.levy, law.tau, u)
        return nan_unless(valid, _complex_exp(parts[..., 0], _plus_shift(law, u, parts[..., 1])))

    def log_mgf(self, u: ArrayLike) -> Array:
        """log E[exp(⟨u, X⟩)]. For a vector law, u has a last axis d.

        It exists for every u if p > 1, while ⟨u, atom⟩ < 1 for all atoms if p = 1, and while
        ⟨u, atom⟩ ≤ 0 if p < 1. Elsewhere it raises a ValueError, or is NaN if traced.
        """
        valid, law = self._checked()
        exists, u = require_mgf(law, _as_arguments(law, u))
        value = to_device(_plus_shift(law, u, log_mgf(law.levy, law.tau, u)))
        return nan_unless(valid & exists, value)

    def _tabulated(self) -> QuantileTable:
        valid, law = self._check(), self._shifted()
        require_scalar(law.levy, "a density, distribution function or table")
        plan = make_plan(valid, law.levy, _as_row(law.tau), _ONE_STEP)
        return QuantileTable._of(
            prepare(plan), law.shift, law.magnitude, kink_of(plan.levy, plan.tau)
        )

    def table(self) -> QuantileTable:
        """Tabulate a scalar law once, to evaluate and sample it many times."""
        return to_device(self._tabulated())

    def logpdf(self, x: ArrayLike) -> Array:
        """The logarithm of the density; at an atom, of the atom's probability."""
        return self._tabulated().logpdf(x)

    def pdf(self, x: ArrayLike) -> Array:
        """The density; at an atom, the atom's probability."""
        return self._tabulated().pdf(x)

    def cdf(self, x: ArrayLike) -> Array:
        """P(X ≤ x)."""
        return self._tabulated().cdf(x)

    def sf(self, x: ArrayLike) -> Array:
        """P(X > x)."""
        return self._tabulated().sf(x)

    def ppf(self, q: ArrayLike) -> Array:
        """The least x with P(X ≤ x) ≥ q; at 0 and 1, the ends of the support."""
        return self._tabulated().ppf(q)

"""p-tempered α-stable laws."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jtsou._laws.infinitely_divisible import LevyLaw
from jtsou._laws.shifted import Shifted
from jtsou._noise.diffusion import Part
from jtsou._noise.measure import Kind, Levy
from jtsou._plumbing.backend import known_on_host, xp
from jtsou._plumbing.checks import (
    Flag,
    as_floats,
    as_scalar,
    confirm,
    nan_unless,
    require,
    require_finite,
    require_positive,
)


def _require_alpha(alpha: Array) -> Flag:
    return require("alpha", alpha, lambda alpha: alpha < 2, "finite and < 2")


class TemperedStable(LevyLaw):
    """The p-tempered α-stable law TS(R, b) whose Rosiński measure R is a sum of atoms.

    An atom x of weight w gives jumps v·x at the rate w·v^(−1−α)·exp(−vᵖ) dv, for v > 0
    (Grabchak and Sabino, section 3). The methods of `sample` are `"auto"`, `"decomposition"`
    and `"inversion"`.

    Args:
        alpha: α < 2. Jumps are finitely many for α < 0, and have a finite sum for α < 1.
        p: p > 0. The tails fall roughly like exp(−|x|ᵖ) for p ≤ 1, and faster above.
        atoms: shape (m,), or (m, d) for a vector law. None may be 0.
        weights: shape (m,), each > 0.
        b: the drift for α < 1, and the mean for α ≥ 1. A number, or shape (d,).

    Example:
        >>> law = jtsou.TemperedStable(1.5, 2.0, atoms=[1.0, -0.5], weights=[1.0, 4.0], b=0.25)
        >>> print(f"{law.mean():.2f} {law.var():.4f}")
        0.25 3.6256
    """

    _fields = ("alpha", "p", "atoms", "weights", "b")
    alpha: Array
    p: Array
    atoms: Array
    weights: Array
    b: Array

    def __init__(
        self,
        alpha: ArrayLike,
        p: ArrayLike,
        atoms: ArrayLike | list,
        weights: ArrayLike | list,
        b: ArrayLike | list = 0.0,
    ) -> None:
        atoms, weights, b = map(as_floats, ("atoms", "weights", "b"), (atoms, weights, b))
        if atoms.ndim not in (1, 2) or atoms.size == 0:
            raise ValueError(
                f"atoms must have shape (m,) or (m, d), with m, d ≥ 1, got {atoms.shape}"
            )
        if weights.shape != atoms.shape[:1]:
            raise ValueError(f"weights must have shape {atoms.shape[:1]}, got {weights.shape}")
        if b.shape not in ((), atoms.shape[1:]):
            raise ValueError(f"b must be a number or have shape {atoms.shape[1:]}, got {b.shape}")
        b = known_on_host(lambda b: xp.broadcast_to(b, atoms.shape[1:]))(b)
        self._set(as_scalar("alpha", alpha), as_scalar("p", p), atoms, weights, b)

    def _check(self) -> Flag:
        confirm(
            jnp.ndim(self.alpha) == 0,
            lambda: f"alpha must be a single number, got shape {self.alpha.shape}; use jax.vmap",
        )

        def nonzero(atoms: Array) -> Array:
            return atoms != 0 if atoms.ndim == 1 else (atoms != 0).any(1, keepdims=True)

        valid = _require_alpha(self.alpha) & require_positive("p", self.p)
        valid &= require("atoms", self.atoms, nonzero, "finite and not 0")
        return valid & require_positive("weights", self.weights) & require_finite("b", self.b)

    def _measure(self, kind: Kind) -> Levy:
        return Levy(self.alpha, self.p, self.atoms, self.weights, kind)

    def _shifted(self) -> Shifted:
        part = Part(self._measure("law"), as_scalar("tau", 1))
        return Shifted((part,), self.b, known_on_host(abs)(self.b))


_atom = known_on_host(lambda sign, beta: sign / beta)
_weight = known_on_host(lambda alpha, c, beta: c * beta**alpha)


def _from_sides(
    alpha: ArrayLike, p: ArrayLike, b: ArrayLike, *sides: tuple[str, ArrayLike, ArrayLike]
) -> TemperedStable:
    alpha, atoms, weights = as_scalar("alpha", alpha), [], []
    valid = _require_alpha(alpha)
    for suffix, c, beta in sides:
        c, beta = as_scalar(f"c{suffix}", c), as_scalar(f"beta{suffix}", beta)
        valid &= require_positive(f"c{suffix}", c) & require_positive(f"beta{suffix}", beta)
        atoms.append(_atom(-1 if suffix == "_neg" else 1, beta))
        weights.append(nan_unless(valid, _weight(alpha, c, beta)))
    return TemperedStable(alpha, p, atoms, weights, as_scalar("b", b))


def rdts(
    alpha: ArrayLike, p: ArrayLike, c: ArrayLike, beta: ArrayLike, b: ArrayLike = 0.0
) -> TemperedStable:
    """The law with Lévy density c·x^(−1−α)·exp(−(βx)ᵖ) on x > 0.

    It has one atom, at 1/β, of weight c·β^α. With p = 1 it is the classical tempered stable law:
    gamma for α = 0, and inverse Gaussian for α = ½.

    Args:
        alpha: α < 2.
        p: p > 0.
        c: the intensity, c > 0.
        beta: the inverse of the jumps' scale, β > 0.
        b: the drift for α < 1, and the mean for α ≥ 1.

    Example:
        >>> print(f"{jtsou.rdts(alpha=0.0, p=1.0, c=3.0, beta=2.0).mean():.4f}")
        1.5000
    """
    return _from_sides(alpha, p, b, ("", c, beta))


def downward_rdts(
    alpha: ArrayLike, p: ArrayLike, c_neg: ArrayLike, beta_neg: ArrayLike, b: ArrayLike
) -> TemperedStable:
    """Like `rdts`, with its jumps mirrored."""
    return _from_sides(alpha, p, b, ("_neg", c_neg, beta_neg))


def bilateral_rdts(
    alpha: ArrayLike,
    p: ArrayLike,
    c_pos: ArrayLike,
    beta_pos: ArrayLike,
    c_neg: ArrayLike,
    beta_neg: ArrayLike,
    b: ArrayLike = 0.0,
) -> TemperedStable:
    """Like `rdts`, with downward jumps of Lévy density c_neg·|x|^(−1−α)·exp(−|beta_neg·x|ᵖ).

    Example:
        >>> print(f"{jtsou.bilateral_rdts(0.5, 1.5, 1.0, 2.0, 1.0, 2.0).cdf(0.0):.4f}")
        0.5000
    """
    return _from_sides(alpha, p, b, ("_pos", c_pos, beta_pos), ("_neg", c_neg, beta_neg))

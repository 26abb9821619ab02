"""Barndorff-Nielsen and Shephard's model of stochastic volatility."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtsou._inputs.grid import grid_of
from jtsou._inputs.labels import as_curve
from jtsou._models.base import JumpModel, Model
from jtsou._models.dynamics import Dynamics
from jtsou._models.factors import Factors, scalars_of
from jtsou._noise.diffusion import root
from jtsou._noise.jump_rule import log_mgf_by_rule
from jtsou._noise.measure import Levy
from jtsou._numerics.inversion.reading import Quantile
from jtsou._numerics.variates.keys import as_threefry, require_key, split
from jtsou._numerics.variates.uniforms import normal_quantile, uniform_pair
from jtsou._plumbing.backend import is_traced, known_on_host, on_host, xp
from jtsou._plumbing.checks import (
    Flag,
    as_floats,
    as_shape,
    confirm,
    nan_unless,
    replace_traced_unless,
    require,
    require_positive,
)
from jtsou._plumbing.compiling import platform_jit, quick_jit
from jtsou._plumbing.precision import in_float64
from jtsou._plumbing.pytree import Immutable
from jtsou._plumbing.sharding import any_sharding
from jtsou._simulation.integral import JointPaths, running_sum
from jtsou._simulation.recurrence import run_paths

_NEVER_NEGATIVE = "for a variance, which must not go negative"
_MOST_DRIFT_ERROR = 1e-9  # of log E exp(ρZ) over a unit of τ, relative to 1 or to itself


class VarianceFactor(NamedTuple):
    """One term of the variance."""

    dynamics: Dynamics
    v0: Array
    rho: Array

    def jump_growth(self) -> tuple[Array, Array]:
        """k(ρ) = log E exp(ρ·Z) for the jumps of Z over a unit of τ, and its error. In float64."""
        driver = self.dynamics.noise.but(of="driver")
        value, error = log_mgf_by_rule(driver, xp.ones(()), self.rho[None])
        return value[0], error[0]


@known_on_host
def _most_rho(levy: Levy) -> Array:
    return xp.where(levy.p > 1, np.inf, xp.where(levy.p == 1, 1 / levy.atoms.max(), 0))


def _require_rho(levy: Levy, rho: Array) -> Flag:
    most = _most_rho(levy)
    allowed = "finite"
    if not is_traced(most) and np.isfinite(most):
        allowed = f"< beta = {most:.6g} for p = 1" if most > 0 else "≤ 0 for p < 1"
        allowed += ", or the forward is infinite (p > 1 allows any rho)"
    return require("rho", rho, lambda rho, most: (rho < most) | (rho <= 0), allowed, most)


_entry = known_on_host(lambda x, index: x.ravel()[index % x.size])


class BNS(Immutable):
    """Stochastic volatility that jumps (Barndorff-Nielsen and Shephard 2001).

        dv = −λ·v dt + dZ,    d log S = drift + √v dW + ρ dZ,

    where the drift makes the mean of S the forward. `european` prices its options. The usual
    Gamma-OU(a, b) variance is `TSOU(rdts(0, 1, a, b), lam)`.

    Args:
        variance: a `TSOU` or `OUTS` that cannot go negative: upward jumps, α < 1 and b ≥ 0. Or
            `Factors` of those, of which v is the sum.
        v0: the variance today, ≥ 0; an entry for each factor.
        rho: how log S jumps with Z; one number, or one for each factor. For a finite forward it
            must be under β if p = 1, and at most 0 if p < 1.

    Example:
        >>> bns = jtsou.BNS(jtsou.TSOU(jtsou.rdts(0.5, 1.0, 0.1, 8.0), 1.5), v0=0.04, rho=-1.5)
        >>> print(f"{jtsou.european(bns, expiry=1.0, strike=100.0, forward=100.0):.4f}")
        9.7632
    """

    _fields = ("variance", "v0", "rho")
    variance: Model
    v0: Array
    rho: Array

    def __init__(self, variance: Model, v0: Any, rho: Any = 0.0) -> None:
        models = scalars_of(variance)
        if not all(isinstance(x, JumpModel) and not x._dynamics().event for x in models):
            raise ValueError(
                f"variance must be a scalar TSOU or OUTS, or Factors of those, since a Gaussian "
                f"can go negative; got {variance!r}"
            )
        v0, rho, count = as_floats("v0", v0), as_floats("rho", rho), len(models)
        each = f"have an entry for each of {count} factors" if isinstance(variance, Factors) else ""
        for name, value, sizes in (("v0", v0, [count]), ("rho", rho, [1, count])):
            if value.ndim > 1 or value.size not in sizes:
                raise ValueError(f"{name} must {each or 'be one number'}, got {value}")
        self._set(variance, v0, rho)

    def _factors(self) -> tuple[VarianceFactor, ...]:
        each = enumerate(self.variance._dynamics().factors)
        return tuple(VarianceFactor(x, _entry(self.v0, i), _entry(self.rho, i)) for i, x in each)

    def _check(self) -> Flag:
        valid = self.variance._check()
        valid &= require("v0", self.v0, lambda v0: v0 >= 0, "finite and ≥ 0")
        for (_, b, levy), _, rho in self._factors():
            valid &= require("alpha", levy.alpha, lambda x: x < 1, f"< 1 {_NEVER_NEGATIVE}")
            valid &= require("atoms", levy.atoms, lambda x: x > 0, f"> 0 {_NEVER_NEGATIVE}")
            valid &= require("b", b, lambda x: x >= 0, f"≥ 0 {_NEVER_NEGATIVE}")
            valid &= _require_rho(levy, rho)
        return valid

    def _checked(self) -> tuple[Flag, tuple[VarianceFactor, ...]]:
        """Whether the model is valid; and its factors, or harmless ones."""
        valid = self._check()
        placeholder = partial(replace_traced_unless, valid)
        return valid, tuple(
            VarianceFactor(
                Dynamics(
                    placeholder(lam, 1.0), placeholder(b, 0.0), levy.placeholder_unless(valid)
                ),
                placeholder(v0, 1.0),
                placeholder(rho, 0.0),
            )
            for (lam, b, levy), v0, rho in self._factors()
        )

    def simulate(
        self, key: Array, times: Any, forwards: Any, shape: Any = ()
    ) -> tuple[Array, Array]:
        """Draw spots and variances. The grid adds no bias, since ∫v is drawn jointly with v.

        Args:
            key: a JAX key of any kind. The draws for a key may change between releases.
            times: in increasing order. The first is today, when the variance is `v0`.
            forwards: the mean of the spot at each of the times, or one for all; each > 0.
            shape: how many paths to draw.

        Returns:
            The spots and the variances, each of shape `shape + (len(times),)`. With `Factors`,
            the variance is their sum.

        Example:
            >>> bns = jtsou.BNS(jtsou.TSOU(jtsou.rdts(0.5, 1.0, 0.1, 8.0), 1.5), 0.04, -1.5)
            >>> spots, variances = bns.simulate(jax.random.key(0), [0, 1], 100.0, shape=100_000)
            >>> print(f"{spots[:, -1].mean():.0f}")
            100
        """
        (valid, factors), grid, shape = self._checked(), grid_of(times), as_shape(shape)
        forwards = as_curve("forwards", forwards, times, grid.size)
        valid &= grid.valid & require_positive("forwards", forwards)
        jumps_key, normal_key = split(as_threefry(require_key(key)))
        if grid.size < 2:
            first = forwards, jnp.full(grid.size, self.v0.sum())
            return tuple(jnp.broadcast_to(nan_unless(valid, x), (*shape, grid.size)) for x in first)  # type: ignore[return-value]
        growth = _traced_growth(factors) if is_traced(factors) else on_host(_growth, factors)
        valid &= confirm(growth == growth, lambda: f"rho = {self.rho} makes the drift too large")
        dynamics = [factor.dynamics for factor in factors]
        joint = JointPaths.of(valid, dynamics, grid, jumps_key, math.prod(shape))
        inputs = joint, normal_key, factors, growth, nan_unless(valid, forwards)
        return _paths(joint.quantile(), shape, inputs)


def _growth(factors: tuple[VarianceFactor, ...]) -> Array:
    """log E exp(Σ ρ·Z) over a unit of time; NaN if it is out of reach."""
    total = xp.zeros(())
    for factor in factors:
        (lam, b, _), (growth, error) = factor.dynamics, factor.jump_growth()
        sound = error < _MOST_DRIFT_ERROR * xp.maximum(xp.abs(growth), 1)
        total = total + lam * (factor.rho * b + growth) * xp.where(sound, 1, np.nan)
    return total


@quick_jit()
def _traced_growth(factors: tuple[VarianceFactor, ...]) -> Array:
    return in_float64(lambda factors, *_: _growth(factors))(factors, None, None)


@platform_jit(0, 1)
@any_sharding
def _paths(quantile: Quantile, shape: tuple[int, ...], inputs: tuple) -> tuple[Array, Array]:
    """Given v and ∫v, a step of log S is Gaussian, and one of Z is Δv + λ·∫v."""
    joint, key, factors, growth, forwards = inputs
    steps = jnp.arange(len(joint.dt), dtype=jnp.int32)[:, None]

    def values_of(first: Array, begin: tuple[Array, Array]) -> tuple:
        columns = first.astype(jnp.int32) + jnp.arange(len(begin[0]), dtype=jnp.int32)
        each = joint.values(quantile, first, [jnp.full(len(columns), x.v0) for x in factors])
        integral: Any = sum(increments for _, increments in each)
        moves = root(integral) * normal_quantile(*uniform_pair(key, steps, columns[None]))
        moves = moves - integral / 2 - growth * joint.dt[:, None]
        pairs = list(zip(factors, each, strict=True))
        moves = moves + sum(x.rho * x.dynamics.lam * increments for x, (_, increments) in pairs)
        logs = running_sum(moves) + sum(x.rho * (values - x.v0) for x, (values, _) in pairs)
        return forwards[1:, None] * jnp.exp(logs), sum(values for values, _ in each)

    today = forwards[0], sum(x.v0 for x in factors) + 0 * forwards[0]
    start = tuple(jnp.full(math.prod(shape), x) for x in today)
    spots, variances = run_paths(start, len(steps), values_of)
    return spots.reshape(*shape, len(forwards)), variances.reshape(*shape, len(forwards))

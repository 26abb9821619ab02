"""The scalar and vector models, and the laws of their steps, integrals and limits."""

from functools import reduce
from typing import Any, ClassVar

import jax
from jax import Array
from jax.typing import ArrayLike

from jtsou._inputs.dates import as_duration
from jtsou._laws.infinitely_divisible import LevyLaw
from jtsou._laws.shifted import Shifted
from jtsou._laws.tempered_stable import TemperedStable
from jtsou._models.dynamics import Dynamics, Joint, integral_loadings
from jtsou._noise.ages import integral_factor
from jtsou._noise.diffusion import Diffusion, Part, root
from jtsou._noise.measure import FOREVER, Kind
from jtsou._plumbing.backend import known_on_host, xp
from jtsou._plumbing.checks import (
    Flag,
    as_floats,
    as_scalar,
    finite_or_nan,
    nan_unless,
    require,
    require_finite,
    require_positive,
)
from jtsou._plumbing.pytree import Immutable
from jtsou._simulation.recurrence import advance


class Model(Immutable):
    """A mean-reverting process."""

    def _dynamics(self) -> Any:
        """The `Dynamics`, or the `Joint` of several."""
        raise NotImplementedError

    def transition(self, dt: Any, y0: ArrayLike = 0.0) -> "Transition":
        """The law of Y(t + dt) given Y(t) = y0, for dt ≥ 0: a number, or a duration.

        A batch of `y0` gives a batch of laws with one table, whose methods broadcast as those of
        `jax.scipy.stats` do.
        """
        return Transition(self, dt, y0)

    def integral(self, dt: Any, y0: ArrayLike = 0.0) -> "Integral":
        """The law of ∫Y over a time dt ≥ 0, from Y = y0. For `Factors` it is that of their sum.

        It has the methods of `transition`, and is drawn by inversion. A bond under the short rate
        Y is worth `exp(integral.log_mgf(-1))`.

        Example:
            >>> rate = jtsou.TSOU(jtsou.rdts(0.5, 1.0, 0.1, 8.0), lam=1.5)
            >>> print(f"{jnp.exp(rate.integral(10.0, y0=0.04).log_mgf(-1.0)):.6f}")
            0.554666
        """
        return Integral(self, dt, y0)

    def stationary(self) -> LevyLaw:
        """The law that the process settles to."""
        return Stationary._of(self)


def dynamics_of(model: Model) -> tuple[Flag, Any]:
    """Check an argument that should be a model: whether it is valid, and what it offers."""
    if not isinstance(model, Model):
        raise ValueError(f"model must be a TSOU, an OUTS, a GaussianOU or Factors, got {model!r}")
    return model._check(), model._dynamics()


class JumpModel(Model):
    """A process with tempered stable jumps."""

    _fields = ("law", "lam")
    _kind: ClassVar[Kind]
    law: TemperedStable
    lam: Array

    def __init__(self, law: TemperedStable, lam: ArrayLike) -> None:
        if not isinstance(law, TemperedStable):
            raise ValueError(f"law must be a TemperedStable, such as rdts(...), got {law!r}")
        self._set(law, as_scalar("lam", lam))

    def _check(self) -> Flag:
        return self.law._check() & require_positive("lam", self.lam)

    def _dynamics(self) -> Dynamics:
        return Dynamics(self.lam, self.law.b, self.law._measure(self._kind))


class TSOU(JumpModel):
    """The OU process whose stationary law is tempered stable.

    A step of length t has the cumulants (1 − exp(−kλt))·cₖ, where cₖ are those of `law`
    (Grabchak and Sabino, Theorem 4.1).

    Args:
        law: the stationary law, with α ≥ 0.
        lam: the speed of mean reversion, λ > 0.

    Example:
        >>> model = jtsou.TSOU(jtsou.rdts(0.5, 1.5, 1.0, 1.0), lam=10.0)
        >>> print(f"{model.transition(0.1).mean():.3f}")
        1.129
    """

    _kind = "tsou"

    def _check(self) -> Flag:
        allowed = "in [0, 2) for TSOU (OUTS takes alpha < 0)"
        return super()._check() & require("alpha", self.law.alpha, lambda a: a >= 0, allowed)

    def stationary(self) -> TemperedStable:
        """The law that the process settles to: `law`."""
        valid = self._check()
        if valid is True:
            return self.law
        *shape, b = jax.tree.leaves(self.law)
        return TemperedStable._of(*shape, nan_unless(valid, b))


class OUTS(JumpModel):
    """The OU process dY = −λ·Y dt + dZ(λt), driven by a Lévy process with Z(1) ~ `law`.

    A step of length t has the cumulants (1 − exp(−kλt))·cₖ/k, where cₖ are those of `law`
    (Grabchak and Sabino, Theorems 4.2 and 4.3).

    Args:
        law: the law of Z(1), with any α < 2.
        lam: the speed of mean reversion, λ > 0.

    Example:
        >>> model = jtsou.OUTS(jtsou.rdts(0.5, 1.5, 0.1, 1.0), lam=10.0)
        >>> print(f"{model.transition(0.1).var():.3f}")
        0.029
    """

    _kind = "outs"


_deviation = known_on_host(lambda lam, sigma: (sigma / xp.sqrt(2 * lam))[None])


class GaussianOU(Model):
    """The classical OU process, dY = λ·(b − Y) dt + σ dW.

    A step of length t has the variance σ²·(1 − exp(−2λt))/(2λ).

    Args:
        lam: the speed of mean reversion, λ > 0.
        sigma: the volatility, σ ≥ 0.
        b: the level that it reverts to.

    Example:
        >>> print(f"{jtsou.GaussianOU(lam=2.0, sigma=0.6).stationary().var():.2f}")
        0.09
    """

    _fields = ("lam", "sigma", "b")
    lam: Array
    sigma: Array
    b: Array

    def __init__(self, lam: ArrayLike, sigma: ArrayLike, b: ArrayLike = 0.0) -> None:
        self._set(*map(as_scalar, self._fields, (lam, sigma, b)))

    def _check(self) -> Flag:
        valid = require("sigma", self.sigma, lambda sigma: sigma >= 0, "finite and ≥ 0")
        return valid & require_positive("lam", self.lam) & require_finite("b", self.b)

    def _dynamics(self) -> Dynamics:
        return Dynamics(self.lam, self.b, Diffusion(_deviation(self.lam, self.sigma)))


@known_on_host
def _shift_of_step(level: Array, tau: Array, y0: Array) -> tuple[Array, Array]:
    """Where y0 drifts to without jumps, and the size of the terms in that."""
    y0, drift = xp.broadcast_arrays(y0, -xp.expm1(-tau) * level)
    tau = xp.broadcast_to(tau, y0.shape)
    return advance(y0, tau, drift), advance(xp.abs(y0), tau, xp.abs(drift))


_stacked = known_on_host(lambda *x: xp.stack(x))
_along = known_on_host(lambda atoms, axis, size: xp.outer(atoms, xp.eye(size)[axis]))


def step_over(dynamics: Dynamics | Joint, taus: list[Array], y0: Array) -> Shifted:
    """The law of the value after y0, when each factor has had its τ."""
    if isinstance(dynamics, Dynamics):
        return Shifted(
            (Part(dynamics.noise, taus[0]),), *_shift_of_step(dynamics.level, taus[0], y0)
        )
    levels, noises = zip(*((x.level, x.noise) for x in dynamics.factors), strict=True)
    vectors = (x.but(atoms=_along(x.atoms, axis, len(taus))) for axis, x in enumerate(noises))
    shift = _shift_of_step(_stacked(*levels), _stacked(*taus), y0)
    return Shifted(tuple(map(Part, vectors, taus)), *shift)


class Transition(LevyLaw):
    """The law of a model's value a time dt after it was at y0."""

    _fields = ("model", "dt", "y0")
    model: Model
    dt: Array
    y0: Array

    def __init__(self, model: Model, dt: ArrayLike, y0: ArrayLike) -> None:
        y0, event = as_floats("y0", y0), model._dynamics().event
        if event and y0.shape[-1:] not in ((), event):
            raise ValueError(f"y0 must have a last axis of size {event[0]}, got shape {y0.shape}")
        self._set(model, as_duration("dt", dt), finite_or_nan("y0", y0))

    def _check(self) -> Flag:
        return require("dt", self.dt, lambda dt: dt >= 0, "finite and ≥ 0") & self.model._check()

    def _shifted(self) -> Shifted:
        dynamics = self.model._dynamics()
        return step_over(dynamics, [factor.tau(self.dt) for factor in dynamics.factors], self.y0)


@known_on_host
def _integral_of(factor: Dynamics, dt: Array, y0: Array) -> Shifted:
    tau, noise = factor.lam * dt, factor.noise
    of_start, of_level = integral_loadings(tau, dt)
    if isinstance(noise, Diffusion):
        deviation = noise.atoms * of_start * root(2 * integral_factor(tau, 2))
        part = Part(Diffusion(deviation), xp.full_like(tau, FOREVER))
    else:
        part = Part(
            noise.but(atoms=noise.atoms * xp.where(dt > 0, of_start, 1), of="integral"), tau
        )
    y0, level = xp.broadcast_arrays(y0 * of_start, factor.level * of_level)
    return Shifted((part,), y0 + level, xp.abs(y0) + xp.abs(level))


@known_on_host
def _integral_of_sum(factors: tuple[Dynamics, ...], dt: Array, y0: Array) -> Shifted:
    y0 = xp.broadcast_to(y0, (*y0.shape[:-1], len(factors)))
    each = (_integral_of(factor, dt, y0[..., i]) for i, factor in enumerate(factors))
    parts, shifts, magnitudes = zip(*each, strict=True)
    return Shifted(sum(parts, ()), reduce(xp.add, shifts), reduce(xp.add, magnitudes))


class Integral(Transition):
    """The law of the integral of a model over a time dt, from y0."""

    _methods = ("auto", "inversion")  # the paper has no decomposition of it

    def _draw(self, key: Array, shape: tuple[int, ...], method: str) -> Array:
        return super()._draw(key, shape, "inversion")

    def _shifted(self) -> Shifted:
        dynamics = self.model._dynamics()
        if isinstance(dynamics, Joint):
            return _integral_of_sum(dynamics.factors, self.dt, self.y0)
        return _integral_of(dynamics, self.dt, self.y0)


class Stationary(LevyLaw):
    """The law that a model settles to."""

    _fields = ("model",)
    model: Model

    def _check(self) -> Flag:
        return self.model._check()

    def _shifted(self) -> Shifted:
        dynamics, forever = self.model._dynamics(), as_scalar("tau", FOREVER)
        return step_over(dynamics, [forever] * len(dynamics.factors), as_scalar("y0", 0))

"""The two kinds of process, and their transition and stationary laws."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jtsou._laws.infinitely_divisible import LevyLaw
from jtsou._laws.tempered_stable import TemperedStable
from jtsou._levy.measure import FOREVER, Kind, Levy
from jtsou._plumbing.checks import (
    Flag,
    as_floats,
    as_scalar,
    nan_unless,
    require,
    require_finite,
    require_positive,
)
from jtsou._plumbing.pytree import Immutable
from jtsou._processes.recurrence import advance


class Model(Immutable):
    """A mean-reverting process with tempered stable jumps."""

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

    def _levy(self) -> Levy:
        return self.law._parts()[0].but(kind=self._kind)

    def _tau(self, dt: ArrayLike) -> Array:
        with jax.ensure_compile_time_eval():
            return jnp.minimum(self.lam * dt, FOREVER)

    def transition(self, dt: ArrayLike, y0: ArrayLike = 0.0) -> "Transition":
        """The law of Y(t + dt) given Y(t) = y0, for dt ≥ 0."""
        return Transition(self, dt, y0)

    def stationary(self) -> LevyLaw:
        """The law that the process settles to."""
        raise NotImplementedError


def require_model(model: Model) -> Flag:
    """Check an argument that should be a model."""
    if not isinstance(model, Model):
        raise ValueError(f"model must be a TSOU or an OUTS, got {model!r}")
    return model._check()


class TSOU(Model):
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
        return self.law if valid is True else jax.tree.map(lambda x: nan_unless(valid, x), self.law)


class OUTS(Model):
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

    def stationary(self) -> LevyLaw:
        """The law that the process settles to, with the cumulants cₖ/k."""
        return Stationary._of(self)


class Transition(LevyLaw):
    """The law of a model's value a time dt after it was at y0."""

    _fields = ("model", "dt", "y0")
    model: Model
    dt: Array
    y0: Array

    def __init__(self, model: Model, dt: ArrayLike, y0: ArrayLike) -> None:
        y0, event = as_floats("y0", y0), model.law.b.shape
        if y0.shape not in ((), event):
            raise ValueError(
                f"y0 must have shape {event}, got {y0.shape}; use jax.vmap for a batch"
            )
        self._set(model, as_scalar("dt", dt), y0)

    def _check(self) -> Flag:
        valid = require("dt", self.dt, lambda dt: dt >= 0, "finite and ≥ 0")
        return valid & self.model._check() & require_finite("y0", self.y0)

    def _parts(self) -> tuple[Levy, Array, Array]:
        tau = self.model._tau(self.dt)
        return self.model._levy(), tau, advance(self.y0, tau, -jnp.expm1(-tau) * self.model.law.b)


class Stationary(LevyLaw):
    """The stationary law of an OUTS model."""

    _fields = ("model",)
    model: Model

    def _check(self) -> Flag:
        return self.model._check()

    def _parts(self) -> tuple[Levy, Array, Array]:
        return self.model._levy(), as_scalar("tau", FOREVER), self.model.law.b

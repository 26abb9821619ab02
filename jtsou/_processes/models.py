"""The two kinds of process, and their transition and stationary laws."""

from typing import Any, ClassVar

import jax
from jax import Array
from jax.typing import ArrayLike

from jtsou._engines.dynamics import Dynamics
from jtsou._laws.infinitely_divisible import LevyLaw, Shifted
from jtsou._laws.tempered_stable import TemperedStable
from jtsou._levy.measure import FOREVER, Kind
from jtsou._plumbing.backend import known_on_host, xp
from jtsou._plumbing.checks import (
    Flag,
    as_floats,
    as_scalar,
    finite_or_nan,
    nan_unless,
    require,
    require_positive,
)
from jtsou._plumbing.pytree import Immutable
from jtsou._processes.dates import as_duration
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

    def _dynamics(self) -> Dynamics:
        return Dynamics(self.lam, self.law.b, self.law._measure(self._kind))

    def transition(self, dt: Any, y0: ArrayLike = 0.0) -> "Transition":
        """The law of Y(t + dt) given Y(t) = y0, for dt ≥ 0: a number, or a duration.

        A batch of `y0` gives a batch of laws with one table, whose methods broadcast as those of
        `jax.scipy.stats` do.
        """
        return Transition(self, dt, y0)

    def stationary(self) -> LevyLaw:
        """The law that the process settles to."""
        raise NotImplementedError


def dynamics_of(model: Model) -> tuple[Flag, Dynamics]:
    """Check an argument that should be a model: whether it is valid, and what it offers."""
    if not isinstance(model, Model):
        raise ValueError(f"model must be a TSOU or an OUTS, got {model!r}")
    return model._check(), model._dynamics()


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
        if valid is True:
            return self.law
        *shape, b = jax.tree.leaves(self.law)
        return TemperedStable._of(*shape, nan_unless(valid, b))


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


@known_on_host
def _shift_of_step(dynamics: Dynamics, tau: Array, y0: Array) -> tuple[Array, Array]:
    """Where y0 drifts to without jumps, and the size of the terms in that."""
    y0, drift = xp.broadcast_arrays(y0, dynamics.drift(tau))
    return advance(y0, tau, drift), advance(xp.abs(y0), tau, xp.abs(drift))


def step_from(dynamics: Dynamics, dt: Array, y0: Array) -> Shifted:
    """The law of the value a time dt after y0."""
    tau, level_alone = dynamics.tau(dt), dynamics._replace(lam=None, levy=None)  # type: ignore[arg-type]
    return Shifted(dynamics.levy, tau, *_shift_of_step(level_alone, tau, y0))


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
        return step_from(self.model._dynamics(), self.dt, self.y0)


class Stationary(LevyLaw):
    """The stationary law of an OUTS model."""

    _fields = ("model",)
    model: Model

    def _check(self) -> Flag:
        return self.model._check()

    def _shifted(self) -> Shifted:
        _, level, levy = self.model._dynamics()
        return Shifted(levy, as_scalar("tau", FOREVER), level, known_on_host(abs)(level))

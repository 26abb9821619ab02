"""NumPyro distributions for jtsou's laws and transitions. Needs the `numpyro` extra."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from jtsou._laws.infinitely_divisible import LevyLaw
from jtsou._mixtures.gamma_mixture import GammaMixture
from jtsou._plumbing.checks import as_floats, as_scalar
from jtsou._processes.models import Model, dynamics_of
from jtsou._processes.recurrence import advance

__all__ = ["Law", "Transition"]


class Law(Distribution):
    """Any scalar jtsou law as a NumPyro distribution.

    Its support is declared as the whole line, or the positive half for the gamma mixtures.

    Args:
        law: a law, whose parameters may be sampled values.

    Example:
        >>> from jtsou.numpyro import Law
        >>> print(f"{Law(jtsou.rdts(0.0, 1.0, 1.0, 1.0)).log_prob(2.0):.4f}")
        -2.0000
    """

    pytree_data_fields = ("law", "_offset")

    def __init__(self, law: LevyLaw | GammaMixture, *, validate_args: bool | None = None) -> None:
        if not isinstance(law, LevyLaw | GammaMixture) or (
            isinstance(law, LevyLaw) and law._shifted().event
        ):
            raise ValueError(f"law must be a scalar jtsou law, got {law!r}")
        self.law, self._offset = law, vars(self).get("_offset", jnp.zeros(()))
        super().__init__(batch_shape=self._offset.shape, validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:
        return constraints.positive if isinstance(self.law, GammaMixture) else constraints.real

    @property
    def has_rsample(self) -> bool:
        return True

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self._offset + self.law.sample(key, sample_shape + self.batch_shape)

    def log_prob(self, value: ArrayLike) -> Array:
        return self.law.logpdf(value - self._offset)

    def cdf(self, value: ArrayLike) -> Array:
        return self.law.cdf(value - self._offset)

    def icdf(self, q: ArrayLike) -> Array:
        return self._offset + self.law.ppf(q)

    @property
    def mean(self) -> Array:
        return self._offset + self.law.mean()

    @property
    def variance(self) -> Array:
        return jnp.broadcast_to(self.law.var(), self.batch_shape)


class Transition(Law):
    """The value of a scalar model a time dt after it was at y0, for a batch of y0 with one table.

    `numpyro.sample("y", Transition(model, dt, y[:-1]), obs=y[1:])` observes a series.

    Args:
        model: a `TSOU` or an `OUTS`, whose parameters may be sampled values.
        dt: the length of the step, a single number.
        y0: the values before the step, of any shape.
    """

    def __init__(
        self, model: Model, dt: ArrayLike, y0: ArrayLike = 0.0, *, validate_args: bool | None = None
    ) -> None:
        dynamics = dynamics_of(model)[1]
        self._offset = advance(
            as_floats("y0", y0), dynamics.tau(as_scalar("dt", dt)), jnp.zeros(())
        )
        super().__init__(model.transition(dt), validate_args=validate_args)

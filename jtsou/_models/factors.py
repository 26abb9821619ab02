"""Several independent models, and the law of their sum."""

import operator
from functools import reduce
from typing import Any, Self

from jax import Array
from jax.typing import ArrayLike

from jtsou._laws.shifted import Shifted
from jtsou._models.base import Model, Transition, as_model
from jtsou._models.dynamics import Joint
from jtsou._plumbing.backend import known
from jtsou._plumbing.checks import Flag
from jtsou._plumbing.parameters import Parameter


class Factors(Model):
    """Independent scalar models, each with its own λ, such as a slow level and fast spikes.

    Paths and `y0` have a last axis of factors. `forward_drift` and the prices see their sum.

    Args:
        *models: at least one `TSOU`, `OUTS` or `GaussianOU`. They are kept as `models`.

    Example:
        >>> spikes = jtsou.OUTS(jtsou.rdts(-1.0, 1.0, 5 / 3, 4.0), lam=12.0)
        >>> model = jtsou.Factors(jtsou.GaussianOU(3.0, 0.8), spikes)
        >>> jtsou.simulate(jax.random.key(0), model, [0.0, 0.5, 1.0], shape=100).shape
        (100, 3, 2)
        >>> print(f"{model.total(1.0).var():.4f}")
        0.1324
    """

    _fields = ("models",)
    models: tuple[Model, ...]

    def __init__(self, *models: Model) -> None:
        if not models or not all(
            not as_model(x, "each of models")._dynamics().event for x in models
        ):
            raise ValueError(f"models must be one or more scalar models, got {models!r}")
        self._set(models)

    def __repr__(self) -> str:
        return f"Factors({', '.join(map(repr, self.models))})"

    def _check(self) -> Flag:
        return reduce(operator.and_, (model._check() for model in self.models))

    def _dynamics(self) -> Joint:
        return Joint(tuple(model._dynamics() for model in self.models))

    def _parameters(self) -> dict[Parameter, Array]:
        each = enumerate(model._parameters() for model in self.models)
        return {x._replace(factor=f"_{i}"): value for i, own in each for x, value in own.items()}

    def _with(self, values: dict[str, Array]) -> Self:
        def own(suffix: str) -> dict[str, Array]:
            return {k.removesuffix(suffix): x for k, x in values.items() if k.endswith(suffix)}

        return self._of(tuple(model._with(own(f"_{i}")) for i, model in enumerate(self.models)))

    @property
    def _factors(self) -> tuple[Model, ...]:
        return self.models

    @property
    def _title(self) -> str:
        return " + ".join(model._title for model in self.models)

    def total(self, dt: Any, y0: ArrayLike = 0.0) -> "Total":
        """The scalar law of the sum of the factors, a time dt after they were at y0.

        `y0` is one number for each factor, or a batch with a last axis of factors.
        """
        return Total(self, dt, y0)


class Total(Transition):
    """The law of the sum of the factors."""

    def _shifted(self) -> Shifted:
        joint, factors = super()._shifted(), self.model._dynamics().factors
        parts = (part._replace(noise=x.noise) for part, x in zip(joint.parts, factors, strict=True))
        return Shifted(tuple(parts), *(known(x).sum(-1) for x in joint[1:]))

"""What every price starts from: a checked model, and a function of its steps in float64."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

from jax import Array, lax
from jax.typing import ArrayLike

from jtsou._laws.shifted import require_cf
from jtsou._models.base import Model, dynamics_of
from jtsou._models.dynamics import Dynamics
from jtsou._noise.base import Part
from jtsou._plumbing.backend import as_numbers, from_numbers, is_traced, on_host, stack, xp
from jtsou._plumbing.checks import Flag, as_scalar, replace_traced_unless
from jtsou._plumbing.compiling import quick_jit
from jtsou._plumbing.precision import in_float64
from jtsou._pricing.forwards import as_factor_starts, require_exponential_mean

_RECENT_STEPS = 256  # of 50 kB each

OfParts = Callable[..., Any]


class Spot(NamedTuple):
    """The factors of a spot price, which are placeholders if they are invalid."""

    valid: Flag
    factors: tuple[Dynamics, ...]


def spot_of(model: Model, y0: ArrayLike, additive: bool) -> Spot:
    """Check the arguments that all prices share. None depends on y0 or b, which h makes up for."""
    valid, dynamics = dynamics_of(model)
    valid &= as_factor_starts(y0, model)[0]
    one = as_scalar("u", 1)
    parts = tuple(Part(factor.noise, one) for factor in dynamics.factors)
    valid &= require_cf(parts) & (additive or require_exponential_mean(dynamics.factors))
    factors = tuple(
        Dynamics(
            replace_traced_unless(valid, x.lam, 1.0),
            as_scalar("b", 0),
            x.noise.placeholder_unless(valid),
        )
        for x in dynamics.factors
    )
    return Spot(valid, factors)


class Period(NamedTuple):
    """A delivery period, in units of each factor's 1/λ."""

    gap: Array  # from the expiry to its start
    length: Array


def _arguments(factors: tuple[Dynamics, ...], step: Array) -> tuple:
    parts = tuple(Part(x.noise, x.tau(step[0] if step.ndim else step)) for x in factors)
    if not step.ndim:
        return (parts,)
    return parts, Period(*xp.outer(step[1:], xp.stack([x.lam for x in factors])))


@quick_jit(0, 1)
def _compiled(function: OfParts, exponential: bool, factors: tuple, steps: Array) -> Any:
    in_scope = in_float64(lambda given, *_: function(given[0], exponential, *given[1:]))
    return lax.map(lambda step: in_scope(_arguments(factors, step), None, None), steps)


@lru_cache(_RECENT_STEPS)
def _remembered(function: OfParts, exponential: bool, structure: Any, numbers: tuple) -> Any:
    parts, *period = on_host(_arguments, *from_numbers(structure, numbers), rounded=False)
    return on_host(function, parts, exponential, *period, rounded=False)


def for_steps(function: OfParts, exponential: bool, factors: tuple, steps: Any) -> Any:
    """`function(parts, exponential)` for each length of step, stacked. NumPy's stays float64.

    A step may also be a row: its length, then the gap to a delivery, and the length of that. The
    function then takes the `Period` too.
    """
    if is_traced(factors, steps):
        return _compiled(function, exponential, factors, steps)
    each = [_remembered(function, exponential, *as_numbers((factors, dt))) for dt in steps]
    return on_host(stack, each, rounded=False)

"""What every price starts from: a checked model, and a function of its steps in float64."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

from jax import Array, lax
from jax.typing import ArrayLike

from jtsou._engines.dynamics import Dynamics
from jtsou._laws.shifted import require_cf, require_mgf
from jtsou._levy.diffusion import Part
from jtsou._plumbing.backend import as_numbers, from_numbers, is_traced, on_host, stack
from jtsou._plumbing.checks import Flag, as_scalar, replace_unless, require_finite
from jtsou._plumbing.compiling import quick_jit
from jtsou._plumbing.precision import in_float64
from jtsou._processes.bns import BNS
from jtsou._processes.forwards import as_factor_starts
from jtsou._processes.models import Model, dynamics_of

_RECENT_STEPS = 256  # of 50 kB each

OfParts = Callable[[tuple[Part, ...], bool], Any]


class Spot(NamedTuple):
    """The factors of a spot price, which are harmless if they are invalid."""

    valid: Flag
    factors: tuple[Dynamics, ...]
    rate: Array


def spot_of(model: Model, y0: ArrayLike, rate: ArrayLike, additive: bool) -> Spot:
    """Check the arguments that all prices share. None depends on y0 or b, which h makes up for."""
    if isinstance(model, BNS):
        raise ValueError(
            "model must be a TSOU, an OUTS, a GaussianOU or Factors, got BNS, whose spot does not "
            "revert to a mean; only european prices it, or simulate it with BNS.simulate"
        )
    (valid, dynamics), rate = dynamics_of(model), as_scalar("rate", rate)
    valid &= as_factor_starts(y0, model)[0] & require_finite("rate", rate)
    one = as_scalar("u", 1)
    parts = tuple(Part(factor.levy, one) for factor in dynamics.factors)
    valid &= require_cf(parts) & (additive or require_mgf(parts, one)[0])
    factors = tuple(
        Dynamics(
            replace_unless(valid, x.lam, 1.0) if is_traced(x.lam) else x.lam,
            as_scalar("b", 0),
            x.levy.harmless_unless(valid),
        )
        for x in dynamics.factors
    )
    return Spot(valid, factors, rate)


def _of_step(function: OfParts, exponential: bool, factors: tuple[Dynamics, ...], dt: Array) -> Any:
    return function(tuple(Part(x.levy, x.tau(dt)) for x in factors), exponential)


@quick_jit(0, 1)
def _compiled(function: OfParts, exponential: bool, factors: tuple, steps: Array) -> Any:
    in_scope = in_float64(lambda parts, *_: function(parts, exponential))
    of_step = partial(_of_step, lambda parts, _: in_scope(parts, None, None), exponential, factors)
    return lax.map(of_step, steps)


@lru_cache(_RECENT_STEPS)
def _remembered(function: OfParts, exponential: bool, structure: Any, numbers: tuple) -> Any:
    factors, dt = from_numbers(structure, numbers)
    return on_host(_of_step, function, exponential, factors, dt, rounded=False)


def for_steps(function: OfParts, exponential: bool, factors: tuple, steps: Any) -> Any:
    """`function(parts, exponential)` for each length of step, stacked. NumPy's stays float64."""
    if is_traced(factors, steps):
        return _compiled(function, exponential, factors, steps)
    each = [_remembered(function, exponential, *as_numbers((factors, dt))) for dt in steps]
    return on_host(stack, each, rounded=False)

"""Black's and Bachelier's formulas, and their inverses.

Both price the option that is out of the money, which is the time value of a call and of a put. With
the deviation s = σ·√T, a distance x ≤ 0 from the money, h = x/s, t = s/2 and Y = Φ/φ, it is

    Black, x = −|log(F/K)|:    min(F, K)·φ(h + t)·(Y(h + t) − Y(h − t)),
    Bachelier, x = −|F − K|:   s·φ(h)·Y′(h).

Their logarithms are concave in s, as each integrates a log-concave vega, and never underflow.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jtsou._approximation.normal import LOG_ROOT_TWO_PI, mills, ndtr
from jtsou._approximation.roots import newton
from jtsou._inputs.dates import in_years
from jtsou._inputs.labels import aligned
from jtsou._plumbing.backend import float_dtype, is_traced, on_host, stop_gradient, to_device, xp
from jtsou._plumbing.checks import common_shape, each_checked
from jtsou._plumbing.sharding import any_sharding

_FURTHEST = 40.0  # |h| past which the price is under the least float
_ROUNDINGS = 4  # by which a price may fall short of its intrinsic value, and count as that


def _log_black(x: Array, s: Array) -> tuple[Array, Array]:
    """The logarithm of the time value over min(F, K), and its slope in s."""
    t = s / 2
    h = xp.maximum(x / s, -_FURTHEST - t)
    log_vega, large = -((h + t) ** 2) / 2 - LOG_ROOT_TWO_PI, h + t > 1
    # For a small t the difference would cancel, so Taylor's series gives it.
    zeroth = mills(h)
    first = 1 + h * zeroth
    third = 2 * first + h * (zeroth + h * first)
    lower, small = mills(h - t), t < float(np.finfo(t.dtype).eps) ** 0.2
    gap = xp.where(small, s * (first + t**2 * third / 6), mills(xp.where(large, 1, h + t)) - lower)
    rest = xp.where(large, ndtr(-h - t) + xp.exp(log_vega) * lower, 0)
    value = xp.where(large, xp.log1p(-rest), log_vega + xp.log(xp.where(large, 1, gap)))
    return value, xp.exp(log_vega - value)


def _log_bachelier(x: Array, s: Array) -> tuple[Array, Array]:
    h = xp.maximum(x / s, -_FURTHEST)
    gap = s * (1 + h * mills(h))
    return xp.log(gap) - h**2 / 2 - LOG_ROOT_TWO_PI, 1 / gap


class Moneyness(NamedTuple):
    """Where options stand against their forwards."""

    distance: Array  # x
    unit: Array  # of the time value
    formula: Callable[[Array, Array], tuple[Array, Array]]

    @classmethod
    def of(cls, strike: Array, forward: Array, additive: bool = False) -> "Moneyness":
        """For Bachelier's formula if `additive`, and else for Black's."""
        low, high = (xp.where(strike < forward, *x) for x in ((strike, forward), (forward, strike)))
        if additive:
            return cls(low - high, xp.ones_like(low), _log_bachelier)
        return cls(-xp.log1p((high - low) / xp.where(low > 0, low, 1)), low, _log_black)

    def time_value(self, deviation: Array) -> tuple[Array, Array]:
        """At a deviation > 0; and its slope in that."""
        log_value, slope = self.formula(self.distance, deviation)
        value = self.unit * xp.exp(log_value)
        return value, value * slope

    def deviation(self, time_value: Array) -> Array:
        """The inverse, for a time value > 0. The start is a lower bound, as φ bounds the value."""
        x, target = self.distance, xp.log(time_value / self.unit)

        def excess(given: tuple[Array, Array], s: Array) -> tuple[Array, Array]:
            value, slope = self.formula(given[0], s)
            return value - given[1], slope

        if self.formula is _log_bachelier:
            far = -x / xp.sqrt(xp.maximum(2 * (xp.log(-x) - target), 1))
        else:
            far = -x / xp.sqrt(-2 * target - x)
        start = xp.maximum(xp.exp(target + LOG_ROOT_TWO_PI), far)
        return newton(excess, (x, target), start, start / 2, np.inf)


def _intrinsic(put: Array, strike: Array, forward: Array) -> Array:
    """At the money its slope is that on the side that `Moneyness` takes."""
    return xp.where(put, strike, forward) - xp.where(strike < forward, strike, forward)


def _black(*arguments: Array) -> Array:
    put, rate, expiry, strike, forward, volatility = xp.broadcast_arrays(*arguments)
    still = (expiry == 0) | (volatility == 0)
    deviation = xp.where(still, 1, volatility) * xp.sqrt(xp.where(still, 1, expiry))
    value = Moneyness.of(strike, forward).time_value(deviation)[0] * xp.where(still, 0, 1.0)
    return xp.exp(-rate * expiry) * (_intrinsic(put, strike, forward) + value + 0 * volatility)


def _implied(*arguments: Array) -> tuple[Array, Array, Array]:
    """The volatility, or NaN; and the bounds on the price."""
    put, rate, expiry, strike, forward, price = xp.broadcast_arrays(*arguments)
    discount, moneyness = xp.exp(-rate * expiry), Moneyness.of(strike, forward)
    intrinsic = _intrinsic(put, strike, forward)
    value, most = price / discount - intrinsic, discount * xp.where(put, strike, forward)
    rounding = xp.where(intrinsic > 0, xp.maximum(strike, forward), 0) * _rounding()
    possible = (value >= -rounding) & (value < moneyness.unit) & (price < most)
    moves = possible & (value > np.finfo(value.dtype).tiny * xp.maximum(moneyness.unit, 1))
    deviation = moneyness.deviation(xp.where(moves, value, stop_gradient(moneyness.unit) / 4))
    factor = xp.where(moves, 1, xp.where(possible, 0, np.nan)).astype(value.dtype)
    return factor * deviation / xp.sqrt(expiry), discount * intrinsic, most


def _rounding() -> float:
    return _ROUNDINGS * float(np.finfo(float_dtype()).eps)


_compiled_black, _compiled_implied = (jax.jit(any_sharding(f)) for f in (_black, _implied))

_RANGES = {
    "finite": lambda x: True,
    "finite and ≥ 0": lambda x: x >= 0,
    "finite and > 0": lambda x: x > 0,
}


def _checked(put: Any, **arguments: tuple[Any, str]) -> list[Any]:
    """The flags; then each value, which is given with its range."""
    put, *values = aligned(put=put, **{name: value for name, (value, _) in arguments.items()})
    put = put if is_traced(put) else np.asarray(put)
    if put.dtype != bool:
        raise ValueError(f"put must be True or False, or an array of those, got {put!r}")
    checked = {
        name: each_checked(
            name, in_years(name, x) if name == "expiry" else x, _RANGES[allowed], allowed
        )
        for (name, (_, allowed)), x in zip(arguments.items(), values, strict=True)
    }
    common_shape(**checked, put=put)
    return [put, *checked.values()]


def black(
    expiry: Any,
    strike: ArrayLike,
    forward: ArrayLike,
    volatility: ArrayLike,
    *,
    put: ArrayLike = False,
    rate: ArrayLike = 0.0,
) -> Array:
    """Black's price of European options. All arguments broadcast.

    A call is exp(−rT)·(F·Φ(d) − K·Φ(d − σ√T)), where d = log(F/K)/(σ√T) + σ√T/2. Far out of the
    money the price keeps its digits.

    Args:
        expiry: the time to expiry, ≥ 0: numbers or durations.
        strike: ≥ 0.
        forward: the forward price for the expiry, > 0.
        volatility: ≥ 0; 0.2 is 20% a year.
        put: whether they are puts, and not calls.
        rate: the interest rate, compounded continuously.

    Example:
        >>> print(f"{jtsou.black(1.0, 100.0, 100.0, 0.2):.4f}")
        7.9656
    """
    arguments = _checked(
        put,
        rate=(rate, "finite"),
        expiry=(expiry, "finite and ≥ 0"),
        strike=(strike, "finite and ≥ 0"),
        forward=(forward, "finite and > 0"),
        volatility=(volatility, "finite and ≥ 0"),
    )
    if is_traced(arguments):
        return _compiled_black(*arguments)
    return to_device(on_host(_black, *arguments))


def implied_volatility(
    price: ArrayLike,
    expiry: Any,
    strike: ArrayLike,
    forward: ArrayLike,
    *,
    put: ArrayLike = False,
    rate: ArrayLike = 0.0,
) -> Array:
    """The volatility at which `black` gives the price. All arguments broadcast.

    It is right to 1e-10 wherever the digits of the price determine it, and has exact gradients.
    Deep in the money they do not, so invert the put where the call is in the money.

    Args:
        price: at least the discounted intrinsic value, which gives 0; and under the discounted
            forward for a call, or strike for a put. Else it is an error, or NaN if traced.
        expiry: the time to expiry, > 0: numbers or durations.
        strike: > 0.
        forward: the forward price for the expiry, > 0.
        put: whether they are puts, and not calls.
        rate: the interest rate, compounded continuously.

    Example:
        >>> print(f"{jtsou.implied_volatility(7.9656, 1.0, 100.0, 100.0):.4f}")
        0.2000
    """
    arguments = _checked(
        put,
        rate=(rate, "finite"),
        expiry=(expiry, "finite and > 0"),
        strike=(strike, "finite and > 0"),
        forward=(forward, "finite and > 0"),
        price=(price, "finite"),
    )
    if is_traced(arguments):
        return _compiled_implied(*arguments)[0]
    volatility, least, most = on_host(_implied, *arguments)
    if np.isnan(volatility).any():
        place = tuple(int(i) for i in np.argwhere(np.isnan(volatility))[0])
        given = np.broadcast_to(arguments[-1], volatility.shape)[place]
        raise ValueError(
            f"price must be within the no-arbitrage bounds, ≥ {least[place]:.10g} and < "
            f"{most[place]:.10g}, got price{list(place) if place else ''} = {given:.10g}"
        )
    return to_device(volatility)

"""European calls and puts."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jtsou._inputs.dates import in_years
from jtsou._inputs.labels import aligned
from jtsou._plumbing.backend import (
    cast_floats,
    float_dtype,
    is_traced,
    known_on_host,
    on_host,
    stop_gradient,
    to_device,
    xp,
)
from jtsou._plumbing.checks import (
    as_flag,
    as_scalar,
    common_shape,
    each_checked,
    nan_unless,
    require_finite,
)
from jtsou._plumbing.sharding import any_sharding
from jtsou._pricing.pricers import TOLERANCE, is_sound, pricer_of
from jtsou._processes.bns import BNS
from jtsou._processes.models import Model


def _prices(capped_by: Callable, put: bool, prepared: Any, rows: Array, market: tuple) -> tuple:
    rate, *arrays = market
    expiry, strike, forward = (x.ravel() for x in xp.broadcast_arrays(*arrays))
    capped, errors = capped_by(prepared, rows, strike, forward)
    price = (strike if put else forward) - capped
    price = price - stop_gradient(xp.minimum(price, 0))  # rounding may leave it just under 0
    sound = is_sound(errors, price / xp.where(forward == 0, 1, forward), capped_by)
    return xp.exp(-rate * expiry) * price * xp.where(sound, 1, np.nan).astype(price.dtype), errors


_compiled_prices = jax.jit(any_sharding(_prices), static_argnums=(0, 1))


def ends_of(delivery: Any) -> dict[str, Any]:
    """The two ends of a delivery, if there is one, by their names in messages."""
    if delivery is None:
        return {}
    if not isinstance(delivery, tuple | list | np.ndarray | Array) or len(delivery) != 2:
        raise ValueError(f"delivery must be a pair (first, last) of times, got {delivery!r}")
    return {"delivery[0]": delivery[0], "delivery[1]": delivery[1]}


@known_on_host
def _steps_and_order(expiry: Array, first: Array, last: Array) -> tuple[Array, Array]:
    """A start may come before the expiry by its rounding."""
    expiry, first, last = xp.broadcast_arrays(expiry, first, last)
    steps = xp.stack([expiry, first - expiry, last - first], -1)
    rounding = 4 * float(np.finfo(float_dtype()).eps) * xp.abs(last)
    return steps - stop_gradient(xp.minimum(steps, 0)), steps.min(-1) >= -rounding


def with_delivery(expiry: Array, first: Array, last: Array) -> tuple[Array, Array]:
    """Check the times. Returns the expiry, NaN if they are invalid, and the steps to price."""
    steps, ordered = _steps_and_order(expiry, first, last)
    if is_traced(ordered):
        return xp.where(ordered, steps[..., 0], np.nan), steps
    if not ordered.all():
        got = (np.broadcast_to(x, ordered.shape)[~ordered][0] for x in (expiry, first, last))
        raise ValueError(
            "delivery must have expiry ≤ first ≤ last, all as times from today; got expiry = "
            "{:.9g} and delivery = ({:.9g}, {:.9g})".format(*got)
        )
    return steps[..., 0], steps


def european(
    model: Model | BNS,
    expiry: Any,
    strike: ArrayLike,
    forward: ArrayLike,
    *,
    put: bool = False,
    y0: ArrayLike = 0.0,
    rate: ArrayLike = 0.0,
    additive: bool = False,
    delivery: tuple[Any, Any] | None = None,
) -> Array:
    """Prices of European options on the spot exp(h + Y), where h makes its mean the forward.

    The error is under 1e-8 of the forward, or the price is refused. Prices can be differentiated,
    also twice, in every argument and in the model.

    Args:
        model: a scalar model; `Factors`, of which Y is then the sum; or `BNS`, with its own spot.
        expiry: the time to expiry, ≥ 0: numbers or durations.
        strike: ≥ 0, unless `additive`.
        forward: the forward price for the expiry, > 0 unless `additive`. These three broadcast;
            pandas Series with dates are matched to the first of them by their index.
        put: whether they are puts, and not calls.
        y0: where the model starts. Given the forward, no price depends on it.
        rate: the interest rate, compounded continuously.
        additive: whether the spot is h + Y instead. The error is then relative to the forward or
            to the spot's standard deviation, whichever is larger.
        delivery: times (first, last), with expiry ≤ first ≤ last, which broadcast too. The option
            is then on the forward for the mean spot between them. `forward` is that contract's
            price today, and the curve is flat within it. Unless `additive`, this takes one factor
            or two, and the error may also be up to 1e-4 of the price.

    Example:
        >>> model = jtsou.OUTS(jtsou.bilateral_rdts(0.5, 1.0, 5.0, 2.5, 10.0, 3.5), lam=0.1)
        >>> print(f"{jtsou.european(model, expiry=1.0, strike=1.0, forward=1.0):.6f}")
        0.181473
    """
    additive, put = as_flag("additive", additive), as_flag("put", put)
    rate, named = as_scalar("rate", rate), ends_of(delivery)
    expiry, strike, forward, *ends = aligned(expiry=expiry, strike=strike, forward=forward, **named)
    valid, prepare, capped = pricer_of(model, y0, additive, bool(ends))
    valid &= require_finite("rate", rate)
    times = {
        name: each_checked(name, in_years(name, x), lambda x: x >= 0, "finite and ≥ 0")
        for name, x in zip(("expiry", *named), (expiry, *ends), strict=True)
    }
    signs = ("finite" if additive else f"finite and {x} 0, unless additive=True" for x in "≥>")
    tests = (lambda x: additive | (x >= 0)), (lambda x: additive | (x > 0))
    strike, forward = map(each_checked, ("strike", "forward"), (strike, forward), tests, signs)
    shape = common_shape(**times, strike=strike, forward=forward)
    if 0 in shape:
        return xp.zeros(shape)

    expiry, each = with_delivery(*times.values()) if ends else (times["expiry"],) * 2
    steps: Any = each.reshape(expiry.size, *each.shape[expiry.ndim :])
    if is_traced(steps):
        steps, places = xp.nan_to_num(steps), np.arange(expiry.size)
    else:
        steps, places = np.unique(steps, axis=0, return_inverse=True)
    rows = np.broadcast_to(places.reshape(expiry.shape), shape).ravel().astype(np.int32)
    prepared, market = prepare(steps), (rate, expiry, strike, forward)
    if is_traced(prepared, market):
        prepared = prepared if is_traced(prepared) else cast_floats(prepared, float_dtype())
        prices = _compiled_prices(capped, put, prepared, rows, market)[0]
        return nan_unless(valid, prices.reshape(shape))
    prices, errors = on_host(_prices, capped, put, prepared, rows, market)
    if np.isnan(prices).any():
        worst = np.argmax(np.isnan(prices))
        at = (np.broadcast_to(x, shape).flat[worst] for x in (expiry, strike, forward))
        raise ValueError(
            "the price for expiry = {:.6g}, strike = {:.6g} and forward = {:.6g} ".format(*at)
            + f"would be off by up to {errors[worst]:.1e} of the forward, past the tolerance of "
            f"{TOLERANCE}; use a nearer strike, or simulate"
        )
    return nan_unless(valid, to_device(prices.reshape(shape)))

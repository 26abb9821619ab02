"""European calls and puts."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jtsou._plumbing.backend import (
    cast_floats,
    float_dtype,
    is_traced,
    on_host,
    stop_gradient,
    to_device,
    xp,
)
from jtsou._plumbing.checks import as_flag, as_floats, nan_unless, require
from jtsou._plumbing.sharding import any_sharding
from jtsou._pricing.spectrum import Spectrum, expectations, spectrum_of
from jtsou._pricing.spot import for_steps, spot_of
from jtsou._processes.curves import aligned
from jtsou._processes.dates import in_years
from jtsou._processes.models import Model

TOLERANCE = 1e-8
"""Of a price, relative to the forward."""

_FAR = 1e3  # times the forward: the call there bounds all those beyond it
_TINY = 1e-30  # a strike of 0 is raised to this share of the forward, for its logarithm


def _multiplicative(spectra: Spectrum, rows: Array, strike: Array, forward: Array) -> tuple:
    """E min(S, K), and its error relative to the forward."""
    count, ratio = len(spectra.size), xp.maximum(strike / forward, _TINY)
    both = xp.append(rows, np.arange(count, dtype=rows.dtype))
    ratios = xp.append(ratio, xp.full(count, _FAR, ratio.dtype))
    shares, errors = expectations(spectra, both, xp.log(ratios) + spectra.growth[both], True)
    capped, errors = ratios * shares, ratios * (errors + 4e-16)
    bound = (xp.abs(1 - capped) + errors)[-count:][rows]
    bounded = (ratio > _FAR) & (bound < errors[:-count])
    return forward * xp.where(bounded, 1, capped[:-count]), xp.where(
        bounded, bound, errors[:-count]
    )


def _additive(spectra: Spectrum, rows: Array, strike: Array, forward: Array) -> tuple:
    """The same. A forward may be 0, so the error is relative to the spot's deviation at least."""
    calls, errors = expectations(spectra, rows, strike - forward + spectra.mean[rows], False)
    unit = xp.maximum(xp.abs(forward), xp.where(spectra.deviation > 0, spectra.deviation, 1)[rows])
    return forward - calls, errors / unit


def _prices(additive: bool, put: bool, spectra: Spectrum, rows: Array, market: tuple) -> tuple:
    rate, *arrays = market
    expiry, strike, forward = (x.ravel() for x in xp.broadcast_arrays(*arrays))
    capped, errors = (_additive if additive else _multiplicative)(spectra, rows, strike, forward)
    price = (strike if put else forward) - capped
    price = price - stop_gradient(xp.minimum(price, 0))  # rounding may leave it just under 0
    sound = errors <= TOLERANCE
    return xp.exp(-rate * expiry) * price * xp.where(sound, 1, np.nan).astype(price.dtype), errors


_compiled_prices = jax.jit(any_sharding(_prices), static_argnums=(0, 1))


def _checked(name: str, value: Any, test: Any, allowed: str) -> Array:
    """Traced entries that fail become NaN, each on its own."""
    value = as_floats(name, value)
    if is_traced(value):
        return xp.where(xp.isfinite(value) & test(value), value, np.nan)
    require(name, value, test, allowed)
    return np.asarray(value)  # type: ignore[return-value]


def european(
    model: Model,
    expiry: Any,
    strike: ArrayLike,
    forward: ArrayLike,
    *,
    put: bool = False,
    y0: ArrayLike = 0.0,
    rate: ArrayLike = 0.0,
    additive: bool = False,
) -> Array:
    """Prices of European options on the spot exp(h + Y), where h makes its mean the forward.

    The error is under 1e-8 of the forward, or the price is refused. Prices can be differentiated,
    also twice, in every argument and in the model.

    Args:
        model: a scalar model, or `Factors`, of which Y is then the sum.
        expiry: the time to expiry, ≥ 0: numbers or durations.
        strike: ≥ 0, unless `additive`.
        forward: the forward price for the expiry, > 0 unless `additive`. These three broadcast;
            pandas Series with dates are matched to the first of them by their index.
        put: whether they are puts, and not calls.
        y0: where the model starts. Given the forward, no price depends on it.
        rate: the interest rate, compounded continuously.
        additive: whether the spot is h + Y instead. The error is then relative to the forward or
            to the spot's standard deviation, whichever is larger.

    Example:
        >>> model = jtsou.OUTS(jtsou.bilateral_rdts(0.5, 1.0, 5.0, 2.5, 10.0, 3.5), lam=0.1)
        >>> print(f"{jtsou.european(model, expiry=1.0, strike=1.0, forward=1.0):.6f}")
        0.181473
    """
    additive, put = as_flag("additive", additive), as_flag("put", put)
    expiry, strike, forward = aligned(expiry=expiry, strike=strike, forward=forward)
    spot, least = spot_of(model, y0, rate, additive), -np.inf if additive else 0
    expiry = _checked("expiry", in_years("expiry", expiry), lambda x: x >= 0, "finite and ≥ 0")
    signs = (
        ("finite",) * 2 if additive else (f"finite and {x} 0, unless additive=True" for x in "≥>")
    )
    tests = (lambda x: x >= least), (lambda x: x > least)
    strike, forward = map(_checked, ("strike", "forward"), (strike, forward), tests, signs)
    try:
        shape = np.broadcast_shapes(expiry.shape, strike.shape, forward.shape)
    except ValueError:
        shapes = f"{expiry.shape}, {strike.shape} and {forward.shape}"
        raise ValueError(f"expiry, strike and forward must broadcast, got {shapes}") from None
    if 0 in shape:
        return xp.zeros(shape)

    if is_traced(expiry):
        steps, places = xp.nan_to_num(expiry.ravel()), np.arange(expiry.size)
    else:
        steps, places = np.unique(expiry, return_inverse=True)
    rows = np.broadcast_to(places.reshape(expiry.shape), shape).ravel().astype(np.int32)
    spectra = for_steps(spectrum_of, not additive, spot.factors, steps)
    market = spot.rate, expiry, strike, forward
    if is_traced(spectra, market):
        spectra = spectra if is_traced(spectra) else cast_floats(spectra, float_dtype())
        prices = _compiled_prices(additive, put, spectra, rows, market)[0]
        return nan_unless(spot.valid, prices.reshape(shape))
    prices, errors = on_host(_prices, additive, put, spectra, rows, market)
    if np.isnan(prices).any():
        worst = np.argmax(np.isnan(prices))
        at = (np.broadcast_to(x, shape).flat[worst] for x in (expiry, strike, forward))
        raise ValueError(
            "the price for expiry = {:.6g}, strike = {:.6g} and forward = {:.6g} ".format(*at)
            + f"would be off by up to {errors[worst]:.1e} of the forward, past the tolerance of "
            f"{TOLERANCE}; use a nearer strike, or monte_carlo"
        )
    return nan_unless(spot.valid, to_device(prices.reshape(shape)))

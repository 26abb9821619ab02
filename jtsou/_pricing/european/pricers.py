"""For each kind of model and option, the way to E min(S, K), from which calls and puts follow."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jtsou._models.base import Model, as_model
from jtsou._plumbing.backend import is_traced, xp
from jtsou._plumbing.checks import Flag
from jtsou._pricing.european.delivery import (
    MOST_FACTORS,
    Forward,
    delivered_shares,
    forward_of,
    spectrum_of_mean,
)
from jtsou._pricing.european.lewis import Integrand, capped_shares, integrand_of
from jtsou._pricing.european.spectrum import Spectrum, expectations, spectrum_of
from jtsou._pricing.spot import for_steps, spot_of

TOLERANCE = 1e-8
"""Of a price, relative to the forward."""

_OF_THE_PRICE = 1e-4  # the tolerance with a delivery, where that is more
_FAR = 1e3  # times the forward: the call there bounds all those beyond it
_TINY = 1e-30  # a strike of 0 is raised to this share of the forward, for its logarithm


def _multiplicative(
    shares_at: Callable, count: int, rows: Array, strike: Array, forward: Array
) -> tuple:
    """E min(S, K) and its error relative to the forward, from E min(S/K, 1) at each log(K/F)."""
    ratio = xp.maximum(strike / forward, _TINY)
    both = xp.append(rows, np.arange(count, dtype=rows.dtype))
    ratios = xp.append(ratio, xp.full(count, _FAR, ratio.dtype))
    shares, errors = shares_at(both, xp.log(ratios))
    capped, errors = ratios * shares, ratios * (errors + 4e-16)
    bound = (xp.abs(1 - capped) + errors)[-count:][rows]
    bounded = (ratio > _FAR) & (bound < errors[:-count])
    capped = xp.where(bounded, 1, capped[:-count])
    return forward * capped, xp.where(bounded, bound, errors[:-count])


def _exponential(spectra: Spectrum, *options: Array) -> tuple:
    def shares_at(rows: Array, k: Array) -> tuple[Array, Array]:
        return expectations(spectra, rows, k + spectra.growth[rows], True)

    return _multiplicative(shares_at, len(spectra.size), *options)


def _under_bns(integrand: Integrand, *options: Array) -> tuple:
    return _multiplicative(partial(capped_shares, integrand), len(integrand.edges), *options)


def _additive(spectra: Spectrum, rows: Array, strike: Array, forward: Array) -> tuple:
    """E min(S, K). A forward may be 0, so the error is relative to the deviation at least."""
    calls, errors = expectations(spectra, rows, strike - forward + spectra.mean[rows], False)
    unit = xp.maximum(xp.abs(forward), xp.where(spectra.deviation > 0, spectra.deviation, 1)[rows])
    return forward - calls, errors / unit


def _on_delivery(law: Forward, *options: Array, approximate: bool = False) -> tuple:
    return _multiplicative(
        partial(delivered_shares, approximate, law), len(law.log_weights), *options
    )


class Pricer(NamedTuple):
    """The way that a model's options are priced."""

    valid: Flag
    prepare: Callable[[Any], Any]  # for distinct steps, as `for_steps` takes them
    capped: Callable[..., tuple]  # E min(S, K) and its error, from that, rows, strikes and forwards
    batch: tuple[int, int]  # the expiries and the options that a fit should price at once


def pricer_of(
    model: Model, y0: ArrayLike, additive: bool, delivered: bool, approximate: bool = False
) -> Pricer:
    """Check a model. An `approximate` pricer saves time where a search can bear a larger error."""
    valid, variances = as_model(model)._variance_factors()
    if variances:
        if delivered:
            raise ValueError("delivery needs a spot that reverts to a mean, so not BNS; omit it")
        if additive or is_traced(y0) or np.any(y0):
            raise ValueError(
                f"BNS starts at its v0 and has a positive spot, so y0 must be 0 and additive "
                f"False; got y0 = {y0} and additive = {additive}"
            )
        return Pricer(
            valid, partial(integrand_of, variances, approximate=approximate), _under_bns, (8, 256)
        )
    valid, factors = spot_of(model, y0, additive)
    if additive or not delivered:
        spectrum: Callable = spectrum_of_mean if delivered else spectrum_of
        prepare = partial(for_steps, spectrum, not additive, factors)
        return Pricer(valid, prepare, _additive if additive else _exponential, (1, 64))
    if len(factors) > MOST_FACTORS:
        raise ValueError(
            f"with delivery, model must have at most {MOST_FACTORS} factors unless additive=True, "
            f"got {len(factors)}"
        )
    capped = partial(_on_delivery, approximate=True) if approximate else _on_delivery
    return Pricer(valid, partial(for_steps, forward_of, True, factors), capped, (1, 12))


def is_sound(errors: Array, shares: Any, capped: Callable) -> Array:
    """Whether prices meet their tolerance. Both they and their errors are shares of the forward."""
    return (errors <= TOLERANCE) | (capped is _on_delivery) & (errors <= _OF_THE_PRICE * shares)

"""Fit a model to option quotes."""

from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jtsou._calibration.data.quotes import Quotes, quotes_of
from jtsou._calibration.estimators.smile import Smile, Solution
from jtsou._calibration.parameters.for_options import OptionTransform, plain_name
from jtsou._calibration.result.option_fit import OptionFit
from jtsou._plumbing.backend import (
    cast_floats,
    float_dtype,
    is_traced,
    off_host,
    on_host,
    to_device,
)
from jtsou._plumbing.checks import as_choice, as_flag
from jtsou._pricing.pricers import TOLERANCE, pricer_of
from jtsou._processes.bns import BNS
from jtsou._processes.models import Model

_DIGITS = 1e-4  # no quote is taken as more exact than this share of their size
_VAGUE = 0.5  # a standard error, in a logarithm or in α, from which a parameter is undetermined
_SMALL_RHO = 0.1  # under it, the error of ρ is measured against this
_AT_LIMIT = 1e-3  # in a coordinate
_SPEEDS_APART = 8.0  # of successive factors, in the start that the quotes suggest


def _suggested(transform: OptionTransform, quotes: Quotes) -> dict[str, Any]:
    """A BNS model with the variance of the nearest and the farthest smile, and with their skew."""
    groups, values = quotes.groups(), dict(transform.start)
    moneyness = np.log(quotes.strike / quotes.forward)
    near, far = (
        quotes.volatility[x[np.abs(moneyness[x]).argmin()]] ** 2 for x in (groups[0], groups[-1])
    )
    skew = sum(quotes.volatility[x[-1]] - quotes.volatility[x[0]] for x in groups)
    count = len(transform.layouts)
    for index, layout in enumerate(transform.layouts):
        lam = _SPEEDS_APART ** (index - (count - 1) / 2) / np.median(quotes.expiry)
        beta = 1 / (2 * far)
        gamma = {"lam": lam, "alpha": 0.0, "p": 1.0, "beta": beta, "c": beta * far / count}
        gamma |= {"v0": near / count, "rho": np.copysign(0.2 * beta, skew)}
        values |= {name + layout.suffix: np.float64(x) for name, x in gamma.items()}
    return values


def _starts(transform: OptionTransform, quotes: Quotes) -> np.ndarray:
    """The user's; for BNS, one that the quotes suggest; and seeded ones around the last."""
    starts, size = [transform.encode(transform.start)], len(transform.free)
    if transform.is_bns:
        starts.append(transform.encode(_suggested(transform, quotes)))
    shifts = np.random.default_rng(0).standard_normal((max(size - 3, 2), size))
    return np.vstack([*starts, starts[-1] + shifts * transform.steps])


def _standard_errors(smile: Smile, found: Solution, inside: np.ndarray) -> np.ndarray:
    """From the covariance s²·(JᵀJ)⁻¹. They are relative, but for α and for a small ρ."""
    transform, count = smile.transform, np.count_nonzero(smile.weights)

    def scaled(z: np.ndarray) -> np.ndarray:
        values = on_host(transform.decode, z)
        scales = {"alpha": float, "rho": lambda rho: np.arcsinh(rho / _SMALL_RHO)}
        return np.array([scales.get(plain_name(x), np.log)(values[x]) for x in transform.free])

    moves = 1e-6 * np.eye(len(found.z))
    slopes = np.array([scaled(found.z + move) - scaled(found.z) for move in moves])[inside] / 1e-6
    _, singular, directions = np.linalg.svd(found.jacobian[:, inside], full_matrices=False)
    noise = np.sqrt(max(2 * found.loss / max(count - inside.sum(), 1), _DIGITS**2 / count))
    return noise * np.linalg.norm(
        directions @ slopes / np.maximum(singular, 1e-12)[:, None], axis=0
    )


def _about_parameters(smile: Smile, found: Solution) -> list[str]:
    inside = (np.abs(found.z - smile.transform.bounds) > _AT_LIMIT).all(0)
    names, notes = np.array(smile.transform.free), []
    if vague := ", ".join(names[inside & (_standard_errors(smile, found, inside) > _VAGUE)]):
        notes.append(
            f"The quotes leave {vague} undetermined: quite different values fit about as well. "
            "Hold some with fixed, or add expiries and strikes."
        )
    if limited := ", ".join(names[~inside]):
        notes.append(
            f"The quotes push {limited} to a limit of the range that is searched, where the "
            "forward is finite and prices are accurate. Hold that with fixed, or try another model."
        )
    return notes


def _fit(start: Any, fixed: Any, loss: str, additive: bool, quotes: Quotes) -> tuple:
    """The `Smile`, the parameters, whether the search converged, and notes."""
    scale = np.median(quotes.volatility * np.sqrt(quotes.expiry)) if additive else np.float64(1)
    transform = OptionTransform.of(cast_floats(start, np.float64), fixed, additive, scale)
    count, size = np.count_nonzero(quotes.weights), len(transform.free)
    if count < max(size, 1):
        raise ValueError(
            f"there must be at least as many quotes as free parameters, got {count} with a weight "
            f"for {', '.join(transform.free)}; hold some with fixed"
        )
    smile = Smile(transform, quotes, loss)
    pricer_of(transform.model(transform.start), 0.0, additive, smile.delivered)  # checks `fixed`
    if not size:
        return smile, transform.start, True, []
    found = smile.solve(_starts(transform, quotes), _DIGITS / 10)
    if found is None:
        raise ValueError(f"no price can be computed at or near start = {start!r}; try another")
    notes = ["The search ran out of steps; fit again from this result."] * (not found.converged)
    parameters = on_host(transform.decode, found.z)
    return smile, parameters, found.converged, notes + _about_parameters(smile, found)


def fit_options(
    start: Model | BNS,
    expiry: Any,
    strike: ArrayLike,
    forward: ArrayLike,
    volatility: ArrayLike,
    *,
    loss: str = "volatility",
    weights: ArrayLike | None = None,
    fixed: Any = None,
    rate: ArrayLike = 0.0,
    delivery: tuple[Any, Any] | None = None,
    additive: bool = False,
) -> OptionFit:
    """Find the model of the family of `start` whose options best match quoted volatilities.

    It minimises Σ weight·(model − quote)², with exact gradients, from `start` and from several
    other points. The quotes broadcast, may come in any order, and are skipped where any of their
    numbers is missing. All arguments must be concrete. The search always runs in float64.

    Args:
        start: any model that `european` takes. A law that is not from `rdts` or `bilateral_rdts`
            keeps the proportions of its atoms and weights, which beta and c then scale.
        expiry: the time to expiry in years, > 0; or durations.
        strike: > 0, unless `additive`.
        forward: the forward price for the expiry or the delivery, > 0 unless `additive`.
        volatility: Black's implied volatility, > 0; 0.2 is 20%.
        loss: whether to compare each `"volatility"`, or each discounted `"price"`.
        weights: of the squared residuals, ≥ 0.
        fixed: parameters to hold: a dict of values, or names to hold at their values in `start`.
            With `Factors`, `"lam_0"` is the first one's, and `"lam"` every one's. b is always held.
        rate: the interest rate, compounded continuously.
        delivery: times (first, last), as for `european`.
        additive: whether the spot is h + Y. The volatilities are then Bachelier's.

    Example:
        >>> expiry, strike = np.array([[0.1], [0.5]]), np.array([90.0, 100.0, 110.0])
        >>> prices = jtsou.european(jtsou.GaussianOU(2.0, 0.5), expiry, strike, 100.0)
        >>> quotes = jtsou.implied_volatility(prices, expiry, strike, 100.0)
        >>> result = jtsou.fit_options(jtsou.GaussianOU(1.0, 1.0), expiry, strike, 100.0, quotes)
        >>> print(f"{result.params['lam']:.3f} {result.params['sigma']:.3f}")
        2.000 0.500
    """
    loss, additive = as_choice("loss", loss, ("volatility", "price")), as_flag("additive", additive)
    if is_traced(start, fixed) or not isinstance(start, Model | BNS):
        raise ValueError(f"start must be a concrete model that european takes, got {start!r}")
    pricer_of(start, 0.0, additive, delivery is not None)
    columns = {"expiry": expiry, "strike": strike, "forward": forward, "volatility": volatility}
    columns |= {"weights": 1.0 if weights is None else weights, "rate": rate}
    with off_host(), jax.enable_x64(True):
        quotes, present, notes = quotes_of(delivery, additive, **columns)
        smile, parameters, converged, more = _fit(start, fixed, loss, additive, quotes)
        values, sound = smile.exact(smile.transform.model(parameters))
        errors = smile.measure(values, loss)[0] - smile.target
        fitted = smile.measure(values, "volatility")[0]
    if not sound.all():
        more.append(
            f"european refuses {np.sum(~sound)} of these prices, as it cannot bound their error."
        )
    if loss == "volatility" and (faint := np.sum(smile.quoted < TOLERANCE * smile.unit)):
        more.append(
            f"{faint} quotes have a time value under {TOLERANCE} of the forward, which is the "
            "prices' tolerance. They count as worth that much."
        )
    residuals = np.full(present.shape, np.nan)
    residuals[present] = errors
    fields = {
        "params": parameters,
        "residuals": residuals,
        "rmse": np.linalg.norm(smile.weights * errors),
        "converged": np.asarray(converged and sound.all()),
        "_quotes": quotes,
        "_fitted": fitted,
    }
    return OptionFit(
        model=smile.transform.model(parameters),
        **to_device(cast_floats(fields, float_dtype())),
        notes=(*notes, *more),
        loss=loss,
        _free=smile.transform.free,
    )

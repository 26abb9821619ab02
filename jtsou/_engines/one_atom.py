"""Exact tempered stable draws for one atom at 1: α < 0 with any p, and 0 ≤ α < 1 with p ≥ 1.

For 0 ≤ α < 1 the tempering exp(−vᵖ) is split into exp(−θv), which gives a tilted stable law, and a
compound Poisson remainder. The remainder is positive up to v* = θ^(1/(p−1)). With θ·v* = 50 plus
the log of the weight, the surplus beyond v* changes a draw with a probability under 2⁻⁶⁴, which is
finer than a uniform of the generator. For p = 1, θ = 1 and there is no remainder.

Compound Poisson parts are thinned from candidates of known intensity, so none needs a loop.
"""

from collections.abc import Callable

from jax import Array

from jtsou._numerics.approximation.elementary import distance_from_peak, exprel, log
from jtsou._numerics.variates.compound import compound_poisson
from jtsou._numerics.variates.gamma import GAMMA_UNIFORMS, log_gamma_acceptance, propose_log_gamma
from jtsou._numerics.variates.keys import split
from jtsou._numerics.variates.tilted_stable import tilted_stable
from jtsou._plumbing.backend import gammaln, is_float64, xp


def underflow_depth() -> float:
    """A jump below exp(−depth) is exactly 0 as a float, so it need not be drawn."""
    return 760.0 if is_float64() else 120.0


def has_exact_sampler(alpha: Array, p: Array) -> Array:
    """Whether this module covers the law."""
    return (alpha < 0) | ((alpha < 1) & (p >= 1))


def _visible_share(shape: Array, p: Array) -> Array:
    return -xp.expm1(-shape * p * underflow_depth())


def gamma_candidates(shape: Array, p: Array) -> Array:
    """The intensity of candidates that `gamma_jumps` thins to that of v^(p·shape − 1)·exp(−vᵖ)."""
    return xp.exp(gammaln(shape) - log_gamma_acceptance(shape)) * _visible_share(shape, p) / p


def gamma_jumps(
    key: Array,
    shape: Array,
    p: Array,
    rates: Array,
    columns: int,
    mixing: Callable[[Array, Array], tuple[Array, Array]],
    spans: Array,
) -> Array:
    """Compound Poisson sums of (Y·e⁻ʷ)^(1/p), with Y ~ Ga(shape, 1), from candidates at `rates`.

    `mixing(u, span)` turns three uniforms into w and whether to keep the jump.
    """

    def jump(u: Array, span: Array) -> Array:
        log_y, rejected = propose_log_gamma(u, shape, _visible_share(shape, p))
        w, keep = mixing(u[GAMMA_UNIFORMS:], span)
        return xp.where(keep & ~rejected, xp.exp((log_y - w) / p), 0)

    return compound_poisson(key, jump, GAMMA_UNIFORMS + 3, rates, columns, spans)


def _tilt(p: Array, weight: Array) -> Array:
    return (50 + xp.log1p(weight)) ** (1 - 1 / p)


def _remainder_masses(alpha: Array, p: Array, tilt: Array) -> tuple[Array, Array]:
    """The masses of the envelope θ·v^(−α) below 1, and v^(p−1)·exp(−vᵖ) above."""
    depth = underflow_depth()
    return tilt * depth * exprel((alpha - 1) * depth), xp.exp(-1.0) / p


def remainder_candidates(alpha: Array, p: Array, weight: Array) -> Array:
    """The mean number of candidate jumps in one draw of `infinite_activity`."""
    near, far = _remainder_masses(alpha, p, _tilt(p, weight))
    return xp.where(p > 1, weight * (near + far), 0)


def stable_means(alpha: Array, p: Array, weights: Array) -> Array:
    """The means of the tilted stable parts, in units of 1/θ."""
    return weights * xp.exp(gammaln(1 - alpha)) * _tilt(p, weights) ** alpha


def infinite_activity(
    key: Array, alpha: Array, p: Array, weights: Array, columns: int, weak: bool
) -> Array:
    """Draws with Lévy density weight·v^(−1−α)·exp(−vᵖ), 0 ≤ α < 1 ≤ p: a row for each weight."""
    stable_key, jump_key = split(key)
    tilts = _tilt(p, weights)

    def jump(u: Array, tilt: Array) -> Array:
        near_mass, far_mass = _remainder_masses(alpha, p, tilt)
        far = u[0] * (near_mass + far_mass) < far_mass
        log_near = -distance_from_peak(u[1], 1 - alpha, underflow_depth())
        log_v = xp.where(far, log(1 - log(u[1])) / p, log_near)
        v, power = xp.exp(log_v), xp.exp(p * log_v)
        gap = tilt - xp.exp((p - 1) * log_v)  # (θv − vᵖ)/v
        scale = xp.where(far, xp.exp((1 - alpha - p) * log_v), xp.exp(-power) / tilt)
        return xp.where(u[2] < gap * exprel(-gap * v) * scale, v, 0)

    stable = (
        tilted_stable(stable_key, alpha, stable_means(alpha, p, weights), columns, weak)
        / tilts[:, None]
    )
    rates = remainder_candidates(alpha, p, weights)
    return stable + compound_poisson(jump_key, jump, 3, rates, columns, tilts)

"""The density and the characteristic exponent of a law with positive jumps, point by point.

Each point gets a Fourier series of its own, on the scale L of its distance from the law's left
edge. Three things keep 13 digits, in the bulk and far into the tails:

- Jumps beyond 1.5·L cannot lead to the point, so they are left out. What remains has every
  exponential moment, however heavy the tail.
- That law is tilted until its mean is near the point, which removes the cancellation.
- A Kaiser window makes the series local, so that the spike of a short step does not ring.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jtsou._approximation.elementary import cos_sin, exprel
from jtsou._approximation.lookup import bisect
from jtsou._approximation.quadrature import gauss_legendre
from jtsou._inversion.jump_quadrature import (
    FACTORIALS,
    LOG_FLOOR,
    ORDERS,
    SIZES,
    SMALL,
    Jumps,
    JumpTable,
    exponent,
    jumps_at,
    mean_and_variance,
    series,
    small_part,
    tilted,
)

_PERIOD = 6.0
_DAMPING = 4.2  # against the copies of the law that lie whole periods to the right
_FREQUENCIES = 2 * np.pi / _PERIOD * np.arange(208)
_COMPENSATED = SIZES < 1 / 32


def _taper(s: NDArray[np.float64], sharpness: float) -> NDArray[np.float64]:
    """1 up to s = 0 and 0 from s = 1 on: the integral of a Kaiser window."""
    nodes, weights = gauss_legendre(64)
    start = np.append(np.clip(s, 0, 1), 0)[:, None]
    t = start + (1 - start) * nodes
    mass = (1 - start[:, 0]) * (np.i0(2 * sharpness * np.sqrt(t * (1 - t))) @ weights)
    return mass[:-1] / mass[-1]


def _kernel() -> NDArray[np.float64]:
    """exp(iuv) − 1, less iuv for small v, then (iu)ᵏ; real parts first, imaginary parts after."""
    phase = np.outer(SIZES, _FREQUENCIES)
    waves = -2 * np.sin(phase / 2) ** 2 + 1j * (np.sin(phase) - phase * _COMPENSATED[:, None])
    powers = np.cumprod(np.tile(1j * _FREQUENCIES, (len(ORDERS), 1)), axis=0)
    kernel = np.concatenate([waves, powers[1:]])
    return np.concatenate([kernel.real, kernel.imag], axis=1)


_KERNEL = _kernel()
_WINDOW = _taper((_FREQUENCIES / _FREQUENCIES[-1] - 0.4) / 0.6, 31.0) * 2 / _PERIOD
_WINDOW[0] /= 2
_SIZE_WINDOW = _taper(SIZES - 0.5, 34.0)

# Re-expanding Σ aₖ·zᵏ about another point: a[j + k]·C(j + k, k)·zʲ adds to the coefficient k.
_SHIFT_INDEX = np.minimum(np.add.outer(np.arange(16), np.arange(16)), 15)
_SHIFT_FACTOR = np.where(
    np.add.outer(np.arange(16), np.arange(16)) < 16,
    FACTORIALS[_SHIFT_INDEX] / np.outer(np.append(1, FACTORIALS[:-1]), FACTORIALS),
    0,
)


def _log_activity(jumps: Jumps) -> Array:
    """About the logarithm of the number of jumps that are seen at this scale."""
    return jnp.maximum(jumps.log_weights.max(1), jumps.log_moments[:, 1] - 2 * np.log(SMALL))


def _near_origin(x: Array) -> Array:
    """Whether a spike at the origin is far enough from x, and its copies too, to be dropped."""
    return (x > 0.6) & (x < 1.25)


def _saddle(jumps: Jumps, x: Array) -> tuple[Array, Array]:
    """The tilt that puts the mean of the law, less its spike, at x; and its deviation then."""
    terms = series(jumps)
    small_count = 2 * terms[:, 1] / SMALL**2 + 8 * jnp.abs(terms[:, 0])

    def share(weights: Array) -> Array:
        return jnp.where(_near_origin(x), -jnp.expm1(-weights.sum(1) - small_count), 1)

    def too_low(stretched: Array) -> Array:
        z = 8 * jnp.sinh(stretched)
        weights = tilted(jumps, z)
        return small_part(terms, z, 1) + weights @ SIZES < x * share(weights)

    z = 8 * jnp.sinh(bisect(too_low, jnp.full_like(x, -6.3), jnp.full_like(x, 6.3), 12))
    return z, jnp.sqrt(mean_and_variance(jumps, z)[1] / share(tilted(jumps, z)))


def _boosted(table: JumpTable, log_scale: Array) -> tuple[Jumps, Array]:
    """Where jumps are so rare that the density is linear in them, scale them up from underflow."""
    jumps = jumps_at(table, log_scale)
    boost = lax.stop_gradient(jnp.maximum(-45 - _log_activity(jumps), 0))
    boost = jnp.where(table.centred, 0, boost)
    return jumps._replace(
        log_weights=jumps.log_weights + boost[:, None],
        log_moments=jumps.log_moments + boost[:, None],
    ), boost


def _filtered_series(jumps: Jumps, z: Array, x: Array) -> Array:
    """The density at x of the law tilted by z."""
    terms, weights = series(jumps), tilted(jumps, z)
    powers = z[:, None] ** (ORDERS - 1)[None]
    shifted = jnp.sum(terms[:, _SHIFT_INDEX] * _SHIFT_FACTOR[None] * powers[:, :, None], axis=1)
    real, imaginary = jnp.split(jnp.concatenate([weights, shifted[:, 1:]], 1) @ _KERNEL, 2, axis=1)

    # When few jumps are seen the law is nearly a point at the origin, which is taken out.
    activity = weights.sum(1) + small_part(terms, z)
    spike = (jnp.abs(activity) < 1) & _near_origin(x)
    activity = jnp.where(spike, activity, 0)
    drift = shifted[:, 0] + weights @ (SIZES * _COMPENSATED) - jnp.where(spike, 0, x)
    real += activity[:, None]
    cosine, sine = cos_sin((imaginary + drift[:, None] * _FREQUENCIES[None]) / 2)
    size = jnp.exp(real)
    real = jnp.where(spike[:, None], real * exprel(real), size) - 2 * size * sine**2
    imaginary = 2 * size * sine * cosine
    cosine, sine = cos_sin(jnp.where(spike, x, 0)[:, None] * _FREQUENCIES[None])
    return jnp.exp(-activity) * ((real * cosine + imaginary * sine) @ _WINDOW)


def log_density(table: JumpTable, x: Array, edge: Array) -> Array:
    """The log density at x. To the left of `edge` the law has no mass that matters to x."""

    def look(state: tuple) -> tuple:
        passes, _, log_scale, *_ = state
        jumps, boost = _boosted(table, log_scale)
        z, deviation = _saddle(lax.stop_gradient(jumps), x * jnp.exp(-log_scale))
        closer = log_scale + jnp.log(jnp.minimum(10 * deviation, 1))
        return passes + 1, log_scale, closer, z, boost, *jumps[:-1]

    def too_coarse(state: tuple) -> Array:
        passes, log_scale, closer, *_ = state
        return (passes == 0) | (passes < 2) & jnp.any(closer < log_scale - 0.15)

    # A law that is narrow against its distance from the edge needs a second, closer look.
    zeros = jnp.zeros_like(x)
    blank = jnp.zeros((len(x), len(SIZES))), jnp.zeros((len(x), len(ORDERS))), zeros, zeros
    start = jnp.int32(0), zeros, jnp.log(x - edge), zeros, zeros, *blank
    _, log_scale, _, z, boost, *fields = lax.while_loop(too_coarse, look, start)
    jumps, z, x = Jumps(*fields, table.centred), z - _DAMPING, x * jnp.exp(-log_scale)  # type: ignore[call-arg]
    return exponent(jumps, z) - z * x + jnp.log(_filtered_series(jumps, z, x)) - log_scale - boost


def characteristic_exponent(table: JumpTable, u: Array) -> tuple[Array, Array]:
    """The real and imaginary parts of log E[exp(iuX)].

    A jump of more than a hundred radians averages out, so the oscillation is tapered off there.
    """
    log_scale = np.log(_FREQUENCIES[-1]) - jnp.log(jnp.abs(lax.stop_gradient(u)))
    log_scale = jnp.clip(log_scale, LOG_FLOOR, lax.stop_gradient(table.panels.edges[-1]) + 7)
    jumps = jumps_at(table, log_scale)
    u = jnp.clip(u * jnp.exp(log_scale), -2 * _FREQUENCIES[-1], 2 * _FREQUENCIES[-1])
    weights, terms = jnp.exp(jumps.log_weights), series(jumps)
    cosine, sine = cos_sin(u[:, None] * SIZES[None] / 2)
    small = small_part(terms, 1j * u)
    real = -(2 * weights * sine**2) @ _SIZE_WINDOW - weights @ (1 - _SIZE_WINDOW)
    imaginary = (2 * weights * sine * cosine) @ _SIZE_WINDOW
    return small.real + real - jumps.large_count, small.imag + imaginary

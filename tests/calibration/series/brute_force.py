"""A filter on a fine grid, with NumPy's FFT for the jumps. It shares no code with jtsou."""

import numpy as np
from scipy import special, stats


def _jump_cdf(exponent, width, blur, size=2**15):
    """The distribution function of the jumps, slightly blurred, on a fine grid about 0."""
    x = width * (np.arange(size) / size - 0.5)
    u = 2 * np.pi * np.fft.rfftfreq(size, width / size)
    cf = np.exp(exponent(u) - (blur * u) ** 2 / 2)
    masses = np.fft.fftshift(np.fft.irfft(cf.conj(), size))
    return x + width / size / 2, np.cumsum(masses)


def exponent_of(kind, alpha, sides, tau):
    """For p = 1, with a pair (c, ±β) for each side: closed forms, and for OUTS their integral."""

    def of_law(u):
        terms = (
            c * abs(b) ** alpha * ((1 - 1j * u / b) ** alpha - 1 + (alpha > 1) * alpha * 1j * u / b)
            for c, b in sides
        )
        return special.gamma(-alpha) * sum(terms)

    if kind == "tsou":
        return lambda u: of_law(u) - of_law(u * np.exp(-tau))
    nodes, weights = np.polynomial.legendre.leggauss(4 + int(3 * min(tau, 25)))
    half = min(tau, 25) / 2
    return lambda u: sum(
        half * w * of_law(u * np.exp(-half * (t + 1))) for t, w in zip(nodes, weights, strict=True)
    )


def simulate(dt, slow, fast):
    """A path of the sum from 0, with the jumps drawn from their distribution function."""
    (lam, sigma), (*law, speed), rng = slow, fast, np.random.default_rng(0)
    laws = {step: _jump_cdf(exponent_of(*law, speed * step), 12, 1e-3) for step in set(dt)}
    states = [np.zeros(2)]
    for step in dt:
        decay, (x, cdf) = np.exp(-np.array([lam, speed]) * step), laws[step]
        noise = sigma * np.sqrt((1 - decay[0] ** 2) / (2 * lam)) * rng.normal()
        states.append(decay * states[-1] + [noise, np.interp(rng.random(), cdf, x)])
    return np.sum(states, 1)


def log_densities(values, dt, slow, fast, points=241):
    """`slow` is (λ, σ), and `fast` is (kind, α, sides, λ). All drifts are 0.

    The hidden Gaussian factor is held as masses on points. From each, the step's Gaussian noise is
    cut into thin cells, and a cell's likelihood is the mean density of the jumps across it.
    """
    (lam, sigma), (*law, speed) = slow, fast
    width, laws = 4 * np.ptp(values) + 20 * sigma / np.sqrt(lam), {}
    grid, masses, before, result = np.zeros(1), np.ones(1), 0.0, []
    for value, step in zip(values, [1e3, *dt], strict=True):
        a, k = np.exp(-lam * step), np.exp(-speed * step)
        deviation = sigma * np.sqrt((1 - a**2) / (2 * lam))
        if round(step, 9) not in laws:
            laws[round(step, 9)] = _jump_cdf(exponent_of(*law, speed * step), width, deviation / 50)
        mean = masses @ grid
        spread = np.sqrt(a**2 * masses @ (grid - mean) ** 2 + deviation**2)
        later = a * mean + spread * np.linspace(-7, 7, points)
        cell = later[1] - later[0]
        jump = (value - later)[None] - k * (before - grid)[:, None]
        upper, lower = (np.interp(jump + s * cell / 2, *laws[round(step, 9)]) for s in (1, -1))
        joint = masses @ (
            stats.norm.pdf(later[None], a * grid[:, None], deviation) * np.maximum(upper - lower, 0)
        )
        result.append(np.log(joint.sum()))
        grid, masses, before = later, joint / joint.sum(), value
    return np.array(result[1:])

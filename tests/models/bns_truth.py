"""BNS prices for p = 1, from the closed form of k and plain quadrature. No code of jtsou."""

import numpy as np
from scipy import integrate, special


def _k(z, kind, alpha, c, beta):
    """log E exp(z·Z) over a unit of λt."""
    if kind == "TSOU":
        return z * c * special.gamma(1 - alpha) * (beta - z) ** (alpha - 1)
    if alpha == 0:
        return -c * special.log1p(-z / beta)
    return c * special.gamma(-alpha) * beta**alpha * special.expm1(alpha * special.log1p(-z / beta))


def _log_transform(z, factors, expiry):
    nodes, weights = np.polynomial.legendre.leggauss(16)
    edges = np.append(0, np.geomspace(1e-14, 1, 49)) * expiry
    halves = np.diff(edges)[:, None] / 2
    s, weights = (edges[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()
    w, total = (z * z - z) / 2, 0
    for *law, b, lam, v0, rho in factors:
        decayed = -np.expm1(-lam * expiry) / lam
        jumps = _k(z * rho - w * np.expm1(-lam * s) / lam, *law) @ weights
        total += w * (decayed * v0 + b * (expiry - decayed)) + lam * jumps
        total -= z * lam * expiry * _k(rho + 0j, *law)
    return total


def calls(factors, expiry, strikes):
    """For the forward 1. Each factor is (kind, α, c, β, b, λ, v0, ρ)."""
    k = np.log(strikes)

    def integrand(u):
        transform = np.exp(_log_transform(0.5 + 1j * u, factors, expiry) - 1j * u * k)
        return transform.real / (u * u + 0.25)

    last = 1.0
    while _log_transform(0.5 + 1j * last, factors, expiry).real > np.log(1e-12 * last):
        last *= 1.5
    integral = integrate.quad_vec(integrand, 0, last, 1e-12, 0, points=np.geomspace(0.5, last, 9))
    return 1 - np.sqrt(strikes) / np.pi * integral[0]

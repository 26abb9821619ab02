"""Reference values that share no code, and no method, with jtsou."""

from functools import cache

import mpmath as mp
import numpy as np
from scipy import integrate, special

import jtsou


def build(kind, alpha, p, atoms, weights, tau=1.0, b=0.0):
    """The jtsou law that the other functions describe."""
    law = jtsou.TemperedStable(alpha, p, atoms, weights, b)
    return law if kind == "law" else getattr(jtsou, kind.upper())(law, 1.0).transition(tau)


def cumulant(k, kind, alpha, p, atoms, weights, tau=1.0):
    if k == 1 and alpha >= 1:
        return mp.mpf(0)
    value = mp.gamma((k - mp.mpf(alpha)) / p) / p
    value *= sum(w * mp.mpf(x) ** k for x, w in zip(atoms, weights, strict=True))
    return value * {"law": 1, "tsou": -mp.expm1(-k * tau), "outs": -mp.expm1(-k * tau) / k}[kind]


def cumulants(*case, count=4):
    return [float(cumulant(k + 1, *case)) for k in range(count)]


def _unit_exponent(z, alpha, p):
    """∫ (exp(zv) − 1 − zv)·v^(−1−α)·exp(−vᵖ) dv, by the trapezoid rule on a turned ray."""
    step = 0.04 / max(p, 1)
    low = -40 / min(p, 1) - np.log(max(np.abs(z).max(), 1))
    t = np.arange(low, np.log(400) / p, step) + 1j * np.pi / (3.5 * max(p, 1))
    x = np.where(z.imag < 0, z.conj(), z)[..., None] * np.exp(t)
    terms, small = np.empty_like(x), np.abs(x) < 0.1
    near, far = x[small], x[~small]
    series = np.zeros_like(near)
    for power in range(11, 1, -1):
        series *= near
        series += 1 / special.factorial(power)
    terms[small], terms[~small] = series * near * near, np.exp(far) - 1 - far
    terms *= np.exp(-alpha * t - np.exp(p * t))
    total = step * (terms.sum(-1) + terms[..., 0] / np.expm1((2 - alpha) * step))
    return np.where(z.imag < 0, total.conj(), total)


def exponent(z, kind, alpha, p, atoms, weights, tau=1.0):
    """log E[exp(zX)] for z near the imaginary axis."""
    z = np.asarray(z, complex)
    if kind == "outs":
        nodes, masses = np.polynomial.legendre.leggauss(int(5 + 10 * tau))
        ages, masses = tau * (nodes + 1) / 2, tau * masses / 2
    else:
        ages, masses = ([0], [1]) if kind == "law" else ([0, tau], [1, -1])
    centred = sum(
        w * mass * _unit_exponent(z * x * np.exp(-age), alpha, p)
        for x, w in zip(atoms, weights, strict=True)
        for age, mass in zip(ages, masses, strict=True)
    )
    return centred + z * float(cumulant(1, kind, alpha, p, atoms, weights, tau))


def cf(*case):
    return lambda u: np.exp(exponent(1j * np.asarray(u), *case))


def sf(x, *case, reach=300.0):
    return inverted(x, cf(*case), reach)


def inverted(x, cf, reach, panels=60):
    """P(X > x) by Gil-Pelaez's formula, for a law whose cf has died out by `reach`."""
    edges = np.append(0, np.geomspace(1e-4, reach, panels))
    nodes, masses = np.polynomial.legendre.leggauss(20)
    half = np.diff(edges)[:, None] / 2
    u, masses = (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * masses).ravel()
    values = cf(u)
    assert abs(values[-1]) < 1e-13
    return 0.5 + (values * np.exp(-1j * np.outer(x, u))).imag / u @ masses / np.pi


def classical_exponent(z, kind, alpha, atoms, weights, tau):
    """log E[exp(zX)] in closed form, for p = 1 and the kinds "law" and "tsou"."""
    alpha = mp.mpf(alpha)

    def unit(z):
        if alpha == 0:
            return -mp.log(1 - z)
        if alpha == 1:
            return (1 - z) * mp.log(1 - z) + z
        return mp.gamma(-alpha) * ((1 - z) ** alpha - 1 + (alpha * z if alpha > 1 else 0))

    old = mp.exp(-mp.mpf(tau)) if kind == "tsou" else 0
    return sum(w * (unit(z * x) - unit(z * x * old)) for x, w in zip(atoms, weights, strict=True))


def classical_tail(x, kind, alpha, atoms, weights, tau):
    """The density and P(X > x) for p = 1 and x right of the bulk, by a bent Bromwich contour."""
    with mp.workdps(30):
        x, turn = mp.mpf(float(x)), mp.expjpi(mp.mpf(3) / 8)
        drift = cumulant(1, kind, alpha, 1, atoms, weights, tau) if alpha > 0.95 else 0
        start = mp.mpf(0.5) / max(atoms)

        def integral(power):
            def integrand(r):
                z = start + r * turn
                value = mp.exp(classical_exponent(z, kind, alpha, atoms, weights, tau) - z * x)
                return (value * turn / z**power).imag

            top = int(mp.log10(300 / (x - drift))) + 2
            return float(
                mp.quad(integrand, [0, *(10.0**n for n in range(-1, max(top, 2)))]) / mp.pi
            )

        return integral(0), integral(1)


def levy_density(v, kind, alpha, p, tau):
    """For an atom at 1 of weight 1."""

    def base(v):
        return v ** (-1 - alpha) * np.exp(-(v**p))

    if kind == "law":
        return base(v)
    if kind == "tsou":
        return base(v) * -np.expm1(-alpha * tau - v**p * np.expm1(p * tau))
    return integrate.quad(lambda r: np.exp(r) * base(v * np.exp(r)), 0, tau, epsabs=0)[0]


def mixing_density(name, beta, gamma, p, eta):
    """The paper's m or m♯ up to a constant, as a function of θ − 1, and the top of its support."""
    beta, gamma, p, eta = map(mp.mpf, (beta, gamma, p, eta))
    if name == "IGa":
        return (
            lambda s: (
                mp.expm1(p * mp.log1p(s)) ** (gamma - 1) * (1 + s) ** (p + beta - p * gamma - 1)
            ),
            eta ** (1 / p) - 1,
        )
    return (
        lambda s: mp.betainc(gamma, -beta / p, 0, -mp.expm1(-p * mp.log1p(s))) / (1 + s),
        eta - 1,
    )


def mixture_mean(function, name, *parameters):
    """The mean of function(θ) under the paper's mixing law."""
    density, top = mixing_density(name, *parameters)
    power = 1 / min(parameters[1], 1)

    def integral(f):
        def integrand(t):
            s = mp.expm1(t**power * mp.log1p(top))
            return f(1 + s) * density(s) / density(top) * (1 + s) * t ** (power - 1)

        return mp.quad(integrand, [0, 0.05, 0.3, 0.7, 0.95, 1], maxdegree=4)

    return float(integral(function) / integral(lambda _: 1))


@cache
def mixture_moment(k, name, beta, gamma, p, eta):
    shape = gamma - beta / p
    return float(mp.rf(shape, k / p)) * mixture_mean(lambda t: t**-k, name, beta, gamma, p, eta)

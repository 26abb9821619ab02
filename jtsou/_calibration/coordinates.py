"""The optimiser's unconstrained coordinates.

c, β and b change their meaning with α and p, and b jumps at α = 1, so they are searched through
what the data show directly: each side's variance, the size of its jumps, and the level that the
process drifts to between jumps larger than a typical step. All are
measured in the data's own units of value and time. A sine then maps the line onto each range,
which makes an optimum at the end of a range an ordinary one.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jtsou._approximation.quadrature import gauss_legendre
from jtsou._engines.dynamics import Dynamics
from jtsou._laws.tempered_stable import bilateral_rdts, rdts
from jtsou._levy.measure import Kind, Levy
from jtsou._plumbing.backend import assign, dot, gammaln, known_on_host, xp
from jtsou._plumbing.checks import as_floats, as_scalar, confirm, nan_unless
from jtsou._processes.models import OUTS, TSOU, Model

BILATERAL = ("lam", "alpha", "p", "c_pos", "beta_pos", "c_neg", "beta_neg", "b")
ONE_SIDED = ("lam", "alpha", "p", "c", "beta", None, None, "b")
LAM, ALPHA, P, C_POS, BETA_POS, C_NEG, BETA_NEG, B = range(8)
INTENSITIES, RATES = np.array([C_POS, C_NEG]), np.array([BETA_POS, BETA_NEG])
MODELS: dict[Kind, type[Model]] = {"tsou": TSOU, "outs": OUTS}

_NODES, _WEIGHTS = gauss_legendre(16, np.linspace(0, 1, 7))


class Chart(NamedTuple):
    """How coordinates turn into the parameters, which are in the order of BILATERAL."""

    free: Array
    held: Array  # the values of the parameters that are not free
    bilateral: Array
    centre: Array
    scale: Array
    duration: Array
    core: Array  # the size of a typical step
    low: Array
    high: Array


def new_chart(
    free: np.ndarray, held: Array, bilateral: bool, frame: tuple[Array, ...], kind: Kind, wide: bool
) -> Chart:
    """Unless `wide`, α and p stay where tables are known to be accurate."""
    alpha = (-20.0, 2 - 1e-6) if wide else (-3.0, 1.95)
    p = np.log((0.05, 50) if wide else (0.4, 5))
    side = [(-20, 14), (-9, 9)]
    bounds: list[Any] = [
        (-16, 16 if wide else 4),
        (0 if kind == "tsou" else alpha[0], alpha[1]),
        p,
        *side,
        *side,
        (-1e4, 1e4),
    ]
    low, high = as_floats("bounds", np.transpose(bounds))
    return Chart(free, held, np.asarray(bilateral), *frame, low, high)  # type: ignore[arg-type, call-arg]


def names_of(bilateral: bool) -> dict[str, int]:
    """The parameters' names, and their places."""
    return {name: i for i, name in enumerate(BILATERAL if bilateral else ONE_SIDED) if name}


def _log_gammas(alpha: Array, p: Array) -> tuple[Array, Array]:
    """For c = β = 1: the logarithms of the variance, and of the size √(κ₄/κ₂) of the jumps."""
    second = gammaln((2 - alpha) / p)
    return second - xp.log(p), (gammaln((4 - alpha) / p) - second) / 2


def dynamics_at(kind: Kind, parameters: Array, bilateral: Array) -> Dynamics:
    """Unchecked, with two atoms, of which the second has no weight unless `bilateral`."""
    c, beta = parameters[INTENSITIES], parameters[RATES]
    weights = xp.where(bilateral | np.array([True, False]), c * beta ** parameters[ALPHA], 0)
    levy = Levy(parameters[ALPHA], parameters[P], np.array([1.0, -1.0]) / beta, weights, kind)
    return Dynamics(parameters[LAM], parameters[B], levy)


def build_model(kind: Kind, parameters: Array | list[Array], bilateral: bool) -> Model:
    """The model that users get."""
    lam, *rest = (parameters[i] for i in names_of(bilateral).values())
    return MODELS[kind]((bilateral_rdts if bilateral else rdts)(*rest), lam)


def _small_jump_mean(parameters: Array, chart: Chart) -> Array:
    """The level less b: `jump_mean`, less the mean of the jumps beyond the core."""
    levy = dynamics_at("law", parameters, chart.bilateral).levy
    low = xp.log(chart.core / xp.abs(levy.atoms))
    width = xp.maximum(xp.log(80 + 3 * xp.abs(levy.alpha) / levy.p) / levy.p - low, 0)
    t = low[:, None] + width[:, None] * _NODES[None]
    large = width * dot(xp.exp((1 - levy.alpha) * t - xp.exp(levy.p * t)), _WEIGHTS)
    return levy.jump_mean(xp.ones(())) - levy.combine(levy.atoms * large)


@known_on_host
def features(z: Array, chart: Chart) -> Array:
    """The bounded quantities that the coordinates stand for."""
    return (chart.low + chart.high) / 2 + (chart.high - chart.low) / 2 * xp.sin(z)


@known_on_host
def from_features(x: Array, chart: Chart) -> Array:
    """Coordinates, kept clear of the ends, where the sine is flat."""
    sine = (2 * x - chart.low - chart.high) / (chart.high - chart.low)
    return xp.arcsin(xp.clip(sine, -0.995, 0.995))


@known_on_host
def decode(z: Array, chart: Chart) -> Array:
    """The parameters at these coordinates."""
    x = features(z, chart)

    def unless_held(place: Any, value: Array) -> Array:
        return xp.where(chart.free[place], value, chart.held[place])

    lam = unless_held(LAM, xp.exp(x[LAM]) / chart.duration)
    alpha, p = unless_held(ALPHA, x[ALPHA]), unless_held(P, xp.exp(x[P]))
    log_variance, log_size = _log_gammas(alpha, p)
    beta = unless_held(RATES, xp.exp(log_size - x[RATES]) / chart.scale)
    log_c = x[INTENSITIES] + 2 * xp.log(chart.scale) - log_variance + (2 - alpha) * xp.log(beta)
    c = unless_held(INTENSITIES, xp.exp(log_c))
    # A side that is not there copies the other, so that it stays harmless.
    c, beta = (xp.where(chart.bilateral, pair, pair[0]) for pair in (c, beta))
    parameters = xp.stack([lam, alpha, p, c[0], beta[0], c[1], beta[1], xp.zeros_like(p)])
    b = chart.centre + chart.scale * x[B] - _small_jump_mean(parameters, chart)
    return assign(parameters, B, unless_held(B, b))


@known_on_host
def encode(parameters: Array, chart: Chart) -> Array:
    """The inverse of `decode`."""
    alpha, p, c, beta = parameters[ALPHA], parameters[P], parameters[INTENSITIES], parameters[RATES]
    log_variance, log_size = _log_gammas(alpha, p)
    variance = xp.log(c) + log_variance - (2 - alpha) * xp.log(beta) - 2 * xp.log(chart.scale)
    size = log_size - xp.log(beta * chart.scale)
    level = (parameters[B] + _small_jump_mean(parameters, chart) - chart.centre) / chart.scale
    rate = xp.log(parameters[LAM] * chart.duration)
    x = xp.stack([rate, alpha, xp.log(p), variance[0], size[0], variance[1], size[1], level])
    return from_features(x, chart)


def parameters_of(model: Model) -> tuple[Array, bool]:
    """The parameters of a starting model, and whether it is bilateral."""
    law = model.law
    message = "a starting model must have a law from rdts or bilateral_rdts, got atoms {}"
    if law.atoms.shape not in ((1,), (2,)):
        raise ValueError(message.format(law.atoms))
    signs = np.array([1.0, -1.0])[: len(law.atoms)]
    valid = confirm(xp.all(signs * law.atoms > 0), lambda: message.format(law.atoms))
    beta = nan_unless(valid, signs / law.atoms)
    c = law.weights / beta**law.alpha
    parameters = model.lam, law.alpha, law.p, c[0], beta[0], c[-1], beta[-1], law.b
    return xp.stack(parameters), len(c) == 2


def hold(fixed: Any, kind: Kind, bilateral: bool, start: Array | None) -> tuple[np.ndarray, Array]:
    """Which parameters are free, and the values of the others. `fixed` may be names alone."""
    names = names_of(bilateral)
    fixed = [fixed] if isinstance(fixed, str) else {} if fixed is None else fixed
    unknown = [name for name in fixed if name not in names]
    if unknown:
        raise ValueError(f"fixed must name parameters among {', '.join(names)}, got {unknown[0]!r}")
    if not isinstance(fixed, Mapping):
        if start is None:
            raise ValueError(
                f"fixed must give values unless there is a starting model, got {fixed!r}"
            )
        fixed = {name: start[names[name]] for name in fixed}
    free, held = np.zeros(8, bool), [as_scalar("one", 1)] * 8
    for name, place in names.items():
        free[place] = name not in fixed
        held[place] = as_scalar(name, fixed.get(name, 1.0))
    build_model(kind, held, bilateral)  # to check the values
    return free, as_floats("fixed", held)

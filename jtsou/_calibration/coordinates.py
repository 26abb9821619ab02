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
from jtsou._laws.tempered_stable import TemperedStable, bilateral_rdts, downward_rdts, rdts
from jtsou._levy.measure import Kind, Levy
from jtsou._plumbing.backend import assign, dot, gammaln, is_traced, known_on_host, xp
from jtsou._plumbing.checks import as_floats, as_scalar, confirm, nan_unless, require_positive
from jtsou._processes.factors import Factors
from jtsou._processes.models import OUTS, TSOU, GaussianOU, JumpModel, Model

JUMP_PLACES = 8
"""The coordinates of the jump model. Those of any Gaussian factor follow, and then the seasons'."""
LAM_GAUSSIAN, SIGMA = JUMP_PLACES, JUMP_PLACES + 1

UP, DOWN, BOTH = (True, False), (False, True), (True, True)
Sides = tuple[bool, bool]
_NAMES = {
    BOTH: ("lam", "alpha", "p", "c_pos", "beta_pos", "c_neg", "beta_neg", "b"),
    UP: ("lam", "alpha", "p", "c", "beta", None, None, "b"),
    DOWN: ("lam", "alpha", "p", None, None, "c_neg", "beta_neg", "b"),
}
_LAWS: dict[Sides, Any] = {BOTH: bilateral_rdts, UP: rdts, DOWN: downward_rdts}
LAM, ALPHA, P, C_POS, BETA_POS, C_NEG, BETA_NEG, B = range(JUMP_PLACES)
INTENSITIES, RATES = slice(C_POS, B, 2), slice(BETA_POS, B, 2)  # of both sides
MODELS: dict[Kind, type[JumpModel]] = {"tsou": TSOU, "outs": OUTS}

_NODES, _WEIGHTS = gauss_legendre(16, np.linspace(0, 1, 7))


class Chart(NamedTuple):
    """How coordinates turn into the parameters, which are in the order of their places."""

    free: Array
    held: Array  # the values of the parameters that are not free
    sides: Array  # whether there are upward jumps, and downward ones
    centre: Array
    scale: Array
    duration: Array
    core: Array  # the size of a typical step
    low: Array
    high: Array
    units: Array  # of the seasonal coefficients

    @property
    def has_gaussian(self) -> bool:
        """Whether there is such a factor."""
        return len(self.low) > JUMP_PLACES + len(self.units)

    def of_jumps(self) -> "Chart":
        """The chart of the jump model alone, which has one shape for every fit."""
        cut = {name: getattr(self, name)[:JUMP_PLACES] for name in ("free", "held", "low", "high")}
        return self._replace(units=self.units[:0], **cut)


_padded = known_on_host(lambda x, count: xp.pad(x, (0, count)))


def new_chart(
    free: np.ndarray,
    held: Array,
    sides: Sides,
    frame: tuple[Array, ...],
    kind: Kind,
    wide: bool,
    units: Any = (),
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
        *[(-16, 4), (-14, 3)][: len(free) - JUMP_PLACES],
        *[(-1e4, 1e4)] * len(units),
    ]
    low, high = as_floats("bounds", np.transpose(bounds))
    free, held = np.append(free, np.ones(len(units), bool)), _padded(held, len(units))
    return Chart(free, held, np.asarray(sides), *frame, low, high, as_floats("units", units))  # type: ignore[arg-type, call-arg]


def names_of(sides: Sides, gaussian: bool = False) -> dict[str, int]:
    """The parameters' names, and their places."""
    names = (
        ("lam_jumps", *_NAMES[sides][1:], "lam_gaussian", "sigma") if gaussian else _NAMES[sides]
    )
    return {name: i for i, name in enumerate(names) if name}


def _log_gammas(alpha: Array, p: Array) -> tuple[Array, Array]:
    """For c = β = 1: the logarithms of the variance, and of the size √(κ₄/κ₂) of the jumps."""
    second = gammaln((2 - alpha) / p)
    return second - xp.log(p), (gammaln((4 - alpha) / p) - second) / 2


def dynamics_at(kind: Kind, parameters: Array, sides: Array) -> Dynamics:
    """Unchecked, with two atoms, of which one has no weight if its side is not there."""
    c, beta = parameters[INTENSITIES], parameters[RATES]
    weights = xp.where(sides, c * beta ** parameters[ALPHA], 0)
    levy = Levy(parameters[ALPHA], parameters[P], np.array([1.0, -1.0]) / beta, weights, kind)
    return Dynamics(parameters[LAM], parameters[B], levy)


def build_model(kind: Kind, parameters: Any, sides: Sides, gaussian: bool = False) -> Model:
    """The model that users get."""
    lam, *rest = (parameters[i] for i in names_of(sides).values())
    jumps = MODELS[kind](_LAWS[sides](*rest), lam)
    if not gaussian:
        return jumps
    return Factors(GaussianOU(parameters[LAM_GAUSSIAN], parameters[SIGMA]), jumps)


def _small_jump_mean(parameters: Array, chart: Chart) -> Array:
    """The level less b: `jump_mean`, less the mean of the jumps beyond the core."""
    levy = dynamics_at("law", parameters, chart.sides).levy
    low = xp.log(chart.core / xp.abs(levy.atoms))
    width = xp.maximum(xp.log(80 + 3 * xp.abs(levy.alpha) / levy.p) / levy.p - low, 0)
    t = low[:, None] + width[:, None] * _NODES[None]
    large = width * dot(xp.exp((1 - levy.alpha) * t - xp.exp(levy.p * t)), _WEIGHTS.astype(t.dtype))
    return levy.jump_mean(xp.ones(())) - levy.combine(levy.atoms * large)


def gaussian_units(chart: Chart) -> Array:
    """Of its λ and σ, if there is such a factor."""
    units = xp.stack([1 / chart.duration, chart.scale / xp.sqrt(chart.duration)])
    return units[: 2 * chart.has_gaussian]


@known_on_host
def features(z: Array, chart: Chart) -> Array:
    """The bounded quantities that the coordinates stand for."""
    return (chart.low + chart.high) / 2 + (chart.high - chart.low) / 2 * xp.sin(z)


@known_on_host
def feature_slopes(z: Array, chart: Chart) -> Array:
    """The derivatives of `features`."""
    return (chart.high - chart.low) / 2 * xp.cos(z)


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
    c, beta = (xp.where(chart.sides, pair, pair[::-1]) for pair in (c, beta))
    parameters = xp.stack([lam, alpha, p, c[0], beta[0], c[1], beta[1], xp.zeros_like(p)])
    b = chart.centre + chart.scale * x[B] - _small_jump_mean(parameters, chart)
    seasonal = x[len(x) - len(chart.units) :] * chart.units
    gaussian = xp.exp(x[JUMP_PLACES : len(x) - len(seasonal)]) * gaussian_units(chart)
    gaussian = unless_held(slice(JUMP_PLACES, len(x) - len(seasonal)), gaussian)
    return xp.concatenate([assign(parameters, B, unless_held(B, b)), gaussian, seasonal])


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
    seasonal = parameters[len(parameters) - len(chart.units) :] / chart.units
    gaussian = parameters[JUMP_PLACES : len(parameters) - len(seasonal)] / gaussian_units(chart)
    return from_features(xp.concatenate([x, xp.log(gaussian), seasonal]), chart)


@known_on_host
def _parameters(lam: Array, law: TemperedStable, signs: Array) -> Array:
    beta = signs / law.atoms
    c = law.weights / beta**law.alpha
    return xp.stack([lam, law.alpha, law.p, c[0], beta[0], c[-1], beta[-1], law.b])


def parameters_of(model: JumpModel) -> tuple[Array, Sides]:
    """The parameters of a starting model, and its sides. A traced single atom must be positive."""
    law = model.law
    message = "a starting model must have one atom, or a law from bilateral_rdts; got atoms {}"
    if law.atoms.shape not in ((1,), (2,)):
        raise ValueError(message.format(law.atoms))
    atoms: Any = law.atoms if is_traced(law.atoms) else np.asarray(law.atoms)
    sides = BOTH if len(atoms) == 2 else UP if is_traced(atoms) or atoms[0] > 0 else DOWN
    signs = np.array([1, -1], atoms.dtype)[np.array(sides)]
    valid = confirm((signs * atoms > 0).all(), lambda: message.format(law.atoms))
    return nan_unless(valid, _parameters(model.lam, law, signs)), sides


def hold(
    fixed: Any, kind: Kind, sides: Sides, start: Array | None, gaussian: bool = False
) -> tuple[np.ndarray, Array]:
    """Which parameters are free, and the values of the others. `fixed` may be names alone."""
    names, size = names_of(sides, gaussian), JUMP_PLACES + 2 * gaussian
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
    free, held = np.zeros(size, bool), [as_scalar("one", 1)] * size
    for name, place in names.items():
        free[place] = name not in fixed
        held[place] = as_scalar(name, fixed.get(name, 1.0))
    build_model(kind, held, sides, gaussian)  # to check the values
    if gaussian:
        require_positive("sigma", held[SIGMA])
    return free, as_floats("fixed", held)

"""The parameter transform: the coordinates that a search moves in, each within an interval.

c, β and b change their meaning with α and p, and b jumps at α = 1. So they are searched through
what the data show directly: the logarithms of each side's variance and of the size of its jumps,
and the level that the process drifts to between jumps larger than a typical step. All are measured
in the data's own units. Vectors of parameters may have leading axes.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jtsou._laws.tempered_stable import TemperedStable, bilateral_rdts, downward_rdts, rdts
from jtsou._models.base import OUTS, TSOU, GaussianOU, JumpModel, Model
from jtsou._models.dynamics import Dynamics
from jtsou._models.factors import Factors
from jtsou._noise.measure import Kind, Levy
from jtsou._numerics.approximation.quadrature import gauss_legendre
from jtsou._plumbing.backend import gammaln, is_traced, known_on_host, xp
from jtsou._plumbing.checks import Flag, as_floats, as_scalar, confirm, nan_unless, require_positive

LAM, ALPHA, P, C_POS, BETA_POS, C_NEG, BETA_NEG, B, LAM_GAUSSIAN, SIGMA = range(10)
"""Places in a vector of parameters. The seasons' coefficients follow those of the model."""

UP, DOWN, BOTH = (True, False), (False, True), (True, True)
Sides = tuple[bool, bool]
MODELS: dict[Kind, type[JumpModel]] = {"tsou": TSOU, "outs": OUTS}

ALPHA_RANGE, P_RANGE = (-3.0, 1.95), (0.4, 5.0)
"""Where tables are known to be accurate."""

_NAMES = {
    BOTH: ("lam", "alpha", "p", "c_pos", "beta_pos", "c_neg", "beta_neg", "b"),
    UP: ("lam", "alpha", "p", "c", "beta", None, None, "b"),
    DOWN: ("lam", "alpha", "p", None, None, "c_neg", "beta_neg", "b"),
}
_LAWS: dict[Sides, Any] = {BOTH: bilateral_rdts, UP: rdts, DOWN: downward_rdts}
_INTENSITIES, _RATES = slice(C_POS, B, 2), slice(BETA_POS, B, 2)  # of both sides
_NODES, _WEIGHTS = gauss_legendre(16, np.linspace(0, 1, 7))
SCALE_NAMES = ("lam_scale", "kappa_scale", "sigma_scale")
"""Of the parameters of a changing scale, which follow those of the factors."""

_USUAL_SCALE = np.array([0.02, 0.05, 1.0])  # in their units: a memory of 50 steps
_SLOWEST = 0.01  # λ·span, under which no likelihood changes by more than about so much


def held_values(fixed: Any, names: Collection[str]) -> dict[str, Any]:
    """Check the argument `fixed`. A name that came without a value gets None."""
    fixed = [fixed] if isinstance(fixed, str) else {} if fixed is None else fixed
    if unknown := [name for name in fixed if name not in names]:
        raise ValueError(f"fixed must name parameters among {', '.join(names)}, got {unknown[0]!r}")
    if isinstance(fixed, Mapping):
        return {name: as_scalar(name, value) for name, value in fixed.items()}
    return dict.fromkeys(fixed)


class Family(NamedTuple):
    """The models that a search runs over."""

    kind: Kind
    sides: Sides  # whether there are upward jumps, and downward ones
    gaussian: bool = False  # whether there is such a factor too
    changing: bool = False  # whether the scale is

    @property
    def scale(self) -> slice:
        """The places of the parameters of the scale."""
        first = SIGMA + 1 if self.gaussian else B + 1
        return slice(first, first + len(SCALE_NAMES) * self.changing)

    @property
    def size(self) -> int:
        """The number of places that a model takes."""
        return self.scale.stop

    @property
    def places(self) -> dict[str, int]:
        """By the parameters' names."""
        names: tuple = _NAMES[self.sides]
        if self.gaussian:
            names = ("lam_jumps", *names[1:], "lam_gaussian", "sigma")
        names += SCALE_NAMES * self.changing
        return {name: place for place, name in enumerate(names) if name}

    def model(self, parameters: Any) -> Model:
        """The model that users get."""
        lam, *rest = (parameters[place] for place in self.places.values() if place <= B)
        jumps = MODELS[self.kind](_LAWS[self.sides](*rest), lam)
        if not self.gaussian:
            return jumps
        return Factors(GaussianOU(parameters[LAM_GAUSSIAN], parameters[SIGMA]), jumps)

    def jumps(self, parameters: Array) -> Dynamics:
        """The jump factor, unchecked."""
        alpha, used = parameters[..., ALPHA], np.flatnonzero(self.sides)
        c, beta = parameters[..., C_POS + 2 * used], parameters[..., BETA_POS + 2 * used]
        atoms, weights = (1.0 - 2 * used) / beta, c * beta ** alpha[..., None]
        levy = Levy(alpha, parameters[..., P], atoms, weights, self.kind)
        return Dynamics(parameters[..., LAM], parameters[..., B], levy)

    def hold(self, fixed: Any, start: Array | None) -> tuple[Flag, np.ndarray, Array]:
        """From `fixed`: its validity, which places are free, and the values of the others."""
        places, given = self.places, held_values(fixed, self.places)
        if any(value is None for value in given.values()):
            if start is None or set(given) & set(SCALE_NAMES):
                raise ValueError(
                    f"fixed must give values unless there is a starting model, got {fixed!r}"
                )
            given = {name: start[places[name]] for name in given}
        free, held = np.zeros(self.size, bool), [as_scalar("one", 1)] * self.size
        for name, place in places.items():
            free[place], held[place] = name not in given, as_scalar(name, given.get(name, 1.0))
        valid = self.model(held)._check()
        for name in places.keys() & {"sigma", *SCALE_NAMES}:
            valid &= require_positive(name, held[places[name]])
        return valid, free, as_floats("fixed", held)


class Units(NamedTuple):
    """What the data set."""

    centre: Array
    scale: Array
    core: Array  # the size of a typical step
    duration: Array  # of a typical step
    span: Array  # of the whole series
    seasonal: Array  # for each coefficient


def log_gammas(alpha: Array, p: Array) -> tuple[Array, Array]:
    """For c = β = 1: the logarithms of the variance, and of the size √(κ₄/κ₂) of the jumps."""
    second = gammaln((2 - alpha) / p)
    return second - xp.log(p), (gammaln((4 - alpha) / p) - second) / 2


def _mean_of_small_jumps(levy: Levy, core: Array) -> Array:
    """The level less b: `jump_mean`, less the mean of the jumps beyond the core."""
    alpha, p = levy.alpha[..., None], levy.p[..., None]
    low = xp.log(core / xp.abs(levy.atoms))
    width = xp.maximum(xp.log(80 + 3 * xp.abs(alpha) / p) / p - low, 0)
    t = low[..., None] + width[..., None] * _NODES
    large = width * (xp.exp((1 - alpha[..., None]) * t - xp.exp(p[..., None] * t)) @ _WEIGHTS)
    whole = xp.where(alpha < 1, xp.exp(gammaln(xp.where(alpha < 1, 1 - alpha, 1) / p)) / p, 0)
    return xp.sum(levy.weights * levy.atoms * (whole - large), -1)


class Transform(NamedTuple):
    """Between all the parameters and the coordinates z of the free ones."""

    family: Family
    free: np.ndarray
    held: Array  # the values of the parameters that are not free
    units: Units
    limits: Array  # of the coordinate of each place, with the axes (2, places)

    @classmethod
    def of(
        cls, family: Family, free: np.ndarray, held: Array, units: Units, wide: bool = False
    ) -> "Transform":
        """Unless `wide`, α and p stay where tables are known to be accurate."""
        low, high = (-20.0, 2 - 1e-4) if wide else ALPHA_RANGE
        slowest, count = xp.log(_SLOWEST * units.duration / units.span), len(units.seasonal)
        limits = [
            (slowest, 16 if wide else 4),
            (0 if family.kind == "tsou" else low, high),
            np.log((0.05, 50) if wide else P_RANGE),
            *[(-20, 14), (-9, 9)] * 2,
            (-1e4, 1e4),
            *[(slowest, 4), (-14, 3)] * family.gaussian,
            *[(slowest - np.log(_SLOWEST), 0), (-7, -0.7), (-14, 3)] * family.changing,
            *[(-1e4, 1e4)] * count,
        ]
        free, held = np.append(free, np.ones(count, bool)), xp.pad(held, (0, count))
        return cls(family, free, held, units, xp.array(limits, float).T)

    @property
    def bounds(self) -> Array:
        """Of z."""
        return self.limits[:, self.free]

    @property
    def longest_steps(self) -> np.ndarray:
        """Most coordinates are logarithms. A long step in α could overshoot into a pole."""
        return np.where(np.flatnonzero(self.free) == ALPHA, 0.25, 1.0)

    @property
    def other_units(self) -> Array:
        """Of a Gaussian factor's λ and σ, and of a changing scale's λ, κ and σ."""
        rate, family = 1 / self.units.duration, self.family
        sigma, used = self.units.scale * xp.sqrt(rate), [family.gaussian, family.changing]
        return xp.stack([rate, sigma, rate, 1.0, sigma])[np.repeat(used, [2, 3])]

    def at_constant_scale(self) -> "Transform":
        """Without the parameters of a changing one."""
        kept = np.delete(np.arange(len(self.free)), self.family.scale)
        family = self.family._replace(changing=False)
        return Transform(family, self.free[kept], self.held[kept], self.units, self.limits[:, kept])

    def with_scale(self, parameters: Array) -> Array:
        """A start for a changing scale, from the parameters at a constant one."""
        first, usual = self.family.scale.start, self.other_units[-3:] * _USUAL_SCALE
        return xp.concatenate([parameters[:first], usual, parameters[first:]])

    def holding(self, parameters: Array, places: list[int]) -> "Transform":
        """With these places held too."""
        free = self.free & ~np.isin(np.arange(len(self.free)), places)
        return self._replace(free=free, held=parameters)

    def _level_unit(self, parameters: Array) -> Array:
        """As the slowest λ falls under 1/span, the data show only λ times the level: a drift."""
        slowest = parameters[..., LAM_GAUSSIAN if self.family.gaussian else LAM]
        return self.units.scale * (1 + 1 / (slowest * self.units.span))

    def decode(self, z: Array) -> Array:
        """The parameters at z."""
        x, units, size = z @ np.eye(len(self.free))[self.free], self.units, self.family.size

        def unless_held(places: slice, values: Array) -> Array:
            return xp.where(self.free[places], values, self.held[places])

        lam = unless_held(slice(LAM, ALPHA), xp.exp(x[..., LAM, None]) / units.duration)
        alpha = unless_held(slice(ALPHA, P), x[..., ALPHA, None])
        p = unless_held(slice(P, C_POS), xp.exp(x[..., P, None]))
        log_variance, log_size = log_gammas(alpha, p)
        beta = unless_held(_RATES, xp.exp(log_size - x[..., _RATES]) / units.scale)
        c = units.scale**2 * xp.exp(x[..., _INTENSITIES] - log_variance) * beta ** (2 - alpha)
        sides = xp.stack([unless_held(_INTENSITIES, c), beta], -1).reshape(*x.shape[:-1], 4)
        others = unless_held(slice(B + 1, size), xp.exp(x[..., B + 1 : size]) * self.other_units)
        seasonal = unless_held(slice(size, None), x[..., size:] * units.seasonal)
        parameters = xp.concatenate([lam, alpha, p, sides, 0 * p, others, seasonal], -1)
        level = units.centre + self._level_unit(parameters) * x[..., B]
        b = level - _mean_of_small_jumps(self.family.jumps(parameters).levy, units.core)
        b = unless_held(slice(B, B + 1), b[..., None])
        return xp.where(np.arange(len(self.free)) == B, b, parameters)

    def encode(self, parameters: Array) -> Array:
        """The inverse of `decode`, cut to the bounds."""
        (lam, alpha, p), units, size = parameters[:C_POS], self.units, self.family.size
        c, beta = parameters[_INTENSITIES], parameters[_RATES]
        log_variance, log_size = log_gammas(alpha, p)
        variance = xp.log(c / units.scale**2) + log_variance - (2 - alpha) * xp.log(beta)
        sides = xp.stack([variance, log_size - xp.log(beta * units.scale)], -1).ravel()
        level = parameters[B] + _mean_of_small_jumps(self.family.jumps(parameters).levy, units.core)
        x = [
            xp.stack([xp.log(lam * units.duration), alpha, xp.log(p)]),
            sides,
            ((level - units.centre) / self._level_unit(parameters))[None],
            xp.log(parameters[B + 1 : size] / self.other_units),
            parameters[size:] / units.seasonal,
        ]
        return xp.clip(xp.concatenate(x), *self.limits)[self.free]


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

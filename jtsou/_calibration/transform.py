"""The parameter transform of a fit to options, whose ranges keep the forward finite.

As in `transform`, c and β are searched through the logarithms of each side's variance and of the
size of its jumps, and λ, p, σ and v0 through their own. ρ is searched as ρ/β. Options need no
level. They may have any number of factors, and a name then ends in the number of its factor.
"""

import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jtsou._calibration.series.family import (
    ALPHA_RANGE,
    MODELS,
    P_RANGE,
    held_values,
    log_gammas,
)
from jtsou._laws.tempered_stable import TemperedStable
from jtsou._models.base import GaussianOU, Model
from jtsou._models.bns import BNS
from jtsou._models.factors import Factors, scalars_of
from jtsou._plumbing.backend import on_host, xp
from jtsou._plumbing.pytree import static

_LIMITS = {
    "lam": np.log([1e-3, 1e4]),
    "sigma": (-12, 5),
    "c": (-30, 10),
    "beta": (-10, 4),
    "v0": (-16, 3),
    "rho": (-50, 10),
}
"""Of the coordinates. They are wide of any market, and stop only what drifts without end."""

_ORDER = ("lam", "sigma", "v0", "alpha", "p", "beta", "c", "rho")  # each unit rests on those before
_LINEAR = ("alpha", "rho")
_STEPS = {"alpha": 0.3, "p": 0.5, "rho": 0.2}  # as long as a step of 1 in the others
_MOST_FOR_A_VARIANCE = 0.98  # α
_MARGIN = 1.01  # by which β stays clear of an infinite forward, where no price could be computed


class Layout(NamedTuple):
    """Of one factor."""

    kind: str  # "gaussian", "tsou" or "outs"
    suffix: str
    sides: tuple[str, ...] = ()  # what follows c and beta in their names


def plain_name(name: str) -> str:
    """Without the number of its factor."""
    return re.sub(r"_\d+$", "", name)


def suffix_of(name: str) -> str:
    """The number of its factor, after an underscore; or nothing."""
    return name.removeprefix(plain_name(name))


def _kind(name: str) -> str:
    """Without its side too."""
    return name.split("_")[0]


def _read(model: Any, suffix: str) -> tuple[Layout, dict[str, Any], list[tuple]]:
    """The parameters, and each side's atoms and weights at c = β = 1.

    Any law but a bilateral one has one side, whose largest atom is 1/β.
    """
    if isinstance(model, GaussianOU):
        return Layout("gaussian", suffix), dict(vars(model)), []
    law, atoms, weights = model.law, np.asarray(model.law.atoms), np.asarray(model.law.weights)
    sides: dict[str, Any] = {"_neg" if (atoms < 0).all() else "": slice(None)}
    if len(atoms) == 2 and atoms[0] > 0 > atoms[1]:
        sides = {"_pos": slice(1), "_neg": slice(1, 2)}
    values, shapes = {"lam": model.lam, "alpha": law.alpha, "p": law.p}, []
    for side, own in sides.items():
        beta = 1 / np.abs(atoms[own]).max()
        total = weights[own] @ (beta * atoms[own]) ** 2
        values |= {f"c{side}": total / beta ** float(law.alpha), f"beta{side}": beta}
        shapes.append((atoms[own] / np.abs(atoms[own]).max(), weights[own] / total))
    return Layout(model._kind, suffix, tuple(sides)), values | {"b": law.b}, shapes


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OptionTransform:
    """Between all the parameters, by name, and the coordinates z of the free ones."""

    start: dict[str, Any]  # which the parameters that are not free keep
    shapes: list[list[tuple]]  # of each side of each factor
    least_betas: dict[str, Any]
    scale: Any  # of a move: 1, unless it is additive
    layouts: tuple[Layout, ...] = static()
    free: tuple[str, ...] = static()
    is_bns: bool = static()
    additive: bool = static()

    @classmethod
    def of(cls, model: Model | BNS, fixed: Any, additive: bool, scale: float) -> "OptionTransform":
        """From a concrete, valid model."""
        whole = model.variance if isinstance(model, BNS) else model
        start: dict[str, Any] = {}
        layouts, shapes = [], []
        for i, factor in enumerate(scalars_of(whole)):
            layout, values, own = _read(factor, f"_{i}" * isinstance(whole, Factors))
            if isinstance(model, BNS):
                values |= {"v0": model._factors()[i].v0, "rho": model._factors()[i].rho}
            start |= {name + layout.suffix: np.float64(x) for name, x in values.items()}
            layouts.append(layout)
            shapes.append(own)
        given = held_values(fixed, [*dict.fromkeys([*map(plain_name, start), *start])])
        held = {
            name: given[key] for name in start for key in (plain_name(name), name) if key in given
        }
        start |= {name: np.float64(x) for name, x in held.items() if x is not None}
        free = tuple(name for name in start if name not in held and plain_name(name) != "b")
        self = cls(start, shapes, {}, scale, tuple(layouts), free, isinstance(model, BNS), additive)
        least = {
            f"beta{side}{layout.suffix}": self._least_beta(layout, atoms)
            for layout, own in zip(layouts, shapes, strict=True)
            for side, (atoms, _) in zip(layout.sides, own, strict=True)
        }
        return replace(self, least_betas=least)

    def _held_p(self, layout: Layout) -> float | None:
        name = f"p{layout.suffix}"
        return None if name in self.free else self.start.get(name)

    def _least_beta(self, layout: Layout, atoms: np.ndarray) -> np.float64:
        return _MARGIN * self._reach(layout, atoms) * (self._held_p(layout) == 1)

    def _reach(self, layout: Layout, atoms: np.ndarray) -> np.float64:
        """The largest jump of the log spot at β = 1, as far as it is not free to be 0."""
        rho = f"rho{layout.suffix}"
        slope = 0 if self.additive or rho in self.free else self.start.get(rho, 1)
        return np.maximum(slope * atoms, 0).max()

    def model(self, parameters: dict[str, Any]) -> Model | BNS:
        """The model that users get."""
        factors: list[Any] = []
        for layout, shapes in zip(self.layouts, self.shapes, strict=True):
            own = _of_factor(parameters, layout)
            if layout.kind == "gaussian":
                factors.append(GaussianOU(**own))
                continue
            sides = [
                (own[f"c{x}"], own[f"beta{x}"], *y)
                for x, y in zip(layout.sides, shapes, strict=True)
            ]
            atoms = [x / beta for _, beta, each, _ in sides for x in each]
            weights = [x * c * beta ** own["alpha"] for c, beta, _, each in sides for x in each]
            law = TemperedStable(own["alpha"], own["p"], atoms, weights, own["b"])
            factors.append(MODELS[layout.kind](law, own["lam"]))  # type: ignore[index]
        whole = Factors(*factors) if self.layouts[0].suffix else factors[0]
        if not self.is_bns:
            return whole
        v0, rho = ([parameters[name + x.suffix] for x in self.layouts] for name in ("v0", "rho"))
        return BNS(whole, v0, rho) if self.layouts[0].suffix else BNS(whole, v0[0], rho[0])

    def decode(self, z: Any) -> dict[str, Any]:
        """The parameters at z."""
        values, given = dict(self.start), dict(zip(self.free, z, strict=True))
        for name in sorted(self.free, key=lambda name: _ORDER.index(_kind(name))):
            x, kind = given[name], _kind(name)
            x = x if kind in _LINEAR else xp.exp(-x if kind == "beta" else x)
            values[name] = self.least_betas.get(name, 0) + self._unit(name, values) * x
        return values

    def _unit(self, name: str, values: dict[str, Any]) -> Any:
        kind, suffix = _kind(name), suffix_of(name)
        if kind == "rho":
            return values[f"beta{suffix}"]
        if kind not in ("c", "beta"):
            return self.scale if kind == "sigma" else 1
        alpha = values[f"alpha{suffix}"]
        log_variance, log_size = log_gammas(alpha, values[f"p{suffix}"])
        if kind == "beta":
            return xp.exp(log_size) / self.scale
        return self.scale**2 * xp.exp(-log_variance) * values[f"beta{name[1:]}"] ** (2 - alpha)

    def encode(self, parameters: dict[str, Any]) -> np.ndarray:
        """The inverse of `decode`, cut to the bounds."""

        def coordinate(name: str) -> Any:
            x, kind, least = parameters[name], _kind(name), self.least_betas.get(name, 0)
            x = (max(x - least, least / 100) if least else x) / self._unit(name, parameters)
            return x if kind in _LINEAR else np.log(1 / x if kind == "beta" else x)

        return np.clip(on_host(lambda: np.array([*map(coordinate, self.free)])), *self.bounds)

    @property
    def bounds(self) -> np.ndarray:
        """Of z, with the axes (2, coordinates)."""
        limits: dict[tuple[str, str], Any] = {}
        for layout, shapes in zip(self.layouts, self.shapes, strict=True):
            own: dict[str, Any] = dict(_LIMITS)
            most = _MOST_FOR_A_VARIANCE if self.is_bns else ALPHA_RANGE[1]
            own["alpha"] = 0 if layout.kind == "tsou" else ALPHA_RANGE[0], most
            rises = any(self._reach(layout, atoms) > 0 for atoms, _ in shapes)
            own["p"] = np.log([1 if rises else P_RANGE[0], P_RANGE[1]])
            if (p := self._held_p(layout)) is not None and p <= 1:
                own["rho"] = own["rho"][0], (p == 1) / _MARGIN
            limits |= {(kind, layout.suffix): x for kind, x in own.items()}
        each = [limits[_kind(name), suffix_of(name)] for name in self.free]
        return np.array(each, float).reshape(-1, 2).T

    @property
    def steps(self) -> np.ndarray:
        """How far each coordinate moves for a like change of the prices."""
        return np.array([_STEPS.get(plain_name(name), 1.0) for name in self.free])


def _of_factor(parameters: dict[str, Any], layout: Layout) -> dict[str, Any]:
    own = (name for name in parameters if suffix_of(name) == layout.suffix)
    return {plain_name(name): parameters[name] for name in own}

"""A continuous law on the line, tabulated from its log density."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jtsou._numerics.approximation.cells import Cells, half_masses, integrate, nearest_end, point_at
from jtsou._numerics.approximation.panels import Panels, fit_panels, with_ends
from jtsou._plumbing.backend import xp

TOLERANCE = 1e-10
"""The error in probability that a table must meet."""


class Density(NamedTuple):
    """A log density, its integrals, and an estimate of their error."""

    panels: Panels
    cells: Cells
    error: Array


def rounding_tolerance(floor: Array | float) -> Callable[[Array, Array, Array], Array]:
    """A tolerance for `fit_panels`, a little above the rounding error of the values."""
    return lambda _, values, __: floor + 4e-15 * xp.max(xp.abs(values))


def tabulate_density(
    log_density: Callable[[Array], Array], low: Array, high: Array, noise: Array | float = 0.0
) -> Density:
    """Tabulate a density that has all its mass in (low, high). `noise` is its rounding error."""
    panels = with_ends(fit_panels(log_density, low, high, rounding_tolerance(2e-12 + noise), 96))
    cells, missing = integrate(panels, xp.zeros(()))
    return Density(panels, cells, xp.maximum(missing, 2e-12 * panels.misfit))


def quantile(cells: Cells, u: Array) -> Array:
    """The u-quantile of a law without a point mass."""
    return point_at(cells, *nearest_end([*half_masses(cells), cells.point_mass], u, 1 - u))

"""A family of models, and the data to fit it to."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jtsou._calibration.coordinates import LAM, B, Chart, decode, feature_slopes
from jtsou._calibration.steps import Steps, less_level
from jtsou._levy.measure import Kind
from jtsou._plumbing.backend import dot, known_on_host, xp


@known_on_host
def less_seasons(steps: Steps, basis: Array, coefficients: Array) -> Steps:
    """The steps of a series less its deterministic part."""
    return less_level(steps, dot(basis, coefficients))


@known_on_host
def season_steps(basis: Array, tau: Array) -> Array:
    """What each seasonal coefficient takes from each step's innovation."""
    return basis[1:] - xp.exp(-tau)[:, None] * basis[:-1]


class Problem(NamedTuple):
    """What every search needs."""

    kind: Kind
    chart: Chart
    steps: Steps
    calm: Steps  # the same without the points that look like errors
    basis: Array  # of the seasons, with axes (values, coefficients)

    def seasonal(self, coordinates: Array) -> Array:
        """The part of a vector that belongs to the seasons."""
        return coordinates[len(coordinates) - self.basis.shape[1] :]

    def steps_at(self, z: Array) -> Steps:
        """The steps less the seasons at z."""
        return less_seasons(self.steps, self.basis, self.seasonal(decode(z, self.chart)))

    def calmed(self) -> "Problem":
        """The problem without the points that look like errors."""
        return self._replace(steps=self.calm)

    def holding(self, z: Array, places: list[int]) -> "Problem":
        """The problem with more parameters held, at their values at z."""
        free = self.chart.free & ~np.isin(np.arange(len(z)), places)
        return self._replace(chart=self.chart._replace(free=free, held=decode(z, self.chart)))


@known_on_host
def innovation_slopes(z: Array, chart: Chart, basis: Array, dt: Array) -> tuple[Array, Array]:
    """The derivatives of each innovation in the seasons' coordinates, and in that of b."""
    tau, slopes = decode(z, chart)[LAM] * dt, feature_slopes(z, chart)
    seasonal = slopes[len(z) - len(chart.units) :] * chart.units
    return -season_steps(basis, tau) * seasonal[None], xp.expm1(-tau) * chart.scale * slopes[B]

"""Split a Lévy measure into independent scalar ones, each of which has one table."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtsou._levy.measure import Levy
from jtsou._plumbing.checks import is_traced


class Rays(NamedTuple):
    """X = Σ directions[r]·X_r, where X_r has the atoms and weights in row r of `levy`.

    A scalar law is one row with direction 1. Rows are padded with atoms of no weight.
    """

    levy: Levy
    directions: Array

    def row(self, index: Array | int) -> Levy:
        """The measure of X_r."""
        return self.levy.but(atoms=self.levy.atoms[index], weights=self.levy.weights[index])


def _members(atoms: np.ndarray) -> list[list[int]]:
    """The atoms of each ray, in the order of their first."""
    units = atoms / np.linalg.norm(atoms, axis=1, keepdims=True)
    rays: list[list[int]] = []
    for index, unit in enumerate(units):
        gaps = np.abs(units[[ray[0] for ray in rays]] - unit).max(1)
        same = np.flatnonzero(gaps < 8 * np.finfo(atoms.dtype).eps)
        if same.size:
            rays[same[0]].append(index)
        else:
            rays.append([index])
    return rays


def split_into_rays(levy: Levy) -> Rays:
    """Concrete atoms on one ray share a row. Traced ones may move apart, so each has its own."""
    if levy.atoms.ndim == 1:
        return Rays(levy.but(atoms=levy.atoms[None], weights=levy.weights[None]), jnp.ones(1))
    if is_traced(levy.atoms):
        return Rays(
            levy.but(atoms=jnp.ones((len(levy.atoms), 1)), weights=levy.weights[:, None]),
            levy.atoms,
        )
    atoms = np.asarray(levy.atoms)
    rays = _members(atoms)
    width = max(map(len, rays))
    index = np.array([ray + ray[:1] * (width - len(ray)) for ray in rays])
    real = np.arange(width) < np.array([[len(ray)] for ray in rays])
    lengths = np.linalg.norm(atoms, axis=1)[index]
    with jax.ensure_compile_time_eval():
        radii, directions = jnp.asarray(lengths / lengths[:, :1]), jnp.asarray(atoms[index[:, 0]])
    return Rays(levy.but(atoms=radii, weights=jnp.where(real, levy.weights[index], 0)), directions)

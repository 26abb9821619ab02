"""Fixed quadrature rules. The nodes are NumPy constants."""

import numpy as np
from jax import Array
from numpy.typing import NDArray

from jtsou._plumbing.backend import xp

Rule = tuple[NDArray[np.float64], NDArray[np.float64]]
_LAST = 2.9  # the t of the outermost nodes of the tanh-sinh rule


def gauss_legendre(order: int, edges: tuple[float, ...] | NDArray[np.float64] = (0, 1)) -> Rule:
    """The nodes and weights of Gauss-Legendre rules between successive edges."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    start, half = np.asarray(edges)[:-1, None], np.diff(edges)[:, None] / 2
    return (start + half * (nodes + 1)).ravel(), (half * weights).ravel()


def graded_rule(power: Array, panels: int, levels: int) -> tuple[Array, Array]:
    """The logarithms of nodes and weights on (0, 1), for an integrand like s^(power − 1) at 0.

    The `panels` equal panels are graded `levels` times, by factors of 4, towards both ends.
    """
    graded = 0.25 ** np.arange(levels, 0, -1) / panels
    edges = np.concatenate([graded, np.arange(1, panels) / panels, 1 - graded[::-1], [1.0]])
    nodes, weights = np.log(gauss_legendre(12, edges))
    # On the first panel, substituting s^power removes the singularity.
    unit_nodes, unit_weights = np.log(gauss_legendre(12))
    power = xp.minimum(power, 1)
    first = np.log(edges[0]) + unit_nodes / power
    first_weights = first + unit_weights - unit_nodes - xp.log(power)
    return xp.concatenate([first, nodes]), xp.concatenate([first_weights, weights])


def gauss_rule(nodes: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Gauss's rule for a discrete probability on the last axis (Golub and Welsch 1969).

    Stieltjes's recurrence for the orthonormal polynomials gives the Jacobi matrix. Its eigenvalues
    are the nodes, and the squared first entries of its eigenvectors the weights.
    """
    values = [xp.ones_like(nodes)]
    for _ in range(count - 1):
        following = nodes * values[-1]
        for value in values:
            following = following - xp.sum(weights * following * value, -1, keepdims=True) * value
        values.append(following / xp.sqrt(xp.sum(weights * following**2, -1, keepdims=True)))
    basis = xp.stack(values, -2)
    jacobi = xp.sum(
        ((weights * nodes)[..., None, :] * basis)[..., None, :] * basis[..., None, :, :], -1
    )
    roots, vectors = xp.linalg.eigh(jacobi)
    return roots, vectors[..., 0, :] ** 2


def tanh_sinh(spacing: float) -> np.ndarray:
    """Takahasi and Mori's rule on (0, 1), which bears any singularity at the ends.

    The rows are the nodes, the weights, and the weights less those of a rule of half as many nodes.
    The outermost nodes are about 4e-13 from the ends.
    """
    counts = np.arange(-round(_LAST / spacing), round(_LAST / spacing) + 1)
    places = 1 / (1 + np.exp(-np.pi * np.sinh(spacing * counts)))
    weights = spacing * np.pi * np.cosh(spacing * counts) * places * places[::-1]
    return np.stack([places, weights, weights * (-1.0) ** counts])

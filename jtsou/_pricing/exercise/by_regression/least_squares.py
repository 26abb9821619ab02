"""Least squares on columns that may be constant or collinear, in float32 too."""

import jax.numpy as jnp
from jax import Array

from jtsou._plumbing.backend import dot, fori_loop

_RIDGE = 250  # roundings of each column's square, which is just over the error of their products
_SOME_PATHS = 32  # whose mean is taken off the targets, so that they keep their digits
_SOLVES = 3  # the later ones take out the ridge's bias and the inverse's rounding


def _inverse(gram: Array) -> Array:
    """The inverse of a Gram matrix with a ridge, by Gauss and Jordan's elimination.

    LAPACK's threads would spin beside XLA's, and take ten times as long as all the rest.
    """
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    scale = 1 / jnp.sqrt(jnp.diag(gram) + 1)
    scale, ridge = jnp.outer(scale, scale), _RIDGE * float(jnp.finfo(gram.dtype).eps)

    def sweep(k: Array, matrix: Array) -> Array:
        return (
            matrix - jnp.outer(matrix[:, k] - identity[k], matrix[k] + identity[k]) / matrix[k, k]
        )

    return scale * fori_loop(0, len(gram), sweep, scale * gram + ridge * identity)


def least_squares(functions: Array, targets: Array) -> Array:
    """The coefficients (targets, functions), where both have a last axis of paths.

    The first function must be 1.
    """
    level = targets[:, :_SOME_PATHS].mean(1)
    both = jnp.concatenate([functions, targets - level[:, None]])  # one product reads them once
    gram, moments = jnp.split(dot(functions, both.T).T, [len(functions)])
    inverse = _inverse(gram)
    solution = dot(moments, inverse)
    for _ in range(_SOLVES - 1):
        solution += dot(moments - dot(solution, gram), inverse)
    return solution.at[:, 0].add(level)

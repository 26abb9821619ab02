"""Least squares on columns that may be constant or collinear, in float32 too."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jtsou._plumbing.backend import dot, fori_loop

_RIDGE = 250  # roundings of each column's square, which is just over the error of their products
_SOME_PATHS = 32  # whose mean is taken off the targets, so that they keep their digits
_SOLVES = 3  # the later ones take out the ridge's bias and the inverse's rounding


class NormalEquations(NamedTuple):
    """The Gram matrix of some functions, the first of which is 1; and its ridged inverse."""

    gram: Array
    inverse: Array

    @classmethod
    def of(cls, gram: Array) -> "NormalEquations":
        """For a stack of matrices, by Gauss and Jordan's elimination.

        LAPACK's threads would spin beside XLA's, and take ten times as long as all the rest.
        """
        size, diagonal = gram.shape[-1], jnp.diagonal(gram, axis1=1, axis2=2)
        identity, ridge = jnp.eye(size, dtype=gram.dtype), _RIDGE * float(jnp.finfo(gram.dtype).eps)

        def sweep(k: Array, matrix: Array) -> Array:
            unit, pivot = identity[k][None], matrix[:, k, k][:, None, None]
            row, column = (matrix[:, k] + unit)[:, None], (matrix[:, :, k] - unit)[:, :, None]
            return matrix - column * row / pivot

        scale = 1 / jnp.sqrt(diagonal + 1)
        scale = scale[:, :, None] * scale[:, None]
        return cls(gram, scale * fori_loop(0, size, sweep, scale * gram + ridge * identity[None]))

    def solve(self, functions: Array, targets: Array) -> Array:
        """The coefficients (targets, functions), where both have a last axis of paths."""
        level = targets[:, :_SOME_PATHS].mean(1)
        moments = dot(targets - level[:, None], functions.T)
        solution = dot(moments, self.inverse)
        for _ in range(_SOLVES - 1):
            solution += dot(moments - dot(solution, self.gram), self.inverse)
        return solution.at[:, 0].add(level)

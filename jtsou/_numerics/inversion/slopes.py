"""Derivatives of draws that need no scatter, for an accelerator.

In reverse mode each draw would add to the few coefficients that it read, by atomic additions that
contend and whose order varies. But a table moves only along its derivatives in a few parameters.
So each draw reads those too, and reverse mode is one sum over the draws for each parameter.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtsou._plumbing.derivatives import moving_leaves, with_rank_of


class Slopes(NamedTuple):
    """What stacked tables were built from, and their derivatives in that."""

    parameters: Any  # a pytree whose arrays have a first axis of tables
    jacobian: Any  # like the tables, with a last axis for the numbers in one table's parameters


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def read_with_slopes(
    quantile: Callable[..., Array], tables: Any, slopes: Slopes, tails: tuple, row: Any
) -> Array:
    """`quantile(tables, *tails, row)`, differentiated through the `slopes`."""
    return quantile(tables, *tails, row)


def _derivative(quantile: Callable[..., Array], primals: tuple, tangents: tuple) -> tuple:
    """The draws and their tangents: a sum over the parameters that move, and one for the tails."""
    tables, (parameters, jacobian), tails, row = primals

    def along(direction: Any) -> Array:
        return jax.jvp(lambda x: quantile(x, *tails, row), (tables,), (direction,))[1]

    value, moving = quantile(tables, *tails, row), moving_leaves(tangents[1][0])
    change = jnp.zeros_like(value)
    if moving:
        ends = np.cumsum([0, *(x.size // len(x) for x in jax.tree.leaves(parameters))])
        columns = np.concatenate([np.arange(ends[i], ends[i + 1]) for i in moving])
        steps = jnp.concatenate([x.reshape(len(x), -1) for x in moving.values()], 1).T
        steps = steps[:, row] if np.ndim(row) else with_rank_of(steps[:, row], value[None])
        directions = jax.tree.map(lambda x: jnp.stack([x[..., k] for k in columns]), jacobian)
        change = jnp.sum(jax.vmap(along)(directions) * steps, 0)
    if moved := moving_leaves(tangents[2]):
        both = tuple(moved.get(i, jnp.zeros_like(x)) for i, x in enumerate(tails))
        change += jax.jvp(lambda *x: quantile(tables, *x, row), tails, both)[1]
    return value, change


read_with_slopes.defjvp(_derivative, symbolic_zeros=True)

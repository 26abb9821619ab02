"""Minimise a loss whose curvature is roughly known: L-BFGS from optax, in whitened coordinates.

Every loss here is a sum of squares or of log densities, so its Jacobian gives a curvature matrix
at no extra cost. A run starts with a damped Gauss-Newton step, and L-BFGS corrects the matrix
from there. A step that fails, with a higher loss or a NaN, is dropped and the damping is raised.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jtsou._plumbing.backend import dot, eigh, is_traced, while_loop, xp
from jtsou._plumbing.compiling import runs_now


@cache
def _lbfgs() -> Any:
    import optax  # only a fit needs it, and it is slow to import

    return optax.scale_by_lbfgs(16, scale_init_precond=False)


class Evaluation(NamedTuple):
    """A loss, scaled like a negative log-likelihood, and its derivatives in the coordinates."""

    loss: Array
    gradient: Array
    curvature: Array
    noise: Array  # the covariance of the gradient


class Goal(NamedTuple):
    """When to stop, and how to go."""

    gain: float  # stop when a Newton step promises less than this
    slack: float  # the rise in the loss that may be rounding
    most_evaluations: int
    memory: int  # steps between renewals of the whitening; 1 is Levenberg-Marquardt
    ridge: float  # the least curvature that counts


class Search(NamedTuple):
    """The best point so far, and the state of the search."""

    z: Array
    best: Evaluation
    promise: Array
    converged: Array
    evaluations: Array
    trial: Array
    damping: Array
    age: Array
    whitening: Array
    position: Array  # in whitened coordinates
    lbfgs: Any


def inverse_root(matrix: Array, ridge: Array) -> Array:
    """A matrix W with W·Wᵀ the inverse of `matrix` plus a diagonal `ridge`."""
    scale = 1 / xp.sqrt(xp.diag(matrix) + ridge)
    values, vectors = eigh((matrix + xp.diag(ridge)) * xp.outer(scale, scale))
    return scale[:, None] * vectors / xp.sqrt(xp.maximum(values, xp.finfo(values.dtype).eps))[None]


def _digest(search: Search, new: Evaluation, free: Array, span: Array, goal: Goal) -> Search:
    finite = jnp.all(jnp.stack([jnp.isfinite(x).all() for x in new]))
    better = finite & (new.loss <= search.best.loss + goal.slack)
    z, best = jax.tree.map(partial(jnp.where, better), (search.trial, new), (search.z, search.best))

    # Where the loss falls towards the end of a range, the sine's own bend is the curvature.
    bend = jnp.abs(best.gradient * jnp.tan(z))
    gradient = jnp.where(free, best.gradient, 0)
    curvature = jnp.where(
        jnp.outer(free, free), best.curvature + jnp.diag(bend), jnp.diag(jnp.where(free, 0.0, 1.0))
    )
    ridge = goal.ridge * jnp.maximum((span * jnp.cos(z)) ** 2, 1e-2)
    promise = jnp.sum(dot(gradient, inverse_root(curvature, ridge)) ** 2) / 2

    predicted = -dot(search.best.gradient, search.trial - search.z) / 2
    ratio = jnp.where(better, (search.best.loss - new.loss + goal.slack) / predicted, 0)
    change = jnp.where(ratio > 0.5, 0.1, jnp.where(better, 1, jnp.where(search.age > 1, 2, 10)))
    damping = jnp.maximum(
        search.damping * jnp.where(search.evaluations == 0, 1, change), goal.ridge
    )
    damping = jnp.where(better, damping, jnp.maximum(damping, jnp.sqrt(goal.ridge) * promise))
    # L-BFGS is slow to undo the damping in its whitening, so it gets one step while that is heavy.
    settled = (promise <= 20) & ((search.damping <= 5e-3) | (search.age < 2))
    renew = ~(better & settled) | (search.age == 0) | (search.age >= goal.memory)
    fresh = (
        inverse_root(curvature, ridge * damping / goal.ridge),
        jnp.zeros_like(z),
        _lbfgs().init(z),
    )
    kept = search.whitening, search.position, search.lbfgs
    whitening, position, lbfgs = jax.tree.map(partial(jnp.where, renew), fresh, kept)
    with jax.numpy_dtype_promotion("standard"):  # which optax needs
        update, lbfgs = _lbfgs().update(dot(gradient, whitening), lbfgs, position)
    update = -update
    move = jnp.where(free, dot(whitening, update), 0)
    shrink = 1 / jnp.maximum(jnp.max(jnp.abs(move) * jnp.minimum(span, 20) / 1.5), 1)
    return Search(
        z,
        best,
        promise,
        jnp.isfinite(best.loss) & (promise < goal.gain),
        search.evaluations + 1,
        z + shrink * move,
        damping,
        jnp.where(renew, 1, search.age + 1),
        whitening,
        position + shrink * update,
        lbfgs,
    )


_digest_compiled = jax.jit(_digest)


@jax.jit
def _begin(z: Array) -> Search:
    zero, count, square = jnp.zeros(()), jnp.zeros((), int), jnp.eye(len(z))
    nothing = Evaluation(zero + jnp.inf, jnp.zeros_like(z), square, square)
    return Search(
        z, nothing, zero, zero > 0, count, z, zero + 1, count, square, z, _lbfgs().init(z)
    )


@jax.jit
def _resume(search: Search) -> Search:
    """Begin again, with the curvature that L-BFGS has learnt."""
    return _begin(search.z)._replace(
        damping=jnp.minimum(search.damping, 1),  # or a search that was stuck would end this one too
        age=jnp.ones_like(search.age),
        whitening=search.whitening,
        position=search.lbfgs.params,
        lbfgs=search.lbfgs,
    )


def minimise(
    evaluate: Callable[[Array], Evaluation],
    start: Array | Search,
    free: Array,
    span: Array,
    goal: Goal,
    go_on: Callable[[Search], bool] = lambda _: True,
) -> Search:
    """Search from a point, or from where a search of a similar loss ended.

    A coordinate stands for `span` times its sine, and only `free` ones move.
    Concrete searches loop in Python, where they can be interrupted and ask `go_on` before a step.
    """

    def step(search: Search) -> Search:
        search = _digest_compiled(search, evaluate(search.trial), free, span, goal)
        return search if is_traced(search) else jax.device_get(search)

    def unfinished(search: Search) -> Array:
        alive = (search.evaluations == 0) | (abs(search.best.loss) < math.inf) & (
            search.damping < 1e12
        )
        return alive & ~search.converged & (search.evaluations < goal.most_evaluations)

    search = _resume(start) if isinstance(start, Search) else _begin(start)
    if not runs_now(start):
        return while_loop(unfinished, step, search)
    search = jax.device_get(search)
    while unfinished(search) and go_on(search):
        search = step(search)
    return search

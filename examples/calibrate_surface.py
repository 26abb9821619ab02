"""Recover λ, α and p from a surface of call prices, with optax's L-BFGS."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jtsou

EXPIRIES, STRIKES = np.array([[7], [30], [180]]) / 365, np.linspace(0.8, 1.6, 9)
TRUE, START = {"lam": 8.0, "alpha": 0.6, "p": 1.8}, {"lam": 4.0, "alpha": 1.0, "p": 1.3}


def surface(lam: Array | float, alpha: Array | float, p: Array | float) -> Array:
    return jtsou.european(
        jtsou.TSOU(jtsou.rdts(alpha, p, c=0.5, beta=2.0), lam), EXPIRIES, STRIKES, 1.0
    )


def parameters(x: Array) -> dict[str, Array]:
    """From any three numbers: λ > 0, 0 < α < 2, and p > 1 so that the forward is finite."""
    return {"lam": jnp.exp(x[0]), "alpha": 2 * jax.nn.sigmoid(x[1]), "p": 1 + jnp.exp(x[2])}


def calibrate(quotes: Array, most_steps: int = 60) -> dict[str, Array]:
    loss_and_gradient = jax.jit(
        jax.value_and_grad(lambda x: jnp.sum((surface(**parameters(x)) - quotes) ** 2))
    )
    lam, alpha, p = START.values()
    x = jnp.log(jnp.array([lam, alpha / (2 - alpha), p - 1]))
    directions = optax.scale_by_lbfgs()
    state, update = directions.init(x), jax.jit(directions.update)
    loss, gradient = loss_and_gradient(x)
    for _ in range(most_steps):
        step, state = update(gradient, state, x)
        for length in 0.5 ** np.arange(20):  # halve the step until the loss falls
            if (trial := loss_and_gradient(x - length * step))[0] < loss:
                break
        x, (loss, gradient) = x - length * step, trial
        if loss < 1e-16:
            break
    return parameters(x)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, value in calibrate(surface(**TRUE)).items():
        print(f"{name:6}{value:9.5f}; the quotes were made with {TRUE[name]}")

"""Check JAX's default device: draws against exact cumulants, a gradient, and their times."""

import sys
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jtsou

TIMES, MOST_ERRORS = np.arange(366) / 365, 5.0


def model(c: float = 1.0) -> jtsou.TSOU:
    return jtsou.TSOU(jtsou.rdts(alpha=0.5, p=1.5, c=c, beta=1.0), lam=10.0)


def timed(name: str, function: Callable[[Array], Array]) -> np.ndarray:
    """The result for one key, once it has been compiled and timed."""
    compiled, seconds = jax.jit(function), []
    for _ in range(3):
        start = time.perf_counter()
        result = jax.block_until_ready(compiled(jax.random.key(0)))
        seconds.append(time.perf_counter() - start)
    print(f"{name}: {seconds[0]:.2f} s at first, then {1e3 * min(seconds[1:]):.1f} ms")
    return np.asarray(result, float)


def agrees(name: str, samples: np.ndarray, exact: Array) -> bool:
    mean, error = samples.mean(), samples.std() / np.sqrt(len(samples))
    right = bool(abs(mean - exact) < MOST_ERRORS * error)
    print(f"    {name} {mean:.4f} ± {error:.4f}, exactly {exact:.4f}: {'ok' if right else 'WRONG'}")
    return right


def main(paths: int = 16_384) -> bool:
    print(
        f"{paths:,} paths of 365 steps in {jnp.zeros(()).dtype}, on {jax.devices()[0].device_kind}"
    )
    law, checks = model().transition(1.0), []
    for method in ("inversion", "decomposition"):
        last = timed(
            method, lambda key, x=method: jtsou.simulate(key, model(), TIMES, shape=paths, method=x)
        )[:, -1]
        checks.append(agrees("mean", last, law.mean()))
        for order in (2, 3):
            checks.append(
                agrees(
                    f"cumulant {order}", (last - float(law.mean())) ** order, law.cumulant(order)
                )
            )

    def mean_of_last(c: Array, key: Array) -> Array:
        return jtsou.simulate(key, model(c), TIMES, shape=paths // 32, method="inversion")[
            :, -1
        ].mean()

    gradients = jax.vmap(jax.grad(mean_of_last), (None, 0))
    slopes = timed("gradient", lambda key: gradients(1.0, jax.random.split(key, 32)))
    return all([*checks, agrees("slope of the mean in c", slopes, law.mean())])


if __name__ == "__main__":
    sys.exit(not main())

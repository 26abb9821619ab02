"""Monte Carlo at scale: time against paths and steps, and memory."""

import jax
import numpy as np

import jtsou
from benchmarks.timing import KEY, LAM, PATHS, STEPS, in_fresh_process, race, table


def running_sum(total: jax.Array, _: jax.Array, y: jax.Array) -> jax.Array:
    return total + y


@jax.jit(static_argnums=(1, 2))
@jax.grad
def gradient(model: jtsou.TSOU, paths: int, points: int) -> jax.Array:
    return jtsou.simulate(KEY, model, np.arange(points) / 365, shape=paths).var()


def main() -> None:
    model, rows = jtsou.TSOU(jtsou.rdts(0.5, 1.5, 1, 1), LAM), []
    sizes = [(PATHS, STEPS), (10 * PATHS, STEPS), (PATHS, 10 * STEPS)]
    grids = [(paths, np.arange(steps + 1) / 365) for paths, steps in sizes]
    runs = {
        "inversion": lambda paths, times: jtsou.simulate(
            KEY, model, times, shape=paths, method="inversion"
        ),
        "decomposition": lambda paths, times: jtsou.simulate(
            KEY, model, times, shape=paths, method="decomposition"
        ),
        "monte_carlo": lambda paths, times: jtsou.monte_carlo(
            KEY, model, times, running_sum, paths=paths
        ),
        "gradient": lambda paths, times: gradient(model, paths, len(times)),
    }
    for name, run in runs.items():
        usual, *larger = race(*(lambda run=run, grid=grid: run(*grid) for grid in grids), rounds=3)
        rows.append([name, 1e3 * usual, *(time / usual for time in larger)])
    table(
        "Ten times the size",
        [
            "",
            "time at the usual size, ms",
            "time for ten times the paths, over that",
            "time for ten times the steps, over that",
        ],
        rows,
    )

    call = (
        "jtsou.monte_carlo(key, jtsou.TSOU(jtsou.rdts(0.5, 1.5, 1, 1), 10), np.arange(1001) / 365,"
        "lambda total, i, y: total + y, paths=10**6)"
    )
    elapsed, _, peak = in_fresh_process("", call)
    table(
        "10⁹ path-steps by monte_carlo",
        ["seconds, with compilation", "peak memory of the process, GB"],
        [[elapsed, peak / 1e9]],
    )

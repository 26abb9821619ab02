"""Run by test_monte_carlo.py, alone or as one of two processes. It prints an estimate."""

import sys

import jax
import numpy as np

import jtsou


def weighted_sum(total, i, y):
    return total + i * y


def main(address=None, process=None):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2 if address else 4)
    if address:
        jax.distributed.initialize(address, 2, int(process), coordinator_bind_address=address)
    key, times = jax.random.key(0), np.array([0, 0.1, 0.2, 0.5])
    model, mesh = (
        jtsou.TSOU(jtsou.rdts(0.5, 1.5, 1, 2, b=0.1), 2),
        jax.make_mesh((2, 2), ("a", "b")),
    )

    def estimate(y0):
        return jtsou.monte_carlo(
            key, model, times, weighted_sum, paths=1000, y0=y0, chunk=99, mesh=mesh
        )

    if not address:
        sampler = jtsou.tabulate(model, times)
        sharded = jax.jit(lambda key: sampler.simulate(key, shape=(8, 5), mesh=mesh))
        assert len(sharded(key).sharding.device_set) == 4 and not sharded(key).is_fully_replicated
        np.testing.assert_allclose(sharded(key), sampler.simulate(key, shape=(8, 5)), rtol=1e-14)
        program = sharded.lower(key).compile().as_text()
        assert not any(
            word in program for word in ("all-reduce", "all-gather", "collective", "all-to-all")
        )
        np.testing.assert_allclose(
            jax.grad(lambda y0: estimate(y0).mean)(0.0), np.arange(4) @ np.exp(-2 * times)
        )
    print(*(repr(float(x)) for x in estimate(0.0)))


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Compile each row of `test_contract.py` for CUDA, in float32. `.ci/check-cuda` runs this."""

import sys

import jax

from benchmarks.cuda import compiled_for_cuda
from tests.test_contract import ROWS, THETA, X

# Between them, these have every program that a traced model needs.
WITH_GRADIENTS = [
    "TSOU",
    "simulate",
    "monte_carlo",
    "simulate_with_integral",
    "log_likelihood by FFT",
    "european",
    "european with delivery",
    "BNS",
    "BNS.simulate",
    "bond",
    "prices with delivery",
    "storage",
    "Scenarios",
]


def main():
    failures, key = [], jax.random.key(0)
    for name, (make, call, *_) in ROWS.items():
        made = make(THETA)
        jobs = [(lambda key, x, call=call, made=made: call(made, key, x), key, X)]
        if name in WITH_GRADIENTS:
            whole = jax.grad(lambda t, key, call=call, make=make: call(make(t), key, X).sum())
            jobs.append((whole, THETA, key))
        try:
            for job in jobs:
                compiled_for_cuda(*job)
            print(name, "compiles", flush=True)
        except Exception as error:
            failures.append(name)
            print(name, "FAILS:", error, flush=True)
    sys.exit(f"these do not compile for CUDA: {failures}" if failures else 0)


if __name__ == "__main__":
    main()

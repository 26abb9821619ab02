"""Set-up shared by the tests and the docstring examples."""

import gc
import os
from functools import partial
from importlib.metadata import version
from pathlib import Path

import pytest

# These flags halve the compile time, which is most of the suite's. `test_default_flags.py` runs
# some tests again without them.
if version("jaxlib").startswith("0.10.") and "JTSOU_DEFAULT_FLAGS" not in os.environ:
    _flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    _flags += " --xla_backend_optimization_level=1"
    os.environ.setdefault("USERS_XLA_FLAGS", os.environ.get("XLA_FLAGS", ""))
    os.environ["XLA_FLAGS"] = f"{_flags} {os.environ.get('XLA_FLAGS', '')}"
os.environ["MPLBACKEND"] = "Agg"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # whose idle threads would spin on the other worker's core
# One compilation cache, which workers and subprocesses inherit, and later runs find again.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parent / ".jax_cache"))
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"

import jax
import jax.numpy as jnp
import numpy as np

import jtsou

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
# Tracing makes millions of objects, and a traceback for each equation. These spare a fifth of it.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000, 50, 100)
# NumPy takes NaN for equal to NaN, so that a check could not fail. A test that expects NaN says so.
np.testing.assert_allclose = partial(np.testing.assert_allclose, equal_nan=False)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A worker takes a whole file, whose tests share their compilations."""
    for item in items:
        item.add_marker(pytest.mark.xdist_group(item.path.stem))


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, jtsou=jtsou)


@pytest.fixture
def unoptimised():
    """For a test that compiles far longer than it runs: half the first, and thrice the second."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture(params=["float64", "float32"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture(autouse=True, scope="module")
def _bounded_code_memory():
    """Every compiled kernel takes memory maps, of which Linux allows a process only 65,530."""
    yield
    if os.path.exists("/proc/self/maps"):
        with open("/proc/self/maps") as maps:
            if sum(1 for _ in maps) > 25_000:
                jax.clear_caches()

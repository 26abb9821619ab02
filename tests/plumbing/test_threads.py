import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

from jtsou._plumbing.backend import on_host


def blas_threads():
    return max(x["num_threads"] for x in threadpool_info() if "numpy" in x["filepath"])


def test_numpy_runs_on_one_thread_and_gets_its_setting_back():
    np.ones((2, 2)) @ np.ones(2)
    with threadpool_limits(2, "blas"):
        assert on_host(lambda: on_host(blas_threads)) == 1 and blas_threads() == 2

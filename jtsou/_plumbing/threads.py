"""Keep BLAS to one thread while jtsou works in NumPy.

The work is thousands of small matrix products. BLAS's threads spin while they wait for each other,
so on a busy machine each product takes as long as the scheduler's time slice.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_LOCK, _LIMIT = threading.Lock(), ExitStack()
_users = 0  # the limit holds for the whole process, so the last to leave lifts it


@cache
def _libraries(with_scipy: bool) -> ThreadpoolController:
    """The BLAS libraries that are loaded. SciPy brings one of its own."""
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context, or a decorator, after which the user's own setting holds again."""
    global _users
    with _LOCK:
        if _users == 0:
            _LIMIT.enter_context(_libraries("scipy.linalg" in sys.modules).limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _LOCK:
            _users -= 1
            if _users == 0:
                _LIMIT.close()

"""Keep linear algebra on the calling thread.

OpenBLAS's threads spin after each call, and so take the other chains' cores. PyMC limits them,
except in a chain that it has forked. MKL is left alone, as it may crash if it is set after a fork.
"""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (it loads an OpenBLAS of its own)
from threadpoolctl import ThreadpoolController

_IMPORTER = os.getpid()


@cache
def _pools() -> list[Any]:
    return list(ThreadpoolController().select(internal_api="openblas").lib_controllers)


@contextmanager
def one_thread() -> Iterator[None]:
    """As a context or a decorator. It costs too little to notice in a draw, unlike `limit`."""
    wide = [(pool, count) for pool in _pools() if (count := pool.num_threads) > 1]
    for pool, _ in wide:
        pool.set_num_threads(1)
    try:
        yield
    finally:
        for pool, count in wide:
            pool.set_num_threads(count)


def one_thread_if_forked() -> AbstractContextManager[None]:
    """A chain that runs alone keeps its threads, which a large matrix in the logp can use."""
    return nullcontext() if os.getpid() == _IMPORTER else one_thread()

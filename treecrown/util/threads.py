"""How many threads to use."""

import os
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache

# More threads than this add memory but little speed: reading and writing hold Python's lock.
_MOST_USEFUL = 8
_MOST_FOR_LEARNING = 4
_LARGE_BYTES = 30 * 2**20  # just under glibc's limit for blocks that it keeps


def thread_count(jobs: int | None) -> int:
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    return jobs or min(cores, _MOST_USEFUL)


@cache
def keep_freed_memory() -> None:
    """Make glibc keep freed arrays for reuse.

    glibc hands arrays back to the system, which costs a third of our time, until it has seen a
    larger one freed.
    """
    bytes(_LARGE_BYTES)


@contextmanager
def threads(count: int) -> Iterator[Executor]:
    """Yield a pool of threads.

    On an error or an interrupt, the tasks that have not started are dropped.
    """
    keep_freed_memory()
    executor = ThreadPoolExecutor(count)
    try:
        yield executor
    finally:
        executor.shutdown(cancel_futures=True)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread: its own would slow ours, and make sums depend on the cores.

    The teacher's 8-bit products turn a change in the last digit into other outlines.
    """
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, "blas"):
        yield


@contextmanager
def learning_threads(jobs: int | None = None) -> Iterator[Executor]:
    """Yield a pool of threads for learning."""
    with one_blas_thread(), threads(min(thread_count(jobs), _MOST_FOR_LEARNING)) as executor:
        yield executor

"""Running tasks on threads or on a Dask cluster, a bounded number at a time."""

import logging
import os
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import TypeVar

from treecrown.errors import TreecrownError, UnreadableRasterError

log = logging.getLogger(__name__)
T = TypeVar("T")
R = TypeVar("R")

# More threads than this add memory but little speed: reading and writing hold Python's lock.
_MOST_USEFUL_JOBS = 8
_CONNECT_SECONDS, _POLL_SECONDS, _NO_WORKER_SECONDS = 15, 10, 900


@dataclass(frozen=True)
class Pool:
    """``room`` says how many tasks may be in flight just now."""

    executor: Executor
    room: Callable[[], int]

    def run(
        self, function: Callable[[T], R], tasks: Iterable[T]
    ) -> Iterator[tuple[T, R | UnreadableRasterError]]:
        """Each task with its result, or with the raster that stopped it, in the order that they finish."""
        waiting = iter(tasks)
        flying: dict[Future[R], T] = {}
        while True:
            for task in islice(waiting, max(self.room() - len(flying), 0)):
                flying[self.executor.submit(function, task)] = task
            if not flying:
                return
            for future in wait(flying, _POLL_SECONDS, FIRST_COMPLETED).done:
                error = future.exception()
                yield (
                    flying.pop(future),
                    error if isinstance(error, UnreadableRasterError) else future.result(),
                )


def pool_for(jobs: int | None, scheduler: str | None = None) -> AbstractContextManager[Pool]:
    return _cluster(scheduler) if scheduler else _threads(jobs)


@contextmanager
def _threads(jobs: int | None) -> Iterator[Pool]:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    count = jobs or min(cores, _MOST_USEFUL_JOBS)
    executor = ThreadPoolExecutor(count)
    try:
        yield Pool(executor, lambda: 2 * count)
    finally:
        executor.shutdown(cancel_futures=True)


@contextmanager
def _cluster(address: str) -> Iterator[Pool]:
    try:
        import distributed
    except ImportError as error:
        raise TreecrownError(
            "--scheduler needs Dask. Install the extra: pip install '.[cluster]' in treecrown's folder."
        ) from error
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise TreecrownError(
            f"--scheduler {address}: no Dask scheduler answers ({error}). Check the address, "
            "and that it runs."
        ) from error
    last_seen = time.monotonic()

    def lost(cause: object) -> TreecrownError:
        return TreecrownError(
            f"--scheduler {address}: the cluster failed ({cause}). Finished windows are kept: "
            "check the workers' logs, then run the same command again."
        )

    def room() -> int:
        nonlocal last_seen
        try:
            threads = sum(client.nthreads().values())
        except Exception as error:
            raise lost(error) from error
        if threads:
            last_seen = time.monotonic()
        elif time.monotonic() - last_seen > _NO_WORKER_SECONDS:
            raise lost(f"no worker for {_NO_WORKER_SECONDS // 60} minutes")
        return 2 * threads + 2

    try:
        log.info("Running on the Dask cluster at %s.", address)
        yield Pool(client.get_executor(pure=False), room)
    except (distributed.KilledWorker, CancelledError, ImportError) as error:
        raise lost(error) from error
    finally:
        client.close(timeout=_CONNECT_SECONDS)

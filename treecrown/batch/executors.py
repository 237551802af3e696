"""Running tasks on threads or on a Dask cluster, a bounded number at a time."""

import logging
import pkgutil
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, wait
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import TypeVar

from treecrown.errors import TreecrownError, UnreadableRasterError
from treecrown.util.threads import thread_count, threads

log = logging.getLogger(__name__)
T = TypeVar("T")
R = TypeVar("R")

_CONNECT_SECONDS = 15  # that a scheduler gets to answer
_POLL_SECONDS = 10  # between looks at the cluster's size
_NO_WORKER_SECONDS = 900  # after which a cluster without workers counts as lost


@dataclass(frozen=True)
class Pool:
    """``room`` says how many tasks may be in flight just now."""

    executor: Executor
    room: Callable[[], int]
    blame: Callable[[BaseException], TreecrownError] | None = None
    """Says what went wrong with a task that a cluster could not run."""

    def run(
        self, function: Callable[[T], R], tasks: Iterable[T]
    ) -> Iterator[tuple[T, R | UnreadableRasterError]]:
        """Yield each task as it finishes, with its result or with the raster that stopped it."""
        waiting = iter(tasks)
        flying: dict[Future[R], T] = {}
        while True:
            for task in islice(waiting, max(self.room() - len(flying), 0)):
                flying[self.executor.submit(function, task)] = task
            if not flying:
                return
            for future in wait(flying, _POLL_SECONDS, FIRST_COMPLETED).done:
                if future.cancelled():
                    error: BaseException | None = CancelledError("a task was cancelled")
                else:
                    error = future.exception()
                if error and self.blame:
                    raise self.blame(error) from error
                if isinstance(error, UnreadableRasterError):
                    result: R | UnreadableRasterError = error
                else:
                    result = future.result()
                yield flying.pop(future), result


def pool_for(jobs: int | None, scheduler: str | None = None) -> AbstractContextManager[Pool]:
    if scheduler:
        return _cluster(scheduler)
    return _threads(jobs)


@contextmanager
def _threads(jobs: int | None) -> Iterator[Pool]:
    count = thread_count(jobs)
    with threads(count) as executor:
        yield Pool(executor, lambda: 2 * count)


@contextmanager
def _cluster(address: str) -> Iterator[Pool]:
    try:
        import distributed
    except ImportError as error:
        raise TreecrownError(
            "--scheduler needs Dask. Install the extra: pip install '.[cluster]' in treecrown's "
            "folder."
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
            f"--scheduler {address}: the cluster failed ({' '.join(str(cause).split())[:200]}). "
            "Finished windows are kept: check the workers' logs, then run the same command again."
        )

    def room() -> int:
        nonlocal last_seen
        try:
            count = sum(client.nthreads().values())
        except Exception as error:
            raise lost(error) from error
        if count:
            last_seen = time.monotonic()
        elif time.monotonic() - last_seen > _NO_WORKER_SECONDS:
            raise lost(f"no worker for {_NO_WORKER_SECONDS // 60} minutes")
        return 2 * count + 2

    try:
        for who, run in (("the scheduler", client.run_on_scheduler), ("a worker", client.run)):
            try:
                run(pkgutil.resolve_name, "treecrown:__version__")
            except ImportError as error:
                raise TreecrownError(
                    f"--scheduler {address}: {who} cannot import treecrown. "
                    "Install the same version there, and restart it."
                ) from error
            except Exception as error:
                raise lost(error) from error
        log.info("Running on the Dask cluster at %s.", address)
        yield Pool(client.get_executor(pure=False), room, lost)
    finally:
        client.close(timeout=_CONNECT_SECONDS)

"""Working through a plan's windows, here or on a cluster, with a checkpoint for each."""

import logging
import socket
from collections.abc import Sequence
from dataclasses import dataclass

from treecrown.batch.duration import warn_if_long
from treecrown.batch.executors import pool_for
from treecrown.batch.plan import Plan, Planner
from treecrown.batch.processing import content_of, process
from treecrown.batch.squares import DEFAULT_WINDOW, WINDOW_LIMITS
from treecrown.batch.window import Window
from treecrown.batch.workspace import Workspace
from treecrown.errors import TreecrownError, UnreadableRasterError
from treecrown.imagery.raster import Raster
from treecrown.imagery.sidecars import stamp_of
from treecrown.measures.found import Found
from treecrown.util.files import is_there
from treecrown.util.progress import progress_bar

log = logging.getLogger(__name__)

_LAST_WINDOWS = 16  # that are done by size, not by place: two for each of the most threads


@dataclass(frozen=True)
class Running:
    """The options that change how a run is done, but not what comes out."""

    jobs: int | None
    window: int | None
    scheduler: str | None
    progress: bool

    def __post_init__(self) -> None:
        limited = ("--jobs", self.jobs, (1, 1024)), ("--window", self.window, WINDOW_LIMITS)
        for option, value, (low, high) in limited:
            if value is not None and not low <= value <= high:
                raise TreecrownError(f"{option} is {value}. Give a number from {low} to {high:,}.")

    @property
    def side(self) -> int:
        return self.window or DEFAULT_WINDOW


def nothing_usable(failures: Sequence[UnreadableRasterError]) -> TreecrownError:
    if len(failures) > 1:
        others = f" The other {len(failures) - 1} raster(s) cannot be used either."
    else:
        others = ""
    return TreecrownError(f"{failures[0]}{others}")


def compute(planner: Planner, rasters: list[Raster], space: Workspace, how: Running) -> Plan:
    """Checkpoint every window. A raster that fails anywhere is left out everywhere."""
    while True:
        with pool_for(how.jobs) as pool:
            plan = planner.plan(rasters, pool)
        if not plan.parts:
            raise nothing_usable(list(planner.failures.values()))
        windows = [w for part in plan.parts for w in part.windows]
        finished = space.finished()
        failed = len(planner.failures)
        to_do = [window for window in windows if window.key not in finished]
        log.debug("%d windows, %d of them already done.", len(windows), len(windows) - len(to_do))
        if not to_do:
            return plan
        if not how.scheduler:
            warn_if_long(to_do, how.jobs)
        shares = {window.key: 1 + int(window.imaged_pixels) for window in to_do}
        sound = (
            w
            for w in _in_turn(to_do)
            if not any(raster.path in planner.failures for raster in w.rasters)
        )
        bar = progress_bar(sum(shares.values()), "Segmenting", how.progress)
        with pool_for(how.jobs, how.scheduler) as pool, bar as advance:
            results = pool.run(_on_worker if how.scheduler else process, sound)
            for n, (window, result) in enumerate(results, 1):
                if isinstance(checked := _checked(window, result), UnreadableRasterError):
                    planner.fail(checked)
                else:
                    space.save(window.key, checked)
                    log.debug("Window %d of %d: %d crowns.", n, len(to_do), len(checked.rings))
                advance(shares[window.key])
        if len(planner.failures) == failed:
            return plan


def _in_turn(windows: list[Window]) -> list[Window]:
    """Return the windows in the order of work.

    They go row by row, since neighbours share what is read. But the last ones go from large to
    small, so that no thread is left alone with a large one.
    """
    last = sorted(windows[-_LAST_WINDOWS:], key=lambda window: -window.imaged_pixels)
    return windows[:-_LAST_WINDOWS] + last


def _on_worker(window: Window) -> Found | TreecrownError:
    """Process a window on a Dask worker.

    Errors travel back as values, without the causes from GDAL that cannot be pickled.
    """
    for raster in window.rasters:
        if not is_there(raster.files[0]):
            return TreecrownError(
                f"{raster.files[0]}: the Dask worker on {socket.gethostname()} cannot see it. "
                "Mount the imagery at the same path on every worker, then run the same command "
                "again."
            )
    try:
        return process(window)
    except UnreadableRasterError as error:
        found = UnreadableRasterError(error.path, error.cause)
        changed = ((r, now) for r in window.rasters if (now := stamp_of(r.files)) != r.stamp)
        found.copies = {raster.path: content_of(raster.files, now) for raster, now in changed}
        return found
    except TreecrownError as error:
        return TreecrownError(str(error))


def _checked(window: Window, result: Found | TreecrownError) -> Found | UnreadableRasterError:
    """Return ``result``, if it was made from the files that the plan knows."""
    if not isinstance(result, Found | UnreadableRasterError):
        raise result
    for raster in (raster for raster in window.rasters if raster.path in result.copies):
        if stamp_of(raster.files) != raster.stamp:
            cause = "changed while it was being read. Run the same command again."
            return UnreadableRasterError(raster.path, cause)
        if result.copies[raster.path] != content_of(raster.files, raster.stamp):
            raise TreecrownError(
                f"{raster.path}: a Dask worker holds another copy of it than this machine. "
                "Bring the workers' copies up to date, then run the same command again."
            )
    return result

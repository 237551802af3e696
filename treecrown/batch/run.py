"""``segment``: a whole run, from input paths to published files."""

import logging
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import shapely

from treecrown import __version__
from treecrown.batch import plan
from treecrown.batch.assemble import assemble
from treecrown.batch.executors import pool_for
from treecrown.batch.plan import Part, Planner
from treecrown.batch.publish import Outputs, layer_parts, preview_path, stats_path
from treecrown.batch.request import requested, suited
from treecrown.batch.window import process
from treecrown.batch.workspace import Workspace, digest, workspace_for
from treecrown.errors import TreecrownError, UnreadableRasterError
from treecrown.formats.paramfile import to_tables
from treecrown.formats.record import Record, read_record, record_path
from treecrown.geo.ground import crs_name, parse_crs, same_crs
from treecrown.geo.mosaic import common_crs
from treecrown.geo.raster import Raster, find_rasters, inspect_rasters, tell_layouts
from treecrown.geo.reader import close_all
from treecrown.geo.stands import Stands, read_stands
from treecrown.geo.writers import check_format
from treecrown.inventory.census import StandStats
from treecrown.params import Params
from treecrown.util.files import PathLike, as_paths, refuse_to_clobber
from treecrown.util.progress import progress_bar

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Segmentation:
    """What a run left on disk."""

    output: Path
    stats: Path
    record: Path
    preview: Path | None
    count: int
    rows: list[StandStats]
    failed: dict[str, str]
    """Why each raster that was left out could not be used."""
    changed: bool
    """False if the files were already up to date."""


def segment(
    inputs: PathLike | Iterable[PathLike],
    output: PathLike | None = None,
    *,
    params: PathLike | Params | None = None,
    radius: float | None = None,
    method: str | None = None,
    min_score: float | None = None,
    band: str | int | None = None,
    bands: str | Sequence[str] | None = None,
    crs: str | None = None,
    nodata: str | float | None = None,
    out_crs: str | None = None,
    stands: PathLike | None = None,
    stand_id: str | None = None,
    layer: str | None = None,
    encoding: str | None = None,
    preview: bool = False,
    jobs: int | None = None,
    window: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Segmentation:
    """Find the crowns in rasters, folders or VRTs. The options are those of ``treecrown segment``."""
    inputs, band = as_paths(inputs), None if band is None else str(band)
    paths = find_rasters(inputs)
    first = Path(os.path.abspath(inputs[0]))
    target = Path(output or f"{first.name if first.is_dir() else first.stem}_crowns.shp")
    target = target.with_suffix(".shp") if target.suffix.lower() == ".shp" else target  # as GDAL expects it
    check_format(target)
    _check_numbers(jobs, window)
    for part in layer_parts(target):
        refuse_to_clobber(part, [stands])
    request = requested(params, radius, method, min_score)
    with workspace_for(target) as space:
        outputs, previous = Outputs(target, preview, space), _previous(target, overwrite)
        if not overwrite:
            outputs.refuse_foreign(previous)
        rasters, failures = inspect_rasters(paths, bands=bands, band=band, crs=crs, nodata=nodata)
        if not rasters:
            raise _nothing_usable(failures)
        request = suited(request, rasters, band, radius is not None)
        settings = digest(to_tables(request), bands, crs, nodata, out_crs)
        if previous and not overwrite and target.exists():
            _refuse_other_run(target, previous, settings, paths)
        tell_layouts(rasters)
        layer_crs = _layer_crs(rasters, out_crs, previous)
        check_format(target, layer_crs)
        areas = (
            read_stands(stands, layer_crs, field=stand_id, layer=layer, encoding=encoding) if stands else None
        )
        planner = Planner(request, layer_crs, window or plan.DEFAULT_WINDOW, space, settings)
        for failure in failures:
            planner.fail(failure)
        try:
            done = previous if previous and outputs.are_those_of(previous) else None
            if not (
                done
                and not done.failed
                and done.content_digest == _content(settings, rasters, planner, areas)
            ):
                parts = _compute(planner, rasters, space, jobs, scheduler, progress)
                plan.tell(parts, request)
            content = _content(settings, rasters, planner, areas)
            changed = done is None or done.content_digest != content
            if done is None or changed:
                count, rows, footprint = assemble(parts, space, target, areas, preview)
                done = Record(
                    version=__version__,
                    count=count,
                    crs=layer_crs,
                    inputs=[_describe(raster) for part in parts for raster in part.mosaic.rasters],
                    failed=[{"path": e.path, "cause": e.cause} for _, e in sorted(planner.failures.items())],
                    parameters=to_tables(request),
                    mosaics=[_describe_part(part) for part in parts],
                    settings_digest=settings,
                    content_digest=content,
                    files=outputs.staged_checksums(),
                    statistics=[vars(row) for row in rows],
                    footprint=footprint,
                )
                outputs.publish(done)
                space.keep_only({w.key for part in parts for w in part.windows})
        finally:
            close_all()
    return _summary(target, done, preview, changed)


def _check_numbers(jobs: int | None, window: int | None) -> None:
    for option, value, (low, high) in (("--jobs", jobs, (1, 1024)), ("--window", window, plan.WINDOW_LIMITS)):
        if value is not None and not low <= value <= high:
            raise TreecrownError(f"{option} is {value}. Give a number from {low} to {high:,}.")


def _previous(target: Path, overwrite: bool) -> Record | None:
    try:
        return read_record(target)
    except TreecrownError:
        if overwrite:
            return None
        raise


def _refuse_other_run(target: Path, previous: Record, settings: str, paths: list[str]) -> None:
    remedy = "Pass --overwrite to replace it, or choose another -o."
    if previous.settings_digest != settings:
        raise TreecrownError(f"{target}: was made with other parameters. {remedy}")
    before = {entry["path"] for entry in previous.inputs}
    if before.isdisjoint(paths):
        raise TreecrownError(f"{target}: was made from other rasters, such as {min(before)}. {remedy}")
    if gone := before.difference(paths):
        log.warning(
            "%s: %d raster(s) of the last run are no longer given, such as %s.", target, len(gone), min(gone)
        )


def _layer_crs(rasters: list[Raster], wanted: str | None, previous: Record | None) -> str | None:
    known = list(dict.fromkeys(raster.crs for raster in rasters))
    # A new tile in another CRS does not change that of the layer.
    kept = next((crs for crs in known if previous and same_crs(crs, previous.crs)), None)
    crs = common_crs(rasters, parse_crs(wanted) if wanted else kept)
    if crs is None:
        log.warning("%s: has no georeferencing, so lengths and areas are in pixels.", rasters[0].path)
    elif not all(same_crs(crs, other) for other in known):
        log.info(
            "The rasters are in %s; the crowns are in %s.", ", ".join(map(crs_name, known)), crs_name(crs)
        )
    return crs


def _content(settings: str, rasters: list[Raster], planner: Planner, stands: Stands | None) -> str:
    drawn = stands and (stands.names, digest(*shapely.to_wkb(stands.shapes)))
    return digest(
        __version__, settings, [(r.path, r.stamp) for r in rasters], sorted(planner.failures), drawn
    )


def _nothing_usable(failures: Sequence[UnreadableRasterError]) -> TreecrownError:
    others = f" The other {len(failures) - 1} raster(s) cannot be used either." if len(failures) > 1 else ""
    return TreecrownError(f"{failures[0]}{others}")


def _compute(
    planner: Planner,
    rasters: list[Raster],
    space: Workspace,
    jobs: int | None,
    scheduler: str | None,
    progress: bool,
) -> list[Part]:
    """Checkpoint every window. A raster that fails anywhere is left out everywhere."""
    while True:
        with pool_for(jobs) as pool:
            parts = planner.plan(rasters, pool)
        if not parts:
            raise _nothing_usable(list(planner.failures.values()))
        windows, finished, failed = (
            [w for part in parts for w in part.windows],
            space.finished(),
            len(planner.failures),
        )
        to_do = [window for window in windows if window.key not in finished]
        log.debug("%d windows, %d of them already done.", len(windows), len(windows) - len(to_do))
        if not to_do:
            return parts
        sound = (w for w in to_do if not any(raster.path in planner.failures for raster in w.rasters))
        with pool_for(jobs, scheduler) as pool, progress_bar(len(to_do), "Segmenting", progress) as advance:
            for n, (window, result) in enumerate(pool.run(process, sound), 1):
                if isinstance(result, UnreadableRasterError):
                    planner.fail(result)
                else:
                    space.save(window.key, result)
                    log.debug("Window %d of %d: %d crowns.", n, len(to_do), len(result.rings))
                advance()
        if len(planner.failures) == failed:
            return parts


def _describe(raster: Raster) -> dict[str, Any]:
    return {"path": raster.path, "stamp": raster.stamp, "bands": raster.layout.roles, "gain": raster.gain}


def _describe_part(part: Part) -> dict[str, Any]:
    tables = to_tables(part.params) if part.params else {}
    effective = {name: tables.get(name) for name in ("radius", "unit", "band", "gaussian")}
    return {"rasters": [raster.path for raster in part.mosaic.rasters], **effective}


def _summary(target: Path, record: Record, preview: bool, changed: bool) -> Segmentation:
    failed = {entry["path"]: entry["cause"] for entry in record.failed}
    for path, cause in failed.items():
        log.error("%s: %s It is left out, and so is its area.", path, cause)
    if not record.count and any(mosaic["radius"] for mosaic in record.mosaics):
        log.warning(
            "%s: no crowns were found. If there are trees, check the bands, radius and parameters.", target
        )
    log.info("%s: %s %d crowns.", target, "wrote" if changed else "is up to date, with", record.count)
    rows = [StandStats(**row) for row in record.statistics]
    picture = preview_path(target) if preview else None
    return Segmentation(
        target, stats_path(target), record_path(target), picture, record.count, rows, failed, changed
    )

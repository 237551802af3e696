"""``segment``: a whole run, from input paths to published files."""

import logging
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import shapely

from treecrown.batch.assemble import assemble
from treecrown.batch.compute import Running, compute
from treecrown.batch.job import Job, Target, open_job, relocated
from treecrown.batch.network_choice import (
    Choice,
    choose_network,
    earlier_choice,
    question_of,
    remember_choice,
)
from treecrown.batch.plan import Chooser, Part, Plan, Planner, Scope, tell_estimates
from treecrown.batch.publish import Outputs, preview_path, stats_path
from treecrown.batch.request import requested
from treecrown.batch.workspace import Workspace, workspace_for
from treecrown.errors import TreecrownError
from treecrown.evidence.download import PACKAGED, teacher_is_available
from treecrown.evidence.maps import Resources
from treecrown.formats.paramfile import params_text, to_tables
from treecrown.formats.record import INHERITED, Record, folder_of, params_path, record_path
from treecrown.imagery.finding import find_rasters
from treecrown.imagery.heights.sources import Heights
from treecrown.imagery.masks import is_our_mask
from treecrown.imagery.mosaic import Mosaic
from treecrown.imagery.raster import Raster, Reading
from treecrown.imagery.reader import closing_files
from treecrown.imagery.remote import without_query
from treecrown.inventory import canopy as canopy_mask
from treecrown.inventory.census import StandStats, stand_stats
from treecrown.inventory.crowns import StandsFile, tell_warnings
from treecrown.layers import geopackage
from treecrown.layers.replacing import layer_parts
from treecrown.layers.writers import check_format, tell_caveats
from treecrown.params import Params
from treecrown.util.files import PathLike, as_paths, digest, is_url, refuse_to_clobber, write_text
from treecrown.version import VERSION

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Segmentation:
    """What a run of ``segment`` found, and what it left on disk.

    Attributes
    ----------
    output : Path
        The layer of crowns.
    stats : Path
        The statistics, as CSV.
    record : Path
        The run record. Keep it with the layer, since it holds the imaged area.
    preview : Path or None
        The picture, if one was asked for.
    count : int
        The number of crowns.
    rows : list[StandStats]
        The statistics of each stand, or one row called "all".
    failed : dict[str, str]
        The path of each raster that was left out, and why it could not be used.
    changed : bool
        False if the files were already up to date.
    params : Path or None
        A params file that repeats the run. It is None if the run was given its evidence, or used the
        Gaussians.
    warnings : list[dict[str, str]]
        Where a figure may be wrong. Each has the ``kind`` of doubt, its ``place``, and a ``text``.
    """

    output: Path
    stats: Path
    record: Path
    preview: Path | None
    count: int
    rows: list[StandStats]
    failed: dict[str, str]
    changed: bool
    params: Path | None = None
    warnings: list[dict[str, str]] = field(default_factory=list)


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
    likelihood: str | None = None,
    model: PathLike | None = None,
    recursive: bool = False,
    prefer: str | None = None,
    fresh: bool = False,
    height: PathLike | None = None,
    min_height: float | None = None,
    height_unit: str | None = None,
    terrain: PathLike | None = None,
    canopy: PathLike | None = None,
    only_stands: bool = False,
    vitality: bool = False,
    points: bool = False,
) -> Segmentation:
    """Find the tree crowns in aerial imagery, and write them as a layer with statistics.

    With no options, each place gets its own scale and nothing is learnt from the imagery. The same call
    resumes a run that was stopped, and updates one whose imagery has changed. A raster that cannot be read
    raises nothing while others can: look at ``failed`` in the result.

    Parameters
    ----------
    inputs : str or path, or several
        Rasters, folders of rasters, zip archives, VRTs or URLs.
    output : str or path, optional
        The layer to write: .shp, .gpkg, .fgb, .geojson or .csv. By default it is <input>_crowns.shp in the
        working folder.
    params : str or path or Params, optional
        A params file, the name of a preset, or what ``learn_params`` or ``load_params`` gave.
    radius : float, optional
        The typical crown radius in metres, or in pixels without georeferencing. It fixes the scale
        everywhere.
    method : str, optional
        "layered", the default, has a level set for each crown. "single" has one for all, as in the paper.
        "classical" and "ml" are the paper's baselines.
    min_score : float, optional
        Drop the crowns that score less, from 0 to 1.
    band : str or int, optional
        The one band or index for the Gaussians: a number from 1, a name such as "nir", or "ndvi", "greenness"
        or "brightness".
    bands : str or sequence of str, optional
        What each band is, in file order, such as "nir,red,green". By default the tags or the pixels tell.
    crs : str, optional
        The CRS of rasters that declare none, such as "EPSG:25832".
    nodata : str or float, optional
        The value of unimaged pixels, or "none". By default it is found from the tags and the collar.
    out_crs : str, optional
        The CRS of the layer. By default it is the commonest among the rasters.
    stands : str or path, optional
        A layer of stand polygons. The figures are then given for each stand.
    stand_id : str, optional
        The field that names the stands. By default it is one such as stand, name or id.
    layer : str, optional
        The stands' layer, in a file with several.
    encoding : str, optional
        The code page of the stands' names, such as "cp1250".
    preview : bool
        Also write a picture of the crowns, <output>_preview.png.
    jobs : int, optional
        The number of threads. By default there is one for each core, up to 8.
    window : int, optional
        The side of the squares that are worked on and saved, in working pixels. The default is 1024.
    scheduler : str, optional
        The address of a Dask scheduler that is to run the windows.
    overwrite : bool
        Replace an output that was edited, that no run wrote, or that was made with other parameters.
    progress : bool
        Show a progress bar, if stderr is a terminal.
    likelihood : str, optional
        "auto" is the teacher, or the packaged student without its model. "teacher" insists on the model.
        "texture" is the quick way: it teaches a student on a sample. "gaussian" is the paper's. By default it
        is that of the last run, or "auto".
    model : str or path, optional
        A folder with a copy of the teacher's model. By default it is downloaded once.
    recursive : bool
        Read the rasters in subfolders too.
    prefer : str, optional
        Where two flights overlap, take the files with this text in their path.
    fresh : bool
        Keep nothing from earlier runs: neither their finished windows nor what they learnt.
    height : str or path, optional
        A canopy height model, a surface model, a folder of such, or LAS tiles. Each crown then gets
        ``height_m``.
    min_height : float, optional
        Drop the crowns that are lower in that model, in metres.
    height_unit : str, optional
        The model's unit: "m", "dm", "cm", "mm" or "ft". By default it is the one that the file declares, or
        metres.
    terrain : str or path, optional
        The terrain model that lies under a surface model.
    canopy : str or path, optional
        Also write the canopy as a mask to this GeoTIFF.
    only_stands : bool
        Work only on the ground under the stands.
    vitality : bool
        Give each crown its NDVI, mark the weak ones, and add the standing dead trees. It needs NIR and red.
    points : bool
        Write the crowns' centres in place of their outlines.

    Returns
    -------
    Segmentation
        The files that were written, the statistics, and the warnings.

    Raises
    ------
    OutputLockedError
        If another run is writing the same output.
    TreecrownError
        If an option is wrong, no raster can be used, or the output may not or cannot be written.

    Examples
    --------
    >>> run = treecrown.segment("tiles", "crowns.gpkg", stands="stands.shp")
    >>> for row in run.rows:
    ...     print(row.stand, row.count, row.density_per_ha)
    """
    inputs = as_paths(inputs)
    paths = find_rasters(inputs, recursive=recursive)
    path = _output_for(inputs[0], output, stands)
    target = Target(path, out_crs, preview, overwrite, fresh, points, vitality, only_stands)
    if only_stands and not stands:
        raise TreecrownError("--only-stands needs the stand polygons. Give them with --stands.")
    if canopy:
        paths = _without_mask(paths, Path(canopy), [*inputs, height, terrain], overwrite)
    how = Running(jobs, window, scheduler, progress)
    heights = Heights(height, min_height, height_unit, terrain)
    request = requested(params, radius, method, min_score, likelihood, model)
    reading = Reading(bands, None if band is None else str(band), crs, nodata, recursive, prefer)
    areas = StandsFile(stands, stand_id if stands else None, layer, encoding)
    with workspace_for(target.path) as space, closing_files():
        job = open_job(heights.without(paths), target, request, reading, areas, heights, space)
        record, changed = _brought_up_to_date(job, space, how)
        if canopy:
            canopy_mask.check_target(Path(canopy), overwrite)  # a file may have appeared there meanwhile
            canopy_mask.export(target.path, record.crs, Path(canopy))
    return _summary(target, record, changed)


def _without_mask(paths: list[str], mask: Path, inputs: list[PathLike | None], overwrite: bool) -> list[str]:
    """Return ``paths`` without the canopy mask.

    The mask of an earlier run may lie among the imagery. Nothing else there may be replaced by it.
    """
    refuse_to_clobber(mask, inputs if is_our_mask(mask) else [*inputs, *paths])
    canopy_mask.check_target(mask, overwrite)
    return [path for path in paths if path != os.path.abspath(mask)] or paths


def _output_for(first: PathLike, output: PathLike | None, stands: PathLike | None) -> Path:
    source = Path(without_query(str(first)) if is_url(first) else os.path.abspath(first))
    path = Path(output or f"{source.name if source.is_dir() else source.stem}_crowns.shp")
    path = path.with_suffix(".shp") if path.suffix.lower() == ".shp" else path  # as GDAL expects it
    check_format(path, table=True)
    for part in layer_parts(path):
        refuse_to_clobber(part, [stands])
    return path


def _brought_up_to_date(job: Job, space: Workspace, how: Running) -> tuple[Record, bool]:
    """Return the output's record, and whether anything had to be written."""
    target, request = job.target, job.request
    outputs = Outputs(target.path, job.previous, space, preview=target.preview, params=request.uses_teacher)
    if not target.overwrite:
        outputs.refuse_foreign()
    done = job.previous if outputs.are_as_recorded() and not target.fresh else None
    unreadable = [error.path for error in job.delivery.failures]
    if done and done.content_digest == job.content(unreadable) and not _could_improve(done, job, how):
        return _kept(done, job), False
    if target.fresh:
        space.forget()
    ground = shapely.union_all(job.stands.shapes) if job.stands and target.only_stands else None
    scope = Scope(job.crs, how.side, Resources(request.model, how.jobs), ground, target.vitality)
    chooser = _chooser(job, scope, space, how.progress) if request.uses_teacher else None
    planner = Planner(request, chooser, scope, space)
    for failure in job.delivery.failures:
        planner.fail(failure)
    plan = compute(planner, job.delivery.rasters, space, how)
    _tell(job, plan)
    same_network = done and done.learnt == (plan.choice and plan.choice.origin)
    if done and same_network and done.content_digest == job.content(list(planner.failures)):
        return _kept(done, job), False
    record = _staged(job, plan, planner, space, outputs)
    outputs.publish(record, target.overwrite)
    if not planner.failures:  # a raster that failed tonight may be back tomorrow, with its finished windows
        space.keep_only({window.key for part in plan.parts for window in part.windows})
    tell_caveats(target.path, job.crs)
    return record, True


def _could_improve(record: Record, job: Job, how: Running) -> bool:
    """Return True if the run lacked a raster, which may be back; or the model, which is there now."""
    lacked_model = bool(record.learnt and record.learnt["teacher"] == PACKAGED)
    return bool(record.failed) or (lacked_model and teacher_is_available(job.request.model, how.progress))


def _chooser(job: Job, scope: Scope, space: Workspace, progress: bool) -> Chooser:
    question = question_of(job.request, job.crs, scope.stands and digest(scope.stands.wkb))
    previous = None if job.target.fresh else job.previous

    def choose(mosaics: Sequence[Mosaic]) -> Choice:
        earlier = earlier_choice(question, space, previous, job.target.path)
        choice = choose_network(job.request, mosaics, earlier, question, scope.resources, progress)
        remember_choice(choice, space)
        return choice

    return choose


def _kept(record: Record, job: Job) -> Record:
    if (moved := relocated(record, job)) != record:
        write_text(record_path(job.target.path), moved.to_json())
    return moved


def _tell(job: Job, plan: Plan) -> None:
    tell_estimates(plan.parts, plan.choice.params if plan.choice else job.request.params)
    for line in plan.choice.summary() if plan.choice else ():
        log.info("%s", line)
    if plan.choice and not (plan.choice.params.ladder or job.request.from_file):
        message = "%s: keeps what an earlier version learnt. For today's default, pass --fresh."
        log.info(message, job.target.path)
    if job.request.likelihood == INHERITED and not job.request.from_file:
        remedy = "For the teacher, pass --likelihood auto --overwrite."
        log.info("%s: keeps the Gaussian likelihood of its first run. %s", job.target.path, remedy)


def _staged(job: Job, plan: Plan, planner: Planner, space: Workspace, outputs: Outputs) -> Record:
    """Write all the files into the staging folder, and describe them."""
    parts, choice = plan
    made = assemble(job, plan, space)
    staged = space.staging / job.target.path.name
    params = job.request.on(choice.params) if choice else job.request.estimating
    if choice:
        params_path(staged).write_bytes(params_text(params, choice.summary()).encode())
    return Record(
        version=VERSION,
        count=made.count,
        crs=job.crs,
        inputs=[_describe(raster) for part in parts for raster in part.mosaic.rasters],
        failed=[{"path": e.path, "cause": e.cause} for _, e in sorted(planner.failures.items())],
        parameters=to_tables(params),
        mosaics=[_describe_part(part) for part in parts],
        settings_digest=job.settings,
        content_digest=job.content(list(planner.failures)),
        files=outputs.staged_checksums(),
        statistics=[vars(row) for row in made.rows],
        likelihood=str(job.request.likelihood),
        warnings=made.warnings,
        folder=folder_of(job.target.path),
        options=vars(job.reading),
        learnt=choice.origin if choice else None,
        layer_digest=geopackage.layer_digest(staged) if staged.suffix.lower() == ".gpkg" else None,
        footprint=made.footprint,
    )


def _describe(r: Raster) -> dict[str, Any]:
    identity = {"mark": r.mark, "sample": r.sample, "parts": r.parts}
    return {"path": r.path, "stamp": r.stamp, "bands": r.layout.roles, "gain": r.gain, **identity}


def _describe_part(part: Part) -> dict[str, Any]:
    tables = to_tables(replace(part.params, texture=None, ladder=None)) if part.params else {}
    effective = {name: tables.get(name) for name in ("radius", "unit", "band", "gaussian")}
    effective["bias"] = part.params and part.params.weights.bias
    return {"rasters": [raster.path for raster in part.mosaic.rasters], **effective}


def _summary(target: Target, record: Record, changed: bool) -> Segmentation:
    path, failed = target.path, {entry["path"]: entry["cause"] for entry in record.failed}
    for raster, cause in failed.items():
        log.error("%s: %s It is left out, and so is its area.", raster, cause)
    tell_warnings(path, record)
    log.info("%s: %s %d crowns.", path, "wrote" if changed else "is up to date, with", record.count)
    picture, learnt = preview_path(path) if target.preview else None, params_path(path)
    results = record.count, list(map(stand_stats, record.statistics)), failed, changed
    saved = learnt if learnt.name in record.files else None
    return Segmentation(path, stats_path(path), record_path(path), picture, *results, saved, record.warnings)

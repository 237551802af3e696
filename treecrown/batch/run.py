"""``segment``: a whole run, from input paths to published files."""

import logging
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from treecrown.batch.compute import Running
from treecrown.batch.job import Target, open_job
from treecrown.batch.news import tell_news
from treecrown.batch.publish import preview_path, stats_path
from treecrown.batch.request import Options
from treecrown.batch.update import brought_up_to_date
from treecrown.batch.workspace import workspace_for, workspace_of
from treecrown.errors import TreecrownError
from treecrown.formats.record import Record, params_path, record_path
from treecrown.imagery.finding import find_rasters
from treecrown.imagery.heights.sources import Heights
from treecrown.imagery.masks import is_our_mask
from treecrown.imagery.raster import Reading
from treecrown.imagery.reader import closing_files
from treecrown.imagery.remote import without_query
from treecrown.inventory import canopy as canopy_mask
from treecrown.inventory.census import StandStats, stand_stats
from treecrown.inventory.crowns import StandsFile
from treecrown.layers.writers import check_format
from treecrown.params import Params
from treecrown.util.alerts import remembering
from treecrown.util.files import PathLike, as_paths, is_url, layer_parts, refuse_to_clobber
from treecrown.util.threads import one_blas_thread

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
        A params file that repeats the run. It is None if the run was given its evidence, or used
        the Gaussians.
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
    keep_edits: bool = False,
    min_diameter: float | None = None,
) -> Segmentation:
    """Find the tree crowns in aerial imagery, and write them as a layer with statistics.

    With no options, each place gets its own scale and nothing is learnt from the imagery. The same
    call resumes a run that was stopped, and updates one whose imagery has changed. A raster that
    cannot be read raises nothing while others can: look at ``failed`` in the result.

    Parameters
    ----------
    inputs : str or path, or several
        Rasters, folders of rasters, zip archives, VRTs or URLs.
    output : str or path, optional
        The layer to write: .shp, .gpkg, .fgb, .geojson or .csv. By default it is <input>_crowns.shp
        in the working folder.
    params : str or path or Params, optional
        A params file, the name of a preset, or what ``learn_params`` or ``load_params`` gave.
    radius : float, optional
        The typical crown radius in metres, or in pixels without georeferencing. It fixes the scale
        everywhere.
    method : str, optional
        "layered", the default, has a level set for each crown. "single" has one for all, as in the
        paper. "classical" and "ml" are the paper's baselines.
    min_score : float, optional
        Drop the crowns that score less, from 0 to 1.
    band : str or int, optional
        The one band or index for the Gaussians: a number from 1, a name such as "nir", or "ndvi",
        "greenness" or "brightness".
    bands : str or sequence of str, optional
        What each band is, in file order, such as "nir,red,green". By default the tags or the pixels
        tell.
    crs : str, optional
        The CRS of rasters that declare none, such as "EPSG:25832".
    nodata : str or float, optional
        The value of unimaged pixels, or "none". By default it is found from the tags and the
        collar.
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
        The side of the squares that are worked on and saved, in working pixels. The default is
        1024.
    scheduler : str, optional
        The address of a Dask scheduler that is to run the windows.
    overwrite : bool
        Replace an output that was edited, that no run wrote, or that was made with other
        parameters.
    progress : bool
        Show a progress bar, if stderr is a terminal.
    likelihood : str, optional
        "auto" is the teacher, or the packaged students without its model. "teacher" insists on the
        model. "texture" is the quick way: it teaches a student on a sample. "gaussian" is the
        paper's. By default it is that of the last run, or "auto".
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
        The model's unit: "m", "dm", "cm", "mm" or "ft". By default it is the one that the file
        declares, or metres.
    terrain : str or path, optional
        The terrain model that lies under a surface model.
    canopy : str or path, optional
        Also write the canopy as a mask to this GeoTIFF.
    only_stands : bool
        Work only on the ground under the stands.
    vitality : bool
        Give each crown its NDVI, mark the weak ones, and add the standing dead trees. It needs NIR
        and red.
    points : bool
        Write the crowns' centres in place of their outlines.
    keep_edits : bool
        Merge what was edited in the layer with the new crowns. Deleted trees stay deleted, drawn
        ones stay as drawn, and the user's fields and values stay.
    min_diameter : float, optional
        Drop the crowns whose ``diam_m`` is less.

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
    # What is read.
    inputs = as_paths(inputs)
    if not inputs:
        raise TreecrownError("No raster was given. Name a file or a folder.")
    band_name = None
    if band is not None:
        band_name = str(band)
    reading = Reading(
        bands=bands, band=band_name, crs=crs, nodata=nodata, recursive=recursive, prefer=prefer
    )
    heights = Heights(height, min_height, height_unit, terrain)
    areas = StandsFile(stands, stand_id if stands else None, layer, encoding)

    # What is written.
    target = Target(
        path=_output_for(inputs[0], output, stands),
        crs=out_crs,
        preview=preview,
        overwrite=overwrite,
        fresh=fresh,
        points=points,
        only_stands=only_stands,
        keep_edits=keep_edits,
    )
    if only_stands and not stands:
        raise TreecrownError("--only-stands needs the stand polygons. Give them with --stands.")

    # How the crowns are found and measured, and how the work is shared.
    options = Options(params, radius, method, min_score, likelihood, model, min_diameter)
    measured = {"heights": heights, "vitality": vitality}
    how = Running(jobs, window, scheduler, progress)

    with remembering(workspace_of(target.path).recall("told") or ()) as told:
        paths = find_rasters(inputs, recursive=recursive)
        if canopy:
            paths = _without_mask(paths, Path(canopy), [*inputs, height, terrain], overwrite)
        with workspace_for(target.path) as space, closing_files(), one_blas_thread():
            job = open_job(heights.without(paths), target, options, reading, areas, measured, space)
            record, changed = brought_up_to_date(job, space, how)
            if canopy:
                canopy_mask.check_target(Path(canopy), overwrite)  # a file may have come meanwhile
                canopy_mask.export(target.path, record.crs, Path(canopy))
            space.remember("told", told)
    tell_news(target.path, job.previous, record)
    return _summary(target, record, changed)


def _without_mask(
    paths: list[str], mask: Path, inputs: list[PathLike | None], overwrite: bool
) -> list[str]:
    """Return ``paths`` without the canopy mask.

    The mask of an earlier run may lie among the imagery. Nothing else there may be replaced by it.
    """
    refuse_to_clobber(mask, inputs if is_our_mask(mask) else [*inputs, *paths])
    canopy_mask.check_target(mask, overwrite)
    return [path for path in paths if path != os.path.abspath(mask)] or paths


def _output_for(first: PathLike, output: PathLike | None, stands: PathLike | None) -> Path:
    source = Path(without_query(str(first)) if is_url(first) else os.path.abspath(first))
    path = Path(output or f"{source.name if source.is_dir() else source.stem}_crowns.shp")
    if path.suffix.lower() == ".shp":  # as GDAL expects it
        path = path.with_suffix(".shp")
    check_format(path, table=True)
    for part in layer_parts(path):
        refuse_to_clobber(part, [stands])
    return path


def _summary(target: Target, record: Record, changed: bool) -> Segmentation:
    path, failed = target.path, {entry["path"]: entry["cause"] for entry in record.failed}
    for raster, cause in failed.items():
        log.error("%s: %s It is left out, and so is its area.", raster, cause)
    log.info("%s: %s %d crowns.", path, "wrote" if changed else "is up to date, with", record.count)
    return Segmentation(
        output=path,
        stats=stats_path(path),
        record=record_path(path),
        preview=preview_path(path) if target.preview else None,
        count=record.count,
        rows=[stand_stats(row) for row in record.statistics],
        failed=failed,
        changed=changed,
        params=params_path(path) if params_path(path).name in record.files else None,
        warnings=record.warnings,
    )

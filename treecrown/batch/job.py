"""One run as it was asked for: its rasters, its model, and how it stands to the run before it."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path
from typing import Any

import shapely

from treecrown.batch.compute import nothing_usable
from treecrown.batch.request import Options, Request, chosen, suited
from treecrown.batch.sieve import Sieve
from treecrown.batch.squares import CONTEXT
from treecrown.batch.workspace import Workspace
from treecrown.errors import TreecrownError
from treecrown.formats.record import INHERITED, Record, folder_of
from treecrown.ground import around, crs_name, parse_crs, same_crs
from treecrown.imagery.delivery import Delivery, delivery_of
from treecrown.imagery.layouts import as_expected, tell_layouts
from treecrown.imagery.mosaic import common_crs, outlines_of
from treecrown.imagery.raster import Raster, Reading
from treecrown.imagery.remote import without_query
from treecrown.inventory.crowns import StandsFile
from treecrown.layers.stands import Stands
from treecrown.layers.writers import check_format
from treecrown.measures.measure import Measure, Occasion
from treecrown.measures.registry import MEASURES
from treecrown.settings import Weights
from treecrown.stored import from_tables, read_record, settings_of
from treecrown.util.files import digest, is_url
from treecrown.version import VERSION

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Target:
    """The options about the output."""

    path: Path
    crs: str | None
    preview: bool
    overwrite: bool
    fresh: bool
    points: bool = False
    only_stands: bool = False
    keep_edits: bool = False

    def __post_init__(self) -> None:
        if self.keep_edits and not self.has_outlines:
            raise TreecrownError(
                f"{self.path}: --keep-edits merges outlines, and this layer would have none. Write "
                "a .gpkg or .shp, without --points."
            )

    @property
    def has_outlines(self) -> bool:
        return not (self.points or self.path.suffix.lower() == ".csv")

    @property
    def extras(self) -> list[str]:
        return [name for name in ("points", "only_stands") if getattr(self, name)]


@dataclass(frozen=True)
class Job:
    target: Target
    previous: Record | None
    delivery: Delivery
    reading: Reading
    request: Request
    crs: str | None
    stands: Stands | None
    measures: list[Measure]
    sieve: Sieve
    settings: str
    """A run with other settings is another run, and needs --overwrite."""

    def content(self, failed: Sequence[str]) -> str:
        """Return a digest of whatever changes the output. Moving the project does not change it."""
        drawn = self.stands and (self.stands.names, digest(*shapely.to_wkb(self.stands.shapes)))
        marks = [raster.mark for raster in self.delivery.rasters]
        names = sorted(Path(path).name for path in failed)
        inputs = marks, names, drawn, [measure.mark for measure in self.measures]
        return digest(VERSION, self.settings, self.request.likelihood, *inputs, self.target.extras)


def open_job(
    paths: list[str],
    target: Target,
    options: Options,
    reading: Reading,
    stands: StandsFile,
    measured: Mapping[str, Any],
    space: Workspace,
) -> Job:
    """Open a run's inputs. Whatever can be refused is refused here, before any work."""
    params = options.combined()
    sieve = Sieve(options.min_score, options.min_diameter)
    previous = _previous(target)
    delivery = delivery_of(paths, reading)
    if not delivery.rasters:
        raise nothing_usable(delivery.failures)
    params = suited(params, options, delivery.rasters, reading.band)
    delivery = replace(delivery, rasters=as_expected(delivery.rasters, params.bands_needed))
    asked = [reading.bands, reading.crs, reading.nodata, target.crs]
    if sieve.min_diameter:
        asked.append(float(sieve.min_diameter))
    settings = digest(settings_of(options.scored(params)), *asked)
    request = chosen(options, params, *_continued(previous, settings, target))
    if previous and not target.overwrite and target.path.exists():
        _refuse_other_run(target, previous, settings, request, delivery)
    tell_layouts(delivery.rasters)
    crs = _layer_crs(delivery.rasters, target.crs, previous)
    check_format(target.path, crs, table=True)
    areas = stands.read(crs)
    if target.only_stands and areas:
        delivery = replace(delivery, rasters=_under(areas, delivery.rasters, stands))
    occasion = Occasion(measured, delivery.rasters, crs, space.folder)
    measures = [measure for kind in MEASURES if (measure := kind.asked_for(occasion))]
    return Job(target, previous, delivery, reading, request, crs, areas, measures, sieve, settings)


def _continued(
    previous: Record | None, settings: str, target: Target
) -> tuple[str | None, Weights | None]:
    """Return what this run takes over from the last: its likelihood, and the weights of its
    Gaussians.
    """
    if previous is None or previous.settings_digest != settings or target.fresh:
        return None, None
    likelihood = None
    if previous.likelihood == INHERITED or not target.overwrite:
        likelihood = previous.likelihood
    weights = None
    if previous.likelihood == "gaussian":
        weights = from_tables(previous.parameters).weights
    return likelihood, weights


def _under(stands: Stands, rasters: list[Raster], source: StandsFile) -> list[Raster]:
    outlines = outlines_of(rasters, stands.crs)
    ground = shapely.union_all(stands.shapes)
    if not shapely.area(shapely.intersection(outlines, ground)).any():
        raise TreecrownError(
            f"{source.path}: no stand lies on the imagery, so --only-stands leaves nothing to do. "
            "Check that the files belong together, and their coordinate systems."
        )
    near = shapely.area(shapely.intersection(outlines, around(ground, stands.crs, CONTEXT))) > 0
    return list(compress(rasters, near))


def _previous(target: Target) -> Record | None:
    try:
        return read_record(target.path)
    except TreecrownError:
        if target.overwrite:
            return None
        raise


def _refuse_other_run(
    target: Target, previous: Record, settings: str, request: Request, delivery: Delivery
) -> None:
    remedy = "Pass --overwrite to replace it, or choose another -o."
    if target.keep_edits:
        remedy = "Pass --overwrite too, to replace its crowns and keep your edits."
    same_likelihood = target.fresh or previous.likelihood == request.likelihood
    if previous.settings_digest != settings or not same_likelihood:
        raise TreecrownError(f"{target.path}: was made with other parameters. {remedy}")
    paths = {*delivery.paths, *(file for raster in delivery.rasters for file in raster.files)}
    # A record may name a URL without its query.
    paths |= {without_query(path) for path in delivery.paths if is_url(path)}
    stamps = {(_base_name(raster.path), raster.stamp) for raster in delivery.rasters}
    absent = (
        e for e in previous.inputs if paths.isdisjoint(previous.places_of(e["path"], target.path))
    )
    gone = [
        entry["path"]
        for entry in absent
        if (_base_name(entry["path"]), entry["stamp"]) not in stamps
    ]
    if len(gone) == len(previous.inputs):
        raise TreecrownError(
            f"{target.path}: was made from other rasters, such as {min(gone)}. {remedy}"
        )
    if gone:
        message = "%s: %d raster(s) of the last run are no longer given, such as %s."
        log.warning(message, target.path, len(gone), min(gone))


def _base_name(path: str) -> str:
    return Path(without_query(path) if is_url(path) else path).name


def _layer_crs(rasters: list[Raster], wanted: str | None, previous: Record | None) -> str | None:
    known = list(dict.fromkeys(raster.crs for raster in rasters))
    # A new tile in another CRS does not change that of the layer.
    kept = next((crs for crs in known if previous and same_crs(crs, previous.crs)), None)
    crs = common_crs(rasters, parse_crs(wanted) if wanted else kept)
    if crs is None:
        log.warning(
            "%s: has no georeferencing, so lengths and areas are in pixels.", rasters[0].path
        )
    elif not all(same_crs(crs, other) for other in known):
        names = ", ".join(map(crs_name, known))
        log.info("The rasters are in %s; the crowns are in %s.", names, crs_name(crs))
    return crs


def relocated(record: Record, job: Job) -> Record:
    """Return an up-to-date ``record``, with the paths that its rasters have now."""
    now = {raster.mark: raster for raster in job.delivery.rasters}
    moved = {entry["path"]: now[entry["mark"]].path for entry in record.inputs}
    inputs = [
        e | {"path": moved[e["path"]], "parts": list(now[e["mark"]].parts)} for e in record.inputs
    ]
    mosaics = [
        entry | {"rasters": [moved[path] for path in entry["rasters"]]} for entry in record.mosaics
    ]
    doubts = [
        entry | {"place": moved.get(entry["place"], entry["place"])} for entry in record.warnings
    ]
    return replace(
        record, folder=folder_of(job.target.path), inputs=inputs, mosaics=mosaics, warnings=doubts
    )

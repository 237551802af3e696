"""``stats``: count, area and density from a crown layer, ours or another tool's."""

import logging
from pathlib import Path

import numpy as np
import shapely

from treecrown.errors import TreecrownError
from treecrown.formats.record import Record, read_record, record_path
from treecrown.geo.ground import Ground, centres, crs_name, move_shapes, parse_crs
from treecrown.geo.stands import read_stands
from treecrown.geo.vectors import Layer, open_layer
from treecrown.inventory.census import Census, StandStats
from treecrown.util.files import PathLike, refuse_to_clobber, write_text

log = logging.getLogger(__name__)


def stats(
    crowns: PathLike,
    *,
    stands: PathLike | None = None,
    stand_id: str | None = None,
    layer: str | None = None,
    crowns_layer: str | None = None,
    encoding: str | None = None,
    crs: str | None = None,
    report: PathLike | None = None,
) -> list[StandStats]:
    """One row for each stand, or one row ``all``. The options are those of ``treecrown stats``."""
    refuse_to_clobber(report, [crowns, record_path(crowns), stands])
    if stand_id and not stands:
        raise TreecrownError("--stand-id names a field of the stands. Give those with --stands.")
    own_layer, option = (crowns_layer, "--crowns-layer") if stands else (crowns_layer or layer, "--layer")
    with open_layer(crowns, layer=own_layer, option=option) as source:
        record = read_record(crowns)
        known_crs = source.crs or (parse_crs(crs) if crs else None)
        if record and (record.crs is None or known_crs is None):
            known_crs = record.crs
        areas = (
            read_stands(stands, known_crs, field=stand_id, layer=layer, encoding=encoding) if stands else None
        )
        if known_crs is None and not record and areas and areas.crs:
            known_crs = areas.crs
            log.warning(
                "%s: declares no CRS; taken to be in %s, like the stands.", crowns, crs_name(known_crs)
            )
        if known_crs is None:
            advice = "" if record else " If it has a CRS, name it with --crs."
            log.warning(
                "%s: has no CRS, so lengths and areas are in pixels and there are no hectares.%s",
                crowns,
                advice,
            )
        footprint = footprint_of(crowns, record, known_crs, source.bounds)
        ground = Ground(
            known_crs, source.bounds if footprint is None or footprint.is_empty else footprint.bounds
        )
        census = Census(ground, areas)
        hull = _count(source, census, foreign=footprint is None)
    rows = census.rows(footprint, hull)
    if footprint is None:
        taken = (
            "each stand is taken as wholly imaged" if areas else "the area is the convex hull of the crowns"
        )
        log.warning("%s: has no run record, so %s.", crowns, taken)
    elif record and record.failed:
        log.warning(
            "%s: its run left out %d raster(s); their area is not counted.", crowns, len(record.failed)
        )
    if areas and census.outside:
        level = logging.INFO if any(row.count for row in rows) else logging.WARNING
        log.log(level, "%d crowns of %s are in no stand of %s.", census.outside, crowns, stands)
    if report:
        from treecrown.report.page import page

        shapes = areas.shapes if areas else np.array([hull if footprint is None else footprint])
        write_text(report, page(Path(crowns).name, rows, census.diameters, shapes, ground))
    return rows


def footprint_of(
    crowns: PathLike, record: Record | None, crs: str | None, bounds: tuple[float, ...] | np.ndarray
) -> shapely.Geometry | None:
    """The imaged area in ``crs``, unless the record belongs to a layer that has since been replaced."""
    if record is None:
        return None
    footprint = shapely.make_valid(move_shapes(record.footprint, record.crs, crs))
    low, high = np.reshape(footprint.bounds, (2, 2))
    slack = 0.1 * (high - low).max()
    if np.isfinite(bounds).all() and not (
        (bounds[:2] >= low - slack).all() and (bounds[2:] <= high + slack).all()
    ):
        log.warning("%s: is ignored, because the crowns lie outside its footprint.", record_path(crowns))
        return None
    return footprint


def _count(source: Layer, census: Census, foreign: bool) -> shapely.Geometry:
    """Feed the census, and return the convex hull of a ``foreign`` layer.

    Another tool's crowns may overlap or repeat. That is sought among features near each other in the file.
    """
    hull, before = shapely.Polygon(), np.empty(0, object)
    for shapes, _ in source.batches():
        if (shapely.get_dimensions(shapes) == 0).any():
            raise TreecrownError(
                f"{source.path}: holds points, which have no area. Give a layer of crown polygons."
            )
        if foreign and len(shapes):
            shapes, twice = _overlaps(shapes, before, source)
            census.cover(twice, -census.ground.areas(twice))
            hull = shapely.convex_hull(shapely.GeometryCollection([hull, *shapes]))
            before = np.concatenate([before[-40_000:], shapes])
        census.add(centres(shapes), census.ground.areas(shapes), shapes)
    return hull


def _overlaps(shapes: np.ndarray, before: np.ndarray, source: Layer) -> tuple[np.ndarray, np.ndarray]:
    """``shapes`` less the repeated ones, and the parts of them that earlier ones already cover."""
    both = np.concatenate([before, shapes])
    new, old = shapely.STRtree(both).query(shapes, "intersects")
    new, old = new[old < new + len(before)], old[old < new + len(before)]
    repeated = np.unique(new[shapely.equals(shapes[new], both[old])])
    shared = shapely.intersection(shapes[new], both[old])
    real = (shapely.area(shared) > 1e-9 * shapely.area(shapes[new])) & ~np.isin(new, repeated)
    groups = np.split(shared[real], np.flatnonzero(np.diff(new[real])) + 1) if real.any() else []
    source.note("duplicate, skipped", len(repeated))
    source.note("overlapping another, the shared area counted once in cover", len(groups))
    return np.delete(shapes, repeated), np.array([shapely.union_all(group) for group in groups], object)

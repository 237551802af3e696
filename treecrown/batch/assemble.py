"""From finished windows to the crown layer, its statistics and its preview, one window at a time."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import shapely

from treecrown.batch.doubts import Doubts
from treecrown.batch.job import Job
from treecrown.batch.plan import Part
from treecrown.batch.publish import preview_path, stats_path
from treecrown.batch.seams import joined
from treecrown.batch.window import Found, Window, process
from treecrown.batch.workspace import Workspace
from treecrown.errors import TreecrownError
from treecrown.geo.ground import Ground, is_geographic
from treecrown.geo.replacing import staged_layer
from treecrown.geo.shapefile import Field, ShapefileTooLargeError
from treecrown.geo.writers import Batch, write_rings
from treecrown.inventory.census import Census, StandStats
from treecrown.learn.lesson import Lesson
from treecrown.model.outline import shape_of
from treecrown.report.tables import csv_text
from treecrown.rings import Rings

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Assembled:
    count: int
    rows: list[StandStats]
    footprint: shapely.Geometry
    warnings: list[dict[str, str]]


def assemble(job: Job, parts: Sequence[Part], lesson: Lesson | None, space: Workspace) -> Assembled:
    """Write the layer, the statistics and the preview into the staging folder."""
    output, fields = job.target.path, _fields(job)
    ground = Ground(job.crs, shapely.total_bounds(np.concatenate([part.mosaic.outlines for part in parts])))
    census, doubts = Census(ground, job.stands, with_heights=bool(job.heights)), Doubts(parts, job.stands)
    footprints, picture, count, low, blank = [], None, 0, 0, 0
    if job.target.preview:
        from treecrown.report.preview import Preview

        picture = Preview([part.mosaic for part in parts])

    def batches() -> Iterator[Batch]:
        nonlocal count, low, blank
        for part in parts:
            for found in joined((window, _result(window, space)) for window in part.windows):
                footprints.append(found.footprint)
                doubts.add(found)
                heights = None
                if job.heights and len(found.rings):
                    heights = job.heights.of(found.rings, shape_of(found.rings)[1]).round(2)
                    kept = ~(heights < (job.heights.least or 0))
                    found, heights, low, blank = (
                        found.take(kept),
                        heights[kept],
                        low + int(np.sum(~kept)),
                        blank + np.isnan(heights).sum(),
                    )
                if len(found.rings):
                    columns = _columns(found, heights, part, census, count)
                    count += len(found.rings)
                    if picture:
                        picture.add(found.rings)
                    yield (
                        found.rings,
                        {
                            f.name: columns[f.name].round(f.decimals) if f.kind is float else columns[f.name]
                            for f in fields
                        },
                    )

    staged = staged_layer(output, space.staging)
    try:
        write_rings(staged, job.crs, fields, batches())
    except ShapefileTooLargeError as error:
        raise TreecrownError(
            f"{output}: would pass a shapefile's limit of 2 GB. Run the same command with "
            f"-o {output.with_suffix('.gpkg')}; it takes over the finished work."
        ) from error
    footprint = shapely.simplify(shapely.union_all(footprints), 0)
    rows = census.rows(footprint)
    stats_path(staged).write_bytes(csv_text(rows, for_file=True).encode())
    if picture:
        picture.save(preview_path(staged))
    if low:
        log.info("%d crowns are lower than --min-height, and left out.", low)
    if blank:
        log.warning(
            "%d crowns lie where the height model has no value. They count, and their height is blank.", blank
        )
    return Assembled(count, rows, footprint, doubts.warnings(lesson, count + low))


def _result(window: Window, space: Workspace) -> Found:
    found = space.load(window.key)
    if found is None:
        found = process(window)
        space.save(window.key, found)
    return found


def _fields(job: Job) -> list[Field]:
    crs, stands = job.crs, job.stands
    place = 9 if crs and is_geographic(crs) else 3
    fields = [Field("id", int, 9), Field("area_m2", float, 14, 4), Field("diam_m", float, 10, 4)]
    fields += [Field("x", float, 15, place), Field("y", float, 15, place)]
    fields += [Field("circ", float, 5, 3), Field("score", float, 6, 4), Field("edge", int, 1)]
    if stands:
        fields.append(Field("stand", str, min(max(len(name.encode()) for name in stands.names), 254)))
    return [*fields, Field("height_m", float, 7, 2)] if job.heights else fields


def _columns(
    found: Found, heights: np.ndarray | None, part: Part, census: Census, before: int
) -> dict[str, np.ndarray]:
    rings, scale = found.rings, part.mosaic.scale
    area, centres, circularity = shape_of(rings)
    if scale[0] != scale[1]:
        circularity = shape_of(Rings(rings.points * scale, rings.starts))[2]
    area = area * census.ground.area_scale(centres)
    return {
        "id": before + 1 + np.arange(len(rings)),
        "area_m2": area,
        "diam_m": 2 * np.sqrt(area / np.pi),
        "x": centres[:, 0],
        "y": centres[:, 1],
        "circ": circularity,
        "score": found.scores,
        "edge": found.cut.astype(int),
        "stand": census.add(centres, area, rings.polygons() if census.stands else None, heights),
    } | ({} if heights is None else {"height_m": heights})

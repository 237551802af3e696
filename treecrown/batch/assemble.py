"""From finished windows to the crown layer, its canopy, statistics and preview, one window at a
time.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np
import shapely

from treecrown.batch.doubts import Doubts
from treecrown.batch.job import Job
from treecrown.batch.plan import Part, Plan
from treecrown.batch.processing import process
from treecrown.batch.publish import preview_path, stats_path
from treecrown.batch.seams import joined
from treecrown.batch.window import Window
from treecrown.batch.workspace import Workspace
from treecrown.contour.outline import shape_of
from treecrown.errors import TreecrownError
from treecrown.formats.canopy import Mask, canopy_path, writing_masks
from treecrown.ground import Ground, is_geographic, move_points, move_shapes
from treecrown.inventory.canopy import CanopyShares, moved_mask
from treecrown.inventory.census import Census, StandStats
from treecrown.layers.replacing import staged_layer
from treecrown.layers.shapefile import Field, ShapefileTooLargeError
from treecrown.layers.writers import Batch, write_crowns
from treecrown.measures.found import Found
from treecrown.report.pictures import MARKS
from treecrown.report.tables import csv_text
from treecrown.rings import Rings

log = logging.getLogger(__name__)
_WINDOWS_TO_GET_READY = 40  # a measure gets ready on at most so many windows of each mosaic
_CROWNS_TO_GET_READY = 400  # so many crowns are enough for that
_LONGEST_EDGE = 100.0  # metres; a longer edge of the footprint would bend in another CRS


@dataclass(frozen=True)
class Assembled:
    count: int
    rows: list[StandStats]
    footprint: shapely.Geometry
    warnings: list[dict[str, str]]


def assemble(job: Job, plan: Plan, space: Workspace) -> Assembled:
    """Write the layer, the canopy, the statistics and the preview into the staging folder."""
    output = job.target.path
    assembly = _Assembly(job, plan.parts, space)
    staged = staged_layer(output, space.staging)
    try:
        with writing_masks(canopy_path(staged)) as keep:
            write_crowns(
                staged, job.crs, assembly.fields, assembly.batches(keep), points=job.target.points
            )
    except ShapefileTooLargeError as error:
        raise TreecrownError(
            f"{output}: would pass a shapefile's limit of 2 GB. Run the same command with "
            f"-o {output.with_suffix('.gpkg')}; it takes over the finished work."
        ) from error
    footprint = shapely.simplify(shapely.union_all(assembly.footprints), 0)
    rows = assembly.census.rows(footprint, canopy=assembly.canopy.percents())
    stats_path(staged).write_bytes(csv_text(rows, for_file=True).encode())
    if assembly.picture:
        assembly.picture.save(preview_path(staged))
    of_measures = [doubt for measure in job.measures for doubt in measure.doubts()]
    warnings = assembly.doubts.warnings(plan.choice, assembly.found, footprint, of_measures)
    return Assembled(assembly.count, rows, footprint, warnings)


class _Assembly:
    """All that is summed while the crowns stream past."""

    def __init__(self, job: Job, parts: Sequence[Part], space: Workspace) -> None:
        self._parts = parts
        self._space = space
        self.fields = _fields(job)
        outlines = np.concatenate([part.in_layer.outlines for part in parts])
        ground = Ground(job.crs, shapely.total_bounds(outlines))
        self.census = Census(ground, job.stands, [field.name for field in self.fields])
        self.canopy = CanopyShares(job.crs, job.stands)
        self.doubts = Doubts(parts, job.stands)
        self._measures = job.measures
        self.footprints: list[shapely.Geometry] = []
        self.found = 0  # crowns, before any measure drops some
        self.count = 0
        self.picture = None
        if job.target.preview:
            from treecrown.report.preview import Preview

            self.picture = Preview([part.in_layer for part in parts])

    def batches(self, keep: Callable[[Mask], None]) -> Iterator[Batch]:
        for part in self._parts:
            for measure in self._measures:
                measure.before(part.in_layer, partial(self._some_crowns, part))
            footprints = []
            for found in self._found(part, part.windows):
                footprints.append(found.footprint)
                self.found += len(found.rings)
                for measure in self._measures:
                    found = measure.of_layer(found, part.in_layer)
                if found.canopy:
                    self.canopy.add(found.canopy)
                    keep(found.canopy)
                self.doubts.add(found)
                if len(found.rings):
                    yield found.rings, self._counted(found, part)
            self.footprints.append(_footprint_in_layer(shapely.union_all(footprints), part))

    def _found(self, part: Part, windows: Sequence[Window]) -> Iterator[Found]:
        results = joined((window, _result(window, self._space)) for window in windows)
        return (_in_layer(found, part) for found in results)

    def _some_crowns(self, part: Part) -> list[Rings]:
        first = max(len(part.windows) - _WINDOWS_TO_GET_READY, 0) // 2
        some = list[Rings]()
        for found in islice(self._found(part, part.windows[first:]), _WINDOWS_TO_GET_READY):
            if len(found.rings):
                some.append(found.rings)
            if sum(map(len, some)) >= _CROWNS_TO_GET_READY:
                break
        return some

    def _counted(self, found: Found, part: Part) -> dict[str, np.ndarray]:
        """Return the value of each field for each crown."""
        rings = found.rings
        scale = part.in_layer.scale
        census = self.census
        area, centres, circularity = shape_of(rings)
        if scale[0] != scale[1]:
            circularity = shape_of(Rings(rings.points * scale, rings.starts))[2]
        area = area * census.ground.area_scale(centres)
        columns = found.columns | {
            "id": self.count + 1 + np.arange(len(rings)),
            "circ": circularity,
        }
        columns["area_m2"] = area
        columns["diam_m"] = 2 * np.sqrt(area / np.pi)
        columns["x"], columns["y"] = centres.T
        for name, kind, _, decimals in (field for field in self.fields if field.name in columns):
            if kind is float:
                columns[name] = columns[name].round(decimals)
            else:
                columns[name] = columns[name].astype(kind)
        columns["stand"] = census.add(
            centres, area, rings.polygons() if census.stands else None, columns
        )
        self.count += len(rings)
        if self.picture:
            self.picture.add(rings, {name: columns[name] > 0 for name in MARKS if name in columns})
        return columns


def _in_layer(found: Found, part: Part) -> Found:
    """Move crowns, signs and canopy from the mosaic's own CRS into the layer's."""
    source = part.mosaic.crs
    target = part.in_layer.crs
    if source == target:
        return found
    rings = Rings(move_points(found.rings.points, source, target), found.rings.starts)
    signs = np.column_stack([move_points(found.signs[:, :2], source, target), found.signs[:, 2:]])
    mask = found.canopy
    if mask:
        mask = moved_mask(mask, source, part.in_layer.grid(mask.steps[0] * part.mosaic.scale[0]))
    return replace(found, rings=rings, signs=signs, canopy=mask)


def _footprint_in_layer(footprint: shapely.Geometry, part: Part) -> shapely.Geometry:
    if part.mosaic.crs == part.in_layer.crs:
        return footprint
    bendable = shapely.segmentize(footprint, _LONGEST_EDGE / part.mosaic.scale[0])
    return shapely.make_valid(
        move_shapes(bendable, part.mosaic.crs, part.in_layer.crs), method="structure"
    )


def _result(window: Window, space: Workspace) -> Found:
    found = space.load(window.key)
    if found is None:
        found = process(window)
        space.save(window.key, found)
    return found


def _fields(job: Job) -> list[Field]:
    crs = job.crs
    stands = job.stands
    place = 9 if crs and is_geographic(crs) else 3
    fields = [Field("id", int, 9), Field("area_m2", float, 14, 4), Field("diam_m", float, 10, 4)]
    fields += [Field("x", float, 15, place), Field("y", float, 15, place)]
    fields += [Field("circ", float, 5, 3), Field("score", float, 6, 4), Field("edge", int, 1)]
    if stands:
        fields.append(
            Field("stand", str, min(max(len(name.encode()) for name in stands.names), 254))
        )
    for measure in job.measures:
        fields += measure.fields
    return fields

"""From finished windows to the crown layer and all that goes with it, one window at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np
import shapely

from treecrown.batch import attributes
from treecrown.batch.attributes import Columns
from treecrown.batch.doubts import Doubt, Doubts
from treecrown.batch.job import Job
from treecrown.batch.plan import Part, Plan
from treecrown.batch.processing import process
from treecrown.batch.publish import preview_path, stats_path
from treecrown.batch.register.edits import FROM_OUTLINE, Standing
from treecrown.batch.register.features import with_their_values, write_merged
from treecrown.batch.register.marks import marks_at, marks_of
from treecrown.batch.register.merge import DROPPED, Merge
from treecrown.batch.seams import joined
from treecrown.batch.window import Window
from treecrown.batch.workspace import Workspace
from treecrown.contour.outline import shape_of
from treecrown.errors import TreecrownError
from treecrown.formats.canopy import Mask, canopy_path, writing_masks
from treecrown.formats.register import Heading, RegisterWriter, writing_register
from treecrown.ground import Ground, move_points, move_shapes
from treecrown.inventory.canopy import CanopyShares, moved_mask
from treecrown.inventory.census import Census, StandStats
from treecrown.layers.replacing import staged_layer
from treecrown.layers.shapefile import ShapefileTooLargeError
from treecrown.layers.writers import write_crowns
from treecrown.measures.found import Found
from treecrown.report.pictures import MARKS
from treecrown.report.tables import csv_text
from treecrown.rings import Rings

_WINDOWS_TO_GET_READY = 40  # a measure gets ready on at most so many windows of each mosaic
_CROWNS_TO_GET_READY = 400  # so many crowns are enough for that
_LONGEST_EDGE = 100.0  # metres; a longer edge of the footprint would bend in another CRS


@dataclass(frozen=True)
class Assembled:
    count: int
    rows: list[StandStats]
    footprint: shapely.Geometry
    unseen: shapely.Geometry
    doubts: list[Doubt]
    has_edits: bool


def assemble(job: Job, plan: Plan, space: Workspace, standing: Standing, run: str) -> Assembled:
    """Write the layer, the canopy, the statistics and the preview into the staging folder.

    The register goes to its own place in the workspace. ``run`` is the record's ``content_digest``.
    """
    output = job.target.path
    staged = staged_layer(output, space.staging)
    with writing_masks(canopy_path(staged)) as keep, writing_register(space.register) as register:
        assembly = _Assembly(job, plan.parts, space, standing, register)
        merge = assembly.merge
        try:
            if merge.has_edits:
                write_merged(staged, job.crs, assembly.fields, assembly.merged(keep), merge)
            else:
                batches = assembly.batches(keep)
                write_crowns(staged, job.crs, assembly.fields, batches, points=job.target.points)
        except ShapefileTooLargeError as error:
            raise TreecrownError(
                f"{output}: would pass a shapefile's limit of 2 GB. Run the same command with "
                f"-o {output.with_suffix('.gpkg')}; it takes over the finished work."
            ) from error
        register.finish(Heading(run, job.crs, merge.next_id), merge.edits)
    footprint = shapely.simplify(shapely.union_all(assembly.footprints), 0)
    rows = assembly.census.rows(footprint, canopy=assembly.canopy.percents())
    stats_path(staged).write_bytes(csv_text(rows, for_file=True).encode())
    if assembly.picture:
        assembly.picture.save(preview_path(staged))
    others = [Doubt(kind, text, place) for m in job.measures for kind, place, text in m.doubts()]
    others += [Doubt("edit", text, place, shape=shape) for place, text, shape in merge.conflicts]
    doubts = assembly.doubts.listed(plan.choice, assembly.found, footprint, others)
    unseen = assembly.doubts.unseen
    return Assembled(assembly.count, rows, footprint, unseen, doubts, bool(merge.edits))


class _Assembly:
    """All that is summed while the crowns stream past."""

    def __init__(
        self,
        job: Job,
        parts: Sequence[Part],
        space: Workspace,
        standing: Standing,
        register: RegisterWriter,
    ) -> None:
        self._job = job
        self._parts = parts
        self._space = space
        self._register = register
        self.fields = attributes.fields_of(job)
        outlines = np.concatenate([part.in_layer.outlines for part in parts])
        self._ground = Ground(job.crs, shapely.total_bounds(outlines))
        self.merge = Merge(standing, self._ground)
        self.census = Census(self._ground, job.stands, [field.name for field in self.fields])
        self.canopy = CanopyShares(job.crs, job.stands)
        self.doubts = Doubts(parts, job.stands)
        self.footprints: list[shapely.Geometry] = []
        self.found = 0  # crowns, before any measure drops some
        self.count = 0
        self.picture = None
        if job.target.preview:
            from treecrown.report.preview import Preview

            self.picture = Preview([part.in_layer for part in parts])

    def batches(self, keep: Callable[[Mask], None]) -> Iterator[tuple[Rings, Columns]]:
        """Yield the crowns that the run found, but for those that give way to an edit."""
        for part in self._parts:
            self._get_ready(part)
            footprints = []
            for found in self._found(part, part.windows):
                footprints.append(found.footprint)
                self.found += len(found.rings)
                for measure in self._job.measures:
                    found = measure.of_layer(found, part.in_layer)
                if found.canopy:
                    self.canopy.add(found.canopy)
                    keep(found.canopy)
                self.doubts.add(found)
                if len(found.rings) and (batch := self._numbered(found, part)):
                    yield batch
            self.footprints.append(_footprint_in_layer(shapely.union_all(footprints), part))

    def merged(self, keep: Callable[[Mask], None]) -> Iterator[tuple[np.ndarray, Columns]]:
        """Yield the same as outlines; and then the user's trees, each with its nearest mosaic."""
        for rings, columns in self.batches(keep):
            yield rings.polygons(), columns
        rest = self.merge.rest()
        shapes = np.array([tree.shape for tree in rest.values()], object)
        grounds = [shapely.box(*part.in_layer.bounds) for part in self._parts]
        nearest = shapely.STRtree(grounds).nearest(shapes)
        for n in np.unique(nearest):
            own = shapes[nearest == n]
            self._get_ready(self._parts[n])
            columns = attributes.of_drawn(own, self._parts[n], self._job.measures, self._ground)
            marks = marks_of(own, self._ground)
            marks["id"] = np.array(list(rest))[nearest == n]
            rings = Rings.from_polygons(shapely.convex_hull(own))
            yield own, self._counted(marks, columns, rings, own)

    def _get_ready(self, part: Part) -> None:
        for measure in self._job.measures:
            measure.before(part.in_layer, partial(self._some_crowns, part))

    def _found(self, part: Part, windows: Sequence[Window]) -> Iterator[Found]:
        sieve = self._job.sieve
        results = ((window, _result(window, self._space)) for window in windows)
        for found in joined((window, sieve.by_score(own, window)) for window, own in results):
            yield sieve.by_size(_in_layer(found, part), self._ground)

    def _some_crowns(self, part: Part) -> list[Rings]:
        first = max(len(part.windows) - _WINDOWS_TO_GET_READY, 0) // 2
        some = []
        for found in islice(self._found(part, part.windows[first:]), _WINDOWS_TO_GET_READY):
            if len(found.rings):
                some.append(found.rings)
            if sum(map(len, some)) >= _CROWNS_TO_GET_READY:
                break
        return some

    def _numbered(self, found: Found, part: Part) -> tuple[Rings, Columns] | None:
        """Give one window's crowns their ids and values. Return None if none is left."""
        rings = found.rings
        scale = part.in_layer.scale
        areas, centres, circularity = shape_of(rings)
        if scale[0] != scale[1]:
            circularity = shape_of(Rings(rings.points * scale, rings.starts))[2]
        marks = marks_at(centres, areas, rings.bounds(), self._ground)
        marks["id"] = self.merge.ids_for(marks, rings.polygons)
        true_areas = areas * self._ground.area_scale(centres)
        columns = found.columns | attributes.of_outlines(centres, true_areas, circularity)
        stays = marks["id"] != DROPPED
        if not stays.any():
            return None
        if not stays.all():
            rings = rings.take(stays)
            marks = marks[stays]
            columns = {name: values[stays] for name, values in columns.items()}
        shapes = None
        if self.census.stands:
            shapes = rings.polygons()
        return rings, self._counted(marks, columns, rings, shapes)

    def _counted(
        self, marks: np.ndarray, exact: Columns, rings: Rings, shapes: np.ndarray | None
    ) -> Columns:
        """Enter crowns in the census, the register and the picture, and return their values."""
        ours = attributes.as_written(exact | {"id": marks["id"]}, self.fields)
        measures = with_their_values(ours, self.merge)
        stands = self.census.add(marks["centre"], exact["area_m2"], shapes, measures)
        if self.census.stands:
            ours["stand"] = stands
        self._register.add(marks, {n: own for n, own in ours.items() if n not in FROM_OUTLINE})
        self.count += len(marks)
        if self.picture:
            self.picture.add(rings, {name: measures[name] > 0 for name in MARKS if name in ours})
        return with_their_values(ours, self.merge)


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
    unseen = move_shapes(found.unseen, source, target)
    return replace(found, rings=rings, signs=signs, canopy=mask, unseen=unseen)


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

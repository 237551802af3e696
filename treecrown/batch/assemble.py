"""From finished windows to the crown layer, its statistics and its preview, one window at a time."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import shapely

from treecrown.batch.plan import Part
from treecrown.batch.publish import preview_path, stats_path
from treecrown.batch.seams import joined
from treecrown.batch.window import Found, Window, process
from treecrown.batch.workspace import Workspace
from treecrown.errors import TreecrownError
from treecrown.geo.ground import Ground, is_geographic
from treecrown.geo.shapefile import Field, ShapefileTooLargeError
from treecrown.geo.stands import Stands
from treecrown.geo.writers import Batch, write_rings
from treecrown.inventory.census import Census, StandStats
from treecrown.model.outline import shape_of
from treecrown.report.tables import csv_text
from treecrown.rings import Rings


def assemble(
    parts: Sequence[Part], space: Workspace, output: Path, stands: Stands | None, preview: bool
) -> tuple[int, list[StandStats], shapely.Geometry]:
    """Write everything into the staging folder. Returns the count, the statistics and the footprint."""
    crs = parts[0].mosaic.crs
    ground = Ground(crs, shapely.total_bounds(np.concatenate([part.mosaic.outlines for part in parts])))
    census, footprints, count, picture = Census(ground, stands), [], 0, None
    if preview:
        from treecrown.report.preview import Preview

        picture = Preview([part.mosaic for part in parts])
    fields = _fields(crs, stands)

    def batches() -> Iterator[Batch]:
        nonlocal count
        for part in parts:
            for found in joined((window, _result(window, space)) for window in part.windows):
                footprints.append(found.footprint)
                if len(found.rings):
                    columns = _columns(found, part, ground, census, count)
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

    staged = space.staging / output.name
    space.staging.mkdir(exist_ok=True)
    try:
        write_rings(staged, crs, fields, batches())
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
    return count, rows, footprint


def _result(window: Window, space: Workspace) -> Found:
    found = space.load(window.key)
    if found is None:
        found = process(window)
        space.save(window.key, found)
    return found


def _fields(crs: str | None, stands: Stands | None) -> list[Field]:
    place = 9 if crs and is_geographic(crs) else 3
    fields = [Field("id", int, 9), Field("area_m2", float, 14, 4), Field("diam_m", float, 10, 4)]
    fields += [Field("x", float, 15, place), Field("y", float, 15, place)]
    fields += [Field("circ", float, 5, 3), Field("score", float, 6, 4), Field("edge", int, 1)]
    if stands:
        fields.append(Field("stand", str, min(max(len(name.encode()) for name in stands.names), 254)))
    return fields


def _columns(found: Found, part: Part, ground: Ground, census: Census, before: int) -> dict[str, np.ndarray]:
    rings, scale = found.rings, part.mosaic.scale
    area, centres, circularity = shape_of(rings)
    if scale[0] != scale[1]:
        circularity = shape_of(Rings(rings.points * scale, rings.starts))[2]
    area = area * ground.area_scale(centres)
    return {
        "id": before + 1 + np.arange(len(rings)),
        "area_m2": area,
        "diam_m": 2 * np.sqrt(area / np.pi),
        "x": centres[:, 0],
        "y": centres[:, 1],
        "circ": circularity,
        "score": found.scores,
        "edge": found.cut.astype(int),
        "stand": census.add(centres, area, rings.polygons() if census.stands else None),
    }

"""The fields of a crown layer, and the values that follow from an outline."""

from collections.abc import Sequence

import numpy as np
import shapely

from treecrown.batch.job import Job
from treecrown.batch.plan import Part
from treecrown.ground import Ground, centres, is_geographic
from treecrown.layers.shapefile import Field
from treecrown.measures.measure import Measure

Columns = dict[str, np.ndarray]


def fields_of(job: Job) -> list[Field]:
    decimals = 3
    if job.crs and is_geographic(job.crs):
        decimals = 9
    fields = [Field("id", int, 9), Field("area_m2", float, 14, 4), Field("diam_m", float, 10, 4)]
    fields += [Field("x", float, 15, decimals), Field("y", float, 15, decimals)]
    fields += [Field("circ", float, 5, 3), Field("score", float, 6, 4), Field("edge", int, 1)]
    if job.stands:
        longest = max(len(name.encode()) for name in job.stands.names)
        fields.append(Field("stand", str, min(longest, 254)))
    for measure in job.measures:
        fields += measure.fields
    return fields


def of_outlines(middles: np.ndarray, areas: np.ndarray, circularity: np.ndarray) -> Columns:
    """Return the columns of crowns with these centres, and these areas in square metres."""
    columns = {"area_m2": areas, "diam_m": 2 * np.sqrt(areas / np.pi), "circ": circularity}
    return columns | {"x": middles[:, 0], "y": middles[:, 1]}


def as_written(columns: Columns, fields: Sequence[Field]) -> Columns:
    """Return the columns of ``fields``, rounded as the layer holds them."""
    written = {}
    for field in (field for field in fields if field.name in columns):
        if field.kind is float:
            written[field.name] = columns[field.name].round(field.decimals)
        else:
            written[field.name] = columns[field.name].astype(field.kind)
    return written


def of_drawn(
    shapes: np.ndarray, part: Part, measures: Sequence[Measure], ground: Ground
) -> Columns:
    """Measure outlines that the user drew. They have no score."""
    in_metres = shapely.transform(shapes, lambda points: points * part.in_layer.scale)
    circularity = 4 * np.pi * shapely.area(in_metres) / shapely.length(in_metres) ** 2
    columns = of_outlines(centres(shapes), ground.areas(shapes), circularity)
    columns |= {"score": np.full(len(shapes), np.nan), "edge": np.zeros(len(shapes), int)}
    for measure in measures:
        columns |= measure.of_drawn(shapes, part.in_layer)
    return columns

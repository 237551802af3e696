"""Grouping scattered tiles or stands into places, so that a picture of them is not all gaps."""

import numpy as np
import shapely

_WELL_FILLED = 0.25  # places that fill this share of their common box are shown in one picture


def places_of(shapes: np.ndarray) -> list[np.ndarray]:
    """Return the rows of the shapes in each place. The largest place comes first."""
    boxes = shapely.envelope(shapes)
    reach = np.sqrt(np.median(shapely.area(boxes)))
    grown = shapely.buffer(boxes, reach, join_style="mitre")
    islands = shapely.get_parts(shapely.union_all(grown))
    whole = shapely.box(*shapely.total_bounds(islands))
    if len(islands) < 2 or shapely.area(islands).sum() > _WELL_FILLED * whole.area:
        return [np.arange(len(shapes))]
    index = shapely.STRtree(shapely.centroid(boxes))
    places = [np.sort(index.query(island, "contains")) for island in islands]
    return sorted(places, key=lambda rows: (-shapely.area(shapes[rows]).sum(), rows[0]))

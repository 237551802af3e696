"""What ``--height`` adds: each crown's height, and each stand's mean and top height."""

import logging
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import shapely

from treecrown.formats.canopy import Mask
from treecrown.imagery.heights.tops import Measuring
from treecrown.imagery.mosaic import Box, Grid, Mosaic
from treecrown.layers.shapefile import Field
from treecrown.measures.found import Found
from treecrown.measures.measure import Columns, Measure, Occasion, Summary
from treecrown.rings import Rings

log = logging.getLogger(__name__)
_TOP_TREES_PER_HA = 100  # top height is the mean of so many of the tallest


class Height(Measure):
    fields = (Field("height_m", float, 7, 2),)

    def __init__(self, measuring: Measuring) -> None:
        self._measuring = measuring

    @classmethod
    def asked_for(cls, occasion: Occasion) -> Self | None:
        model = occasion.options["heights"].open(
            occasion.rasters, occasion.crs, occasion.folder / "heights"
        )
        if model is None:
            return None
        return cls(Measuring(model))

    @classmethod
    def summary(cls, fields: Collection[str], stands: int) -> Summary | None:
        if "height_m" not in fields:
            return None
        return _Heights(stands)

    @property
    def mark(self) -> object:
        return self._measuring.model.mark

    def before(self, mosaic: Mosaic, some_crowns: Callable[[], list[Rings]]) -> None:
        self._measuring.align(some_crowns(), mosaic.scale)

    def of_layer(self, crowns: Found, mosaic: Mosaic) -> Found:
        """Add each crown's height.

        Drop the crowns and the canopy that are lower than --min-height.
        """
        least = self._measuring.model.least or 0
        if least and crowns.canopy:
            crowns = replace(
                crowns, canopy=_without_places(crowns.canopy, self._measuring.is_too_low)
            )
        if not len(crowns.rings):
            return crowns
        heights = self._measuring.of(crowns.rings, mosaic.scale)
        return replace(crowns, columns=crowns.columns | {"height_m": heights}).take(
            ~(heights < least)
        )

    def of_drawn(self, shapes: np.ndarray, mosaic: Mosaic) -> Columns:
        rings = Rings.from_polygons(shapely.orient_polygons(shapely.convex_hull(shapes)))
        return {"height_m": self._measuring.of(rings, mosaic.scale)}

    def doubts(self) -> list[tuple[str, str, str]]:
        if self._measuring.too_low:
            log.info(
                "%d crowns are lower than --min-height, and left out.", self._measuring.too_low
            )
        return [("heights", "", text) for text in self._measuring.doubts()]


def _without_places(mask: Mask, is_open: Callable[[np.ndarray], np.ndarray]) -> Mask:
    """Take out of the canopy the pixels for whose map coordinates ``is_open`` is True."""
    imaged, canopy = mask.planes()
    rows, columns = np.nonzero(canopy)
    corner = Box(*mask.corner, *mask.corner)
    places = Grid(None, *mask.steps).to_map(np.column_stack([columns, rows]), corner)
    canopy[rows, columns] = ~is_open(places)
    return Mask.of(mask.corner, mask.steps, imaged, canopy if mask.known else None)


class _Heights(Summary):
    def __init__(self, stands: int) -> None:
        self._count = stands
        self._stands = [np.empty(0, np.int32)]
        self._heights = [np.empty(0, np.float32)]

    def add(self, stands: np.ndarray, values: Columns) -> None:
        known = np.isfinite(values["height_m"])
        self._stands.append(stands[known].astype(np.int32))
        self._heights.append(values["height_m"][known].astype(np.float32))

    @cached_property
    def _tallest_first(self) -> list[np.ndarray]:
        """The heights of each stand."""
        stands = np.concatenate(self._stands)
        heights = np.concatenate(self._heights)
        ends = np.cumsum(np.bincount(stands, None, self._count))
        return np.split(heights[np.lexsort((-heights, stands))], ends[:-1])

    def columns(self, stand: int, count: int | None, hectares: float | None) -> dict[str, Any]:
        """Top height is the mean of the 100 tallest trees a hectare, where there are heights."""
        heights = self._tallest_first[stand]
        columns: dict[str, Any] = {"mean_height_m": None, "top_height_m": None}
        if not (count and len(heights)):
            return columns
        columns["mean_height_m"] = round(float(heights.mean(dtype=float)), 4)
        if hectares:
            tallest = max(round(_TOP_TREES_PER_HA * hectares * len(heights) / count), 1)
            columns["top_height_m"] = round(float(heights[:tallest].mean(dtype=float)), 4)
        return columns

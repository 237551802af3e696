"""Many polygons without holes, in two arrays."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely

_CLEARANCE = 0.004  # pixels that are left between a ring that is cut and its rival


@dataclass(frozen=True)
class Rings:
    """Ring i is ``points[starts[i]:starts[i + 1]]``; its last point repeats its first."""

    points: np.ndarray
    starts: np.ndarray

    @classmethod
    def from_counts(cls, points: np.ndarray, counts: np.ndarray) -> "Rings":
        return cls(points, np.concatenate([[0], np.cumsum(counts, dtype=np.int64)]))

    @classmethod
    def from_polygons(cls, polygons: np.ndarray) -> "Rings":
        """Return the polygons' outer rings."""
        outer = shapely.get_exterior_ring(polygons)
        return cls.from_counts(shapely.get_coordinates(outer), shapely.get_num_coordinates(outer))

    @classmethod
    def join(cls, parts: Sequence["Rings"]) -> "Rings":
        counts = np.concatenate([part.counts for part in parts])
        return cls.from_counts(np.concatenate([part.points for part in parts]), counts)

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def counts(self) -> np.ndarray:
        return np.diff(self.starts)

    def take(self, which: np.ndarray) -> "Rings":
        """Return the rings at the given indices, or where a mask is true."""
        counts = self.counts[which]
        firsts = self.starts[:-1][which]
        rows = np.repeat(firsts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
        return Rings.from_counts(self.points.take(rows, axis=0), counts)

    def yielding(self, rows: np.ndarray, rivals: np.ndarray) -> tuple["Rings", np.ndarray]:
        """Cut each of ``rows`` clear of the polygon beside it in ``rivals``.

        Return the rings, and which of them are left.

        A ring that loses half of its area, or would get a hole, is dropped.
        """
        shapes = self.take(rows).polygons()
        clash = shapely.intersects(shapes, rivals)
        order = np.arange(len(self))
        trimmed: list[shapely.Polygon] = []
        for n in np.unique(rows[clash]):
            shape = shapes[rows == n][0]
            taken = shapely.union_all(rivals[clash & (rows == n)])
            parts = shapely.get_parts(shape - taken.buffer(_CLEARANCE, quad_segs=1))
            rest = max(parts, key=lambda part: part.area)
            order[n] = -1
            if rest.area > 0.5 * shape.area and not rest.interiors:
                order[n] = len(self) + len(trimmed)
                trimmed.append(shapely.orient_polygons(rest))
        if not clash.any():
            return self, order >= 0
        kept = order >= 0
        return Rings.join([self, Rings.from_polygons(np.array(trimmed, object))]).take(
            order[kept]
        ), kept

    def bounds(self) -> np.ndarray:
        """Return rows of (left, bottom, right, top)."""
        if not len(self):
            return np.empty((0, 4))
        ends = [(f, axis) for f in (np.minimum, np.maximum) for axis in (0, 1)]
        return np.column_stack(
            [f.reduceat(self.points[:, axis], self.starts[:-1]) for f, axis in ends]
        )

    def polygons(self) -> np.ndarray:
        if not len(self):
            return np.empty(0, object)
        offsets = (self.starts, np.arange(len(self) + 1))
        return shapely.from_ragged_array(
            shapely.GeometryType.POLYGON, self.points.astype(float), offsets
        )

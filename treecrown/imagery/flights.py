"""Which rasters cover the same ground, and whether they show the same thing there."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import shapely

from treecrown.errors import TreecrownError, UnreadableRasterError
from treecrown.imagery.mosaic import Box, Grid, Mosaic, common_crs, outlines_of
from treecrown.imagery.raster import Raster
from treecrown.imagery.reader import read_block

_EDGE_OVERLAP = 0.2  # a share of the smaller raster; less overlap is that of tiles at their edges
_PATCH_SIDE = 40  # pixels, of the patches that are compared
_PATCHES_A_SIDE = 4  # of the common ground
_PATCH_PIXEL = 1.0  # metres
_MOST_PIXEL_RATIO = 4.0  # rasters whose pixel sizes differ by more are not compared
_SAME_FLIGHT = 0.9  # two pictures of one flight have a correlation above this
_DIFFERING_SHARE = 0.25  # of the patches; if so many differ, these are two flights
# Ground whose brightness varies less than this shows only noise, which no two copies share.
_PLAIN = 0.04


class Overlaps:
    """The rasters' outlines in one CRS. Rasters are known by their positions."""

    def __init__(self, rasters: Sequence[Raster]) -> None:
        self.rasters = rasters
        crs = common_crs(rasters)
        self._all = Mosaic(tuple(rasters), outlines_of(rasters, crs), crs)
        self.outlines = self._all.outlines
        self.pixels = self._all.pixel_sizes
        first, second = shapely.STRtree(self.outlines).query(self.outlines)
        areas = shapely.area(self.outlines)
        a, b = (shapely.bounds(self.outlines)[n] for n in (first, second))
        boxes = (np.minimum(a[:, 2:], b[:, 2:]) - np.maximum(a[:, :2], b[:, :2])).prod(axis=1)
        real = (first != second) & (boxes > 0.01 * np.minimum(areas[first], areas[second]))
        self._near: dict[int, list[int]] = defaultdict(list)
        for n, k in sorted(zip(first[real].tolist(), second[real].tolist(), strict=True)):
            self._near[n].append(k)

    def of(self, n: int) -> list[int]:
        return self._near[n]

    def share(self, n: int, others: Sequence[int]) -> float:
        """Return how much of one raster the ``others`` cover."""
        if not others:
            return 0.0
        covered = self.outlines[n] & shapely.union_all(self.outlines[others])
        return float(covered.area / self.outlines[n].area)

    def likeness(self, n: int, k: int) -> float:
        return min(self.share(n, [k]), self.share(k, [n]))

    def hidden(self, n: int, others: Sequence[int]) -> bool:
        """Return True if the ``others`` have real pixels wherever this one has, as far as a sample
        shows.
        """
        grid, boxes = self._patches(self.outlines[n], _PATCH_PIXEL)
        try:
            groups = [self.rasters[n]], [self.rasters[k] for k in others]
            covers = [
                [read_block(rasters, grid, box, ()).cover for box in boxes] for rasters in groups
            ]
        except UnreadableRasterError:
            return False
        return bool(np.min(covers, axis=0).sum() >= 0.95 * np.sum(covers[0]))

    def differing(self, n: int, k: int) -> tuple[float, float]:
        """Return the share of their common ground that both image, and how much of that differs."""
        in_both = set(self.rasters[n].layout.roles) & set(self.rasters[k].layout.roles)
        shared = [role for role in ("nir", "green", "red") if role in in_both]
        name = next(iter(shared), "band1")
        pixel = max(_PATCH_PIXEL, 1.5 * self.pixels[[n, k]].max())
        grid, boxes = self._patches(self.outlines[n] & self.outlines[k], pixel)
        imaged = 0.0
        unlike = []
        for box in boxes:
            a, b = (read_block([self.rasters[i]], grid, box, [name]) for i in (n, k))
            both = (a.cover == 1) & (b.cover == 1)
            imaged += both.sum() / max(min(a.cover.sum(), b.cover.sum()), 1) if both.any() else 0
            x = a.bands[name][both]
            y = b.bands[name][both]
            if (
                len(x) > 100
                and max(x.std() - _PLAIN * abs(x.mean()), y.std() - _PLAIN * abs(y.mean())) > 0
            ):
                unlike.append(
                    np.mean((x - x.mean()) * (y - y.mean())) <= _SAME_FLIGHT * x.std() * y.std()
                )
        return imaged / max(len(boxes), 1), float(np.mean(unlike)) if unlike else 0.0

    def _patches(self, area: shapely.Geometry, pixel: float) -> tuple[Grid, list[Box]]:
        grid = self._all.grid(float(pixel))
        (low, high) = np.reshape(area.bounds, (2, 2))
        cells = np.array(list(np.ndindex(_PATCHES_A_SIDE, _PATCHES_A_SIDE)))
        points = low + (high - low) * (cells + 0.5) / _PATCHES_A_SIDE
        points = points[shapely.contains_xy(area, *points.T)]
        return grid, [grid.box_around([point, point]).grown(_PATCH_SIDE // 2) for point in points]


def refuse_two_flights(overlaps: Overlaps, ranks: Mapping[int, object]) -> None:
    """Stop if most of a raster's ground is also shown, and differently, by others of its rank."""
    for n in ranks:
        pixels = overlaps.pixels
        peers = [k for k in overlaps.of(n) if ranks.get(k) == ranks[n]]
        peers = [
            k for k in peers if pixels[[n, k]].max() < _MOST_PIXEL_RATIO * pixels[[n, k]].min()
        ]
        peers = [k for k in peers if overlaps.share(n, [k]) >= _EDGE_OVERLAP]
        if overlaps.share(n, peers) <= 0.5:
            continue
        try:
            found = {k: overlaps.differing(n, k) for k in peers}
        except UnreadableRasterError:
            continue  # the run reports it by name
        rivals = [
            k
            for k, (imaged, unlike) in found.items()
            if imaged > 0.3 and unlike >= _DIFFERING_SHARE
        ]
        if overlaps.share(n, rivals) > 0.5:
            raise TreecrownError(
                f"{overlaps.rasters[n].path} and {overlaps.rasters[rivals[0]].path}: "
                "cover the same ground but show different things, as two flights do. "
                "Name only one flight's files, or choose with --prefer and a part of their names, "
                "such as --prefer 2024."
            )

"""The unit of work: the crowns of one square of the working grid."""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import shapely

from treecrown import __version__
from treecrown.errors import TreecrownError, UnreadableRasterError
from treecrown.geo.mosaic import Box, Grid
from treecrown.geo.raster import Raster
from treecrown.geo.reader import Block, read_block
from treecrown.geo.sidecars import stamp_of
from treecrown.model import scoring
from treecrown.model.detect import HALO, detect, maps_for
from treecrown.model.outline import shape_of
from treecrown.model.scales import merged
from treecrown.model.signs import COLUMNS, signs_of
from treecrown.params import Params
from treecrown.rings import Rings

WIDEST = HALO - 16
"""No crown is wider than this, in its grid's pixels.

A wider region of the one-level-set methods is cut at seams.
"""
# Windows can differ by a hair over a centre, so both keep a crown on their seam; ``seams`` drops one.
_SLACK = 0.25


class Scale(NamedTuple):
    """What a window reads for one radius."""

    grid: Grid
    box: Box
    log_ratio: float = 0.0
    """Of its radius to the main one."""


@dataclass(frozen=True)
class Window:
    """A task, as plain data.

    It owns the crowns whose centres lie in ``core``, which is on its finest grid.
    """

    rasters: tuple[Raster, ...]
    scales: tuple[Scale, ...]
    """The finest first."""
    core: Box
    bands: tuple[str, ...]
    params: Params | None
    """None where there are no trees to look for: only the imaged area is measured."""
    key: str
    """Changes with anything that could change the result."""
    version: str = __version__

    @property
    def grid(self) -> Grid:
        return self.scales[0].grid

    @property
    def box(self) -> Box:
        return self.scales[0].box

    @property
    def widest(self) -> int:
        return round(WIDEST * self.scales[-1].grid.dx / self.grid.dx)


@dataclass(frozen=True)
class Found:
    """Crowns; and in map coordinates, the imaged part of the window's core and its signs of trouble."""

    rings: Rings
    scores: np.ndarray
    cut: np.ndarray
    footprint: shapely.Geometry
    signs: np.ndarray = field(default_factory=lambda: np.empty((0, COLUMNS)))
    """``model.signs`` has the columns."""
    pieces: int = 0
    """How many of the rings are pieces of a region that the window's edge cut."""
    copies: dict[str, str] = field(default_factory=dict)
    """The checksum of each raster whose time stamps were not those of the plan."""

    def take(self, which: np.ndarray) -> "Found":
        return replace(self, rings=self.rings.take(which), scores=self.scores[which], cut=self.cut[which])


def process(window: Window) -> Found:
    """Read → evidence → evolve → outline. The rings are in the pixels of ``window.box``."""
    if window.version != __version__:
        raise TreecrownError(
            f"a worker has treecrown {__version__}, not {window.version}. Install the same on all."
        )
    rasters = [_as_here(raster) for raster in window.rasters]
    copies = {
        r.path: content_of(r.files, r.stamp)
        for r, planned in zip(rasters, window.rasters, strict=True)
        if r is not planned
    }
    block = read_block(rasters, window.grid, window.box, window.bands, footprint=True)
    footprint = shapely.intersection(shapely.union_all(block.pieces), window.grid.polygon(window.core))
    footprint = shapely.MultiPolygon([part for part in shapely.get_parts(footprint) if part.area > 0])
    if window.params is None or footprint.is_empty:
        return Found(
            Rings.from_polygons(np.empty(0, object)), np.empty(0), np.empty(0, bool), footprint, copies=copies
        )
    parts = [_on_grid(window, window.scales[0], block)]
    del block
    parts += [
        _on_grid(window, s, read_block(rasters, s.grid, s.box, window.bands)) for s in window.scales[1:]
    ]
    crowns = replace(parts[0], footprint=footprint, copies=copies)
    if len(parts) > 1:
        rings, rows = merged([part.rings for part in parts], [part.scores for part in parts])
        scores, cut = (
            np.concatenate([getattr(part, name) for part in parts])[rows] for name in ("scores", "cut")
        )
        crowns = replace(
            crowns, rings=rings, scores=scores, cut=cut, signs=np.concatenate([part.signs for part in parts])
        )
    return _owned(crowns, window)


def _as_here(raster: Raster) -> Raster:
    stamp = stamp_of(raster.files)
    if stamp == "":
        raise UnreadableRasterError(
            raster.path, "is no longer there. Put it back, and run the same command again."
        )
    return raster if stamp == raster.stamp else replace(raster, stamp=stamp)


@lru_cache(maxsize=256)
def content_of(files: tuple[str, ...], _stamp: str) -> str:
    return stamp_of(files, by_content=True)


def _on_grid(window: Window, scale: Scale, block: Block) -> Found:
    """The accepted crowns of one radius, in the pixels of ``window.box``."""
    params = window.params
    assert params
    maps = maps_for(block.bands, params, scale.log_ratio)
    found = detect(maps, block.cover, params.method, params.weights)
    scores, accepted = (
        scoring.score(found.traits, params.weights.score),
        scoring.accepted(found.traits, params.weights),
    )
    signs = signs_of(found, scores, accepted, maps, block.cover, params.weights)
    signs[:, :2] = scale.grid.to_map(signs[:, :2], scale.box)
    left, bottom, right, top = window.grid.polygon(window.core).bounds
    signs = signs[((signs[:, :2] >= (left, bottom)) & (signs[:, :2] < (right, top))).all(axis=1)]
    crowns = Found(found.rings, scores, found.cut, shapely.Polygon(), signs).take(accepted)
    if scale.grid == window.grid:
        return crowns
    points = window.grid.to_pixels(scale.grid.to_map(crowns.rings.points, scale.box), window.box)
    return replace(crowns, rings=Rings(points, crowns.rings.starts))


def _owned(crowns: Found, window: Window) -> Found:
    core = np.array(window.core) - np.tile(window.box[:2], 2) - 0.5
    centres, bounds = shape_of(crowns.rings)[1], crowns.rings.bounds()
    owned = ((centres >= core[:2] - _SLACK) & (centres < core[2:] + _SLACK)).all(axis=1)
    wide = (bounds[:, 2:] - bounds[:, :2]).max(axis=1, initial=0) > window.widest
    whole = crowns.take(owned & ~wide)
    return _with_pieces(whole, crowns.take(wide), core) if wide.any() else whole


def _with_pieces(whole: Found, wide: Found, core: np.ndarray) -> Found:
    regions, square = wide.rings.polygons(), shapely.box(*core)
    pieces, source = shapely.get_parts(shapely.intersection(regions, square), return_index=True)
    real = shapely.area(pieces) > 1
    rings = Rings.join([whole.rings, Rings.from_polygons(shapely.orient_polygons(pieces[real]))])
    scores, cut = (
        np.append(whole.scores, wide.scores[source[real]]),
        np.append(whole.cut, wide.cut[source[real]]),
    )
    count = int(np.sum(~shapely.contains(square, regions[source[real]])))
    return replace(whole, rings=rings, scores=scores, cut=cut, pieces=count)

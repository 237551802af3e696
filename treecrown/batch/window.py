"""The unit of work: the crowns of one square of the working grid."""

from dataclasses import dataclass

import numpy as np
import shapely

from treecrown import __version__
from treecrown.errors import TreecrownError
from treecrown.geo.mosaic import Box, Grid
from treecrown.geo.raster import Raster
from treecrown.geo.reader import read_block
from treecrown.model import scoring
from treecrown.model.detect import HALO, bands_needed, detect, maps_for
from treecrown.params import Params
from treecrown.rings import Rings

WIDEST = HALO - 16
"""No crown is wider than this, in pixels. A wider region of the one-level-set methods is cut at seams."""
# Windows can differ by a hair over a centre, so both keep a crown on their seam; ``seams`` drops one.
_SLACK = 0.25


@dataclass(frozen=True)
class Window:
    """A task, as plain data. It owns the crowns whose centres lie in ``core``, and reads ``box``."""

    rasters: tuple[Raster, ...]
    grid: Grid
    core: Box
    box: Box
    params: Params | None
    """None where there are no trees to look for: only the imaged area is measured."""
    key: str
    """Changes with anything that could change the result."""
    version: str = __version__


@dataclass(frozen=True)
class Found:
    """Crowns, and the imaged part of the window's core in map coordinates."""

    rings: Rings
    scores: np.ndarray
    cut: np.ndarray
    footprint: shapely.Geometry

    def take(self, which: np.ndarray) -> "Found":
        return Found(self.rings.take(which), self.scores[which], self.cut[which], self.footprint)


def process(window: Window) -> Found:
    """Read → evidence → evolve → outline. The rings are in the pixels of ``window.box``."""
    if window.version != __version__:
        raise TreecrownError(
            f"a worker has treecrown {__version__}, not {window.version}. Install the same on all."
        )
    params = window.params
    names = bands_needed(params) if params else ()
    block = read_block(window.rasters, window.grid, window.box, names, footprint=True)
    footprint = shapely.intersection(shapely.union_all(block.pieces), window.grid.polygon(window.core))
    footprint = shapely.MultiPolygon([part for part in shapely.get_parts(footprint) if part.area > 0])
    if params is None or footprint.is_empty:
        return Found(Rings.from_polygons(np.empty(0, object)), np.empty(0), np.empty(0, bool), footprint)
    found = detect(maps_for(block.bands, params), block.cover, params.method, params.weights)
    crowns = Found(found.rings, scoring.score(found.traits, params.weights.score), found.cut, footprint)
    core = np.array(window.core) - np.tile(window.box[:2], 2) - 0.5
    owned = ((found.centres >= core[:2] - _SLACK) & (found.centres < core[2:] + _SLACK)).all(axis=1)
    bounds = found.rings.bounds()
    wide = (bounds[:, 2:] - bounds[:, :2]).max(axis=1, initial=0) > WIDEST
    accepted = scoring.accepted(found.traits, params.weights)
    whole = crowns.take(accepted & owned & ~wide)
    return _with_pieces(whole, crowns.take(accepted & wide), core) if wide.any() else whole


def _with_pieces(whole: Found, wide: Found, core: np.ndarray) -> Found:
    inside = shapely.intersection(wide.rings.polygons(), shapely.box(*core))
    pieces, source = shapely.get_parts(inside, return_index=True)
    real = shapely.area(pieces) > 1
    rings = Rings.join([whole.rings, Rings.from_polygons(shapely.orient_polygons(pieces[real]))])
    scores, cut = (
        np.append(whole.scores, wide.scores[source[real]]),
        np.append(whole.cut, wide.cut[source[real]]),
    )
    return Found(rings, scores, cut, whole.footprint)

"""What ``--vitality`` adds to a window's crowns: their NDVI, the weak ones, and the dead."""

from dataclasses import replace

import numpy as np
import shapely

from treecrown.batch.window import Found, Window
from treecrown.contour.outline import shape_of
from treecrown.evidence.maps import Patch, maps_for, packaged_params
from treecrown.imagery.mosaic import Box, Grid
from treecrown.imagery.reader import Block, read_block
from treecrown.inventory import dead_trees, vitality
from treecrown.networks.unet import OUTPUTS, STRIDE
from treecrown.params import WORKING_RADIUS, Params
from treecrown.rings import Rings

_SAME_TREE = 0.35  # a crown is the dead tree itself if the grey patch covers this share of it


def reflectances(window: Window, grid: Grid, box: Box, block: Block) -> tuple[np.ndarray, np.ndarray]:
    """Return the NIR and red of ``block``, as the values that the rasters' scale and offset tags give."""
    if any(tags != (1, 0) for raster in window.rasters for tags in raster.calibration):
        block = read_block([replace(r, calibrated=True) for r in window.rasters], grid, box, vitality.BANDS)
    return block.bands["nir"], block.bands["red"]


def with_health(window: Window, crowns: Found) -> Found:
    """Give crowns with an ``ndvi`` the columns ``weak`` and ``dead``, and add the dead that are missing."""
    areas, centres, _ = shape_of(crowns.rings)
    size = np.sqrt(np.median(areas) / np.pi) / WORKING_RADIUS if len(areas) else 1.0
    weak, dead = vitality.weak_and_dead(crowns.columns["ndvi"], centres, size)
    grey = _grey_crowns(window)
    patches, living = grey.rings.polygons(), crowns.rings.polygons()
    patch, crown = shapely.STRtree(living).query(patches, "intersects")
    shared = shapely.area(shapely.intersection(patches[patch], living[crown]))
    same = np.flatnonzero((shared >= _SAME_TREE * areas[crown]) | dead[crown])
    same = same[np.lexsort((-shared[same], patch[same]))]
    same = same[np.unique(patch[same], return_index=True)[1]]  # each patch is one tree
    dead[crown[same]] = True
    is_new = ~np.isin(np.arange(len(patches)), patch[same])
    patch, crown = patch[is_new[patch]], crown[is_new[patch]]
    rings, stay = crowns.rings.yielding(crown, _opened(patches[patch], living[crown]))
    old = replace(crowns, columns=crowns.columns | {"weak": weak & ~dead, "dead": dead}).take(stay, rings)
    new = grey.take(is_new)
    columns = {name: np.concatenate([values, new.columns[name]]) for name, values in old.columns.items()}
    return replace(old, rings=Rings.join([old.rings, new.rings]), columns=columns)


def _opened(patches: np.ndarray, crowns: np.ndarray) -> np.ndarray:
    """Extend each patch that lies within its crown to that crown's rim, so that it cuts no hole."""
    rims, within = shapely.boundary(crowns), shapely.contains(crowns, patches)
    nearest = shapely.get_point(shapely.shortest_line(rims, patches), 0)
    extended = shapely.convex_hull(shapely.union(patches, shapely.buffer(nearest, 0.5)))
    return np.where(within, extended, patches)


def _grey_crowns(window: Window) -> Found:
    """Return the dead trees around the window's core, in the pixels of ``window.box``."""
    params, unit_grid = window.params, window.imagery.unit_grid
    assert params
    grid = unit_grid.scaled(dead_trees.PIXEL[unit_grid.unit])
    near = grid.box_around(window.grid.polygon(window.box).bounds)
    whole = grid.box_around(window.imagery.bounds).grown(16)
    box = near.grown(dead_trees.HALO).clipped(whole).aligned(STRIDE)
    block, inner = read_block(window.rasters, grid, box, window.imagery.bands), near.clipped(box)
    bands = {name: band[inner.within(box)] for name, band in block.bands.items()}
    patch = Patch(bands, block.cover[inner.within(box)], grid, inner, window.imagery, 0.0)
    if not params.ladder:  # the packaged student stands in; else the crowns' own views serve again
        params = packaged_params(Params(unit=params.unit), teacher=False)
    outputs = np.full((OUTPUTS, *box.shape), -30, np.float32)
    outputs[:, *inner.within(box)] = maps_for(patch, params, window.resources).outputs
    nir, red = reflectances(window, grid, box, block)
    found, scores = dead_trees.grey_crowns(nir, red, block.cover, outputs)
    points = window.grid.to_pixels(grid.to_map(found.rings.points, box), window.box)
    ndvi = vitality.crown_ndvi(nir, red, found.owner, found.centres)
    columns = {"score": scores, "edge": found.cut, "ndvi": ndvi}
    columns |= {"weak": np.zeros(len(scores), bool), "dead": np.ones(len(scores), bool)}
    return Found(Rings(points, found.rings.starts), columns).take(scores >= dead_trees.LEAST_SCORE)

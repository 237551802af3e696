"""Ground that has pixels, but no detail at the scale of a crown.

A rectangle of one grey is a tile that a server lacked, and surely was not seen. Anything else that
is smooth may be a cloud or a fill from coarse imagery, but also a lake or a field.
"""

import numpy as np
import shapely

from treecrown.imagery.mosaic import Box, Grid
from treecrown.imagery.reader import Block

_STEP = 5  # working pixels, or one crown radius: detail is taken between squares of this side
_CELL = 4  # steps: the side of the cells in which it is averaged
_LEAST_DETAIL = 0.02  # as a share of the brightness; forest has 0.1 to 0.2
_MOST_CLAIMED = 0.25  # a cell with more of its ground in crowns was seen
_EVEN = 1e-4  # as a share of the brightness: values within this are one, but for rounding
_LEAST_FILL = 64  # the raster's pixels a side; a smaller blank rectangle may be a white roof
_SQUARENESS = 0.9  # of an outline: 1 if it runs along the grid, and 0 if it runs any way


def without_detail(block: Block, claimed: np.ndarray, grid: Grid, box: Box) -> shapely.Geometry:
    """Return the smooth ground that is at least two cells wide, on the map.

    ``claimed`` are the pixels in crowns.
    """
    side = _STEP * _CELL
    top = -box.top % side
    left = -box.left % side
    if min(box.shape[0] - top, box.shape[1] - left) < 2 * side:
        return shapely.MultiPolygon()
    is_smooth = _means(block.cover[top:, left:], side) > 0.99
    is_smooth &= _means(claimed[top:, left:], side) <= _MOST_CLAIMED
    for band in block.bands.values():
        if is_smooth.any():
            detail = _detail(_means(band[top:, left:], _STEP))
            is_smooth &= detail <= _LEAST_DETAIL
    is_wide = is_smooth[1:, 1:] & is_smooth[1:, :-1] & is_smooth[:-1, 1:] & is_smooth[:-1, :-1]
    corners = np.argwhere(is_wide)[:, ::-1] * side + (left, top) - 0.5
    squares = shapely.box(*grid.to_map(corners, box).T, *grid.to_map(corners + 2 * side, box).T)
    return shapely.simplify(shapely.union_all([shapely.MultiPolygon(), *squares]), 0)


def _means(image: np.ndarray, side: int) -> np.ndarray:
    rows, columns = np.array(image.shape) // side
    strips = image[: rows * side, : columns * side].reshape(rows, side, -1).sum(axis=1)
    return np.asarray(strips.reshape(rows, columns, side).sum(axis=2) / side**2)


def _detail(image: np.ndarray) -> np.ndarray:
    """Return each cell's detail: what is left when slopes and straight steps are taken away."""
    rows, columns = np.array(image.shape) // _CELL
    cells = image[: rows * _CELL, : columns * _CELL].reshape(rows, _CELL, columns, _CELL)
    twists = np.abs(np.diff(np.diff(cells, axis=1), axis=3)).mean(axis=(1, 3))
    return np.asarray(twists / (np.abs(cells).mean(axis=(1, 3)) + 1e-12))


def has_flat_ground(block: Block) -> bool:
    """Return True if some square of pixels has one value. It is quick, and seldom true."""
    band = next(iter(block.bands.values()))
    is_flat = _is_flat([band[::_STEP, ::_STEP]]) & (block.cover[::_STEP, ::_STEP] > 0.99)[1:, 1:]
    return bool((is_flat[2:, 2:] & is_flat[1:-1, 1:-1] & is_flat[:-2, :-2]).any())


def _is_flat(bands: list[np.ndarray]) -> np.ndarray:
    """Return where four pixels that share a corner have one value in all the bands."""
    value = bands[0][1:, 1:]
    slack = _EVEN * np.abs(value)
    is_flat = np.ones(value.shape, bool)
    for band in bands:
        for other in (band[1:, 1:], band[1:, :-1], band[:-1, 1:], band[:-1, :-1]):
            is_flat &= np.abs(other - value) <= slack
    return is_flat


def fills(colours: Block, grid: Grid, box: Box, raster_pixel: float) -> shapely.Geometry:
    """Return the rectangles of one grey, on the map. ``raster_pixel`` is in the grid's pixels."""
    import rasterio
    from rasterio.features import shapes

    is_flat = _is_flat(list(colours.bands.values())) & (colours.cover[1:, 1:] > 0.99)
    least = (_LEAST_FILL * raster_pixel) ** 2
    with rasterio.Env():
        outlines = shapes(is_flat.view(np.uint8), mask=is_flat)
        patches = [shapely.geometry.shape(outline) for outline, _ in outlines]
    rim = shapely.box(0, 0, *is_flat.shape[::-1]).exterior.buffer(0.5)
    # Resampling has blurred the outermost pixels of a fill.
    found = [
        patch.simplify(1).buffer(1, join_style="mitre")
        for patch in patches
        if patch.area >= least and _runs_along_grid(patch.simplify(1.5).boundary - rim)
    ]
    together = shapely.union_all([shapely.MultiPolygon(), *found])
    return shapely.transform(together, lambda points: grid.to_map(points, box))


def _runs_along_grid(outline: shapely.Geometry) -> bool:
    """Return True for a rectangle's outline. Snow or sand that is burnt out to white is ragged."""
    lines = [shapely.get_coordinates(line) for line in shapely.get_parts(outline)]
    steps = np.concatenate([np.empty((0, 2)), *(np.diff(line, axis=0) for line in lines)])
    lengths = np.hypot(*steps.T)
    along = lengths @ np.cos(4 * np.arctan2(*steps.T))
    return bool(along >= _SQUARENESS * lengths.sum())

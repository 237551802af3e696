"""The share of each stand that lies under any tree. It is measured on a run's mask."""

import logging
from pathlib import Path

import numpy as np
import shapely

from treecrown.errors import TreecrownError
from treecrown.formats.canopy import Mask, canopy_path, read_masks
from treecrown.formats.record import Record
from treecrown.ground import Ground, move_shapes
from treecrown.imagery.masks import UNKNOWN, is_our_mask, under, warped, write_mask
from treecrown.imagery.mosaic import Box, Grid
from treecrown.layers.enclosures import enclosed
from treecrown.layers.stands import Stands
from treecrown.util.alerts import alert
from treecrown.util.files import PathLike, checksum

log = logging.getLogger(__name__)


def _place(mask: Mask, crs: str | None) -> tuple[Grid, Box]:
    left, top = mask.corner
    return Grid(crs, *mask.steps), Box(left, top, left + mask.shape[1], top + mask.shape[0])


def moved_mask(mask: Mask, crs: str | None, target: Grid) -> Mask:
    """Resample a mask in ``crs`` to a grid in another CRS."""
    grid, box = _place(mask, crs)
    around = target.box_around(shapely.bounds(move_shapes(grid.polygon(box), crs, target.crs)))
    imaged, canopy = warped(np.stack(mask.planes()), (grid, box), (target, around))
    return Mask.of(
        (around.left, around.top), (target.dx, target.dy), imaged, canopy if mask.known else None
    )


class CanopyShares:
    """Sums masks in ``crs`` for each stand, or for everything if there are no stands."""

    def __init__(self, crs: str | None, stands: Stands | None) -> None:
        self._crs = crs
        self._index = stands and shapely.STRtree(move_shapes(stands.shapes, stands.crs, crs))
        self._sums = np.zeros((len(stands.names) if stands else 1, 3))  # imaged, canopy, unknown

    def add(self, mask: Mask) -> None:
        (grid, box) = _place(mask, self._crs)
        planes = mask.planes()
        middle = mask.bounds.reshape(2, 2).mean(axis=0, keepdims=True)
        pixel = abs(grid.dx * grid.dy) * Ground(self._crs, mask.bounds).area_scale(middle)[0]
        for n in self._index.query(grid.polygon(box)) if self._index else [0]:
            parts = planes
            if self._index:
                shape = self._index.geometries[n]
                near = grid.box_around(shape.bounds).clipped(box)
                if min(near.shape) <= 0:
                    continue
                inside = under(shape, grid, near)
                parts = planes[0][near.within(box)] & inside, planes[1][near.within(box)] & inside
            imaged, canopy = map(np.count_nonzero, parts)
            self._sums[n] += pixel * np.array([imaged, canopy, 0 if mask.known else imaged])

    def percents(self) -> list[float | None]:
        sums = self._sums.tolist()
        return [
            100 * canopy / imaged if imaged and not unknown else None
            for imaged, canopy, unknown in sums
        ]


def stored_percents(
    layer: PathLike, record: Record | None, stands: Stands | None
) -> list[float | None]:
    """Return each stand's percentage of canopy, from the canopy file of a layer's run."""
    shares = CanopyShares(record.crs if record else None, stands)
    path = canopy_path(layer)
    recorded = [
        mark
        for name, mark in (record.files if record else {}).items()
        if name.endswith(path.suffix)
    ]
    if recorded and path.is_file() and checksum(path) in recorded:
        for mask in read_masks(path):
            shares.add(mask)
    elif recorded and (content := enclosed(Path(layer), path.suffix)):
        for mask in read_masks(path, content):
            shares.add(mask)
    elif recorded:
        log.warning("%s: is missing or of another run, so canopy_pct is unknown.", path)
    return shares.percents()


def check_target(path: Path, overwrite: bool) -> None:
    """Refuse, before any work, a mask that could or should not be written."""
    if path.suffix.lower() not in (".tif", ".tiff") or path.is_dir():
        raise TreecrownError(
            f"{path}: --canopy writes a GeoTIFF. Give a file name that ends with .tif."
        )
    if path.exists() and not overwrite and not is_our_mask(path):
        raise TreecrownError(
            f"{path}: already exists. Pass --overwrite to replace it, or choose another --canopy."
        )


def export(layer: Path, crs: str | None, target: Path) -> None:
    """Write a run's canopy as a GeoTIFF: 1 under a tree, 0 in the open, and nodata elsewhere."""
    source = canopy_path(layer)
    about = [(_place(mask, crs), mask.known) for mask in read_masks(source)]
    if not about:
        raise TreecrownError(
            f"{target}: the run has no imaged ground to write a mask of. Check --nodata."
        )
    if not all(known for _, known in about):
        message = (
            "%s: has nodata where the likelihood cannot tell canopy from ground. The default one "
            "can."
        )
        alert(log, message, target)

    def image(mask: Mask) -> np.ndarray:
        imaged, canopy = mask.planes()
        return np.where(imaged & mask.known, canopy, np.uint8(UNKNOWN))

    write_mask(target, [place for place, _ in about], map(image, read_masks(source)))

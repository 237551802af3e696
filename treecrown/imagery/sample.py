"""Reading a few of a raster's pixels, from which the whole is judged."""

import numpy as np
import rasterio
from rasterio.windows import Window

from treecrown.imagery import nodata as nodata_rules

_PATCH_SIDE = 64  # pixels, of the patches that make up a raster's sample
_MIDDLE_SIDE = 128  # pixels, of the one patch that is kept whole
_OVERVIEW_SIDE = 400  # pixels, of the reduced picture in which collars are judged


def middle_of(source: rasterio.DatasetReader) -> np.ndarray:
    """Return a patch of the first band at full resolution."""
    height, width = np.minimum(source.shape, _MIDDLE_SIDE)
    left = (source.width - width) // 2
    top = (source.height - height) // 2
    return source.read(1, window=Window(left, top, width, height))


def overview_of(source: rasterio.DatasetReader) -> np.ndarray:
    height = min(source.height, _OVERVIEW_SIDE)
    width = min(source.width, _OVERVIEW_SIDE)
    return source.read(out_shape=(source.count, height, width))


def sample_of(
    source: rasterio.DatasetReader, nodata: float | None
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return some (bands, n) pixels that hold data, and small blocks from the file's rim."""
    height, width = source.shape
    whole = None
    if height * width <= 600**2:
        whole = source.read()

    def blocks(side: int, places: tuple[float, ...], middle: bool) -> list[np.ndarray]:
        h = min(side, height)
        w = min(side, width)
        spots = [(y, x) for y in places for x in places if middle or (y, x) != (0.5, 0.5)]
        windows = [Window(int(x * (width - w)), int(y * (height - h)), w, h) for y, x in spots]
        return [
            source.read(window=v) if whole is None else whole[:, *v.toslices()] for v in windows
        ]

    def with_data(parts: list[np.ndarray], step: int) -> np.ndarray:
        pixels = np.concatenate(
            [part[:, ::step, ::step].reshape(source.count, -1) for part in parts], axis=1
        )
        return pixels[:, ~nodata_rules.tagged(pixels, nodata)]

    if whole is not None:
        pixels = with_data([whole], max(1, int(np.sqrt(height * width / 4000))))
    else:
        pixels = with_data(blocks(_PATCH_SIDE, (0.1, 0.37, 0.63, 0.9), True), 2)
        if np.count_nonzero(np.diff(pixels[0])) < 1000:  # the patches missed the picture
            pixels = with_data([overview_of(source)], 2)
    return pixels, blocks(3, (0, 0.5, 1), False)

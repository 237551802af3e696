"""Which of a file's overviews may be read in place of its pixels."""

import logging

import numpy as np
import rasterio
from rasterio.windows import Window

from treecrown.util.alerts import alert
from treecrown.util.files import is_url

log = logging.getLogger(__name__)
USED_FROM = 3.9
"""An overview is read only if it is at least so many times coarser than the file."""
_SQUARES_A_SIDE = 12  # that are compared
_SQUARE_SIDE = 48  # in the overview's pixels
_CELL_SIDE = 4  # the same, of the cells whose means are compared
_CELL_DIFFERENCE = 1.0  # in the picture's standard deviations: from this on, a cell differs
_UNMASKED_SHARE = 0.15  # of a square; if only the overview shows so much, its mask is stale
_STALE_SHARE = 0.03  # a square is stale if this share of its cells differ


def fresh_overviews(path: str, source: rasterio.DatasetReader) -> tuple[tuple[int, int], ...]:
    """Return the width and height of each overview, or nothing if any is out of date.

    Only those inside a TIFF count: one in a file beside it may be of an older flight. An edit does
    not update them either, so they are compared with the pixels. A cloud-optimised file cannot be
    edited.
    """
    beside = any(file.lower().endswith((".ovr", ".aux", ".rrd")) for file in source.files)
    if source.driver != "GTiff" or beside:
        return ()
    sizes: list[tuple[int, int]] = []
    whole = source.tags(ns="IMAGE_STRUCTURE").get("LAYOUT") == "COG" or is_url(path)
    for level in range(len(source.overviews(1))):
        with rasterio.open(source.name, overview_level=level) as overview:
            if overview.mask_flag_enums != source.mask_flag_enums:  # the mask has no overview
                return ()
            first_used = not sizes or source.width / sizes[-1][0] <= USED_FROM
            is_compared = not whole and first_used and source.width / overview.width > USED_FROM
            if is_compared and _is_stale(source, overview):
                cause = "its overviews show something else than its pixels, so they are not read"
                alert(log, "%s: %s. Rebuild them.", path, cause)
                return ()
            sizes.append((overview.width, overview.height))
    return tuple(sizes)


def _is_stale(source: rasterio.DatasetReader, overview: rasterio.DatasetReader) -> bool:
    factor = round(source.width / overview.width)
    across = source.width / overview.width
    down = source.height / overview.height
    side = min(_SQUARE_SIDE, source.width // factor - 1, source.height // factor - 1)
    side -= side % _CELL_SIDE
    if side < _CELL_SIDE:
        return False
    pairs = []
    unmasked = 0.0
    for top in _places(overview.height - 1, side):
        for left in _places(overview.width - 1, side):
            x = min(round(left * across), source.width - side * factor)
            y = min(round(top * down), source.height - side * factor)
            pixels = source.read(1, window=Window(x, y, side * factor, side * factor), masked=True)
            shown = overview.read(1, window=Window(left, top, side, side), masked=True)
            pairs.append([_cells(pixels, _CELL_SIDE * factor), _cells(shown, _CELL_SIDE)])
            unmasked = max(
                unmasked, np.ma.getmaskarray(pixels).mean() - np.ma.getmaskarray(shown).mean()
            )
    if unmasked > _UNMASKED_SHARE:
        return True
    cells = np.ma.masked_invalid(pairs)
    if not cells[:, 0].count():
        return False
    spread = max(cells[:, 0].std(), 0.05 * abs(cells[:, 0].mean()))
    differing = np.ma.filled(np.abs(cells[:, 0] - cells[:, 1]) > _CELL_DIFFERENCE * spread, False)
    return bool(differing.mean(axis=(1, 2)).max() > _STALE_SHARE)


def _places(length: int, side: int) -> list[int]:
    return (
        np.linspace(0, length - side, min(-(-length // side), _SQUARES_A_SIDE)).astype(int).tolist()
    )


def _cells(pixels: np.ma.MaskedArray, side: int) -> np.ndarray:
    """Return the mean of each square of ``side``; NaN where any of it is missing."""
    count = len(pixels) // side
    return (
        np.ma.filled(pixels.astype(np.float32), np.nan)
        .reshape(count, side, count, side)
        .mean(axis=(1, 3))
    )

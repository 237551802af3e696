"""Brush masks, from the run lengths in which the labelling tools store them to outlines.

pycocotools would need a whole image for each mask, and reads only COCO's.
"""

from collections.abc import Sequence

import numpy as np
import rasterio
import shapely

MOST_PIXELS = 2**26
"""Of the box around one mask."""


def outline_of_runs(
    lengths: Sequence[int] | np.ndarray, line: int, by_columns: bool
) -> shapely.Geometry | None:
    """Outline a mask.

    ``lengths`` are of background and mask in turn, along rows or columns of ``line`` pixels.
    """
    ends = np.cumsum(np.array(lengths, np.int64))
    if line <= 0 or (np.diff(ends, prepend=0) < 0).any():
        raise ValueError("a mask's run lengths")
    stops = ends[1::2]
    return _outline(ends[::2][: len(stops)], stops, line, by_columns)


def _outline(
    starts: np.ndarray, stops: np.ndarray, line: int, by_columns: bool
) -> shapely.Geometry | None:
    from rasterio.features import shapes

    if not (total := int((stops - starts).sum())):
        return None
    if total > MOST_PIXELS:
        raise ValueError("a mask that is too large")
    lengths = stops - starts
    pixels = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(total)
    slow, fast = np.divmod(pixels, line)
    if by_columns:
        x = slow
        y = fast
    else:
        x = fast
        y = slow
    if (int(np.ptp(x)) + 1) * (int(np.ptp(y)) + 1) > MOST_PIXELS:
        raise ValueError("a mask that is too large")
    mask = np.zeros((np.ptp(y) + 1, np.ptp(x) + 1), np.uint8)
    mask[y - y.min(), x - x.min()] = 1
    with rasterio.Env():
        found = shapes(mask, mask > 0, transform=rasterio.Affine.translation(x.min(), y.min()))
        return shapely.union_all([shapely.geometry.shape(part) for part, _ in found])


def coco_lengths(text: str) -> list[int]:
    """Decode COCO's compressed run lengths.

    A letter holds five bits, and a length is relative to the one two before it.
    """
    lengths: list[int] = []
    value = shift = 0
    for code in (ord(letter) - 48 for letter in text):
        value = value | (code & 31) << shift
        shift = shift + 5
        if not 0 <= code < 64 or shift > 60:
            raise ValueError("a mask's run lengths")
        if not code & 32:
            value -= (1 << shift) * bool(code & 16)
            lengths.append(value + (lengths[-2] if len(lengths) > 2 else 0))
            value = shift = 0
    return lengths


def outline_of_brush(data: Sequence[int], width: int) -> shapely.Geometry | None:
    """Label Studio's brush: run lengths over the four bytes of each pixel, packed as bits."""
    bits = "".join(f"{byte:08b}" for byte in bytes(data))
    at = 0

    def take(count: int) -> int:
        nonlocal at
        at += count
        return int(bits[at - count : at], 2)

    total = take(32)
    word = take(5) + 1
    sizes = [take(4) + 1 for _ in range(4)]
    done = 0
    runs = []
    while done < total:
        repeated = take(1)
        length = take(sizes[take(2)]) + 1
        for span in [length] if repeated else [1] * length:
            if take(word) >= 2 ** (word - 1):
                # The run holds the pixels whose last byte, the alpha, is in this span.
                runs.append((done // 4, (done + span) // 4))
            done += span
    if width <= 0:
        raise ValueError("an image's width")
    starts, stops = np.array(runs, np.int64).reshape(-1, 2).T
    return _outline(starts, stops, width, by_columns=False)

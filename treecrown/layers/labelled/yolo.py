"""YOLO: a line is a class, then a box's middle and size or an outline's corners, in shares of the image."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import shapely

from treecrown.errors import TreecrownError
from treecrown.layers.labelled.table import Images, Table, read_limited
from treecrown.util.files import decode

_NOTES = ("classes", "labels", "readme", "train", "val", "valid", "test", "obj")
# A shape may overhang the image by so much of its side.
_OVERHANG = 1.0


def _lines(path: Path) -> list[str]:
    return decode(read_limited(path)).splitlines()


def _values(line: str) -> np.ndarray | None:
    """The numbers after the class, with a decimal point or comma. A name may end the line."""
    words = line.replace(",", ".").split()
    words = words[:-1] if words and words[-1][0].isalpha() else words
    try:
        values = np.array([float(word) for word in words])
    except ValueError:
        return None
    fits = len(values) >= 5 and values[0].is_integer() and (np.abs(values[1:] - 0.5) <= 0.5 + _OVERHANG).all()
    return values[1:] if fits else None


def is_yolo(path: Path) -> bool:
    return _values(next((line for line in _lines(path) if line.strip()), "")) is not None


def is_note(path: Path) -> bool:
    """Is it one of the lists that exporters put beside the labels?"""
    return path.name.lower().split(".")[0] in _NOTES and not is_yolo(path)


def read_yolo(paths: Sequence[Path], images: Images) -> Table:
    table = Table()
    for path in paths:
        shapes = [_shape(line, number, path) for number, line in enumerate(_lines(path), 1) if line.strip()]
        images.place(table, path.name, path, shapes, (1, 1))
    return table


def _shape(line: str, number: int, path: Path) -> shapely.Polygon:
    if (values := _values(line)) is None:
        raise TreecrownError(
            f"{path}: line {number} is not a class and numbers from 0 to 1. Export it again."
        )
    points = values[: len(values) // 2 * 2].reshape(-1, 2)  # an odd one is a confidence
    if len(points) > 2:
        return shapely.Polygon(points)
    middle, half = points[0], points[1] / 2
    return shapely.box(*middle - half, *middle + half)

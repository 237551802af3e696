"""YOLO: a line is a class, then a box's middle and size or an outline's corners, in shares of the
image.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from treecrown.errors import TreecrownError
from treecrown.layers.labelled.table import Images, Labelled, Table, read_limited
from treecrown.util.files import decode

_NOTES = ("classes", "labels", "readme", "train", "val", "valid", "test", "obj")
_CLASS_LISTS = ("classes.txt", "obj.names", "data.yaml", "dataset.yaml")
# A shape may overhang the image by so much of its side.
_OVERHANG = 1.0


def _lines(path: Path) -> list[str]:
    return decode(read_limited(path)).splitlines()


def _values(line: str) -> np.ndarray | None:
    """Return the numbers after the class, with a decimal point or comma.

    A name may end the line.
    """
    words = line.replace(",", ".").split()
    if words and words[-1][0].isalpha():
        words = words[:-1]
    try:
        values = np.array([float(word) for word in words])
    except ValueError:
        return None
    fits = (
        len(values) >= 5
        and values[0].is_integer()
        and (np.abs(values[1:] - 0.5) <= 0.5 + _OVERHANG).all()
    )
    if not fits:
        return None
    return values[1:]


def is_yolo(path: Path) -> bool:
    return _values(next((line for line in _lines(path) if line.strip()), "")) is not None


def is_note(path: Path) -> bool:
    """Return True for one of the lists that exporters put beside the labels."""
    return path.name.lower().split(".")[0] in _NOTES and not is_yolo(path)


def read_yolo(paths: Sequence[Path], images: Images) -> Table:
    table = Table()
    names = _class_names(paths[0].absolute().parent)
    for path in paths:
        lines = [(number, line) for number, line in enumerate(_lines(path), 1) if line.strip()]
        rows = [_checked_values(line, number, path) for number, line in lines]
        if rows and np.mean([_is_pose(values) for values in rows]) > 0.5:
            raise TreecrownError(
                f"{path}: holds poses, which treecrown does not read. Export boxes or outlines."
            )
        classes = (int(float(line.replace(",", ".").split()[0])) for _, line in lines)
        labelled = [
            Labelled(_shape(v), names.get(n, str(n))) for v, n in zip(rows, classes, strict=True)
        ]
        images.place(table, path.name, path, labelled, (1, 1))
    return table


def _class_names(folder: Path) -> dict[int, str]:
    """Return the name of each class, from the exporter's list beside or above the labels."""
    import yaml

    for place in (folder, *folder.parents[:2]):
        for file in filter(Path.is_file, (place / name for name in _CLASS_LISTS)):
            if file.suffix != ".yaml":
                return dict(enumerate(filter(None, map(str.strip, _lines(file)))))
            with suppress(yaml.YAMLError, KeyError, TypeError, ValueError):
                names = yaml.safe_load(decode(read_limited(file)))["names"]
                if isinstance(names, dict):
                    numbered: Iterable[tuple[Any, Any]] = names.items()
                else:
                    numbered = enumerate(names)
                return {int(n): str(name) for n, name in numbered}
    return {}


def _checked_values(line: str, number: int, path: Path) -> np.ndarray:
    if (values := _values(line)) is None:
        raise TreecrownError(
            f"{path}: line {number} is not a class and numbers from 0 to 1. "
            "Export it again as boxes or outlines: tracks are not read."
        )
    return values


def _is_pose(values: np.ndarray) -> bool:
    """Return True for a box and key points: they have a visibility, or the size is no corner."""
    if len(values) > 4 and len(values) % 3 == 1 and np.isin(values[6::3], (0, 1, 2)).all():
        return bool(len(values) % 2 or 2 in values[6::3])
    points = values[: len(values) // 2 * 2].reshape(-1, 2)
    inside_box = (np.abs(points[2:] - points[0]) <= points[1] / 2).all()
    reaches = np.hypot(*(points[1:] - points[0]).T)
    return bool(len(points) > 2 and inside_box and reaches[0] > 3 * reaches[1:].max())


def _shape(values: np.ndarray) -> shapely.Polygon:
    points = values[: len(values) // 2 * 2].reshape(-1, 2)  # an odd one is a confidence
    if len(points) > 2:
        return shapely.Polygon(points)
    middle = points[0]
    half = points[1] / 2
    return shapely.box(*middle - half, *middle + half)

"""What the readers of this folder return, and how they place pixels of a named image on the map."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath
from typing import Any
from xml.etree import ElementTree

import numpy as np
import shapely

from treecrown.errors import TreecrownError
from treecrown.geo.finding import PICTURES, RASTERS
from treecrown.geo.ground import move_shapes
from treecrown.geo.raster import open_dataset, place_of, reading
from treecrown.util.files import decode


@dataclass
class Table:
    """Features in memory. A geometry that could not be read is None."""

    crs: str | None = None
    shapes: list[shapely.Geometry | None] = field(default_factory=list)
    rows: list[dict[str, Any]] = field(default_factory=list)
    notes: Counter[str] = field(default_factory=Counter)

    def add(self, shape: shapely.Geometry | None, row: dict[str, Any] | None = None) -> None:
        self.shapes.append(shape)
        self.rows.append(row or {})


@dataclass(frozen=True)
class Images:
    """Where to look for the image that a label names, after the labels' own folder."""

    paths: Sequence[str] = ()
    crs: str | None = None
    """For an image that declares none."""

    def find(self, name: str, labels: Path) -> str:
        wanted, home = PureWindowsPath(name), labels.absolute().parent
        if (home / name).is_file() and wanted.suffix.lower() in RASTERS + PICTURES:
            return str(home / name)
        swapped = Path(*("images" if part == "labels" else part for part in home.parts))
        folders = [
            home,
            swapped,
            home / "images",
            home.parent / "images",
            home.parent / "JPEGImages",
            home.parent,
        ]
        near = (
            str(folder / file) for folder in folders if folder.is_dir() for file in sorted(os.listdir(folder))
        )
        alike = [
            path
            for path in (*self.paths, *near)
            if Path(path).stem.lower() == wanted.stem.lower()
            and Path(path).suffix.lower() in RASTERS + PICTURES
        ]
        if not alike:
            raise TreecrownError(
                f"{labels}: "
                f"is in pixels of the image '{wanted.stem if wanted.suffix == '.txt' else wanted.name}', "
                "which is not there. Put the image beside the labels."
            )
        return min(alike, key=lambda path: Path(path).name.lower() != wanted.name.lower())

    def place(
        self, table: Table, name: str, labels: Path, shapes: list[Any], size: Sequence[float] = ()
    ) -> None:
        """Add ``shapes``, which are in pixels of the image ``name``, or of a copy of it of this ``size``."""
        path = self.find(name, labels)
        with reading(path), open_dataset(path) as source:
            (crs, transform), own = place_of(path, source, self.crs), np.array(source.shape[::-1])
        scale = own / size if len(size) and min(size) > 0 else 1
        placed = shapely.transform(np.array(shapes, object), lambda points: points * scale)
        drawn = placed[~shapely.is_missing(placed)]
        if len(drawn) and np.mean(shapely.disjoint(drawn, shapely.box(0, 0, *own))) > 0.5:
            raise TreecrownError(
                f"{labels}: its coordinates are not pixels of {path}, which has {own[0]} × {own[1]}. "
                "Give the image that was labelled, or save the labels as a shapefile."
            )
        if table.shapes and (crs is None or table.crs is None):
            raise TreecrownError(
                f"{labels}: labels several images, but not all are georeferenced. Label one, or place them."
            )
        table.crs = table.crs or crs
        placed = shapely.transform(placed, lambda points: np.column_stack(transform @ tuple(points.T)))
        for shape in move_shapes(placed, crs, table.crs):
            table.add(shape)


def parse_xml(data: bytes, path: Path) -> ElementTree.Element:
    """The root, with every tag in lower case and without its namespace."""
    try:
        try:
            root = ElementTree.fromstring(data)
        except (ElementTree.ParseError, ValueError, LookupError):  # not in the encoding that it declares
            root = ElementTree.fromstring(decode(data).lstrip("\ufeff \t\r\n"))
    except ElementTree.ParseError as error:
        raise TreecrownError(f"{path}: is not well-formed XML ({error}). Export it again.") from error
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
    return root

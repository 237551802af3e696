"""What the readers of this folder return, and how they place pixels of a named image on the map."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

import numpy as np
import shapely
from affine import Affine

from treecrown.errors import TreecrownError
from treecrown.ground import move_shapes
from treecrown.imagery.finding import PICTURES, RASTERS
from treecrown.imagery.raster import open_dataset, place_of, reading
from treecrown.layers.labelled.classes import CLASS_FIELD

MOST_BYTES = 2**28  # of a file that is read whole
LINE = " line"
"""The key under which a row of a CSV file has its line number.

It is not one of the layer's fields.
"""
# What Label Studio puts before an uploaded file's name, and Roboflow after it.
_ADDED = re.compile(r"^[0-9a-f]{8}(-|__)|_(tiff?|png|jpe?g)\.rf\.[0-9a-f]+$")


@dataclass
class Table:
    """Features in memory. A geometry that could not be read is None."""

    crs: str | None = None
    shapes: list[shapely.Geometry | None] = field(default_factory=list)
    rows: list[dict[str, Any]] = field(default_factory=list)
    notes: Counter[str] = field(default_factory=Counter)
    drawings: dict[str, range] = field(default_factory=dict)
    """The rows that were last drawn on each image.

    It is empty unless a labelling tool made the file.
    """
    unplaced: list[dict[str, Any]] = field(default_factory=list)
    """The rows of a CSV file that have no coordinates."""
    redrawn: set[int] = field(default_factory=set)
    """The rows that a later drawing of the same trees has replaced."""

    def add(self, shape: shapely.Geometry | None, row: dict[str, Any] | None = None) -> None:
        self.shapes.append(shape)
        self.rows.append(row or {})


class Labelled(NamedTuple):
    """One shape of a labelling tool, in pixels."""

    shape: shapely.Geometry | None
    class_name: str | None = None


@dataclass(frozen=True)
class Images:
    """Where to look for the image that a label names, after the labels' own folder."""

    paths: Sequence[str] = ()
    crs: str | None = None
    """For an image that declares none."""
    _by_stem: dict[Path | None, dict[str, list[str]]] = field(
        default_factory=dict, repr=False, compare=False
    )

    def _listed(self, folder: Path | None) -> dict[str, list[str]]:
        """Return the images in ``folder``, or among ``paths``, by their stems.

        Each folder is listed once.
        """
        if folder not in self._by_stem:
            if folder and folder.is_dir():
                listed = sorted(folder.iterdir())
            else:
                listed = []
            if folder:
                files: Iterable[str] = map(str, listed)
            else:
                files = self.paths
            self._by_stem[folder] = {}
            for path in (path for path in files if Path(path).suffix.lower() in RASTERS + PICTURES):
                self._by_stem[folder].setdefault(Path(path).stem.lower(), []).append(path)
        return self._by_stem[folder]

    def find(self, name: str, labels: Path) -> list[str]:
        """List the file of that name, and then the others of its stem: it may be a copy of one of
        them.
        """
        wanted = PureWindowsPath(name)
        home = labels.absolute().parent
        is_image = wanted.suffix.lower() in RASTERS + PICTURES
        if is_image and os.path.isfile(home / name):
            alike = [str(home / name)]
        else:
            alike = []
        swapped = Path(*("images" if part == "labels" else part for part in home.parts))
        near = (
            home,
            swapped,
            home / "images",
            home.parent / "images",
            home.parent / "JPEGImages",
            home.parent,
        )
        stems = dict.fromkeys([wanted.stem.lower(), _ADDED.sub("", wanted.stem.lower())])
        for folder in (None, *near):
            alike += [path for stem in stems for path in self._listed(folder).get(stem, ())]
        if not alike:
            if wanted.suffix == ".txt":
                image = wanted.stem
            else:
                image = wanted.name
            remedy = "Put the image beside the labels."
            raise TreecrownError(
                f"{labels}: is in pixels of the image '{image}', which is not there. {remedy}"
            )
        return sorted(alike, key=lambda path: Path(path).name.lower() != wanted.name.lower())

    def _placing(self, name: str, labels: Path) -> tuple[str, np.ndarray, str | None, Affine]:
        """Return the labelled image's path, size, CRS and transform.

        A plain copy gets its original's place.
        """
        found = []
        for path in self.find(name, labels):
            with reading(path), open_dataset(path) as source:
                found.append(
                    (path, np.array(source.shape[::-1]), *place_of(path, source, self.crs))
                )
            if found[-1][2]:
                break
        (path, size, _, _) = found[0]
        (original, whole, crs, transform) = found[-1]
        if crs is None:
            return found[0]
        if abs(size[0] * whole[1] / (size[1] * whole[0]) - 1) > 0.01:
            raise TreecrownError(
                f"{labels}: is drawn on {path}, which has no georeferencing and another shape than "
                f"{original}. Give it a world file, or label a copy of the whole tile."
            )
        return path, size, crs, transform @ Affine.scale(*(whole / size))

    def place(
        self,
        table: Table,
        name: str,
        labels: Path,
        labelled: list[Labelled],
        size: Sequence[float] = (),
    ) -> None:
        """Add one drawing, which is in pixels of the image ``name``, or of a copy of it of this
        ``size``.
        """
        if not labelled:
            return
        shapes, classes = zip(*labelled, strict=True)
        path, own, crs, transform = self._placing(name, labels)
        if len(size) and min(size) > 0:
            scale = own / size
        else:
            scale = 1
        placed = shapely.transform(np.array(shapes, object), lambda points: points * scale)
        placed[~(np.abs(shapely.bounds(placed)) < 1e9).all(axis=1)] = None
        drawn = placed[~shapely.is_missing(placed)]
        if len(drawn) and np.mean(shapely.disjoint(drawn, shapely.box(0, 0, *own))) > 0.5:
            raise TreecrownError(
                f"{labels}: its coordinates are not pixels of {path}, which has {own[0]} × "
                f"{own[1]}. Give the image that was labelled, or save the labels as a shapefile."
            )
        if table.shapes and (crs is None or table.crs is None):
            raise TreecrownError(
                f"{labels}: labels several images, but not all are georeferenced. Label one, or "
                "place them."
            )
        table.crs = table.crs or crs
        placed = shapely.transform(
            placed, lambda points: np.column_stack(transform @ tuple(points.T))
        )
        rows = range(len(table.shapes), len(table.shapes) + len(placed))
        for shape, class_name in zip(move_shapes(placed, crs, table.crs), classes, strict=True):
            table.add(shape, {CLASS_FIELD: class_name} if class_name else None)
        if (earlier := table.drawings.get(path)) and _are_the_same_trees(table, earlier, rows):
            table.redrawn.update(earlier)
        table.drawings[path] = rows


def _are_the_same_trees(table: Table, first: range, second: range) -> bool:
    """Return True if most shapes of the smaller drawing are centred in a shape of the other."""
    drawings = sorted((first, second), key=len)
    fewer, more = (np.array([table.shapes[n] for n in rows], object) for rows in drawings)
    covered = shapely.STRtree(shapely.envelope(more)).query(shapely.centroid(fewer))[0]
    return len(np.unique(covered)) > len(fewer) / 2


def read_limited(path: Path, most: int = MOST_BYTES) -> bytes:
    with path.open("rb") as file:
        data = file.read(most + 1)
    if len(data) > most:
        raise too_large(path, most)
    return data


def too_large(path: Path, most: int) -> TreecrownError:
    remedy = "Save it as a GeoPackage, or in parts."
    return TreecrownError(
        f"{path}: holds more than {most // 2**20} MB, the limit for this format. {remedy}"
    )

"""A sample of plots and what a person saw in them, as the review page saves it."""

import json
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely.errors import ShapelyError

from treecrown.errors import TreecrownError, refuse_newer
from treecrown.util.files import PathLike, decode

FORMAT = "treecrown answers"  # the value of the file's key "format"
FORMAT_VERSION = 1  # the newest that is read, and the one that is written
_MAX_BYTES = 2**28


@dataclass(frozen=True)
class Plot:
    number: int
    shape: shapely.Geometry
    chance: float
    """That one draw hits it."""
    draws: int
    """How many there were, from the one that found it until the next plot was found."""
    trees: np.ndarray | None = None
    """The outlines of the trees in and around it. None if nobody looked."""
    saved_at: float = 0.0
    """When its file was last changed, in seconds since 1970. The file does not hold it."""


@dataclass(frozen=True)
class Sample:
    name: str
    """The same for a layer of plots and its answers."""
    crs: str | None
    area: float
    """Of the ground that it was drawn from, in square map units."""
    plots: list[Plot]
    imagery: dict[str, Any]
    """``paths``, their ``fingerprint``, the ``options`` to read them with, and the crowns'
    ``folder``.
    """


def content_of(sample: Sample) -> dict[str, Any]:
    plots = []
    for p in sample.plots:
        trees = None
        if p.trees is not None:
            trees = [shapely.get_coordinates(tree).tolist() for tree in p.trees]
        wkt = shapely.to_wkt(p.shape, -1)
        plots.append(
            {"plot": p.number, "wkt": wkt, "chance": p.chance, "draws": p.draws, "trees": trees}
        )
    about = {
        "sample": sample.name,
        "crs": sample.crs,
        "area": sample.area,
        "imagery": sample.imagery,
    }
    return {"format": FORMAT, "format_version": FORMAT_VERSION, **about, "plots": plots}


def is_answers(path: PathLike) -> bool:
    if not Path(path).is_file():
        return False
    with open(path, "rb") as file:
        return bool(re.search(rf'"format"\s*:\s*"{FORMAT}"', decode(file.read(4096))))


def read_answers(path: PathLike) -> Sample:
    try:
        with open(path, "rb") as file:
            saved_at = os.fstat(file.fileno()).st_mtime
            content = json.loads(decode(file.read(_MAX_BYTES)).lstrip("\ufeff"))
        if content["format"] != FORMAT:
            raise ValueError("it holds something else")
        refuse_newer(path, content["format_version"], FORMAT_VERSION)
        plots = []
        for p in content["plots"]:
            shape = shapely.from_wkt(p["wkt"])
            trees = _trees(p["trees"])
            chance = float(p["chance"])
            plots.append(Plot(int(p["plot"]), shape, chance, int(p["draws"]), trees, saved_at))
        name = str(content["sample"])
        area = float(content["area"])
        sample = Sample(name, content["crs"], area, plots, dict(content["imagery"]))
        check_design(sample)
        return sample
    except OSError as error:
        raise TreecrownError(
            f"{path}: cannot be read ({error.strerror}). Check the path."
        ) from error
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError, ShapelyError) as error:
        if isinstance(error, KeyError):
            cause = f"{error} is missing"
        else:
            cause = str(error)[:100]
        raise TreecrownError(
            f"{path}: is not a whole answers file ({cause}). "
            "Open the review page, which remembers the work, and save it again."
        ) from error


def check_design(sample: Sample) -> None:
    """Raise ValueError unless the numbers are those of a sample."""
    if not (sample.plots and 0 < sample.area < np.inf and isinstance(sample.crs, str | None)):
        raise ValueError("it has no plots, area or CRS")
    for plot in sample.plots:
        has_ground = plot.shape and plot.shape.is_valid and plot.shape.area > 0
        if not (has_ground and 0 < plot.chance <= 1 + 1e-9 and plot.draws > 0):
            raise ValueError(f"plot {plot.number} is damaged")
    if len({plot.number for plot in sample.plots}) < len(sample.plots):
        raise ValueError("a plot is there twice")


def _trees(rings: list[Any] | None) -> np.ndarray | None:
    if rings is None:
        return None
    points = [np.array(ring, float) for ring in rings]
    if not isinstance(rings, list) or not all(
        ring.ndim == 2 and np.isfinite(ring).all() for ring in points
    ):
        raise ValueError("a tree has no outline")
    shapes = np.array([shapely.Polygon(ring) for ring in points], object)
    if not (shapely.area(shapes) > 0).all():
        raise ValueError("a tree has no area")
    return np.where(shapely.is_valid(shapes), shapes, shapely.convex_hull(shapes))

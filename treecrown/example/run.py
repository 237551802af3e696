"""``demo``: the main commands on a synthetic plantation, held against its truth."""

import logging
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import shapely

from treecrown.batch.run import segment
from treecrown.errors import TreecrownError
from treecrown.example.plantation import Plantation, plantation
from treecrown.ground import parse_crs
from treecrown.inventory.census import StandStats
from treecrown.inventory.change.run import change
from treecrown.inventory.check.run import check
from treecrown.inventory.evaluate import evaluate
from treecrown.inventory.gaps.run import gaps
from treecrown.inventory.stats.run import stats
from treecrown.layers.shapefile import Field
from treecrown.layers.writers import write_raster, write_shapes
from treecrown.learn.run import learn_params
from treecrown.util.files import PathLike, cannot_write

log = logging.getLogger(__name__)

_CRS = "EPSG:25832"
_CORNER = (500_000.0, 6_000_000.0)  # the top left, in metres
_PIXEL = 0.5  # metres
_NOTICE = "SYNTHETIC.txt"
_INPUTS = ("tile.tif", "labels.shp", "stands.shp", "truth.shp", "more")
_PAGES = ("plots.html", "report.html", "crowns_preview.png")
_RESULTS = (
    "plots.gpkg",
    "change.gpkg",
    "gaps.gpkg",
    "params.toml",
    "crowns.shp",
    "crowns_stats.csv",
)


@dataclass(frozen=True)
class Demo:
    """What ``demo`` found, and what is true.

    Attributes
    ----------
    folder : Path
        Where its files are.
    rows : list[StandStats]
        The statistics of each stand.
    true_counts : dict[str, int]
        The number of trees that were generated in each stand.
    f1 : float
        The F1 of the crowns against those trees, from 0 to 1.
    """

    folder: Path
    rows: list[StandStats]
    true_counts: dict[str, int]
    f1: float


def demo(folder: PathLike = "demo", *, progress: bool = False) -> Demo:
    """Generate a synthetic plantation, and run the main commands on it. It needs no download.

    Parameters
    ----------
    folder : str or path
        Where to write the imagery, the labels and the results.
    progress : bool
        Show a progress bar, if stderr is a terminal.

    Returns
    -------
    Demo
        What was found, and what is true.

    Raises
    ------
    TreecrownError
        If the folder holds a user's files of the same names, or cannot be written.
    """
    home = Path(folder)
    taken = [name for name in (*_INPUTS, *_RESULTS, *_PAGES) if (home / name).exists()]
    if taken and not (home / _NOTICE).exists():
        raise TreecrownError(
            f"{home}: already holds {taken[0]}, which the demo would replace. Name a new folder."
        )
    scene = plantation(felled=0.04)
    try:
        home.mkdir(parents=True, exist_ok=True)
        notice = "treecrown demo generated the imagery, labels and stands in this folder.\n"
        (home / _NOTICE).write_text(notice)
        write_plantation(scene, home)
        (home / "more").mkdir(exist_ok=True)
        heights = scene.heights[None] * np.float32(_PIXEL)
        write_raster(home / "more/heights.tif", heights, _CRS, _CORNER, _PIXEL)
        shifted = _CORNER[0] - 2, _CORNER[1] + 1
        write_raster(
            home / "more/earlier.tif", plantation(growth=0.94).image, _CRS, shifted, _PIXEL
        )
        plot = shapely.box(*np.array([0.32, 0.55, 0.68, 0.85]) * scene.image.shape[1])
        middles = shapely.centroid(scene.crowns)
        _write_polygons(home / "labels.shp", scene.crowns[shapely.contains(plot, middles)])
    except OSError as error:
        raise cannot_write(home, error) from error
    log.info(
        "Generated a synthetic plantation in %s. The first run also compiles, which takes a while.",
        home,
    )
    rows = _run_commands(home, progress)
    counts = {
        name: int(shapely.contains(stand, middles).sum()) for name, stand in scene.stands.items()
    }
    return Demo(home, rows, counts, evaluate(home / "crowns.shp", home / "truth.shp").f1)


def _run_commands(home: Path, progress: bool) -> list[StandStats]:
    """Run the demo's commands with the Gaussian likelihood, which suits this stand and needs no
    download.
    """
    tile, labels, stands, truth, more = (home / name for name in _INPUTS)
    params = home / "params.toml"
    crowns = home / "crowns.shp"
    earlier = more / "earlier.shp"
    plots = home / "plots.gpkg"
    log.info("$ treecrown learn-params %s --likelihood gaussian -o %s", labels, params)
    for line in learn_params(labels, params, likelihood="gaussian", progress=progress).summary():
        log.info("%s", line)
    message = "$ treecrown segment %s --params %s -o %s --stands %s --height %s --preview"
    log.info(message, tile, params, crowns, stands, more / "heights.tif")
    run = partial(segment, params=params, overwrite=True, progress=progress)
    run(tile, crowns, stands=stands, height=more / "heights.tif", preview=True)
    log.info("$ treecrown segment %s --params %s -o %s", more / "earlier.tif", params, earlier)
    run(more / "earlier.tif", earlier)
    log.info("$ treecrown change %s %s -o %s", earlier, crowns, home / "change.gpkg")
    change(earlier, crowns, home / "change.gpkg", overwrite=True)
    log.info("$ treecrown gaps %s -o %s", crowns, home / "gaps.gpkg")
    gaps(crowns, home / "gaps.gpkg", overwrite=True)
    log.info("$ treecrown check %s --stands %s -o %s", crowns, stands, plots)
    check(crowns, plots, stands=stands, overwrite=True)
    report = home / "report.html"
    message = (
        "$ treecrown stats %s --stands %s --check %s --labels %s --since %s --gaps --report %s"
    )
    log.info(message, crowns, stands, plots, truth, earlier, report)
    rows = stats(
        crowns, stands=stands, check=plots, labels=truth, since=earlier, gaps=True, report=report
    )
    return rows[:-1]


def write_plantation(scene: Plantation, folder: Path) -> None:
    """Write tile.tif, truth.shp and stands.shp, with pixels of half a metre."""
    write_raster(folder / "tile.tif", scene.image, _CRS, _CORNER, _PIXEL)
    _write_polygons(folder / "truth.shp", scene.crowns)
    _write_polygons(
        folder / "stands.shp", np.array(list(scene.stands.values())), list(scene.stands)
    )


def _write_polygons(path: Path, shapes: np.ndarray, names: list[str] | None = None) -> None:
    placed = shapely.transform(shapes, lambda points: points * (_PIXEL, -_PIXEL) + _CORNER)
    if names:
        field = Field("stand", str, 20)
    else:
        field = Field("id", int, 9)
    write_shapes(path, parse_crs(_CRS), [field], placed, zip(names or range(1, len(shapes) + 1)))

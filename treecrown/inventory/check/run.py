"""``check``: a sample of plots, and a page on which to look at them."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import shapely

from treecrown.errors import TreecrownError
from treecrown.formats.answers import Sample
from treecrown.formats.record import folder_of
from treecrown.ground import Ground
from treecrown.imagery.mosaic import Mosaic
from treecrown.imagery.reader import closing_files, imaged_ground
from treecrown.inventory.check.answers import (
    FIELDS,
    answers_path,
    is_check,
    read_plots,
    saved_answers,
)
from treecrown.inventory.check.estimator import FEWEST_PLOTS
from treecrown.inventory.check.plots import Frame
from treecrown.inventory.crowns import Crowns, StandsFile, fingerprint, read_crowns
from treecrown.layers.replacing import check_output, replacing_layer
from treecrown.layers.writers import check_format, write_shapes
from treecrown.report.review import Names, review_page
from treecrown.util.files import PathLike, as_paths, digest

log = logging.getLogger(__name__)

_MOST_PLOTS = 2000


@dataclass(frozen=True)
class Check:
    """What ``check`` left on disk.

    Attributes
    ----------
    output : Path
        The layer of plots.
    page : Path
        The review page, to be opened in a browser.
    answers : Path
        The name under which that page saves the answers.
    plots : int
        The number of plots. It is less than was asked for if the imagery holds no more.
    """

    output: Path
    page: Path
    answers: Path
    plots: int


def check(
    crowns: PathLike,
    output: PathLike = "plots.gpkg",
    *,
    plots: int = 40,
    seed: int = 0,
    stands: PathLike | None = None,
    stand_id: str | None = None,
    layer: str | None = None,
    encoding: str | None = None,
    crowns_layer: str | None = None,
    images: PathLike | Iterable[PathLike] = (),
    overwrite: bool = False,
) -> Check:
    """Draw a random sample of plots, and write a page on which to check them by eye.

    The answers give ``stats`` a corrected count with a 95 % interval, or serve ``learn_params`` as
    labels.

    Parameters
    ----------
    crowns : str or path
        A layer of crowns, from ``segment`` or from another tool.
    output : str or path
        The layer of plots to write. The page gets the same name, with .html.
    plots : int
        The number of plots, from 8 to 2,000. Each holds some ten trees.
    seed : int
        Another seed gives other plots. More plots of the same seed begin with the earlier ones.
    stands : str or path, optional
        A layer of stand polygons. Each stand then gets its share of the plots.
    stand_id : str, optional
        The field that names the stands. By default it is one such as stand, name or id.
    layer : str, optional
        The stands' layer, in a file with several.
    encoding : str, optional
        The code page of the stands' names, such as "cp1250".
    crowns_layer : str, optional
        The crowns' layer, in a file with several.
    images : str or path, or several
        The imagery to show. By default it is that of the run.
    overwrite : bool
        Replace the output if it exists.

    Returns
    -------
    Check
        The files that were written.

    Raises
    ------
    TreecrownError
        If the crowns or their imagery cannot be read, or the output holds other plots.
    """
    if not FEWEST_PLOTS <= plots <= _MOST_PLOTS:
        raise TreecrownError(
            f"--plots is {plots}. Give a number from {FEWEST_PLOTS} to {_MOST_PLOTS}; "
            "an interval needs that many."
        )
    target = check_output(output, [crowns, stands], overwrite=True)
    found = read_crowns(crowns, crowns_layer)
    if found.trees.kind == "points":
        raise TreecrownError(
            f"{crowns}: holds points, which have no outline. Give a layer of crown polygons."
        )
    check_format(target, found.trees.crs)
    areas = StandsFile(stands, stand_id, layer, encoding).read(found.trees.crs)
    with closing_files():
        imagery = _imagery(found, as_paths(images))
        footprint = found.footprint or imaged_ground(imagery)
        ground = Ground(found.trees.crs, footprint.bounds)
        frame = Frame(footprint, found.trees.centres, ground, list(areas.shapes) if areas else [])
        sample = _sample(found, frame, footprint, imagery, plots, seed)
        sample = _continued(target, sample, overwrite)
        title = Path(crowns).name
        command = f"treecrown stats {title} --check {target.name}"
        if stands:
            command += f" --stands {Path(stands).name}"
        names = Names(title, answers_path(target).name, command)
        page = review_page(names, sample, found.trees, imagery, areas, footprint, frame.blank)
    shapes = [plot.shape for plot in sample.plots]
    about = sample.name, repr(sample.area)
    rows = [
        (p.number, len(found.centres_in(p.shape)), p.chance, p.draws, *about) for p in sample.plots
    ]
    with replacing_layer(target, sample.crs) as staged:
        single = all(len(shape.geoms) == 1 for shape in shapes)
        if single:
            shapes = [shape.geoms[0] for shape in shapes]
        write_shapes(
            staged, sample.crs, FIELDS, shapes, rows, "Polygon" if single else "MultiPolygon"
        )
        staged.with_suffix(".html").write_bytes(page.encode("utf-8", "xmlcharrefreplace"))
    if len(shapes) < plots:
        log.info("The imagery holds only %d plots, so these are all of it.", len(shapes))
    return Check(target, target.with_suffix(".html"), answers_path(target), len(shapes))


def _imagery(found: Crowns, images: list[PathLike]) -> Mosaic:
    try:
        imagery = found.imagery(images)
    except TreecrownError as error:
        raise (
            error if images else TreecrownError(f"{error} Name the imagery with --image.")
        ) from None
    around = found.footprint or shapely.MultiPoint(found.trees.centres).convex_hull
    shown = shapely.union_all(imagery.outlines)
    lacks_part = found.footprint and (around - shown).area > 0.02 * around.area
    if around and (lacks_part or around.disjoint(shown)):
        raise TreecrownError(
            f"{imagery.name}: does not show all the ground of {found.trees.path}. "
            "Give --image all of its imagery."
        )
    return imagery


def _sample(
    found: Crowns, frame: Frame, footprint: shapely.Geometry, imagery: Mosaic, count: int, seed: int
) -> Sample:
    """Draw the sample.

    Crowns that were learnt from a sample get another one for the same seed.
    """
    record = found.record
    plots = frame.draw(count, np.random.default_rng(int(digest(seed, found.learnt_from), 16)))
    about = {
        "paths": [path for raster in imagery.rasters for path in raster.parts or (raster.path,)],
        "fingerprint": fingerprint([raster.sample for raster in imagery.rasters]),
        "run": found.fingerprint,
        "options": record.options if record and record.options else {"crs": found.trees.crs},
        "folder": folder_of(found.trees.path),
    }
    name = digest([(plot.shape.wkb, plot.draws) for plot in plots], about["fingerprint"])[:12]
    return Sample(name, found.trees.crs, footprint.area, plots, about)


def _continued(target: Path, sample: Sample, overwrite: bool) -> Sample:
    """Return the sample with the answers that were already given to its plots.

    More plots of one seed begin with the earlier ones, so they keep that sample's name and its
    answers.

    Answers to other plots would lose their layer.
    """
    earlier = None
    if target.exists() and is_check(target):
        earlier = read_plots(target)
    if earlier and _begins_with(sample, earlier):
        if answered := saved_answers(target, earlier):
            if answered.imagery.get("fingerprint") != sample.imagery["fingerprint"]:
                earlier = None
            else:
                pairs = zip(sample.plots, answered.plots, strict=False)
                kept = [
                    replace(plot, trees=old.trees, saved_at=old.saved_at) for plot, old in pairs
                ]
                sample = replace(sample, plots=kept + sample.plots[len(kept) :])
        if earlier:
            return replace(sample, name=earlier.name)
    taken = next((path for path in (target, target.with_suffix(".html")) if path.exists()), None)
    if taken and not overwrite:
        raise TreecrownError(
            f"{taken}: already exists. Pass --overwrite to replace it, or choose another -o."
        )
    return sample


def _begins_with(sample: Sample, earlier: Sample) -> bool:
    pairs = zip(sample.plots, earlier.plots, strict=False)
    same = ((a.shape ^ b.shape).area < 1e-4 * a.shape.area and a.draws == b.draws for a, b in pairs)
    return len(earlier.plots) <= len(sample.plots) and all(same)

"""Checked plots as they are given: the page's answers, or the layer of plots with its answers
beside it.
"""

import glob
import logging
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely

from treecrown.errors import TreecrownError
from treecrown.formats.answers import Plot, Sample, check_design, is_answers, read_answers
from treecrown.formats.record import moved_with
from treecrown.ground import extent
from treecrown.imagery.delivery import delivery_of, open_delivery
from treecrown.imagery.raster import Raster, Reading
from treecrown.inventory.crowns import fingerprint
from treecrown.layers.geopackage import layer_name
from treecrown.layers.labels import Trees
from treecrown.layers.layer import Layer
from treecrown.layers.shapefile import Field
from treecrown.layers.vectors import open_layer
from treecrown.layers.writers import DRIVERS
from treecrown.util.alerts import alert
from treecrown.util.files import PathLike, is_there

log = logging.getLogger(__name__)

FIELDS = [
    *(
        Field("plot", int, 9),
        Field("crowns", int, 9),
        Field("chance", float, 18, 15),
        Field("draws", int, 9),
    ),
    *(Field("sample", str, 12), Field("frame", str, 24)),
]
"""Of the layer of plots. ``frame`` is ``Sample.area``, as text so that no format rounds it."""
_NUMBER = re.compile(r"( ?\(\d+\)|-\d+)$")  # as Chromium, Firefox and Safari add it
_DESIGN = ("plot", "chance", "draws", "sample", "frame")


def answers_path(plots: Path) -> Path:
    return plots.with_name(f"{plots.stem}_answers.json")


def is_check(path: PathLike) -> bool:
    if is_answers(path) or Path(path).name.endswith("_answers.json"):
        return True
    if Path(path).suffix.lower() not in DRIVERS:
        return False
    with suppress(TreecrownError), open_layer(path, usual=layer_name(Path(path))) as source:
        return set(_DESIGN) <= set(source.fields)
    return False


def read_plots(path: PathLike) -> Sample:
    """Read a sample from a file of answers, or else from the unanswered layer of plots."""
    if Path(path).suffix.lower() == ".html":
        raise TreecrownError(
            f"{path}: is the review page. Give the answers that its Save button writes."
        )
    if Path(path).suffix.lower() == ".json" or is_answers(path):
        return read_answers(path)
    with open_layer(path, option="a file of its own", usual=layer_name(Path(path))) as source:
        if not set(_DESIGN) <= set(source.fields):
            raise TreecrownError(
                f"{path}: is no sample of plots. Give the layer that treecrown check wrote, or "
                "its answers."
            )
        batches = source.batches(*_DESIGN)
        rows = [row for shapes, columns in batches for row in zip(shapes, *columns, strict=True)]
    try:
        plots = [
            Plot(int(n), shape, float(chance), int(draws)) for shape, n, chance, draws, _, _ in rows
        ]
        sample = Sample(rows[0][4], source.crs, float(rows[0][5]), plots, {})
        check_design(sample)
    except (ValueError, TypeError, IndexError) as error:
        raise TreecrownError(
            f"{path}: its plots were changed ({error}). Run treecrown check again, with the same "
            "seed."
        ) from error
    return sample


def read_answered(path: PathLike) -> Sample:
    """Read a sample with its answers."""
    given = Path(path)
    sample = read_plots(path)
    answered = saved_answers(given, sample)
    if answered is None:
        found = "has no answers beside it"
        if others := _beside_layer(given):
            found = f"{others[-1]} holds answers for other plots"
        raise TreecrownError(
            f"{path}: {found}. Open {given.with_suffix('.html')}, look at the plots, save the "
            "answers, and give that file; or for stats, give the trees with --labels."
        )
    if all(plot.trees is None for plot in answered.plots):
        raise TreecrownError(
            f"{path}: no plot has been looked at. Go through the review page, and save again."
        )
    return answered


def saved_answers(given: Path, sample: Sample) -> Sample | None:
    """Return the sample of a file with all the answers that were saved for it, if there are any.

    A browser numbers the files that it saves again, and two people may share the plots. So each
    plot's answer is the newest in any of those files.
    """
    if sample.imagery:
        files = _saved_again(given)
    else:
        files = _beside_layer(given)
    own = {file: saved for file, saved in _readable(files).items() if saved.name == sample.name}
    if not own:
        return None
    if list(own) != [given]:
        log.info("The answers are read from %s.", ", ".join(map(str, own)))
    return _newest(list(own.values()))


def _beside_layer(plots: Path) -> list[Path]:
    return sorted(plots.parent.glob(f"{glob.escape(answers_path(plots).stem)}*.json"))


def _saved_again(given: Path) -> list[Path]:
    """List a file of answers, and those beside it that differ only by a browser's number."""
    stem = _NUMBER.sub("", given.stem)
    files = given.parent.glob(f"{glob.escape(stem)}*{glob.escape(given.suffix)}")
    return sorted({given, *(file for file in files if _NUMBER.sub("", file.stem) == stem)})


def _readable(files: Sequence[Path]) -> dict[Path, Sample]:
    """Read files of answers. A damaged one is named; it is an error if there is no other."""
    saved = {}
    faults = []
    for file in files:
        try:
            saved[file] = read_answers(file)
        except TreecrownError as error:
            faults.append(error)
    if faults and not saved:
        raise faults[0]
    for fault in faults:
        alert(log, "%s Its answers are left out.", fault)
    return saved


def _newest(saved: Sequence[Sample]) -> Sample:
    """Join several saves of one sample. A later one may have more plots."""
    longest = max(saved, key=lambda sample: (len(sample.plots), sample.plots[0].saved_at))
    answered = [plot for sample in saved for plot in sample.plots if plot.trees is not None]
    newest = {plot.number: plot for plot in sorted(answered, key=lambda plot: plot.saved_at)}
    return replace(longest, plots=[newest.get(plot.number, plot) for plot in longest.plots])


def checked_trees(
    path: PathLike, images: Sequence[PathLike], reading: Reading
) -> tuple[Trees, shapely.Geometry, str, list[Raster]]:
    """Read checked plots as labels.

    Return the trees, the plots that were looked at, the sample's name, and the imagery.
    """
    sample = read_answered(path)
    plots = [plot for plot in sample.plots if plot.trees is not None]
    area = shapely.union_all([plot.shape for plot in plots])
    shapes = []
    for plot in plots:  # a neighbour that stands in another plot is that plot's to answer
        assert plot.trees is not None
        middles = shapely.centroid(plot.trees)
        overhanging = shapely.intersects(plot.shape, plot.trees) & shapely.disjoint(area, middles)
        own = shapely.intersects(plot.shape, middles) | overhanging
        shapes += list(plot.trees[own])
    trees = np.array(list({shape.wkb: shape for shape in shapes}.values()), object)
    layer = Layer(str(path), sample.crs, [], tuple(extent(trees)), lambda names: iter(()))
    return (
        Trees(trees, "polygons", layer),
        area,
        sample.name,
        _imagery(path, sample, images, reading),
    )


def _imagery(
    path: PathLike, sample: Sample, images: Sequence[PathLike], reading: Reading
) -> list[Raster]:
    try:
        said = {name: value for name, value in vars(reading).items() if value}
        reading = replace(Reading(**sample.imagery["options"]), **said)
        folder = sample.imagery["folder"]
        places = [[file, *moved_with(file, folder, path)] for file in sample.imagery["paths"]]
    except (KeyError, TypeError, AttributeError) as error:
        raise TreecrownError(
            f"{path}: does not say what imagery it is of. Save it again from the review page."
        ) from error
    paths = [next((file for file in files if is_there(file)), None) for files in places]
    if not images and None in paths:
        raise TreecrownError(
            f"{path}: its imagery, {places[paths.index(None)][0]}, is no longer there. Name it "
            "with --image."
        )
    if images:
        delivery = open_delivery(images, reading)
    else:
        delivery = delivery_of(sorted(map(str, paths)), replace(reading, prefer=None))
    if delivery.failures:
        raise delivery.failures[0]
    now = fingerprint([raster.sample for raster in delivery.rasters])
    if not images and now != sample.imagery.get("fingerprint"):
        raise TreecrownError(
            f"{path}: its imagery, {paths[0]}, has changed since the plots were drawn. "
            "Name the old one with --image."
        )
    return delivery.rasters

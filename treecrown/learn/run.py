"""``learn_params``: from a labels file and its imagery to a params file."""

import itertools
import logging
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from pathlib import Path

from treecrown.errors import TreecrownError
from treecrown.evidence.download import backbone_for
from treecrown.evidence.likelihood import Resources
from treecrown.ground import unit_of
from treecrown.imagery import radiometry
from treecrown.imagery.features import coarseness, feature_named, features_of, lacking, shared_bands
from treecrown.imagery.layouts import tell_layouts
from treecrown.imagery.mosaic import Mosaic, form_mosaics
from treecrown.imagery.raster import Raster, Reading
from treecrown.imagery.reader import closing_files
from treecrown.learn.examples import FEWEST_TO_HOLD_OUT, Examples, examples_of
from treecrown.learn.likelihoods import Fit, learn
from treecrown.learn.scenes import label_count
from treecrown.learn.second_opinion import median_radius, student_plots
from treecrown.learn.sizes import FEW_LABELS, typical_radius
from treecrown.learn.sources import Sources, open_sources
from treecrown.learn.task import Task
from treecrown.learn.tuning import affordable
from treecrown.params import Params
from treecrown.settings import LIKELIHOODS, METHODS, Weights, bands_for, check_radius
from treecrown.stored import params_text
from treecrown.util.alerts import alert
from treecrown.util.files import PathLike, as_paths, cannot_write, refuse_to_clobber, write_text
from treecrown.util.progress import progress_bar
from treecrown.util.threads import learning_threads

log = logging.getLogger(__name__)
_POOR_F1 = 0.4  # a held-out F1 below this earns a warning
_WORK = 800  # for the progress bar: about how many views, steps and trials learning takes


@dataclass(frozen=True)
class Learnt:
    """The parameters that ``learn_params`` found, and how well they did.

    Attributes
    ----------
    params : Params
        The parameters, to be passed to ``segment``.
    labels : int
        The number of labelled trees that were learnt from.
    held_out_labels : int
        How many of them the scores were measured on.
    held_out_f1 : dict[str, float]
        The F1 of each likelihood that was tried, from 0 to 1. It is empty with fewer than 12
        labels.
    count_error_before_pct, count_error_after_pct : float or None
        How far the count on held-out ground is above the labels', in percent: with no parameters,
        and with these. None where that was not measured.
    count_labels : int
        How many labels those errors were measured on.
    """

    params: Params
    labels: int
    held_out_labels: int
    held_out_f1: dict[str, float]
    count_error_before_pct: float | None = None
    count_error_after_pct: float | None = None
    count_labels: int = 0

    def summary(self) -> list[str]:
        w = self.params.weights
        lines = [
            f"Learnt from {self.labels} labelled trees, for the {self.params.method} method.",
            *self.params.describe(),
            f"Weights: λi = {w.gradient:g}, λ = {w.lam:g}, α = {w.alpha:g}, overlap = "
            f"{w.overlap:g}, bias = {w.bias:g}, min_score = {w.min_score:g}",
        ]
        if not self.held_out_f1:
            return [*lines, f"Held-out F1: none, with fewer than {FEWEST_TO_HOLD_OUT} labels"]
        scores = ", ".join(f"{name} {f1:.3f}" for name, f1 in self.held_out_f1.items())
        errors = f"{self.count_error_after_pct:+.0f} % after learning"
        if self.count_error_before_pct is not None:
            errors = f"{self.count_error_before_pct:+.0f} % before, {errors}"
        lines.append(f"Held-out F1 on {self.held_out_labels} trees: {scores}")
        lines.append(f"Held-out count error on {self.count_labels} trees: {errors}")
        return lines


def learn_params(
    labels: PathLike,
    output: PathLike | None = None,
    *,
    images: PathLike | Iterable[PathLike] = (),
    area: PathLike | None = None,
    likelihood: str = "auto",
    method: str = "layered",
    radius: float | None = None,
    band: str | int | None = None,
    bands: str | Sequence[str] | None = None,
    crs: str | None = None,
    nodata: str | float | None = None,
    layer: str | None = None,
    progress: bool = False,
    model: PathLike | None = None,
    recursive: bool = False,
    prefer: str | None = None,
    label_class: str | None = None,
) -> Learnt:
    """Learn parameters for ``segment`` from labelled trees.

    It fits the paper's two Gaussians, and adapts the teacher for ground that looks like the
    labelled. A quarter of the labels is held out, and the likelihood with the better F1 on those is
    kept.

    Parameters
    ----------
    labels : str or path
        Trees as polygons, boxes or points; or the plots of ``check``, with their answers.
    output : str or path, optional
        The params file to write. An earlier one is kept as .bak. By default nothing is written.
    images : str or path, or several
        The imagery. By default it is the rasters beside the labels.
    area : str or path, optional
        A layer of polygons within which every tree is labelled.
    likelihood : str
        "auto" takes the better one. "gaussian", "teacher" or "texture", a student, decide it.
    method : str
        The solver to learn for: "layered", "single", "classical" or "ml". See ``segment``.
    radius : float, optional
        The typical crown radius in metres, or in pixels without georeferencing. It fixes the scale
        everywhere.
    band : str or int, optional
        The one band or index for the Gaussians: a number from 1, a name such as "nir", or "ndvi",
        "greenness" or "brightness".
    bands : str or sequence of str, optional
        What each band is, in file order, such as "nir,red,green". By default the tags or the pixels
        tell.
    crs : str, optional
        The CRS of rasters that declare none, such as "EPSG:25832".
    nodata : str or float, optional
        The value of unimaged pixels, or "none". By default it is found from the tags and the
        collar.
    layer : str, optional
        The labels' layer, in a file with several.
    progress : bool
        Show a progress bar, if stderr is a terminal.
    model : str or path, optional
        A folder with a copy of the teacher's model. By default it is downloaded once.
    recursive : bool
        Read the rasters in subfolders too.
    prefer : str, optional
        Where two flights overlap, take the files with this text in their path.
    label_class : str, optional
        The classes of the labels that are trees, with commas between them, or "all". By default it
        is the one that is called tree.

    Returns
    -------
    Learnt
        The parameters, and their scores on the held-out labels.

    Raises
    ------
    TreecrownError
        If the labels cannot be read, are fewer than three or lie off the imagery, or if the file
        cannot be written.
    """
    for value, choices in ((likelihood, LIKELIHOODS), (method, METHODS)):
        if value not in choices:
            raise TreecrownError(f"'{value}' is not known. Choose from {', '.join(choices)}.")
    _check_output(output, [labels, area, *as_paths(images)])
    reading = Reading(bands, None if band is None else str(band), crs, nodata, recursive, prefer)
    with closing_files():
        sources = open_sources(labels, layer, area, as_paths(images), reading, label_class)
        tell_layouts(sources.rasters)
        unit = unit_of(sources.trees.layer.crs)
        weights = Weights().for_method(method)
        asked = Params(
            None if radius is None else check_radius(radius), unit, method, weights=weights
        )
        if likelihood == "teacher":
            backbone_for(model, progress)
        with learning_threads() as threads, progress_bar(_WORK, "Learning", progress) as tick:
            features, examples = _examples(sources, asked, reading.band, threads)
            mosaics = _mosaics(sources, sources.rasters + sources.around)
            resources = Resources(model)
            task = Task(
                examples, mosaics, asked, likelihood, features, resources, threads, tick, progress
            )
            fit = learn(task)
    params = fit.params
    assert params.gaussians
    rasters = [raster for mosaic in mosaics for raster in mosaic.rasters]
    level = radiometry.measure(rasters, bands_for(params.gaussians.band)[0])
    params = replace(params, radiometry=level, learnt_from=sources.samples)
    if (score := fit.f1.get(params.likelihood, 1)) < _POOR_F1:
        message = (
            "%s: the held-out F1 is only %.2f. Check that the labels are aligned with the imagery."
        )
        alert(log, message, sources.trees.layer.path, score)
    learnt = _learnt(replace(fit, params=params), examples)
    if output:
        _save(learnt, Path(output))
    return learnt


def _learnt(fit: Fit, examples: Examples) -> Learnt:
    learnt = Learnt(fit.params, examples.count, label_count(affordable(examples.held_out)), fit.f1)
    if fit.before:
        learnt = replace(learnt, count_error_before_pct=100 * fit.before.count_error)
    if fit.after:
        learnt = replace(
            learnt, count_error_after_pct=100 * fit.after.count_error, count_labels=fit.after.labels
        )
    return learnt


def _mosaics(sources: Sources, rasters: list[Raster]) -> list[Mosaic]:
    return form_mosaics(radiometry.alike(rasters), sources.trees.layer.crs)


def _examples(
    sources: Sources, asked: Params, band: str | None, threads: Executor
) -> tuple[list[str], Examples]:
    """Return the features that Gaussians may be fitted to, and the labels on their working grid."""
    trees = sources.trees
    names = shared_bands(sources.rasters)
    if band:
        features = [feature_named(band, sources.rasters[0])]
    else:
        features = features_of(names)
    names += [name for name in bands_for(features[0]) if name not in names]
    mosaics = _mosaics(sources, sources.rasters)
    radius = asked.radius
    of_labels = None
    if trees.kind != "points":
        of_labels = typical_radius(trees, None)
    _refuse_unsuitable(mosaics, names, radius or of_labels)
    if radius is None:
        needs_image = len(trees.shapes) < FEW_LABELS or trees.kind == "points"
        everywhere = _mosaics(sources, sources.rasters + sources.around)
        seen = None
        if needs_image:
            seen = median_radius(student_plots(everywhere, asked))
        radius = typical_radius(trees, seen)
    return features, examples_of(sources, mosaics, names, radius, threads)


def _refuse_unsuitable(mosaics: list[Mosaic], bands: list[str], radius: float | None) -> None:
    for mosaic in mosaics:
        for raster, pixel in zip(mosaic.rasters, mosaic.pixel_sizes, strict=True):
            problem = lacking(raster, bands) or coarseness(
                raster, pixel, radius and check_radius(radius)
            )
            if problem:
                raise problem


def _check_output(output: PathLike | None, inputs: list[PathLike | None]) -> None:
    refuse_to_clobber(output, inputs)
    if output and Path(output).is_dir():
        raise TreecrownError(f"{output}: is a folder. Give -o a file name, such as params.toml.")


def _save(learnt: Learnt, path: Path) -> None:
    """Write the params file.

    An earlier file may hold hand-made changes, so it is kept under another name.
    """
    text = params_text(learnt.params, learnt.summary())
    try:
        if path.is_file() and path.read_bytes() != text.encode():
            names = (Path(f"{path}.bak{n or ''}") for n in itertools.count())
            kept = next(
                name
                for name in names
                if not name.exists() or name.read_bytes() == path.read_bytes()
            )
            kept.write_bytes(path.read_bytes())
            log.info("The earlier %s is kept as %s.", path, kept)
    except OSError as error:
        raise cannot_write(path, error) from error
    write_text(path, text)

"""``learn_params``: from a labels file and its imagery to a params file."""

import itertools
import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from treecrown.errors import TreecrownError
from treecrown.evidence.download import PACKAGED, available_teacher, backbone_for, stand_in
from treecrown.evidence.maps import Resources
from treecrown.formats.paramfile import params_text
from treecrown.imagery import radiometry
from treecrown.imagery.features import coarseness, feature_named, features_of, lacking, shared_bands
from treecrown.imagery.mosaic import Mosaic, form_mosaics
from treecrown.imagery.raster import Raster, Reading, tell_layouts
from treecrown.imagery.reader import closing_files
from treecrown.learn.examples import FEWEST_TO_HOLD_OUT, examples_of
from treecrown.learn.lesson import WORK, Learning, Lesson
from treecrown.learn.scenes import label_count
from treecrown.learn.sizes import FEW, typical_radius
from treecrown.learn.sources import Sources, open_sources
from treecrown.params import LIKELIHOODS, METHODS, Params, Weights, bands_for, check_radius
from treecrown.util.alerts import alert
from treecrown.util.files import PathLike, as_paths, cannot_write, refuse_to_clobber, write_text
from treecrown.util.progress import progress_bar
from treecrown.util.threads import learning_threads

log = logging.getLogger(__name__)
_POOR = 0.4
"""A held-out F1 below this earns a warning."""


@dataclass(frozen=True)
class Learnt:
    """Parameters, and how well they did."""

    params: Params
    labels: int
    held_out_labels: int
    held_out_f1: dict[str, float]
    """For each likelihood that was tried, on labels that took no part in the fit. Empty with too few."""

    def summary(self) -> list[str]:
        p, w = self.params, self.params.weights
        scores = ", ".join(f"{name} {f1:.3f}" for name, f1 in self.held_out_f1.items())
        return [
            f"Learnt from {self.labels} labelled trees, for the {p.method} method.",
            *p.describe(),
            f"Weights: λi = {w.gradient:g}, λ = {w.lam:g}, α = {w.alpha:g}, overlap = {w.overlap:g}, "
            f"bias = {w.bias:g}, min_score = {w.min_score:g}",
            f"Held-out F1 on {self.held_out_labels} trees: {scores}"
            if scores
            else f"Held-out F1: none, with fewer than {FEWEST_TO_HOLD_OUT} labels",
        ]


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
) -> Learnt:
    """Learn from polygons, boxes, points or checked plots.

    The options are those of ``treecrown learn-params``.
    """
    for value, choices in ((likelihood, LIKELIHOODS), (method, METHODS)):
        if value not in choices:
            raise TreecrownError(f"'{value}' is not known. Choose from {', '.join(choices)}.")
    _check_output(output, [labels, area, *as_paths(images)])
    reading = Reading(bands, None if band is None else str(band), crs, nodata, recursive, prefer)
    with closing_files():
        sources = open_sources(labels, layer, area, as_paths(images), reading)
        tell_layouts(sources.rasters)
        unit, weights = "m" if sources.trees.layer.crs else "px", Weights().for_method(method)
        asked = Params(None if radius is None else check_radius(radius), unit, method, weights=weights)
        if likelihood == "teacher":
            backbone_for(model)
        load = stand_in if likelihood == "gaussian" else lambda: available_teacher(model, progress)
        with learning_threads() as threads, progress_bar(WORK, "Learning", progress) as tick:
            everywhere = _mosaics(sources, sources.rasters + sources.around)
            learning = Learning(everywhere, asked, likelihood, load, Resources(model), threads, tick)
            learnt = _learnt(learning, sources, reading.band)
    if output:
        _save(learnt, Path(output))
    return learnt


def _mosaics(sources: Sources, rasters: list[Raster]) -> list[Mosaic]:
    return form_mosaics(radiometry.alike(rasters), sources.trees.layer.crs)


def _learnt(learning: Learning, sources: Sources, band: str | None) -> Learnt:
    trees, names = sources.trees, shared_bands(sources.rasters)
    learning.features = [feature_named(band, sources.rasters[0])] if band else features_of(names)
    names += [name for name in bands_for(learning.features[0]) if name not in names]
    mosaics, radius = _mosaics(sources, sources.rasters), learning.asked.radius
    _refuse_unsuitable(
        mosaics, names, radius or (None if trees.kind == "points" else typical_radius(trees, ()))
    )
    fall_short = len(trees.shapes) < FEW or trees.kind == "points"
    radius = radius or typical_radius(trees, learning.survey.radii if fall_short else ())
    learning.examples = examples = examples_of(sources, mosaics, names, radius, learning.threads)
    learning.for_these_mosaics = False
    lesson = learning.lesson()
    assert lesson.params
    _tell_doubts(lesson, learning.likelihood, trees.layer.path)
    params = replace(lesson.params, learnt_from=sources.samples)
    return Learnt(params, examples.count, label_count(examples.held_out), lesson.held_out_f1)


def _refuse_unsuitable(mosaics: list[Mosaic], bands: list[str], radius: float | None) -> None:
    for mosaic in mosaics:
        for raster, pixel in zip(mosaic.rasters, mosaic.pixel_sizes, strict=True):
            if problem := lacking(raster, bands) or coarseness(
                raster, pixel, radius and check_radius(radius)
            ):
                raise problem


def _tell_doubts(lesson: Lesson, likelihood: str, labels: str) -> None:
    assert lesson.params
    if lesson.teacher == PACKAGED and likelihood != "gaussian":
        alert(
            log,
            "The packaged network stands in for the teacher, and is less accurate. Connect once, "
            "or give --model.",
        )
    if (score := lesson.held_out_f1.get(lesson.params.likelihood, 1)) < _POOR:
        alert(
            log,
            "%s: the held-out F1 is only %.2f. Check that the labels are aligned with the imagery.",
            labels,
            score,
        )


def _check_output(output: PathLike | None, inputs: list[PathLike | None]) -> None:
    refuse_to_clobber(output, inputs)
    if output and Path(output).is_dir():
        raise TreecrownError(f"{output}: is a folder. Give -o a file name, such as params.toml.")


def _save(learnt: Learnt, path: Path) -> None:
    """An earlier file may hold hand-made changes, so it is kept under another name."""
    text = params_text(learnt.params, learnt.summary())
    try:
        if path.is_file() and path.read_bytes() != text.encode():
            names = (Path(f"{path}.bak{n or ''}") for n in itertools.count())
            kept = next(name for name in names if not name.exists() or name.read_bytes() == path.read_bytes())
            kept.write_bytes(path.read_bytes())
            log.info("The earlier %s is kept as %s.", path, kept)
    except OSError as error:
        raise cannot_write(path, error) from error
    write_text(path, text)

"""``learn_params``: a model of a stand from labelled trees.

Everything is fitted twice, side by side: once on three quarters of the labelled ground, to be scored on
the rest, and once on all of it, to be kept. The texture likelihood keeps the networks of both fits.
"""

import itertools
import logging
from collections.abc import Iterable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from threading import Event

import numpy as np

from treecrown.errors import TreecrownError
from treecrown.files import PathLike, as_paths, cannot_write, refuse_to_clobber, write_text
from treecrown.geo import radiometry
from treecrown.geo.labels import read_area, read_trees
from treecrown.geo.mosaic import form_mosaics
from treecrown.geo.raster import tell_layouts
from treecrown.geo.reader import close_all
from treecrown.learn.features import coarseness, feature_named, features_of, lacking, shared_bands
from treecrown.learn.intensities import learn_gaussians
from treecrown.learn.region import SCOUT_STEPS, labelled_region
from treecrown.learn.scenes import Scene, label_count, read_scenes, split
from treecrown.learn.sources import rasters_under, typical_radius
from treecrown.learn.training import train, untrained
from treecrown.learn.tuning import judge, tune
from treecrown.model.likelihood import bands_for
from treecrown.paramfile import params_text
from treecrown.params import METHODS, Params, Texture, Weights, check_radius
from treecrown.progress import progress_bar

log = logging.getLogger(__name__)

LIKELIHOODS = ("auto", "gaussian", "texture")
_FEWEST_LABELS, _FEWEST_TO_HOLD_OUT = 3, 12
TRIALS = {"gaussian": 90, "texture": 40}
# A trial takes about as long as this many steps of training.
_TRIAL_COST = 10
# The plainer choice stands unless another is better by this much.
_MARGIN = 0.01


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
        assert p.gaussians
        scores = ", ".join(f"{name} {f1:.3f}" for name, f1 in self.held_out_f1.items())
        return [
            f"Learnt from {self.labels} labelled trees, for the {p.method} method.",
            f"Radius: {p.radius:g} {p.unit}",
            f"Intensities: {p.gaussians.describe()}",
            f"Likelihood: {'texture, on ' + ', '.join(p.texture.bands) if p.texture else 'gaussian'}",
            f"Weights: λi = {w.gradient:g}, λ = {w.lam:g}, α = {w.alpha:g}, overlap = {w.overlap:g}, "
            f"bias = {w.bias:g}, min_score = {w.min_score:g}",
            f"Held-out F1 on {self.held_out_labels} trees: {scores}"
            if scores
            else f"Held-out F1: none, with fewer than {_FEWEST_TO_HOLD_OUT} labels",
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
) -> Learnt:
    """Learn from polygons, boxes or points. The options are those of ``treecrown learn-params``."""
    for value, choices in ((likelihood, LIKELIHOODS), (method, METHODS)):
        if value not in choices:
            raise TreecrownError(f"'{value}' is not known. Choose from {', '.join(choices)}.")
    _check_output(output, [labels, area, *as_paths(images)])
    trees, band = read_trees(labels, layer=layer), None if band is None else str(band)
    _require(len(trees.shapes), labels, "")
    rasters, trees = rasters_under(trees, as_paths(images), bands=bands, band=band, crs=crs, nodata=nodata)
    tell_layouts(rasters)
    names = shared_bands(rasters)
    features = [feature_named(band, rasters[0])] if band else features_of(names)
    names += [name for name in bands_for(features[0]) if name not in names]
    key = bands_for(features[0])[0]
    rasters = radiometry.matched(rasters, radiometry.measure(rasters, key), key)
    mosaics = form_mosaics(rasters, trees.layer.crs)
    try:
        radius = check_radius(typical_radius(trees, mosaics, names) if radius is None else radius)
        for mosaic in mosaics:
            for raster, pixel in zip(mosaic.rasters, mosaic.pixel_sizes, strict=True):
                if problem := lacking(raster, names) or coarseness(raster, pixel, radius):
                    raise problem
        scenes = read_scenes(mosaics, trees.shapes, trees.kind, names, radius)
    finally:
        close_all()
    if area:
        drawn = read_area(area, trees.layer.crs)
        scenes = [scene.within(scene.mask_of(drawn)) for scene in scenes]
    _require(label_count(scenes), labels, f" on imaged ground{f' within {area}' if area else ''}")
    if not area:
        scenes = _inferred(scenes, names, progress)
    start = Params(radius, "m" if trees.layer.crs else "px", method, weights=Weights().for_method(method))
    learnt = fit([scene for scene in scenes if scene.known.any()], start, features, likelihood, progress)
    assert learnt.params.gaussians
    reference = radiometry.measure(rasters, bands_for(learnt.params.gaussians.band)[0])
    learnt = replace(learnt, params=replace(learnt.params, radiometry=reference))
    if output:
        _save(learnt, Path(output))
    return learnt


def fit(
    scenes: list[Scene], start: Params, features: Sequence[str], likelihood: str, progress: bool
) -> Learnt:
    """Fit the likelihoods and weights to scenes whose labelled ground is known."""
    count, stop = label_count(scenes), Event()
    fitting, held_out = split(scenes)
    checked = count >= _FEWEST_TO_HOLD_OUT and 0 < label_count(held_out) < count
    steps = int(np.clip(150 * np.sqrt(count), 600, 3600))
    kinds = (
        ["gaussian", "texture"]
        if likelihood == "auto" and checked
        else [likelihood.replace("auto", "gaussian")]
    )
    work = sum(_TRIAL_COST * TRIALS[kind] + steps * (kind == "texture") for kind in kinds) * (1 + checked)
    fitted: dict[str, Params] = {}
    scores: dict[str, float] = {}
    with progress_bar(work, "Learning", progress) as advance, ThreadPoolExecutor(1) as aside:

        def tick(amount: int = 1) -> None:
            if stop.is_set():
                raise CancelledError
            advance(amount)

        tick_trial = partial(tick, _TRIAL_COST)
        try:
            chosen = aside.submit(_with_gaussians, fitting, start, features) if checked else None
            plain = _with_gaussians(scenes, start, features)
            plain_trial = chosen.result() if chosen else plain
            for kind in kinds:
                if kind == "texture" and scores.get("gaussian", 0) > 1 - _MARGIN:
                    break  # nothing could beat it
                log.info("Fitting the %s likelihood to %d trees.", kind, count)
                params, trial, trials = plain, plain_trial, TRIALS[kind]
                if kind == "texture":
                    blank = untrained(scenes, list(scenes[0].bands))
                    other = aside.submit(train, fitting, blank, steps, tick, seed=1) if checked else None
                    whole, part = train(scenes, blank, steps, tick), other.result() if other else blank
                    trial = _with_texture(trial, part)
                    params = _with_texture(params, replace(whole, weights=whole.weights + part.weights))
                check = aside.submit(tune, fitting, trial, trials, tick_trial) if checked else None
                fitted[kind] = tune(scenes, params, trials, tick_trial)
                if check:
                    scores[kind] = judge(held_out, check.result()).f1
        finally:
            stop.set()
    best = max(fitted, key=lambda kind: scores.get(kind, 0) - _MARGIN * (kind == "texture"))
    if len(fitted) > 1:
        log.info("Chose the %s likelihood, by its held-out score.", best)
    if scores and scores[best] < 0.4:
        log.warning(
            "The held-out F1 is only %.2f. Check that the labels line up with the imagery.", scores[best]
        )
    return Learnt(fitted[best], count, label_count(held_out) * checked, scores)


def _with_gaussians(scenes: list[Scene], start: Params, features: Sequence[str]) -> Params:
    """The first of ``features``, the usual band, stands unless it is clearly poor."""
    options = [replace(start, gaussians=gaussians) for gaussians in learn_gaussians(scenes, features)]
    if len(options) == 1:
        return options[0]
    merits = [judge(scenes, tune(scenes, option, 1, lambda: None), sampled=True).f1 for option in options]
    return options[int(np.argmax(np.array(merits) + 0.08 * (np.arange(len(merits)) == 0)))]


def _with_texture(params: Params, texture: Texture) -> Params:
    return replace(params, texture=texture, weights=params.weights.for_texture())


def _inferred(scenes: list[Scene], names: Sequence[str], progress: bool) -> list[Scene]:
    with progress_bar(SCOUT_STEPS, "Finding the labelled area", progress) as advance:
        narrowed = labelled_region(scenes, names, advance)
    share = sum(scene.known.sum() for scene in narrowed) / sum(scene.known.sum() for scene in scenes)
    what = "all" if share > 0.995 else f"{share:.0%}"
    why = "" if share > 0.995 else "; the rest seems to hold unlabelled trees and is left out"
    log.info("No --area, so the labelled area is inferred: %s of the imagery around the labels%s.", what, why)
    return narrowed


def _require(count: int, labels: PathLike, where: str) -> None:
    if count < _FEWEST_LABELS:
        raise TreecrownError(
            f"{labels}: holds {count} usable labels{where}. Label at least {_FEWEST_LABELS} trees; "
            "20 or more is better."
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

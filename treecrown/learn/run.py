"""``learn_params``: from a labels file and its imagery to a params file."""

import itertools
import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import shapely

from treecrown.errors import TreecrownError
from treecrown.formats.paramfile import params_text
from treecrown.geo import radiometry
from treecrown.geo.features import coarseness, feature_named, features_of, lacking, shared_bands
from treecrown.geo.labels import read_area, read_trees
from treecrown.geo.mosaic import form_mosaics
from treecrown.geo.raster import tell_layouts
from treecrown.geo.reader import close_all
from treecrown.learn.estimate import estimate
from treecrown.learn.fit import LIKELIHOODS, Learnt, fit
from treecrown.learn.region import SCOUT_STEPS, labelled_region
from treecrown.learn.scenes import CONTEXT, Scene, known_pixels, label_count, read_scenes
from treecrown.learn.self_training import FEW
from treecrown.learn.sources import rasters_under, typical_radius
from treecrown.params import METHODS, Params, Weights, bands_for, check_radius
from treecrown.util.files import PathLike, as_paths, cannot_write, refuse_to_clobber, write_text
from treecrown.util.progress import progress_bar

log = logging.getLogger(__name__)

_FEWEST_LABELS = 3
# How far around a few labels the imagery is read, in working pixels, for self-training.
_WIDE_CONTEXT = 160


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
    for raster in rasters:
        if problem := lacking(raster, names):
            raise problem
    key = bands_for(features[0])[0]
    rasters = radiometry.matched(rasters, radiometry.measure(rasters, key), key)
    mosaics = form_mosaics(rasters, trees.layer.crs)
    try:
        few = len(trees.shapes) < FEW
        radius = None if radius is None else check_radius(radius)
        asked = Params(radius, band=features[0] if band else None)
        largest = max(mosaics, key=lambda mosaic: shapely.area(mosaic.outlines).sum())
        seen = estimate(largest, asked) if few else None
        radius = radius or check_radius(typical_radius(trees, mosaics, names, seen.radius if seen else None))
        for mosaic in mosaics:
            for raster, pixel in zip(mosaic.rasters, mosaic.pixel_sizes, strict=True):
                if problem := coarseness(raster, pixel, radius):
                    raise problem
        context = _WIDE_CONTEXT if few else CONTEXT
        imaged = scenes = read_scenes(mosaics, trees.shapes, trees.kind, names, radius, context=context)
    finally:
        close_all()
    if area:
        drawn = read_area(area, trees.layer.crs)
        scenes = [scene.within(scene.mask_of(drawn)) for scene in scenes]
    _require(label_count(scenes), labels, f" on imaged ground{f' within {area}' if area else ''}")
    if not area:
        scenes = _inferred(scenes, names, progress)
    start = Params(radius, "m" if trees.layer.crs else "px", method, weights=Weights().for_method(method))
    rest = [whole.within(~scene.known) for whole, scene in zip(imaged, scenes, strict=True)]
    scenes, rest = ([scene for scene in some if scene.known.any()] for some in (scenes, rest))
    learnt = fit(scenes, rest, start, seen, features, likelihood, progress)
    assert learnt.params.gaussians
    reference = radiometry.measure(rasters, bands_for(learnt.params.gaussians.band)[0])
    learnt = replace(learnt, params=replace(learnt.params, radiometry=reference))
    if output:
        _save(learnt, Path(output))
    return learnt


def _inferred(scenes: list[Scene], names: Sequence[str], progress: bool) -> list[Scene]:
    with progress_bar(SCOUT_STEPS, "Finding the labelled area", progress) as advance:
        narrowed = labelled_region(scenes, names, advance)
    share = known_pixels(narrowed) / known_pixels(scenes)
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

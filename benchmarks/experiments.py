"""The paper's three synthetic experiments, as functions.

``paper`` draws them; the tests run small ones.
"""

import itertools
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import shapely
from scipy import ndimage

from treecrown.contour import scoring
from treecrown.contour.detect import detect
from treecrown.contour.likelihood import gaussian_maps
from treecrown.contour.prior import Prior
from treecrown.contour.single import evolve_single
from treecrown.evidence.views import Imagery
from treecrown.ground import parse_crs
from treecrown.imagery.mosaic import Box, Grid
from treecrown.inventory import matching
from treecrown.layers.shapefile import Field
from treecrown.layers.writers import write_raster, write_shapes
from treecrown.learn.intensities import learn_gaussians
from treecrown.learn.likelihoods import GAUSSIAN_TRIALS
from treecrown.learn.scenes import Scene, paint
from treecrown.learn.tuning import tune
from treecrown.params import Params, resolve
from treecrown.settings import WORKING_RADIUS, Gaussians, Weights

SIDE = 128
_SQUARE = np.array([(34, 34), (94, 34), (34, 94), (94, 94)])
STARTS = {
    "one disc": [shapely.Point(64, 64).buffer(32)],
    "four discs": list(shapely.buffer(shapely.points(_SQUARE), [10, 13, 16, 20])),
    "four squares": list(
        shapely.buffer(shapely.points(_SQUARE), [10, 13, 16, 19], cap_style="square")
    ),
    "four shapes": [
        shapely.box(14, 24, 54, 44),
        shapely.Polygon([(74, 52), (116, 52), (95, 14)]),
        shapely.box(26, 74, 42, 114) | shapely.box(14, 86, 54, 102),
        shapely.Polygon([(94, 72), (110, 94), (94, 116), (78, 94)]),
    ],
}


def settle(shapes: list[shapely.Geometry], radius: float, duration: float = 1500) -> np.ndarray:
    """The level set that the prior alone leaves, with λ = 1 and αd = 0.8 as in the paper's
    reference case.
    """
    region = shapely.union_all(shapes)
    (y, x) = np.indices((SIDE, SIDE))
    start = shapely.distance(region.boundary, shapely.points(x, y)) * (
        2 * shapely.contains_xy(region, x, y) - 1
    )
    prior = Prior.for_radius(radius, 1.0, 0.8 / radius, radius, radius)
    return evolve_single(start, np.zeros_like(start), prior, duration)


def radii_of(phi: np.ndarray) -> np.ndarray:
    """The radius of each region's circle of equal area."""
    pieces, count = ndimage.label(phi > -0.5)
    return np.sqrt(
        ndimage.sum_labels(np.clip(phi + 0.5, 0, 1), pieces, np.arange(1, count + 1)) / np.pi
    )


LARGE = 8.0
SMALL = 3.5


def noisy_discs(seed: int, decibels: float) -> tuple[np.ndarray, np.ndarray]:
    """Ten large and ten small discs that do not overlap, in white noise; and the large ones'
    outlines.

    As in the paper, the signal-to-noise ratio is the clean image's variance over the noise's.
    """
    rng = np.random.default_rng(seed)
    discs = np.empty((0, 3))
    for radius in (LARGE,) * 10 + (SMALL,) * 10:
        while True:
            centre = rng.uniform(radius + 1, SIDE - radius - 2, 2)
            if (np.hypot(*(discs[:, :2] - centre).T) > discs[:, 2] + radius + 1).all():
                break
        discs = np.vstack([discs, [*centre, radius]])
    shapes = shapely.buffer(shapely.points(discs[:, :2]), discs[:, 2])
    clean = paint(shapes, (SIDE, SIDE))[1]
    return (clean + rng.normal(0, clean.std() / 10 ** (decibels / 20), clean.shape)).astype(
        "f4"
    ), shapes[:10]


def write_noise(folder: str | Path, seeds: range, decibels: float) -> Path:
    """The same as GeoTIFFs that lie apart, and labels for the large discs; return their path."""
    Path(folder).mkdir(exist_ok=True)
    labels: list[shapely.Geometry] = []
    for n, seed in enumerate(seeds):
        (image, large) = noisy_discs(seed, decibels)
        corner = (500_000.0 + 100 * n, 6_000_000.0)
        write_raster(Path(folder, f"{seed}.tif"), image[None], "EPSG:25832", corner, 0.5)
        labels += list(
            shapely.transform(large, lambda points, at=corner: (points + 0.5) * (0.5, -0.5) + at)
        )
    write_shapes(
        Path(folder, "labels.shp"),
        parse_crs("EPSG:25832"),
        [Field("id", int, 9)],
        labels,
        zip(range(len(labels))),
    )
    return Path(folder, "labels.shp")


def noise_scene(seed: int, decibels: float) -> Scene:
    """The same on the working grid, where the large discs have the working radius."""
    image, large = noisy_discs(seed, decibels)
    side = round(SIDE * WORKING_RADIUS / LARGE)
    small = image.repeat(5, axis=0).repeat(5, axis=1).reshape(side, 8, side, 8).mean(axis=(1, 3))
    labels = shapely.transform(large, lambda points: (points + 0.5) * side / SIDE - 0.5 + 8)
    cover = np.pad(np.ones_like(small), 8)
    place = Grid(None, 1, 1), Box(0, 0, *cover.shape), Imagery((), (), (), Grid(None, 1, 1)), 0.0
    return Scene(
        {"gray": np.pad(small, 8, "symmetric")}, cover, *place, labels, "polygons", cover > 0
    )


def learn_noise(
    method: str, decibels: float, scenes: int = 20, trials: int = GAUSSIAN_TRIALS
) -> Params:
    """Parameters from scenes that are not those of ``noise_errors``."""
    learning = [noise_scene(1000 + n, decibels) for n in range(scenes)]
    [gaussians] = learn_gaussians(learning, ["gray"])
    start = Params(LARGE, "px", method, gaussians=gaussians, weights=Weights().for_method(method))
    return tune(learning, start, trials, lambda: None)


def crowns_in(scene: Scene, params: Params) -> np.ndarray:
    found = detect(resolve(params).evidence(scene), scene.cover, params.method, params.weights)
    return found.rings.polygons()[scoring.accepted(found.traits, params.weights)]


def noise_errors(params: Params, decibels: float, scenes: int = 50) -> np.ndarray:
    """False positives, false negatives and joined discs, in percent of the large discs."""
    totals = np.zeros(3)
    for scene in (noise_scene(n, decibels) for n in range(scenes)):
        crowns = crowns_in(scene, params)
        everything = np.ones(len(crowns), bool), np.ones(len(scene.labels), bool)
        pairs, _ = matching.settle(matching.by_outline(crowns, scene.labels, 0.5), *everything)
        totals += matching.detections(matching.holding(crowns, scene.centres), pairs, *everything)[
            1:
        ]
    return 100 * totals / (10 * scenes)


BAR_LEVELS = (48, 64, 80, 96, 112, 128)
_BELL = 8.0
_BELLS_APART = 24
_BAR_WIDTH = 8


@dataclass(frozen=True)
class Dumbbells:
    """The outcome of one method on a row of dumbbells."""

    weights: Weights
    crowns: np.ndarray
    separated: list[bool]
    iou: float
    """The mean over all bells, each with the crown that fits it best."""


def dumbbells(levels: tuple[int, ...] = BAR_LEVELS) -> tuple[np.ndarray, np.ndarray]:
    """Black bells on white, joined in pairs by a grey bar; and the bells' outlines."""
    image = np.full((72, 44 * len(levels)), 255, "f4")
    bells = []
    for n, level in enumerate(levels):
        x = 44 * n + 21.5
        image[24 : 24 + _BELLS_APART, int(x + 0.5) - _BAR_WIDTH // 2 :][:, :_BAR_WIDTH] = level
        bells += [shapely.Point(x, 23.5 + dy).buffer(_BELL) for dy in (0, _BELLS_APART)]
    return image * (1 - paint(np.array(bells), image.shape)[1]), np.array(bells)


def split_dumbbells(
    method: str, weights: Weights, levels: tuple[int, ...] = BAR_LEVELS
) -> Dumbbells:
    """The likelihood knows only bells and ground; to it a bar is more bell than ground, or
    undecided.
    """
    image, bells = dumbbells(levels)
    maps = gaussian_maps(image, Gaussians("gray", 0, 50, 255, 50))
    crowns = detect(maps, np.ones_like(image), method, weights, _BELL).rings.polygons()
    pairs = matching.one_to_one(matching.by_outline(crowns, bells, 1e-6))
    fits = np.zeros(len(bells))
    fits[pairs.labels] = pairs.quality
    return Dumbbells(
        weights, crowns, (fits.reshape(-1, 2) >= 0.7).all(axis=1).tolist(), float(fits.mean())
    )


def best_for_dumbbells(
    method: str, levels: tuple[int, ...] = BAR_LEVELS, *, free_area: bool = False
) -> Dumbbells:
    """The best of one grid of weights, with αd/λ up to 3. ``free_area`` also tries far larger α."""
    if free_area:
        areas = (0, 0.2, 0.4, 0.6, 0.7, 0.8)
    else:
        areas = (0,)
    grid = itertools.product((0.05, 0.1, 0.2, 0.3, 0.45), (1, 3), (0, 0.5, 2), areas)
    usual = replace(Weights().for_method(method), smoothing=0.0, duration=15.0)
    options = (replace(usual, lam=lam, alpha=p * lam, gradient=g, bias=-a) for lam, p, g, a in grid)
    return max(
        (split_dumbbells(method, w, levels) for w in options),
        key=lambda d: (sum(d.separated), d.iou),
    )

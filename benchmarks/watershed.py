"""The rival: scikit-image's marker watershed, on treecrown's own evidence and with its tuning."""

from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage.feature import peak_local_max
from skimage.segmentation import watershed

from treecrown.contour.detect import BEYOND, Candidates
from treecrown.contour.likelihood import Maps
from treecrown.contour.outline import shape_of, trace
from treecrown.imagery.delivery import open_delivery
from treecrown.imagery.mosaic import Mosaic, common_crs, form_mosaics
from treecrown.imagery.raster import Reading
from treecrown.layers.shapefile import Field
from treecrown.layers.writers import write_shapes
from treecrown.learn.examples import examples_of
from treecrown.learn.likelihoods import GAUSSIAN_TRIALS
from treecrown.learn.scenes import label_count, read_scene
from treecrown.learn.search import Axis, Point, maximise
from treecrown.learn.sources import open_sources
from treecrown.learn.trial import Trial
from treecrown.learn.tuning import affordable
from treecrown.params import Params, resolve
from treecrown.rings import Rings
from treecrown.settings import TRAITS, WORKING_RADIUS, Weights
from treecrown.util.threads import learning_threads

_AXES = {
    "mask_blur": Axis(0, 3, 0.5),
    "threshold": Axis(-1.5, 0.95, 0.2),
    "peak_blur": Axis(0.3, 5, 1.4, ratio=True),
    "peak_threshold": Axis(-1, 1.5, 0.15),
    "min_distance": Axis(1, 10, 1.2),
    "distance_share": Axis(0, 2, 0.15),
    "min_radius": Axis(0, 5, 0.6),
}
_KEEP_ALL = Weights(min_size=0, max_size=1000, min_score=0)


def crowns(maps: Maps, cover: np.ndarray, p: Point, use_centres: bool) -> Candidates:
    """Flood the smoothed evidence, mixed with the mask's distance transform, from its peaks."""
    odds = maps.odds.clip(-3, 3)
    level = ndimage.gaussian_filter(odds, p["mask_blur"]) - p["threshold"]
    mask = (level > 0) & (cover > 0)
    relief = ndimage.gaussian_filter(
        odds + p["distance_share"] * ndimage.distance_transform_edt(mask), p["peak_blur"]
    )
    tops = relief
    if use_centres and maps.centres is not None:
        tops = ndimage.gaussian_filter(
            1 / (1 + np.exp(-maps.centres.clip(-30, 30))), p["peak_blur"] / 2
        )
    spots = peak_local_max(
        np.where(mask, tops, -9),
        round(p["min_distance"]),
        p["peak_threshold"],
        exclude_border=False,
    )
    markers = np.zeros(mask.shape, np.int32)
    markers[tuple(spots.T)] = np.arange(1, len(spots) + 1)
    rings, _, cut = trace(watershed(-relief, markers, mask=mask), np.abs(level), cover)
    area, centres, _ = shape_of(rings)
    kept = area >= np.pi * p["min_radius"] ** 2
    return Candidates(
        rings.take(kept), centres[kept], cut[kept], np.zeros((kept.sum(), len(TRAITS))), markers
    )


def _mosaics(folder: Path) -> list[Mosaic]:
    rasters = open_delivery([folder], Reading()).rasters
    return form_mosaics(rasters, common_crs(rasters))


def run(data: Path, params: Params, output: Path, use_centres: bool) -> None:
    """Tune on ``learn``, with the search, merit and trials that treecrown's weights get; segment
    ``test``.
    """
    assert params.radius
    mosaics = _mosaics(data / "learn")
    sources = open_sources(data / "learn/labels.shp", None, None, [], Reading())
    with learning_threads() as threads:
        scenes = affordable(
            examples_of(sources, mosaics, mosaics[0].bands, params.radius, threads).scenes
        )
    maps = [resolve(params).evidence(scene) for scene in scenes]

    def merit(point: Point) -> float:
        found = [
            crowns(m, scene.cover, point, use_centres)
            for m, scene in zip(maps, scenes, strict=True)
        ]
        return Trial(scenes, found).tally(_KEEP_ALL).merit

    usual = dict(zip(_AXES, (0.5, 0.0, 1.5, 0.2, 3.0, 0.15, 1.5), strict=True))
    starts = [
        usual,
        usual | {"distance_share": 0.0, "peak_blur": 2.0},
        usual | {"threshold": -0.5, "peak_blur": 1.0},
    ]
    best = maximise(merit, starts, _AXES, GAUSSIAN_TRIALS, 0.6 / label_count(scenes))
    shapes = []
    tests = _mosaics(data / "test")
    for mosaic in tests:
        grid = mosaic.grid(params.radius / WORKING_RADIUS)
        box = grid.box_around(mosaic.bounds).grown(BEYOND).aligned(8)
        scene = read_scene(mosaic, grid, box, box, params.bands_needed)
        rings = crowns(resolve(params).evidence(scene), scene.cover, best, use_centres).rings
        shapes += list(Rings(grid.to_map(rings.points, box), rings.starts).polygons())
    write_shapes(output, tests[0].crs, [Field("id", int, 9)], shapes, zip(range(len(shapes))))

"""The default and the Gaussian likelihood on generated ground: mixed ages, a cloud, no trees, and
crown area.

python -m benchmarks.generated
"""

import logging
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import shapely

import treecrown
from benchmarks import stands
from benchmarks.common import print_table
from treecrown.example.plantation import plantation
from treecrown.layers.labels import read_trees

# Each stand's pixel in metres, and its plantation's options.
_AREAS = {
    "radius 5 pixels": (0.5, {}),
    "radius 3 pixels": (0.5, {"radius": 3, "seed": 1}),
    "radius 20 pixels": (0.1, {"size": 1200, "radius": 20, "seed": 2}),
    "far apart": (0.3, {"radius": 7, "spacing": 4, "seed": 3}),
}


# Blur in pixels, darkening towards the rim, and noise.
_SOFT = ((0.7, 0.25, 12), (0, 0, 4), (0, 0.4, 12), (0.7, 0, 4), (0.7, 0.4, 20), (1.2, 0.25, 12))


def crowns_of(tile: Path, likelihood: str = "auto") -> np.ndarray:
    run = treecrown.segment(tile, tile.with_suffix(".shp"), likelihood=likelihood, overwrite=True)
    return read_trees(run.output).shapes


def counts(work: Path) -> Iterator[tuple[object, ...]]:
    ages, found = stands.three_ages(work / "ages.tif"), crowns_of(work / "ages.tif")
    thirds = ((shapely.get_x(shapely.centroid(found)) - stands.CORNER[0]) // 150).astype(int)
    for radius, trees, count in zip(stands.AGES, ages, np.bincount(thirds, None, 3), strict=True):
        yield f"three ages in one tile: radius {radius} m", len(trees), count
    yield (
        "a cloud's shadow",
        len(stands.clouded(work / "cloud.tif")),
        len(crowns_of(work / "cloud.tif")),
    )
    discs, crowns = stands.soft_discs()
    for name, (image, trees) in {
        "plantation": (plantation().image, plantation().crowns),
        "plain discs": (discs, crowns),
    }.items():
        for how, shown in (
            ("", image),
            (", in 216 colours", np.rint(image / 51).astype("uint8") * 51),
        ):
            stands.write_tile(work / "stand.tif", shown, trees)
            yield name + how, len(trees), len(crowns_of(work / "stand.tif"))
    for name, image in (stands.TREELESS | {"roofs": stands.roofs}).items():
        stands.write_tile(work / f"{name}.tif", image(), np.empty(0, object))
        yield name, 0, len(crowns_of(work / f"{name}.tif"))


def areas(work: Path) -> Iterator[tuple[str, ...]]:
    grounds = {}
    for name, (pixel, options) in _AREAS.items():
        stand = plantation(**options)
        grounds[name] = stand.image, stand.crowns, pixel
    for soft in _SOFT:
        grounds["blur {}, darkening {}, noise {}".format(*soft)] = *stands.soft_discs(*soft), 0.5
    for n, (name, ground) in enumerate(grounds.items()):
        truth = shapely.union_all(stands.write_tile(work / f"{n}.tif", *ground)).area
        found = (
            shapely.area(crowns_of(work / f"{n}.tif", likelihood)).sum()
            for likelihood in ("gaussian", "auto")
        )
        yield name, *(f"{100 * (area / truth - 1):+.1f} %" for area in found)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        print_table("Counts with no options", ("Ground", "Trees", "Crowns"), counts(Path(scratch)))
        print_table(
            "Bias of crown area, without labels",
            ("Stand", "gaussian", "default"),
            areas(Path(scratch)),
        )

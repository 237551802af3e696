"""``change`` and ``gaps`` on generated stands, and on real ones if DATA is given.

python -m benchmarks.over_time [DATA] [--keep FOLDER]
"""

import argparse
import logging
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import rasterio
import shapely
from rasterio import Affine
from rasterio.features import geometry_mask
from scipy import ndimage

import treecrown
from benchmarks import stands
from benchmarks.common import print_table
from treecrown.example.plantation import plantation
from treecrown.ground import centres
from treecrown.inventory import matching
from treecrown.inventory.change.statuses import FELLED, STATUSES, fates_of
from treecrown.inventory.crowns import inside, read_crowns
from treecrown.inventory.gaps.run import Planting
from treecrown.layers.labels import read_trees

_SHIFT = np.array([3.0, -2.0])
_FELLED = 0.15
# Groves whose labels have a neighbour at a steady distance are the regular ones: this is the most
# spread.
_REGULAR = 0.16


def matches(found: np.ndarray, true: np.ndarray, reach: float) -> np.ndarray:
    """The numbers of matches, of ``found`` and of ``true``."""
    return np.array(
        [len(matching.one_to_one(matching.near(found, true, reach)).crowns), len(found), len(true)]
    )


def felled_in(old: Path, new: Path) -> np.ndarray:
    fates = fates_of(read_crowns(old), read_crowns(new), None)
    return fates.spots[fates.status == FELLED]


def generated_felling(work: Path, **options: str) -> np.ndarray:
    """The second flight is shifted and darker, and its trees have grown."""
    before = plantation()
    after = plantation(felled=_FELLED, growth=1.06)
    stands.write_tile(work / "before.tif", before.image, before.crowns)
    gone = stands.write_tile(
        work / "after.tif", (after.image * 0.8).astype("uint8"), after.felled, shift=tuple(_SHIFT)
    )
    runs = [
        treecrown.segment(work / f"{name}.tif", work / f"{name}.shp", **options).output
        for name in ("before", "after")
    ]
    return matches(felled_in(*runs), centres(gone), 2)


def real_felling(data: Path, work: Path) -> np.ndarray:
    """Labelled trees that the first run found are painted over with the tile's open ground."""
    old = treecrown.segment(data / "test", work / "no-labels.shp")
    rng = np.random.default_rng(0)
    labels = read_trees(data / "test/labels.shp").shapes
    found = labels[
        matching.one_to_one(matching.by_outline(read_trees(old.output).shapes, labels, 0.5)).labels
    ]
    gone = found[rng.random(len(found)) < _FELLED]
    (work / "felled").mkdir(exist_ok=True)
    for path in sorted((data / "test").glob("*.tif")):
        with rasterio.open(path) as source:
            image = source.read()
            profile = source.profile
            imaged = source.dataset_mask() > 0
        crowns, cut = (
            geometry_mask(shapely.buffer(s, 0.4), imaged.shape, profile["transform"], invert=True)
            for s in (labels, gone)
        )
        _paint_over(image, cut & imaged, imaged & ~crowns, rng)
        moved = profile | {
            "transform": Affine.translation(*_SHIFT) @ profile["transform"],
            "compress": "deflate",
        }
        if not (work / "felled" / path.name).exists():
            with rasterio.open(work / "felled" / path.name, "w", **moved) as file:
                file.write(image)
    new = treecrown.segment(work / "felled", work / "felled.shp")
    return matches(felled_in(old.output, new.output), centres(gone) + _SHIFT, 2.5)


def _paint_over(
    image: np.ndarray, cut: np.ndarray, ground: np.ndarray, rng: np.random.Generator
) -> None:
    """Each pixel takes that of the first of many nearby copies of its crown's place that is open
    ground.
    """
    pieces = ndimage.label(cut)[0]
    for n, place in enumerate(ndimage.find_objects(pieces), 1):
        left = np.argwhere(pieces[place] == n) + np.array([place[0].start, place[1].start])
        while len(left):
            sources = (left + rng.integers(-150, 151, (200, 1, 2))) % ground.shape
            usable = ground[sources[..., 0], sources[..., 1]]
            best = np.argmax(usable.sum(axis=1))
            image[:, *left[usable[best]].T] = image[:, *sources[best, usable[best]].T]
            left = left[~usable[best]]


def two_flights(data: Path, work: Path) -> Iterator[tuple[str, str]]:
    """What is said of the crowns of 2018 whose trees are labelled in both years, within 3 m."""
    old = read_crowns(treecrown.segment(data / "test_2018", work / "2018.shp").output)
    new = read_crowns(
        treecrown.segment(data / "test", work / "no-labels.shp").output, crs=old.trees.crs
    )
    then, now = (
        centres(read_trees(data / part / "labels.shp").to(old.trees.crs).shapes)
        for part in ("test_2018", "test")
    )
    both = matching.one_to_one(matching.near(then, now, 3)).crowns
    detected = matching.one_to_one(matching.near(old.trees.centres, then, 6))
    fates = fates_of(old, new, None)
    status = np.empty(len(old.trees), int)
    own = fates.paired | ~fates.drawn_new
    status[fates.old[own]] = fates.status[own]
    status = status[detected.crowns[np.isin(detected.labels, both)]]
    for n, name in enumerate(STATUSES):
        yield name, f"{100 * np.mean(status == n):.1f} % of {len(status)}"


def gaps_in(layer: Path) -> np.ndarray:
    return Planting(read_crowns(layer), None).spots


def generated_gaps(work: Path, pattern: str, missing: float) -> np.ndarray:
    total = np.zeros(3, int)
    for seed, bearing in enumerate((0, 17, 52, 110)):
        trees, empty = stands.planted(pattern, bearing, missing, seed)
        total += matches(
            gaps_in(stands.write_discs(work / "planted.shp", trees)), empty + stands.CORNER, 1.2
        )
    return total


def olive_gaps(data: Path, work: Path) -> Iterator[tuple[str, np.ndarray]]:
    """Gaps that are found before any tree is taken out are real, and do not count."""
    from scipy.spatial import KDTree

    trees = read_trees(data / "test/labels.shp")
    rng = np.random.default_rng(0)
    for path in sorted((data / "test").glob("*.tif")):
        with rasterio.open(path) as source:
            imaged = shapely.union_all(
                [
                    shapely.geometry.shape(s)
                    for s, v in rasterio.features.shapes(
                        source.dataset_mask(), transform=source.transform
                    )
                    if v
                ]
            )
        own = trees.shapes[inside(centres(trees.shapes), imaged)]
        low, middle, high = np.percentile(
            KDTree(centres(own)).query(centres(own), 2)[0][:, 1], (25, 50, 75)
        )
        if (high - low) / middle < _REGULAR:
            real = gaps_in(stands.write_layer(work / "olive.shp", own, trees.layer.crs))
            total = np.zeros(3, int)
            for gone in rng.random((5, len(own))) < _FELLED:
                found = gaps_in(stands.write_layer(work / "olive.shp", own[~gone], trees.layer.crs))
                found = np.delete(found, matching.near(found, real, 0.4 * middle).crowns, axis=0)
                total += matches(found, centres(own[gone]), 0.4 * middle)
            yield path.stem, total


def _row(name: str, counts: np.ndarray) -> tuple[object, ...]:
    return name, counts[2], counts[1], f"{matching.f1(*counts):.3f}"


def report(data: Path | None, work: Path) -> None:
    header = ("Stand", "True", "Found", "F1")
    rows = [
        _row(f"{p}, {m:.0%} missing", generated_gaps(work, p, m))
        for p in stands.PATTERNS
        for m in (0.1, 0.3)
    ]
    if data:
        groves = dict(olive_gaps(data / "olive", work))
        rows.append(_row(f"{len(groves)} regular olive groves", sum(groves.values())))
    print_table("gaps", header, rows)
    rows = [_row("generated", generated_felling(work))]
    for name in ("olive", "denmark") if data else ():
        (work / name).mkdir(exist_ok=True)
        rows.append(_row(name, real_felling(data / name, work / name)))
    print_table("change: trees that we felled", header, rows)
    if data:
        (work / "urban").mkdir(exist_ok=True)
        print_table(
            "change: urban trees that stand in 2018 and 2020",
            ("Called", "Share"),
            two_flights(data / "urban", work / "urban"),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, nargs="?")
    parser.add_argument(
        "--keep", type=Path, help="keep the runs here, and use those of benchmarks.accuracy"
    )
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        (options.keep or Path(scratch)).mkdir(parents=True, exist_ok=True)
        report(options.data, options.keep or Path(scratch))

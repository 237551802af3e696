"""Real forest in colour-infrared: what a run costs, how far the bands change a count, and the dead
trees.

    python -m benchmarks.forest DATA [--part NAME] [--keep FOLDER]

DATA holds the set naip. The settings for dead trees were chosen on its even tiles.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import rasterio
import shapely

import treecrown
from benchmarks.common import TREECROWN, measure, print_table, run_parts
from benchmarks.estate import with_bands
from treecrown.ground import centres
from treecrown.inventory import matching
from treecrown.inventory.crowns import inside, read_crowns
from treecrown.layers.labels import read_trees

RUNS = {
    "gaussian, radius 3": ("--likelihood", "gaussian", "--radius", 3),
    "texture": ("--likelihood", "texture"),
    "no options": (),
}
_BASELINE_RUNS = 5
"""The Gaussians are so quick that single runs differ by a third, so the median counts."""
_BANDS_EVERY = 3  # one tile in so many is counted in each set of bands
_SMALLEST_DEAD = 3.0  # m², of a labelled dead tree that counts
_LEAST_SHARED = 0.3  # of the smaller of a dead tree and a crown that match


def outlines(paths: list[Path]) -> list[shapely.Polygon]:
    boxes = []
    for path in paths:
        with rasterio.open(path) as source:
            boxes.append(shapely.box(*source.bounds))
    return boxes


def cost(data: Path, work: Path) -> None:
    tiles = with_bands(data / "naip", work / "cir", "cir")
    km2 = sum(box.area for box in outlines(tiles)) / 1e6
    rows = []
    first = None
    for n, (name, options) in enumerate(RUNS.items()):
        command = (
            *TREECROWN,
            "segment",
            work / "cir",
            "-o",
            work / f"cost-{n}/out.shp",
            "--fresh",
            *options,
        )
        runs = [measure(*command) for _ in range(1 if first else _BASELINE_RUNS)]
        spent = sorted(runs, key=lambda run: run.cpu_seconds)[len(runs) // 2]
        first = first or spent.cpu_seconds
        figures = (
            f"{value:.1f}"
            for value in (spent.cpu_seconds, spent.cpu_seconds / first, spent.cpu_seconds / km2)
        )
        count = treecrown.stats(work / f"cost-{n}/out.shp")[0].count
        rows.append((name, *figures, f"{spent.megabytes:.0f} MB", count))
    header = ("Run", "Core-seconds", "× gaussian", "A km²", "Memory", "Trees")
    print_table(f"{len(tiles)} tiles, {km2:.2f} km²", header, rows)


def bands(data: Path, work: Path) -> None:
    inputs = {
        name: with_bands(data / "naip", work / f"some-{name}", name, _BANDS_EVERY)
        for name in ("cir", "rgb")
    }
    inputs["four bands"] = [data / "naip" / path.name for path in inputs["cir"]]
    counts = []
    for name, paths in inputs.items():
        order = None
        if name == "four bands":
            order = "red,green,blue,nir"
        run = treecrown.segment(paths, work / f"{name}.shp", bands=order, overwrite=True)
        spots = read_crowns(run.output).trees.centres
        counts.append([inside(spots, box).sum() for box in outlines(paths)])
    spans = 100 * np.ptp(counts, axis=0) / np.mean(counts, axis=0)
    row = *np.sum(counts, axis=1), f"{np.median(spans):.1f} %", f"{spans.max():.1f} %"
    print_table(
        f"Counts of {len(spans)} tiles", (*inputs, "Median range of a tile", "Largest"), [row]
    )


def dead_matches(crowns: np.ndarray, labels: np.ndarray) -> int:
    crown, label = shapely.STRtree(labels).query(crowns, "intersects")
    smaller = np.minimum(shapely.area(crowns[crown]), shapely.area(labels[label]))
    shares = shapely.area(shapely.intersection(crowns[crown], labels[label])) / smaller
    return len(
        matching.one_to_one(
            matching.Pairs(crown, label, shares).take(shares >= _LEAST_SHARED)
        ).crowns
    )


def _dead_rows(
    found: np.ndarray, labels: np.ndarray, tiles: list[Path]
) -> Iterator[tuple[object, ...]]:
    for name, some in (("even, chosen on", tiles[::2]), ("odd, held out", tiles[1::2])):
        ground = shapely.union_all(outlines(some))
        crowns, dead = (shapes[inside(centres(shapes), ground)] for shapes in (found, labels))
        matched = dead_matches(crowns, dead)
        scores = (
            matched / max(len(crowns), 1),
            matched / len(dead),
            matching.f1(matched, len(crowns), len(dead)),
        )
        yield name, len(dead), len(crowns), *(f"{score:.3f}" for score in scores)


def dead(data: Path, work: Path) -> None:
    tiles = with_bands(data / "naip", work / "cir", "cir")
    labels = read_trees(data / "naip/labels.shp").shapes
    trees = read_crowns(
        treecrown.segment(tiles, work / "dead.shp", vitality=True, overwrite=True).output
    ).trees
    rows = _dead_rows(
        trees.shapes(trees.dead), labels[shapely.area(labels) > _SMALLEST_DEAD], tiles
    )
    print_table("Dead trees", ("Tiles", "Labelled", "Found", "Precision", "Recall", "F1"), rows)


if __name__ == "__main__":
    run_parts(__doc__, {"cost": cost, "bands": bands, "dead": dead})

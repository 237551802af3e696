"""Time and memory of whole processes, side by side, on a synthetic stand of one square kilometre.

python -m benchmarks.speed [--keep FOLDER]
"""

import argparse
import logging
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import rasterio
import shapely
from rasterio import Affine

import treecrown
from benchmarks.common import TREECROWN, Cost, measure, print_table
from treecrown.example.plantation import plantation
from treecrown.example.run import write_plantation
from treecrown.geo.labels import read_trees
from treecrown.geo.shapefile import Field
from treecrown.geo.writers import write_shapes

SIDE, RADIUS, REPEATS = 2000, 2.5, 5
# Ten times the pixels, as 5 × 2 copies; and as 1,000 files.
ACROSS, DOWN, SMALL_TILE = 5, 2, 200


def prepare(folder: Path) -> None:
    write_plantation(plantation(SIDE, radius=2 * RADIUS, spacing=2.7), folder)
    with rasterio.open(folder / "tile.tif") as source:
        image, profile = (
            source.read(),
            {key: source.profile[key] for key in ("driver", "dtype", "count", "crs", "transform")},
        )

    def write(name: str, pixels: np.ndarray, **options: object) -> None:
        size = {"height": pixels.shape[1], "width": pixels.shape[2]}
        with rasterio.open(folder / name, "w", **profile | size | options) as file:
            file.write(pixels)

    large = np.tile(image, (1, DOWN, ACROSS))
    for layout, options in (("tiled", {"tiled": True}), ("striped", {"blockysize": 1})):
        write(f"{layout}-1.tif", image, compress="deflate", **options)
        write(f"{layout}-10.tif", large, compress="deflate", **options)
    (folder / "small").mkdir(exist_ok=True)
    for y in range(0, large.shape[1], SMALL_TILE):
        for x in range(0, large.shape[2], SMALL_TILE):
            place = profile["transform"] @ Affine.translation(x, y)
            write(f"small/{y}-{x}.tif", large[:, y : y + SMALL_TILE, x : x + SMALL_TILE], transform=place)
    trees = read_trees(folder / "truth.shp")
    plot = trees.shapes[shapely.dwithin(trees.shapes, trees.shapes[len(trees.shapes) // 4], 50)]
    write_shapes(folder / "labels.shp", trees.layer.crs, [Field("id", int, 9)], plot, zip(range(len(plot))))
    treecrown.learn_params(
        folder / "labels.shp", folder / "texture.toml", images=folder / "tile.tif", likelihood="texture"
    )


def medians(runs: dict[str, Callable[[], Cost]], repeats: int) -> dict[str, Cost]:
    """The runs take turns, so that a busy moment weighs on all alike."""
    costs = np.median([[run() for run in runs.values()] for _ in range(repeats)], axis=0)
    return {name: Cost(*cost) for name, cost in zip(runs, costs, strict=True)}


def report(folder: Path) -> None:
    def segment(name: str, source: str, *options: object, **environment: str) -> Callable[[], Cost]:
        def run() -> Cost:
            shutil.rmtree(folder / name, ignore_errors=True)
            command = (
                "segment",
                folder / source,
                "-o",
                folder / name / "out.shp",
                "--radius",
                RADIUS,
                *options,
            )
            return measure(*TREECROWN, *command, **environment)

        return run

    def stats(name: str) -> Callable[[], Cost]:
        return lambda: measure(*TREECROWN, "stats", folder / name / "out.shp")

    (folder / "watershed script").mkdir(exist_ok=True)
    script = (sys.executable, Path(__file__).with_name("analyst.py"), folder / "tile.tif")
    runs = {
        "watershed script": lambda: measure(*script, folder / "watershed script/out.shp", 2 * RADIUS),
        "default": segment("default", "tile.tif"),
        "one thread": segment("one thread", "tile.tif", "--jobs", 1),
        "texture": segment("texture", "tile.tif", "--params", folder / "texture.toml"),
    }
    runs["default"]()  # compiles
    costs, rows = medians(runs, REPEATS), []
    for name, cost in costs.items():
        score = treecrown.evaluate(folder / name / "out.shp", folder / "truth.shp")
        ratio = cost.seconds / costs["watershed script"].seconds
        rows.append(
            (name, f"{cost.seconds:.2f} s", f"{ratio:.2f}", f"{cost.megabytes:.0f} MB", f"{score.f1:.4f}")
        )
    print_table(f"1 km², {score.labels:,} trees", ("Run", "Time", "× script", "Memory", "F1"), rows)

    names = [f"{layout}-{times}" for layout in ("tiled", "striped") for times in (1, 10)]
    runs = {name: segment(name, f"{name}.tif") for name in names} | {"files": segment("files", "small")}
    scaled = medians(runs | {f"stats {name}": stats(name) for name in names[:2]}, 3)
    pairs = {
        "tiled TIFF": names[:2],
        "striped TIFF": names[2:],
        "1,000 files": (names[0], "files"),
        "stats": [f"stats {name}" for name in names[:2]],
    }
    rows = [
        (
            name,
            f"{b.seconds:.1f} s",
            f"{b.seconds / a.seconds:.1f}",
            f"{b.megabytes:.0f} MB",
            f"{b.megabytes / a.megabytes:.2f}",
        )
        for name, pair in pairs.items()
        for a, b in [map(scaled.get, pair)]
    ]
    print_table("10 km² against 1 km²", ("Input", "Time", "× time", "Memory", "× memory"), rows)

    with tempfile.TemporaryDirectory() as cache:
        first = segment("first", "tile.tif", NUMBA_CACHE_DIR=cache)()
    answer = medians({"help": lambda: measure(*TREECROWN, "--help")}, REPEATS)["help"]
    rate = (scaled["tiled-10"].cpu_seconds - scaled["tiled-1"].cpu_seconds) / (ACROSS * DOWN - 1)
    extra = costs["texture"].cpu_seconds - costs["default"].cpu_seconds
    print(
        f"\n--help: {answer.seconds:.2f} s. Compiling, once: "
        f"{first.seconds - costs['default'].seconds:.0f} s."
    )
    print(f"Core-seconds for each further km²: {rate:.2f}, and {extra:.2f} more with texture.")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--keep", type=Path, help="keep the imagery here, and use it again")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        if not (folder / "texture.toml").exists():
            prepare(folder)
        report(folder)


if __name__ == "__main__":
    main()

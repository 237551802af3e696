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
import rasterio.shutil
import shapely
from rasterio import Affine

import treecrown
from benchmarks import stands
from benchmarks.common import TREECROWN, Cost, measure, print_table
from treecrown.example.plantation import plantation
from treecrown.example.run import write_plantation

SIDE = 2000
RADIUS = 2.5
REPEATS = 3
GAUSSIAN = ("--likelihood", "gaussian", "--radius", RADIUS)
# Ten times the pixels, as 5 × 2 copies; and as 1,000 files.
ACROSS = 5
DOWN = 2
SMALL_TILE = 200
DRONE = 6000


def prepare(folder: Path) -> None:
    write_plantation(plantation(SIDE, radius=2 * RADIUS, spacing=2.7), folder)
    with rasterio.open(folder / "tile.tif") as source:
        image = source.read()
        profile = {
            key: source.profile[key] for key in ("driver", "dtype", "count", "crs", "transform")
        }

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
            write(
                f"small/{y}-{x}.tif",
                large[:, y : y + SMALL_TILE, x : x + SMALL_TILE],
                transform=place,
            )
    _drone(folder / "drone")


def _drone(folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    stand = plantation(DRONE // 2, radius=10 * RADIUS, spacing=2.7)
    image = stand.image.repeat(2, axis=1).repeat(2, axis=2)
    image = (
        (image + np.random.default_rng(0).integers(-3, 4, image.shape, "int16"))
        .clip(1, 254)
        .astype("uint8")
    )
    stands.write_layer(
        folder / "truth.shp",
        stands.write_tile(
            folder / "raw.tif", image, shapely.transform(stand.crowns, lambda p: 2 * p), 0.05
        ),
    )
    for name, overviews in (("tile", "NONE"), ("overviews", "AUTO")):
        rasterio.shutil.copy(
            folder / "raw.tif",
            folder / f"{name}.tif",
            "COG",
            compress="deflate",
            overviews=overviews,
            overview_resampling="average",
        )
    (folder / "raw.tif").unlink()


def medians(runs: dict[str, Callable[[], Cost]], repeats: int) -> dict[str, Cost]:
    """The runs take turns, so that a busy moment weighs on all alike."""
    costs = np.median([[run() for run in runs.values()] for _ in range(repeats)], axis=0)
    return {name: Cost(*cost) for name, cost in zip(runs, costs, strict=True)}


def report(folder: Path) -> None:
    def segment(name: str, source: str, *options: object, **environment: str) -> Callable[[], Cost]:
        def run() -> Cost:
            shutil.rmtree(folder / name, ignore_errors=True)
            return measure(
                *TREECROWN,
                "segment",
                folder / source,
                "-o",
                folder / name / "out.shp",
                *options,
                **environment,
            )

        return run

    def script(name: str, source: str, radius: float = 2 * RADIUS) -> Callable[[], Cost]:
        (folder / name).mkdir(exist_ok=True)
        line = (
            sys.executable,
            Path(__file__).with_name("analyst.py"),
            folder / source,
            folder / name / "out.shp",
            radius,
        )
        return lambda: measure(*line)

    def compare(
        title: str, runs: dict[str, Callable[[], Cost]], repeats: int, truth: str | None
    ) -> dict[str, Cost]:
        costs = medians(runs, repeats)
        rows = []
        for name, cost in costs.items():
            ratio = cost.seconds / next(iter(costs.values())).seconds
            if truth:
                f1 = f"{treecrown.evaluate(folder / name / 'out.shp', folder / truth).f1:.4f}"
            else:
                f1 = ""
            rows.append(
                (name, f"{cost.seconds:.2f} s", f"{ratio:.2f}", f"{cost.megabytes:.0f} MB", f1)
            )
        print_table(title, ("Run", "Time", "× script", "Memory", "F1"), rows)
        return costs

    segment("gaussian", "tile.tif", *GAUSSIAN)()  # compiles
    small, large = (
        compare(
            title,
            {
                "script": script("script", source),
                "gaussian": segment("gaussian", source, *GAUSSIAN),
            },
            repeats,
            truth,
        )
        for title, source, repeats, truth in (
            ("1 km²", "tile.tif", REPEATS, "truth.shp"),
            ("10 km²", "tiled-10.tif", 1, None),
        )
    )
    networks = {"texture": ("--likelihood", "texture"), "no options": ()}
    runs = {name: segment(name, "tile.tif", *options) for name, options in networks.items()}
    compare(
        "1 km², with the teacher", {"script": script("script", "tile.tif")} | runs, 1, "truth.shp"
    )
    runs = {"script": script("script", "drone/tile.tif", 20 * RADIUS)}
    runs |= {
        name: segment(name, f"drone/{file}.tif", *GAUSSIAN)
        for name, file in (("plain", "tile"), ("with overviews", "overviews"))
    }
    compare("9 ha at 5 cm, gaussian", runs, 1, "drone/truth.shp")

    student = ("--params", folder / "texture/out_params.toml")
    pairs = {
        "tiled TIFF": [segment("a", f"tiled-{n}.tif", *GAUSSIAN) for n in (1, 10)],
        "striped TIFF": [segment("a", f"striped-{n}.tif", *GAUSSIAN) for n in (1, 10)],
        "1,000 files": [segment("a", source, *GAUSSIAN) for source in ("tiled-1.tif", "small")],
        "a student on the ladder": [segment("a", f"tiled-{n}.tif", *student) for n in (1, 10)],
    }
    rows = [
        (
            name,
            f"{b.seconds:.1f} s",
            f"{b.seconds / a.seconds:.1f}",
            f"{b.megabytes:.0f} MB",
            f"{b.megabytes / a.megabytes:.2f}",
        )
        for name, (one, ten) in pairs.items()
        for a, b in [(one(), ten())]
    ]
    print_table("10 km² against 1 km²", ("Input", "Time", "× time", "Memory", "× memory"), rows)

    with tempfile.TemporaryDirectory() as cache:
        first = segment("first", "tile.tif", *GAUSSIAN, NUMBA_CACHE_DIR=cache)()
    print(
        f"\nThe first run after installing takes {first.seconds - small['gaussian'].seconds:.1f} "
        "s more."
    )
    rate = (large["gaussian"].cpu_seconds - small["gaussian"].cpu_seconds) / (ACROSS * DOWN - 1)
    print(f"Each further km² with the Gaussians: {rate:.2f} core-seconds.")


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
        if not (folder / "drone").exists():
            prepare(folder)
        report(folder)


if __name__ == "__main__":
    main()

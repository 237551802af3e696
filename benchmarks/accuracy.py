"""Accuracy on labelled imagery: learn on each set's learn/ folder, report on its test/ folder.

    python -m benchmarks.accuracy DATA [--set NAME] [--row NAME] [--keep FOLDER]

DATA holds a folder for each set; learn/ and test/ each hold rasters and a labels.shp.
"""

import argparse
import logging
import re
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import rasterio
import shapely

import treecrown
from benchmarks import doubts, intervals, watershed
from benchmarks.common import TREECROWN, measure, print_table
from benchmarks.stands import write_layer
from treecrown.ground import centres
from treecrown.inventory.evaluate import Evaluation
from treecrown.layers.labels import Trees, read_trees
from treecrown.params import Params
from treecrown.settings import Gaussians

LEARNT = {
    "all-labels": (),
    "gaussian-labels": ("--likelihood", "gaussian"),
    **{
        method: ("--likelihood", "gaussian", "--method", method)
        for method in ("single", "classical", "ml")
    },
}
UNLABELLED = {"no-labels": (), "gaussian": ("--likelihood", "gaussian")}
ROWS = (*UNLABELLED, "offline", "twenty-labels", *LEARNT, "watershed")
_POINTS = 6.0
_BOXES = 0.4


def _middle(trees: Trees, seed: int) -> np.ndarray:
    """Of a choice of labels: at the set's edge, at its smallest tree, and then at random."""
    spots = centres(trees.shapes)
    if seed < 2:
        return spots[
            np.argmin(
                shapely.area(trees.shapes) if seed and trees.kind != "points" else spots[:, seed]
            )
        ]
    return np.random.default_rng(seed).choice(spots)


def canopy_rows(data: Path, work: Path) -> Iterator[tuple[str, ...]]:
    """For each site that has lidar masks: its canopy by those, and by the run without labels."""
    plots = defaultdict(list)
    for path in sorted((data / "test/canopy").glob("*.tif")):
        with rasterio.open(path) as source:
            lidar = source.read(1)
            crs = source.crs.to_wkt()
            site = re.search("[A-Z]{4}", path.stem)[0]
            plots[site].append(
                (shapely.box(*source.bounds), np.sum(lidar == 1), np.sum(lidar != 255))
            )
    for site, own in plots.items():
        shapes, tall, known = zip(*own, strict=True)
        area = write_layer(work / "site.gpkg", np.array([shapely.union_all(shapes)]), crs)
        [row] = treecrown.stats(work / "no-labels.shp", stands=area)
        yield (
            site,
            *(
                f"{share:.0f} %"
                for share in (100 * sum(tall) / sum(known), row.canopy_pct, row.cover_pct)
            ),
        )


def rows(data: Path, wanted: list[str], work: Path, choices: int) -> Iterator[tuple[str, ...]]:
    labels = data / "learn/labels.shp"
    trees = read_trees(labels)

    def run(*arguments: object, **environment: str) -> str:
        cost = measure(*TREECROWN, *arguments, **environment)
        return f"{cost.seconds:.0f} s, {cost.megabytes:.0f} MB"

    def segment(name: str, *options: object, **environment: str) -> str:
        return run(
            "segment",
            data / "test",
            "-o",
            work / f"{name}.shp",
            "--overwrite",
            "--fresh",
            *options,
            **environment,
        )

    def learn(name: str, source: Path, *options: object) -> str:
        cost = run("learn-params", source, "-o", work / f"{name}.toml", *options)
        segment(name, "--params", work / f"{name}.toml")
        return cost

    def score(name: str) -> Evaluation:
        rule = {"points": {"distance": _POINTS}, "boxes": {"iou": _BOXES}}.get(trees.kind, {})
        return treecrown.evaluate(work / f"{name}.shp", data / "test/labels.shp", **rule)

    def twenty(seed: int) -> tuple[Evaluation, str]:
        spots = centres(trees.shapes)
        name = f"twenty-{seed}"
        nearest = np.argsort(np.hypot(*(spots - _middle(trees, seed)).T))[:20]
        few = write_layer(work / f"{name}-labels.shp", trees.shapes[nearest], trees.layer.crs)
        cost = learn(name, few, "--image", data / "learn")
        return score(name), cost

    for name in wanted:
        cost = ""
        spread = ""
        if name in LEARNT:
            cost = learn(name, labels, *LEARNT[name])
        elif name in UNLABELLED:
            cost = segment(name, *UNLABELLED[name])
        elif name == "offline":
            cost = segment(name, HF_HUB_OFFLINE="1", HF_HUB_CACHE=str(work / "no model"))
        elif name.startswith("watershed"):
            if not (work / "all-labels.toml").exists():
                learn("all-labels", labels)
            watershed.run(
                data,
                treecrown.load_params(work / "all-labels.toml"),
                work / f"{name}.shp",
                False,
            )
        if name == "twenty-labels":
            tried = sorted(map(twenty, range(choices)), key=lambda result: result[0].f1)
            result, cost = tried[(choices - 1) // 2]
            spread = f" ({tried[0][0].f1:.3f} to {tried[-1][0].f1:.3f})"
        else:
            result = score(name)
        errors = (
            "" if e is None else f"{e:+.1f} %"
            for e in (result.count_error_pct, result.area_bias_pct)
        )
        yield (name, f"{result.f1:.3f}{spread}", *errors, cost)


def interval_rows(data: Path, work: Path) -> Iterator[tuple[str, ...]]:
    """The bad parameters are Gaussians for dark crowns where they are bright or the reverse, at too
    small a radius.
    """
    good = work / "no-labels.shp"
    labels = data / "test/labels.shp"
    params = treecrown.learn_params(data / "learn/labels.shp", likelihood="gaussian").params
    g = params.gaussians
    wrong = Gaussians(g.band, g.mu_background, g.sigma_background, g.mu, g.sigma)
    bad = treecrown.segment(
        data / "test",
        work / "bad.shp",
        params=Params(0.7 * params.radius, gaussians=wrong),
        overwrite=True,
    )
    yield "default", *intervals.coverage(good, labels)
    yield "bad", *intervals.coverage(bad.output, labels)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("--set", action="append", help="only this set")
    parser.add_argument(
        "--row", action="append", choices=(*ROWS, "intervals"), help="only this row"
    )
    parser.add_argument("--choices", type=int, default=10, help="of twenty labels")
    parser.add_argument("--keep", type=Path, help="keep the parameters and crowns here")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    sets = sorted(p.parent.parent for p in options.data.glob("*/learn/labels.shp"))
    if not (sets := [data for data in sets if data.name in (options.set or [data.name])]):
        parser.error(f"{options.data} holds no SET/learn/labels.shp")
    tiles = []
    with tempfile.TemporaryDirectory() as scratch:
        for data in sets:
            work = (options.keep or Path(scratch)) / data.name
            work.mkdir(parents=True, exist_ok=True)
            header = ("Run", "F1", "Count error", "Crown-area bias", "Cost")
            wanted = options.row or [*ROWS, "intervals"]
            print_table(
                data.name,
                header,
                rows(data, [n for n in wanted if n in ROWS], work, options.choices),
            )
            if "intervals" in wanted:
                print_table(
                    f"{data.name}: 1,000 samples of 40 plots",
                    intervals.HEADER,
                    interval_rows(data, work),
                )
            if "no-labels" in wanted and (data / "test/canopy").is_dir():
                print_table(
                    f"{data.name}: canopy",
                    ("Site", "Lidar", "canopy_pct", "cover_pct"),
                    canopy_rows(data, work),
                )
            if "no-labels" in wanted:
                tiles.append(doubts.tile_errors(work / "no-labels.shp", data / "test/labels.shp"))
    if tiles:
        print_table(
            "Warnings without labels, all sets",
            doubts.HEADER,
            doubts.summary(np.concatenate(tiles)),
        )


if __name__ == "__main__":
    main()

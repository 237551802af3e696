"""Accuracy on labelled imagery: learn on each set's learn/ folder, report on its test/ folder.

    python -m benchmarks.accuracy DATA [--set NAME] [--row NAME] [--keep FOLDER]

DATA holds a folder for each set; learn/ and test/ each hold rasters and a labels.shp.
"""

import argparse
import logging
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import treecrown
from benchmarks import watershed
from benchmarks.common import TREECROWN, measure, print_table
from treecrown.geo.ground import centres
from treecrown.geo.labels import read_trees
from treecrown.geo.shapefile import Field
from treecrown.geo.writers import write_shapes
from treecrown.inventory.evaluate import Evaluation

LEARNT = {
    "layered": (),
    "single": ("--method", "single"),
    "classical": ("--method", "classical"),
    "ml": ("--method", "ml"),
    "gaussian": ("--likelihood", "gaussian"),
}
ROWS = (*LEARNT, "watershed", "watershed-centres", "no-labels", "twenty-labels")


def rows(data: Path, wanted: list[str], work: Path, distance: float) -> Iterator[tuple[str, ...]]:
    labels = data / "learn/labels.shp"
    trees = read_trees(labels)

    def learn(name: str, source: Path, *options: object) -> str:
        cost = measure(*TREECROWN, "learn-params", source, "-o", work / f"{name}.toml", *options)
        return f"{cost.seconds:.0f} s, {cost.megabytes:.0f} MB"

    def score(name: str) -> Evaluation:
        output = work / f"{name}.shp"
        if not name.startswith("watershed"):
            params = None if name == "no-labels" else work / f"{name}.toml"
            treecrown.segment(data / "test", output, params=params, preview=True, overwrite=True)
        return treecrown.evaluate(
            output, data / "test/labels.shp", distance=distance if trees.kind == "points" else None
        )

    def twenty(seed: int) -> tuple[Evaluation, str]:
        spots, name = centres(trees.shapes), f"twenty-{seed}"
        nearest = np.argsort(np.hypot(*(spots - np.random.default_rng(seed).choice(spots)).T))[:20]
        few = work / f"{name}-labels.shp"
        write_shapes(few, trees.layer.crs, [Field("id", int, 9)], trees.shapes[nearest], zip(range(20)))
        cost = learn(name, few, "--image", data / "learn")
        return score(name), cost

    for name in wanted:
        cost, spread = learn(name, labels, *LEARNT[name]) if name in LEARNT else "", ""
        if name.startswith("watershed"):
            if not (work / "layered.toml").exists():
                learn("layered", labels)
            params = treecrown.load_params(work / "layered.toml")
            watershed.run(data, params, work / f"{name}.shp", name.endswith("centres"))
        if name == "twenty-labels":
            five = sorted(map(twenty, range(5)), key=lambda result: result[0].f1)
            (result, cost), spread = five[2], f" ({five[0][0].f1:.2f} to {five[-1][0].f1:.2f})"
        else:
            result = score(name)
        errors = ("" if e is None else f"{e:+.1f} %" for e in (result.count_error_pct, result.area_bias_pct))
        yield (name, f"{result.f1:.3f}{spread}", *errors, cost)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("--set", action="append", help="only this set")
    parser.add_argument("--row", action="append", choices=ROWS, help="only this row")
    parser.add_argument(
        "--distance", type=float, default=6.0, help="metres within which a point label matches"
    )
    parser.add_argument("--keep", type=Path, help="keep the parameters, crowns and previews here")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    sets = sorted(p.parent.parent for p in options.data.glob("*/learn/labels.shp"))
    if not (sets := [data for data in sets if data.name in (options.set or [data.name])]):
        parser.error(f"{options.data} holds no SET/learn/labels.shp")
    with tempfile.TemporaryDirectory() as scratch:
        for data in sets:
            work = (options.keep or Path(scratch)) / data.name
            work.mkdir(parents=True, exist_ok=True)
            header = ("Run", "F1", "Count error", "Crown-area bias", "learn-params")
            print_table(data.name, header, rows(data, options.row or list(ROWS), work, options.distance))


if __name__ == "__main__":
    main()

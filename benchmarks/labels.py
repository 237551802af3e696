"""What forty labels, and all labels, do on their own set; and what they do to the others.

    python -m benchmarks.labels DATA [--part NAME] [--keep FOLDER]

Forty labels are eight patches of five trees from learn/, given with --area. Every score is on
test/.
"""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import shapely

import treecrown
from benchmarks.common import print_table, run_parts
from benchmarks.estate import SETS
from benchmarks.stands import write_layer
from treecrown.ground import centres
from treecrown.inventory.evaluate import Evaluation
from treecrown.layers.labels import read_trees
from treecrown.params import Params

FORTY = ("oil_palm", "bonn", "denmark", "olive", "neon", "idtrees")
CHOICES = 5
_PATCHES = 8
_TREES = 5  # in a patch
_WIDEST = 30.0  # metres: a patch in sparse woodland has this radius, and fewer trees


def forty_labels(folder: Path, work: Path, seed: int) -> tuple[Path, Path]:
    """Write the labels of some round patches, and those patches."""
    trees = read_trees(folder / "labels.shp")
    places = centres(trees.shapes)
    patches: list[shapely.Geometry] = []
    for middle in np.random.default_rng(seed).permutation(places):
        distances = np.sort(np.linalg.norm(places - middle, axis=1))
        patch = shapely.Point(middle).buffer(
            min(distances[_TREES - 1 : _TREES + 1].mean(), _WIDEST)
        )
        if len(patches) < _PATCHES and not any(map(patch.intersects, patches)):
            patches.append(patch)
    within = shapely.contains_xy(shapely.union_all(patches), *places.T)
    labels = write_layer(work / "forty.gpkg", trees.shapes[within], trees.layer.crs)
    return labels, write_layer(work / "patches.gpkg", np.array(patches), trees.layer.crs)


def score(data: Path, work: Path, name: str, params: Params | None) -> Evaluation:
    folder, rule = SETS[name]
    run = treecrown.segment(data / folder, work / f"{name}.shp", params=params, overwrite=True)
    return treecrown.evaluate(run.output, data / folder / "labels.shp", **rule)


def _cells(result: Evaluation) -> tuple[str, str]:
    return f"{result.f1:.3f}", f"{result.count_error_pct:+.0f} %"


def _forty_rows(data: Path, work: Path) -> Iterator[tuple[str, ...]]:
    errors = []
    for name in FORTY:
        results = []
        seconds = []
        for seed in range(CHOICES):
            labels, area = forty_labels(data / name / "learn", work, seed)
            start = time.process_time()
            params = treecrown.learn_params(labels, images=data / name / "learn", area=area).params
            seconds.append(time.process_time() - start)
            results.append(score(data, work, name, params))
        f1 = [result.f1 for result in results]
        errors.append(np.median([abs(result.count_error_pct) for result in results]))
        spread = f"{min(f1):.3f} to {max(f1):.3f}"
        yield name, f"{np.median(f1):.3f}", spread, f"{errors[-1]:.0f} %", f"{max(seconds):.0f}"
    yield "mean", "", "", f"{np.mean(errors):.0f} %", ""


def forty(data: Path, work: Path) -> None:
    header = (
        "Set",
        "Median F1",
        "Its range",
        "Median count error, without sign",
        "Most core-seconds",
    )
    print_table(f"Forty labels, {CHOICES} choices", header, _forty_rows(data, work))


def _all_rows(data: Path, work: Path) -> Iterator[tuple[str, ...]]:
    for name in (*FORTY, "urban"):
        params = treecrown.learn_params(data / name / "learn/labels.shp").params
        yield name, *_cells(score(data, work, name, params))


def every(data: Path, work: Path) -> None:
    print_table("All labels", ("Set", "F1", "Count error"), _all_rows(data, work))


def elsewhere(data: Path, work: Path) -> None:
    """``learn-params`` sees olive/learn alone."""
    params = treecrown.learn_params(data / "olive/learn/labels.shp").params
    rows = (
        (name, *_cells(score(data, work, name, None)), *_cells(score(data, work, name, params)))
        for name in SETS
    )
    header = ("Set", "F1 with no options", "Count error", "F1 with those parameters", "Count error")
    print_table("Parameters from olive/learn", header, rows)


if __name__ == "__main__":
    run_parts(__doc__, {"forty": forty, "all": every, "elsewhere": elsewhere})

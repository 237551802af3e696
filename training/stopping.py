"""Learning when the teacher's descent should stop: `python -m training.stopping DATA [WORK]`.

Each labelled square of ground is segmented at every scale. A logistic model then learns, from the
signs at a rung, whether the next finer one is better there. It prints the coefficients for
``evidence/packaged.py``, and each group's F1 when that group took no part in the fit.
"""

import argparse
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
from scipy.special import expit

from training import even_stands
from treecrown.contour import scoring
from treecrown.contour.detect import BEYOND, detect
from treecrown.contour.filters import sample
from treecrown.evidence.blending import FINER_REACH
from treecrown.evidence.crown_sums import teacher_sums
from treecrown.evidence.ladder import Cells, Field
from treecrown.evidence.likelihood import Patch, Resources
from treecrown.evidence.packaged import TEACHER_WEIGHTS, packaged_teacher
from treecrown.evidence.top_down import (
    LOWEST_STOP,
    SIGNS,
    between_rungs,
    evenness_of,
    probes_say,
    signs_at,
)
from treecrown.evidence.views import Imagery
from treecrown.ground import centres
from treecrown.imagery.delivery import open_delivery
from treecrown.imagery.mosaic import Mosaic, common_crs, form_mosaics
from treecrown.imagery.raster import Reading
from treecrown.imagery.reader import read_block
from treecrown.inventory import matching
from treecrown.layers.labels import Trees, read_trees

FOLDERS = {
    "neon/learn": 1,
    "neon_more": 2,
    "idtrees/learn": 1,
    "urban/learn": 8,
    "oil_palm/learn": 4,
}
"""Each set, and of how many of its rasters one is taken."""
_SITES = ("SJER", "TEAK", "MLBS", "OSBS")  # each is a group of its own
_SCALES = np.arange(0, 6.1, 0.5)  # in rungs
_SQUARE = 45.0  # metres
_GROUP_WORTH = 60  # a square's F1 is drawn towards its group's as by so many labels and crowns
_COST = 0.05  # a finer rung takes twice the time, so it must gain this much F1
_MOST_GAIN = 0.15  # of F1: no one step weighs more
_RIDGE = 1e-3
_THIRD_ROW = np.array([-0.5, -1, 0])  # the plain rule: stop where the fit is at least −0.5
_TEACHER = packaged_teacher("m")
_TOP = _TEACHER.ladder.top
_LOWEST = round(_TEACHER.ladder.rung_of(LOWEST_STOP["m"]))


class Squares(NamedTuple):
    """What is known of some squares of ground. The first axis of each array is the square."""

    labels: np.ndarray
    crowns: np.ndarray
    """At each of ``_SCALES``, as are the matches."""
    matched: np.ndarray
    signs: np.ndarray
    """From each rung."""
    probed: np.ndarray
    """The probe's scale."""
    told: np.ndarray
    """The same, once the teacher has told it which stands are even."""


def measured(mosaic: Mosaic, labels: Trees) -> Squares:
    """Segment a mosaic at every scale, and count by squares."""
    low, high = mosaic.bounds.reshape(2, 2)
    across = np.maximum(np.rint((high - low) / _SQUARE), 1).astype(int)
    middles = low + (np.indices(across[::-1])[::-1].reshape(2, -1).T + 0.5) * (high - low) / across

    def counted(shapes: np.ndarray) -> np.ndarray:
        at = ((centres(shapes) - low) / (high - low) * across).astype(int).clip(0, across - 1)
        return np.bincount(at @ (1, across[0]), None, len(middles))

    own = replace(labels, shapes=labels.shapes[mosaic.holds(centres(labels.shapes))])
    unit = mosaic.unit_grid
    imagery = Imagery.of(mosaic, unit, unit.box_around(mosaic.bounds), ())
    finest = _TEACHER.ladder.finest_rung(mosaic.rasters, unit)
    found = [_crowns_at(max(scale, finest), mosaic, imagery) for scale in _SCALES]
    matched = [own.shapes[_matches(crowns, own).labels] for crowns in found]
    cells = Cells.around(mosaic.bounds.tolist(), unit, 20)
    at = cells.grid.to_pixels(middles, cells.box)
    signs = np.zeros((len(middles), _TOP + 1, len(SIGNS)))
    imaged = imagery.near(cells)
    sums = partial(teacher_sums, _TEACHER.runnable(Resources()), imagery, 1)
    seen = {}
    for rung in range(_LOWEST - 1, _TOP + 1):
        seen[rung] = signs_at(sums, _TEACHER.ladder, rung, unit, cells, imaged)[0]
        signs[:, rung] = sample(seen[rung], at)

    def probed(evenness: Field | None) -> np.ndarray:
        field = _TEACHER.probe.field(_TEACHER.ladder, imagery, mosaic.bounds.tolist(), evenness)
        return sample(field.on(cells.grid, cells.box), at)

    told = probed(Field(cells, evenness_of(seen[_LOWEST])))
    crowns, matches = (
        np.column_stack([counted(shapes) for shapes in each]) for each in (found, matched)
    )
    return Squares(counted(own.shapes), crowns, matches, signs, probed(None), told)


def _crowns_at(scale: float, mosaic: Mosaic, imagery: Imagery) -> np.ndarray:
    grid = _TEACHER.ladder.grid_at(round(scale), imagery.unit_grid)
    box = grid.box_around(mosaic.bounds).grown(BEYOND)
    patch = Patch({}, read_block(imagery.rasters, grid, box, ()).cover, grid, box, imagery, 0.0)
    maps = _TEACHER.evidence_at(np.full(box.shape, scale, np.float32), patch, Resources(jobs=1))
    found = detect(maps, patch.cover, "layered", TEACHER_WEIGHTS)
    shapes = found.rings.take(scoring.accepted(found.traits, TEACHER_WEIGHTS)).polygons()
    return shapely.transform(shapes, lambda points: grid.to_map(points, box))


def _matches(crowns: np.ndarray, labels: Trees) -> matching.Pairs:
    """Match as docs/accuracy.md does."""
    if labels.kind == "points":
        return matching.one_to_one(matching.near(centres(crowns), centres(labels.shapes), 6.0))
    are_boxes = labels.kind == "boxes"
    return matching.one_to_one(
        matching.by_outline(crowns, labels.shapes, 0.4 if are_boxes else 0.5, boxes=are_boxes)
    )


def groups_in(data: Path, work: Path) -> dict[str, Squares]:
    groups: dict[str, list[Squares]] = {}
    folders = {name: (data / name, step) for name, step in FOLDERS.items()}
    folders["groves"] = even_stands.write(data, work), 1
    for name, (folder, step) in folders.items():
        labels = read_trees(folder / "labels.shp")
        for mosaic in _mosaics(sorted(folder.glob("*.tif"))[::step], has_nir="urban" in name):
            site = re.search("|".join(_SITES), Path(mosaic.rasters[0].path).name)
            groups.setdefault(site[0] if site else name, []).append(
                measured(mosaic, labels.to(mosaic.crs))
            )
    return {
        name: Squares(*map(np.concatenate, zip(*each, strict=True)))
        for name, each in groups.items()
    }


def _mosaics(paths: list[Path], has_nir: bool) -> list[Mosaic]:
    rasters = open_delivery(
        paths, Reading("red,green,blue,nir" if has_nir else "red,green,blue")
    ).rasters
    return [mosaic.in_own_crs() for mosaic in form_mosaics(rasters, common_crs(rasters))]


def _steps(group: Squares) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield for each rung the squares' signs, the F1 that going finer gains, and each square's
    weight.
    """
    matched = group.matched[:, ::2]
    together = group.crowns[:, ::2] + group.labels[:, None]
    overall = 2 * matched.sum(axis=0) / together.sum(axis=0)
    f1 = (2 * matched + _GROUP_WORTH * overall) / (together + _GROUP_WORTH)
    best = int(np.argmax(overall))
    for rung in range(max(_LOWEST - 1, best - 1), _TOP + 1):
        gain = f1[:, rung - 1] - f1[:, rung] - _COST
        # From far off, one step may gain nothing and yet lead to the best rung.
        if rung >= best + 2:
            gain = np.maximum(gain, overall[best] - overall[rung] - 2 * _COST)
        yield (
            group.signs[:, rung],
            gain.clip(-_MOST_GAIN, _MOST_GAIN),
            group.labels / group.labels.sum(),
        )


def fit(groups: Sequence[Squares]) -> np.ndarray:
    """Fit the logistic model by Newton's method. A step weighs as much as it gains or loses."""
    steps = [step for group in groups for step in _steps(group)]
    signs, gains, weights = map(np.concatenate, zip(*steps, strict=True))
    weights = weights * np.abs(gains) / (weights @ np.abs(gains))
    ridge = _RIDGE * np.diag([0, *np.ones(len(SIGNS) - 1)])
    coefficients = np.zeros(len(SIGNS))
    for _ in range(25):
        finer = expit(signs @ coefficients)
        slope = signs.T @ (weights * (finer - (gains > 0))) + ridge @ coefficients
        coefficients -= np.linalg.solve(
            (signs.T * weights * finer * (1 - finer)) @ signs + ridge, slope
        )
    return coefficients


def f1_with(group: Squares, stop: np.ndarray | None) -> float:
    """Return a group's F1 under a rule, from its counts at the nearest scales.

    None is the probe alone.
    """
    scales = group.told.copy()
    if stop is None:
        scales = group.probed
    going = np.full(len(scales), stop is not None)
    above = np.ones(len(scales))
    for rung in range(_TOP, _LOWEST - 1, -1) if stop is not None else ():
        odds = group.signs[:, rung] @ stop
        here = going & (odds <= 0)
        scales[here] = rung + between_rungs(odds[here], above[here])
        going &= ~here
        above = odds
    say = probes_say(above[going])
    scales[going] = (1 - say) * (_LOWEST - FINER_REACH) + say * scales[going]
    matched, crowns = (
        sum(np.interp(scale, _SCALES, row) for scale, row in zip(scales, counts, strict=True))
        for counts in (group.matched, group.crowns)
    )
    return float(2 * matched / (crowns + group.labels.sum()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the training sets")
    parser.add_argument("work", type=Path, nargs="?", default=Path("build/model"))
    options = parser.parse_args()
    groups = groups_in(options.data, options.work)
    print(
        "| Left out | The probe alone | Stop at a fit of −0.5 | Learnt from the others "
        "|\n|---|---|---|---|"
    )
    table = []
    for name, group in groups.items():
        others = fit([other for other in groups.values() if other is not group])
        table.append([f1_with(group, stop) for stop in (None, _THIRD_ROW, others)])
        print(f"| {name} |", *(f"{f1:.3f} |" for f1 in table[-1]))
    print("| mean |", *(f"{f1:.3f} |" for f1 in np.mean(table, axis=0)))
    print("stop =", tuple(fit(list(groups.values())).round(2).tolist()))


if __name__ == "__main__":
    main()

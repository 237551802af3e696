"""``evaluate``: how well crowns agree with labelled trees."""

import logging
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely

from treecrown.errors import TreecrownError
from treecrown.formats.record import read_record
from treecrown.geo.ground import Ground, centres, extent
from treecrown.geo.labels import Trees, read_area, read_trees
from treecrown.geo.shapefile import Field
from treecrown.geo.writers import check_format, write_shapes
from treecrown.inventory import matching
from treecrown.inventory.matching import Pairs
from treecrown.inventory.stats import footprint_of
from treecrown.util.files import PathLike, cannot_write, refuse_to_clobber

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Evaluation:
    """``docs/accuracy.md`` defines each figure. None means that it has no meaning here."""

    label_kind: str
    criterion: str
    labels: int
    crowns: int
    matched: int
    precision: float
    recall: float
    f1: float
    mean_iou: float | None
    count_error_pct: float | None
    area_bias_pct: float | None
    cd_pct: float | None
    fp_pct: float | None
    fn_pct: float | None
    joined_pct: float | None


def evaluate(
    crowns: PathLike,
    labels: PathLike,
    *,
    iou: float = 0.5,
    distance: float | None = None,
    area: PathLike | None = None,
    layer: str | None = None,
    crowns_layer: str | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
) -> Evaluation:
    """Match crowns with labels, one to one. The options are those of ``treecrown evaluate``."""
    if not 0 < iou <= 1:
        raise TreecrownError(f"--iou is {iou:g}. Give a number above 0, at most 1.")
    if distance is not None and not 0 < distance <= 1000:
        raise TreecrownError(f"--distance is {distance:g}. Give a number of metres above 0, at most 1000.")
    if output:
        check_format(output)
        refuse_to_clobber(output, [crowns, labels, area])
        if Path(output).exists() and not overwrite:
            raise TreecrownError(f"{output}: already exists. Pass --overwrite to replace it.")
    found, record = read_trees(crowns, layer=crowns_layer, option="--crowns-layer"), read_record(crowns)
    truth = read_trees(labels, layer=layer)
    crs = (
        record.crs if record and not (record.crs and found.layer.crs) else found.layer.crs or truth.layer.crs
    )
    truth = truth.to(crs)
    region = footprint_of(crowns, record, crs, extent(found.shapes))
    if region is None:
        log.warning("%s: has no run record, so every label is taken to be on imagery.", crowns)
    if area:
        region = read_area(area, crs) if region is None else region & read_area(area, crs)
    scored = [_inside(trees.shapes, region) for trees in (found, truth)]
    apart = shapely.box(*extent(found.shapes)), shapely.box(*extent(truth.shapes))
    astray = not scored[1].any() or (region is None and not truth.layer.crs and shapely.disjoint(*apart))
    if astray and len(truth.shapes) and (len(found.shapes) or area):
        raise TreecrownError(
            f"{labels}: no label lies on the imagery of {crowns}{f' within {area}' if area else ''}. "
            "Check that the files belong together, and their coordinate systems."
        )
    if not scored[1].all():
        log.info("%d labels are outside the scored area, and left out.", np.sum(~scored[1]))
    ground = Ground(crs, extent(np.concatenate([found.shapes[scored[0]], truth.shapes[scored[1]]])))
    result, pairs, counted = compare(found, truth, ground, iou=iou, distance=distance, scored=scored)
    if output:
        _write_matches(Path(output), crs, found.shapes, truth.shapes, pairs, counted, scored[1], ground)
    return result


def _inside(shapes: np.ndarray, region: shapely.Geometry | None) -> np.ndarray:
    if region is None:
        return np.ones(len(shapes), bool)
    shapely.prepare(region)
    return shapely.intersects_xy(region, *centres(shapes).T)


def compare(
    found: Trees,
    truth: Trees,
    ground: Ground,
    *,
    iou: float = 0.5,
    distance: float | None = None,
    scored: list[np.ndarray] | None = None,
) -> tuple[Evaluation, Pairs, np.ndarray]:
    """The figures, the matches and the crowns that counted. ``scored`` masks the crowns and the labels."""
    crowns, labels = found.shapes, truth.shapes
    in_area, wanted = scored or (np.ones(len(crowns), bool), np.ones(len(labels), bool))
    kinds, unit = {found.kind, truth.kind}, "m" if ground.crs else "px"
    crown_areas, label_areas = ground.areas(crowns), ground.areas(labels)
    by_distance = distance is not None or "points" in kinds
    if by_distance:
        distance = distance or _usual_distance(np.concatenate([crown_areas, label_areas]), truth, len(crowns))
        pairs = matching.near(ground.positions(centres(crowns)), ground.positions(centres(labels)), distance)
        criterion = f"centres within {distance:.3g} {unit}"
    else:
        pairs = matching.by_outline(crowns, labels, iou, boxes="boxes" in kinds)
        criterion = f"{'box IoU' if 'boxes' in kinds else 'IoU'} of at least {iou:g}"
    pairs, counted = matching.settle(pairs, in_area, wanted)
    matched, n_crowns, n_labels = len(pairs.crowns), int(counted.sum()), int(wanted.sum())
    correct, false, missed, joined = matching.detections(crowns, centres(labels), pairs, counted, wanted)
    if truth.kind == "boxes" and found.kind != "boxes":
        label_areas = label_areas * np.pi / 4
    total = label_areas[wanted].sum() if found.kind != "points" else 0

    def percent(count: float) -> float | None:
        return 100 * float(count) / n_labels if n_labels else None

    result = Evaluation(
        label_kind=truth.kind,
        criterion=criterion,
        labels=n_labels,
        crowns=n_crowns,
        matched=matched,
        precision=matched / max(n_crowns, 1),
        recall=matched / max(n_labels, 1),
        f1=matching.f1(matched, n_crowns, n_labels),
        mean_iou=float(pairs.quality.mean()) if matched and not by_distance else None,
        count_error_pct=percent(n_crowns - n_labels),
        area_bias_pct=float(100 * (crown_areas[counted].sum() / total - 1)) if total else None,
        cd_pct=percent(correct),
        fp_pct=percent(false),
        fn_pct=percent(missed),
        joined_pct=percent(joined),
    )
    return result, pairs, counted


def _usual_distance(areas: np.ndarray, truth: Trees, crowns: int) -> float:
    if areas.any():
        return float(f"{matching.POINT_REACH * np.sqrt(np.median(areas[areas > 0]) / np.pi):.2g}")
    if crowns and len(truth.shapes):
        raise TreecrownError(
            f"{truth.layer.path}: both layers are points. Say how near is a match, with --distance."
        )
    return 1.0


def _write_matches(
    path: Path,
    crs: str | None,
    crowns: np.ndarray,
    labels: np.ndarray,
    pairs: Pairs,
    counted: np.ndarray,
    wanted: np.ndarray,
    ground: Ground,
) -> None:
    check_format(path, crs)
    spurious, missed = counted.copy(), wanted.copy()
    spurious[pairs.crowns] = missed[pairs.labels] = False
    shapes = np.concatenate([crowns[pairs.crowns], crowns[spurious], labels[missed]])
    points = shapely.get_dimensions(shapes) == 0
    if points.any():  # a layer holds one kind of geometry, so each point becomes a disc of 1 m
        shapes[points] = shapely.buffer(
            shapes[points], 1 / np.sqrt(ground.area_scale(centres(shapes[points]))), quad_segs=4
        )
    rows = [("matched", round(quality, 4)) for quality in pairs.quality.tolist()]
    rows += [("spurious", 0.0)] * spurious.sum() + [("missed", 0.0)] * missed.sum()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".", dir=path.parent) as folder:
            write_shapes(
                Path(folder, path.name),
                crs,
                [Field("status", str, 8), Field("quality", float, 6, 4)],
                shapes,
                rows,
            )
            path.unlink(missing_ok=True)
            for part in sorted(Path(folder).iterdir(), key=lambda part: part.name == path.name):
                os.replace(part, path.with_name(part.name))
    except OSError as error:
        raise cannot_write(path, error) from error

"""``evaluate``: how well crowns agree with labelled trees."""

import logging
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np
import shapely

from treecrown.alignment import offset_of
from treecrown.errors import TreecrownError
from treecrown.ground import Ground, bounds_of, radii_of, unit_of
from treecrown.inventory import matching
from treecrown.inventory.crowns import footprint_of, images_of, inside, open_crowns
from treecrown.inventory.matching import Pairs
from treecrown.layers.labels import read_area, tell_assumed_crs, tell_doubles, why_astray
from treecrown.layers.replacing import check_output, replacing_layer
from treecrown.layers.shapefile import Field
from treecrown.layers.store import Store, chunks, store_trees
from treecrown.layers.vectors import open_layer
from treecrown.layers.writers import write_shapes
from treecrown.util.alerts import alert
from treecrown.util.files import PathLike

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Evaluation:
    """How well crowns agree with labels. A figure is None where it has no meaning.

    Attributes
    ----------
    label_kind : str
        What the labels were taken for: "polygons", "boxes" or "points".
    criterion : str
        What a match is, in words.
    labels : int
        The number of labels in the scored area.
    crowns : int
        The number of crowns there.
    matched : int
        The number of pairs.
    precision : float
        ``matched`` over ``crowns``.
    recall : float
        ``matched`` over ``labels``.
    f1 : float
        The harmonic mean of those two.
    mean_iou : float or None
        The mean intersection over union of the pairs.
    count_error_pct : float or None
        How far the number of crowns is above that of labels, in percent.
    area_bias_pct : float or None
        The same for their total area. A box counts as the ellipse inside it.
    cd_pct : float or None
        The paper's correct detections, in percent of the labels.
    fp_pct : float or None
        Crowns that neither match a label nor join several, in percent of the labels.
    fn_pct : float or None
        Labels that were missed, in percent.
    joined_pct : float or None
        Labels whose centres share one crown, in percent.
    """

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
    label_class: str | None = None,
) -> Evaluation:
    """Score crowns against labelled trees, matched one to one.

    Without ``area``, every tree on the imagery is taken to be labelled, so an unlabelled one counts
    as an error.

    Parameters
    ----------
    crowns : str or path
        A layer of crowns, from ``segment`` or from another tool.
    labels : str or path
        The true trees, as polygons, boxes or points.
    iou : float
        The least intersection over union of a match, above 0 and up to 1.
    distance : float, optional
        Match by centres within so many metres. Points always match so, by default within 1.5 median
        crown radii.
    area : str or path, optional
        A layer of polygons within which every tree is labelled.
    layer : str, optional
        The labels' layer, in a file with several.
    crowns_layer : str, optional
        The crowns' layer, in a file with several.
    output : str or path, optional
        Also write the matched, missed and spurious trees to this layer.
    overwrite : bool
        Replace the output if it exists.
    label_class : str, optional
        The classes of the labels that are trees, with commas between them, or "all". By default it
        is the one that is called tree.

    Returns
    -------
    Evaluation
        The scores.

    Raises
    ------
    TreecrownError
        If a layer cannot be read, no label lies on the imagery, or the output exists.
    """
    if not 0 < iou <= 1:
        raise TreecrownError(f"--iou is {iou:g}. Give a number above 0, at most 1.")
    if distance is not None and not 0 < distance <= 1000:
        raise TreecrownError(
            f"--distance is {distance:g}. Give a number of metres above 0, at most 1000."
        )
    target = None
    if output:
        target = check_output(output, [crowns, labels, area], overwrite)
    with (
        open_crowns(crowns, crowns_layer) as (ours, record),
        ThreadPoolExecutor(1) as aside,
        open_layer(
            labels, layer=layer, images=images_of(record), label_class=label_class
        ) as theirs,
    ):
        if record:
            crs = ours.crs
        else:
            crs = ours.crs or theirs.crs
        tell_assumed_crs(theirs, crs)
        reading = aside.submit(store_trees, ours, crs)
        truth = store_trees(theirs, crs)
        found = reading.result()
    tell_doubles(truth)
    region = footprint_of(crowns, record, crs, found.extent)
    if region is None:
        log.warning("%s: has no run record, so every label is taken to be on imagery.", crowns)
    if area:
        if region is None:
            region = read_area(area, crs)
        else:
            region = region & read_area(area, crs)
    in_area = inside(found.centres, region)
    wanted = inside(truth.centres, region)
    if region is None:
        around = shapely.box(*found.extent)
    else:
        around = region
    in_doubt = region is None and not theirs.crs
    astray = not wanted.any() or (in_doubt and shapely.disjoint(around, shapely.box(*truth.extent)))
    if astray and len(truth) and (len(found) or area):
        raise TreecrownError(
            f"{labels}: no label lies on the imagery of "
            f"{crowns}{f' within {area}' if area else ''}. {why_astray(theirs, around, crs)}Check "
            "that the files belong together, and their coordinate systems."
        )
    if not wanted.all():
        log.info("%d labels are outside the scored area, and left out.", np.sum(~wanted))
    ground = Ground(crs, bounds_of(np.concatenate([found.centres[in_area], truth.centres[wanted]])))
    result, pairs, counted = _compare(found, truth, ground, (iou, distance), in_area, wanted)
    _tell_offset(found, truth, wanted, ground)
    if target:
        _write_matches(target, found, truth, pairs, counted, wanted, ground)
    return result


def _tell_offset(found: Store, truth: Store, wanted: np.ndarray, ground: Ground) -> None:
    """Warn if the labels lie beside the crowns.

    A score says how two layers agree as they lie, so nothing is moved.
    """
    areas = np.concatenate([found.areas, truth.areas])
    if not (areas.any() and len(found) and wanted.any()):
        return
    scale = np.array(ground.scale(*found.centres[0]))
    radius = float(radii_of(np.median(areas[areas > 0]), scale))
    if offset := offset_of(truth.centres[wanted] * scale, found.centres * scale, radius):
        alert(
            log,
            "%s: the labels are offset from the crowns by %s, so the score says little. Nothing "
            "was moved. Check the GPS, or the coordinate system of both.",
            *(truth.path, offset.describe(unit_of(ground.crs))),
        )


def _by_outline(found: Store, truth: Store, iou: float | None) -> tuple[Pairs, Pairs]:
    """Return the pairs that reach ``iou``, and those where the crown holds the label's centre.

    A district at a time.
    """

    def district(rows: np.ndarray) -> tuple[Pairs, Pairs]:
        bounds = found.bounds[rows]
        others = truth.near(bounds_of(bounds))
        shapes = found.shapes(rows)
        boxes = "boxes" in (found.kind, truth.kind)
        if iou:
            pairs = matching.by_outline(shapes, truth.shapes(others), iou, boxes=boxes)
        else:
            pairs = Pairs.join([])
        return pairs.among(rows, others), matching.holding(shapes, truth.centres[others]).among(
            rows, others
        )

    with ThreadPoolExecutor(2) as threads:
        parts = list(threads.map(district, chunks(found.centres)))
    return Pairs.join(part[0] for part in parts), Pairs.join(part[1] for part in parts)


def _compare(
    found: Store,
    truth: Store,
    ground: Ground,
    rule: tuple[float, float | None],
    in_area: np.ndarray,
    wanted: np.ndarray,
) -> tuple[Evaluation, Pairs, np.ndarray]:
    """Return the figures, the matches and the crowns that counted.

    ``rule`` is the IoU, or else the distance.
    """
    (iou, distance) = rule
    kinds = {found.kind, truth.kind}
    unit = unit_of(ground.crs)
    crown_areas, label_areas = (
        trees.areas * ground.area_scale(trees.centres) for trees in (found, truth)
    )
    by_distance = distance is not None or "points" in kinds
    pairs, held = _by_outline(found, truth, None if by_distance else iou)
    if by_distance:
        distance = distance or _usual_distance(
            np.concatenate([crown_areas, label_areas]), truth, len(found)
        )
        pairs = matching.near(
            ground.positions(found.centres), ground.positions(truth.centres), distance
        )
        criterion = f"centres within {distance:.3g} {unit}"
    else:
        criterion = f"{'box IoU' if 'boxes' in kinds else 'IoU'} of at least {iou:g}"
    pairs, counted = matching.settle(pairs, in_area, wanted)
    matched = len(pairs.crowns)
    n_crowns = int(counted.sum())
    n_labels = int(wanted.sum())
    correct, false, missed, joined = matching.detections(held, pairs, counted, wanted)
    if truth.kind == "boxes" and found.kind != "boxes":
        label_areas = label_areas * np.pi / 4
    if found.kind != "points":
        total = label_areas[wanted].sum()
    else:
        total = 0

    def percent(count: float) -> float | None:
        if not n_labels:
            return None
        return 100 * float(count) / n_labels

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


def _usual_distance(areas: np.ndarray, truth: Store, crowns: int) -> float:
    if areas.any():
        return float(f"{matching.POINT_REACH * np.sqrt(np.median(areas[areas > 0]) / np.pi):.2g}")
    if crowns and len(truth):
        raise TreecrownError(
            f"{truth.path}: both layers are points. Say how near is a match, with --distance."
        )
    return 1.0


def _write_matches(
    path: Path,
    found: Store,
    truth: Store,
    pairs: Pairs,
    counted: np.ndarray,
    wanted: np.ndarray,
    ground: Ground,
) -> None:
    spurious = counted.copy()
    missed = wanted.copy()
    spurious[pairs.crowns] = missed[pairs.labels] = False
    ours = found.each(np.append(pairs.crowns, np.flatnonzero(spurious)))
    shapes = chain(ours, truth.each(np.flatnonzero(missed)))
    # A layer holds one kind of geometry, so each point becomes a disc of 1 m.
    discs = (
        s
        if s.area
        else s.buffer(ground.area_scale(shapely.get_coordinates(s))[0] ** -0.5, quad_segs=4)
        for s in shapes
    )
    matches = (("matched", round(quality, 4)) for quality in pairs.quality.tolist())
    rows = chain(matches, [("spurious", 0.0)] * spurious.sum(), [("missed", 0.0)] * missed.sum())
    fields = [Field("status", str, 8), Field("quality", float, 6, 4)]
    with replacing_layer(path, ground.crs) as staged:
        if found.multipart or truth.multipart:
            kind = "MultiPolygon"
        else:
            kind = "Polygon"
        write_shapes(staged, ground.crs, fields, discs, rows, kind)

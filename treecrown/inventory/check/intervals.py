"""The columns that checked plots add to the statistics."""

import logging
import math
from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from treecrown.errors import TreecrownError
from treecrown.formats.answers import Sample
from treecrown.ground import centres, move_shapes
from treecrown.inventory.census import StandStats
from treecrown.inventory.check.answers import read_answered, read_plots
from treecrown.inventory.check.estimator import (
    FEWEST_PLOTS,
    Interval,
    estimate,
    inclusion,
    plots_for,
)
from treecrown.inventory.check.plots import blank_ground
from treecrown.inventory.crowns import Crowns, images_of, inside
from treecrown.layers.labels import read_trees, why_astray
from treecrown.util.alerts import alert
from treecrown.util.files import PathLike

log = logging.getLogger(__name__)

_COUNTS = ("count_checked", "count_low", "count_high")
_DENSITIES = ("density_checked", "density_low", "density_high")
COLUMNS = (*_COUNTS, "plots", *_DENSITIES)
_WANTED_MARGIN = 0.05
"""The half width, as a share of the count, for which further plots are advised."""
_DOUBTFUL_CROWNS = 3  # so many crowns on a plot without a labelled tree raise a doubt
_FEWEST_UNVISITED = 2  # such plots at the end of the list say that the crew stopped early
_CREW_SHARE = 0.7  # a crew that mapped only the plots has at least this share of its trees on them


class Checked:
    """The plots that were looked at, with their trees' centres and our crowns', in our CRS."""

    def __init__(
        self,
        path: PathLike,
        labels: PathLike | None,
        crowns: Crowns,
        label_class: str | None = None,
    ) -> None:
        if labels:
            sample = read_plots(path)
        else:
            sample = read_answered(path)
        self._crowns = crowns
        if (sample.crs is None) != (crowns.trees.crs is None):
            raise _other_layer(path, crowns, "only one of them is georeferenced")
        drawn = np.array([plot.shape for plot in sample.plots], object)
        shapes = move_shapes(drawn, sample.crs, crowns.trees.crs)
        self._area = (
            sample.area * shapely.area(shapes).sum() / sum(plot.shape.area for plot in sample.plots)
        )
        _refuse_strangers(path, sample, shapes, self._area, crowns)
        unsure = np.zeros(len(shapes), bool)
        if labels:
            trees, unsure = _labelled(labels, shapes, crowns, label_class)
            answered = [
                replace(plot, trees=own) for plot, own in zip(sample.plots, trees, strict=True)
            ]
            sample = replace(sample, plots=answered)
        looked = [plot for plot in sample.plots if plot.trees is not None]
        if len(looked) < len(shapes) and not labels:
            message = "%s: %d of its %d plots were not looked at, and are left out."
            log.warning(message, path, len(shapes) - len(looked), len(shapes))
        is_looked_at = [plot.trees is not None for plot in sample.plots]
        self._shapes = shapes[is_looked_at]
        self._is_sure = ~unsure[is_looked_at]
        chances = np.array([plot.chance for plot in looked])
        draws = np.array([plot.draws for plot in looked])
        self._included = inclusion(chances, draws.sum())
        self._included_if_sure = inclusion(chances, draws[self._is_sure].sum())
        if labels:
            source = crowns.trees.crs
        else:
            source = sample.crs
        self._trees = [
            centres(move_shapes(np.asarray(p.trees), source, crowns.trees.crs)) for p in looked
        ]
        self._blank = shapely.MultiPolygon()
        if crowns.footprint:
            self._blank = blank_ground(crowns.footprint, crowns.trees.centres, crowns.ground)
        self._ours = [crowns.centres_in(shape) for shape in self._shapes]

    def columns(
        self, row: StandStats, stand: shapely.Geometry | None
    ) -> tuple[dict[str, Any], str]:
        """Return the columns for a stand, or for all imaged ground, and a sentence on what they
        mean.
        """
        if stand is None:
            parts = self._shapes
        else:
            parts = shapely.intersection(self._shapes, stand)
        used = np.flatnonzero(shapely.area(parts) > 1e-6 * shapely.area(self._shapes))
        columns: dict[str, Any] = dict.fromkeys(COLUMNS) | {"plots": len(used)}
        whole = stand is None and len(used) > 3 and self._included.min() > 0.99
        if row.count is None or not (len(used) >= FEWEST_PLOTS or whole):
            return (
                columns,
                f"{len(used)} plots are too few for an interval; it takes {FEWEST_PLOTS}.",
            )
        trees = np.array([inside(self._trees[n], parts[n]).sum() for n in used])
        ours = np.array([inside(self._ours[n], parts[n]).sum() for n in used])
        footprint = self._crowns.footprint
        if stand is None:
            blank = self._blank
        else:
            blank = self._blank & stand
        # Without a record, nothing tells how much of a stand is imaged.
        if stand is None:
            area = self._area
        elif footprint is None:
            area = 0.0
        else:
            area = (stand & footprint).area
        areas = shapely.area(parts[used])
        blanks = shapely.area(shapely.intersection(parts[used], blank))
        interval = estimate(
            trees, ours, areas, self._included[used], row.count, area, blanks, blank.area
        )
        sure = self._is_sure[used]
        if FEWEST_PLOTS <= sure.sum() < len(used):
            included = self._included_if_sure[used]
            plots = trees[sure], ours[sure], areas[sure], included[sure]
            other = estimate(*plots, row.count, area, blanks[sure], blank.area)
            interval = interval._replace(high=max(interval.high, other.high))
        counts = round(interval.total), math.floor(interval.low), math.ceil(interval.high)
        columns |= zip(_COUNTS, counts, strict=True)
        if row.area_ha:
            columns |= zip(_DENSITIES, (count / row.area_ha for count in counts), strict=True)
        return columns, _verdict(counts, interval, self._included[used])


def _verdict(counts: tuple[int, int, int], interval: Interval, included: np.ndarray) -> str:
    more = plots_for(_WANTED_MARGIN, interval, included) - len(included)
    if more > 0:
        advice = f"About {more} more plots would reach"
    else:
        advice = "No more plots are needed for"
    total, low, high = counts
    found = f"From {len(included)} checked plots there are {total:,} trees"
    interval_text = f"a 95 % interval of {low:,} to {high:,} (±{100 * interval.margin:.1f} %)"
    return f"{found}, with {interval_text}. {advice} ±{100 * _WANTED_MARGIN:.0f} %."


def _labelled(
    labels: PathLike, plots: np.ndarray, crowns: Crowns, label_class: str | None
) -> tuple[list[np.ndarray | None], np.ndarray]:
    """Return each plot's trees, or None if it was not visited; and which may not have been."""
    trees = read_trees(labels, images=images_of(crowns.record), label_class=label_class).to(
        crowns.trees.crs
    )
    points = shapely.centroid(trees.shapes)
    around = crowns.footprint or shapely.envelope(shapely.geometrycollections(plots))
    if len(points) and not inside(centres(points), around).any():
        raise TreecrownError(
            f"{labels}: no tree lies on the ground of {crowns.trees.path}. "
            f"{why_astray(trees.layer, around, crowns.trees.crs)}"
            "Check that the files belong together, and their coordinate systems."
        )
    index = shapely.STRtree(points)
    found = [points[index.query(plot, "intersects")] for plot in plots]
    unvisited, unsure = _unvisited(labels, plots, found, len(points), crowns)
    return [None if out else own for own, out in zip(found, unvisited, strict=True)], unsure


def _unvisited(
    labels: PathLike, plots: np.ndarray, found: list[np.ndarray], total: int, crowns: Crowns
) -> tuple[np.ndarray, np.ndarray]:
    """Return which plots were not visited, and of which that cannot be told.

    A layer cannot say that nobody went to a plot. A crew takes the plots in their order, so those
    after the last with a tree are left out. An earlier one without a tree counts as treeless,
    since that is where our crowns are false. It may have been skipped, if we see trees there.
    """
    ours = np.array([len(crowns.centres_in(plot)) for plot in plots])
    empty = np.array([not len(trees) for trees in found])
    doubtful = empty & (ours >= _DOUBTFUL_CROWNS)
    unvisited = np.zeros(len(plots), bool)
    unsure = np.zeros(len(plots), bool)
    # A crew maps the plots alone. A layer with trees elsewhere too is taken at its word.
    if sum(map(len, found)) >= _CREW_SHARE * total:
        last_ones = np.logical_and.accumulate(empty[::-1])[::-1]
        if np.sum(doubtful & last_ones) >= _FEWEST_UNVISITED:
            unvisited = last_ones
            alert(
                log,
                "%s: has no tree on the last %d plots. They are left out, as not visited.",
                *(labels, unvisited.sum()),
            )
        if (doubtful & ~unvisited).any():
            unsure = empty & (ours > 0) & ~unvisited
    if (doubtful & ~unvisited).any():
        allowance = ""
        if unsure.any():
            allowance = ", but the interval allows that they were not visited"
        alert(
            log,
            "%s: has no tree on %d plots where there are crowns. They count as treeless%s. To "
            "settle it, answer those plots on the review page.",
            *(labels, np.sum(doubtful & ~unvisited), allowance),
        )
    return unvisited, unsure


def _refuse_strangers(
    path: PathLike, sample: Sample, shapes: np.ndarray, area: float, crowns: Crowns
) -> None:
    if sample.name in crowns.learnt_from:
        raise TreecrownError(
            f"{path}: the parameters of {crowns.trees.path} were learnt from these plots, so its "
            "crowns are better there, and the interval would be too narrow. Draw new plots with "
            "treecrown check."
        )
    footprint = crowns.footprint
    if footprint is None:
        if (
            len(crowns.trees)
            and not shapely.intersects(shapes, shapely.box(*crowns.trees.extent)).any()
        ):
            raise _other_layer(path, crowns, "the plots lie elsewhere")
    elif (
        shapely.area(shapely.difference(shapes, footprint)).sum()
        > 0.02 * shapely.area(shapes).sum()
    ):
        raise _other_layer(path, crowns, "the plots lie off its imagery")
    elif abs(footprint.area / area - 1) > 0.01:
        raise _other_layer(
            path,
            crowns,
            f"it covers {footprint.area / area:.2f} times the ground that they were drawn from",
        )
    if crowns.fingerprint and sample.imagery.get("run") not in (None, crowns.fingerprint):
        raise _other_layer(path, crowns, "they were answered on other imagery")


def _other_layer(path: PathLike, crowns: Crowns, why: str) -> TreecrownError:
    return TreecrownError(
        f"{path}: is for another layer than {crowns.trees.path}: {why}. Run treecrown check on "
        "this one."
    )

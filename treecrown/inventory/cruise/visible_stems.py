"""Stem diameter and basal area of the visible trees, from a fit to the user's own measured trees.

The log of the diameter is fitted to the log of the crown's, and of the height where that is known.
No equation is shipped: a global one (Jucker et al., 2017) put the basal area of one test forest
41 % low.
"""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.special import stdtrit

from treecrown.alignment import offset_of
from treecrown.errors import TreecrownError
from treecrown.ground import radii_of
from treecrown.inventory.census import StandStats
from treecrown.inventory.crowns import Crowns, inside
from treecrown.inventory.cruise.sheet import Sheet, with_diameters
from treecrown.inventory.cruise.table import listed
from treecrown.inventory.cruise.visits import not_pasted_twice, of_last_visit
from treecrown.inventory.species.layer import classes_of
from treecrown.util.alerts import alert

log = logging.getLogger(__name__)
COLUMNS = ("dbh_mean_cm", "basal_m2_ha", "basal_low", "basal_high")
FEWEST_TREES = 15
_REACH = 1.2  # a stem belongs to a crown within this many of that crown's radii
_BEYOND = 0.2  # in log: a crown this far beyond the measured trees' is outside their range
_MOST_OUTSIDE = 0.3  # a stand gets no figure if such crowns hold this share of its basal area
_MOST_STEMS = 6  # rows at one place, on average; with more, the places are those of plots
_MANY_HIDDEN = 0.15  # the share of the sheet's trees without a crown that earns a warning
_OUTLIER_SPREADS = 4.5  # a tree is left out of the fit this many robust standard deviations from it
_OUTLIER_RATIO = 1.8  # but only if its diameter is also off by this factor
_HEAVY_TREE = 0.05  # a tree whose removal changes the basal area by this share is named
_RESAMPLES = 400


@dataclass(frozen=True)
class _Fit:
    """A linear model of log diameter, with coefficients for each resample of the measured trees."""

    coefficients: np.ndarray
    """The first row is that of the trees as they are."""
    factors: np.ndarray
    """For each row, from the exponential of a prediction to the mean diameter, and to its mean
    square.
    """
    limits: np.ndarray
    scatter: float
    """The variance of a tree's basal area around its prediction, relative to that."""
    count: int
    error: float
    """The root mean square, in centimetres, for trees that were held out."""

    @classmethod
    def of(cls, table: np.ndarray, diameters: np.ndarray) -> "_Fit":
        count = len(table)
        logs = np.log(diameters)
        draws = np.random.default_rng(0).dirichlet(np.ones(count), _RESAMPLES)
        weights = np.vstack([np.full(count, 1 / count), draws])
        normal = np.einsum("rn,ni,nj->rij", weights, table, table)
        coefficients = np.einsum("rij,rj->ri", np.linalg.pinv(normal), (weights * logs) @ table)
        fitted = np.exp(coefficients @ table.T)
        ratios = [(weights @ diameters**n) / (weights * fitted**n).sum(axis=1) for n in (1, 2)]
        factors = np.column_stack(ratios)
        leverage = np.einsum("ni,ij,nj->n", table, np.linalg.pinv(table.T @ table), table).clip(
            0, 0.9
        )
        held_out = np.exp(logs - (logs - np.log(fitted[0])) / (1 - leverage)) * factors[0, 0]
        scatter = float(np.var(diameters**2 / (factors[0, 1] * fitted[0] ** 2)))
        limits = np.array([table.min(axis=0) - _BEYOND, table.max(axis=0) + _BEYOND])
        error = float(np.sqrt(np.mean((held_out - diameters) ** 2)))
        return cls(coefficients, factors, limits, scatter, count, error)

    def basal_areas(self, table: np.ndarray, row: int) -> np.ndarray:
        return np.pi / 4e4 * self.factors[row, 1] * np.exp(2 * table @ self.coefficients[row])


class VisibleStems:
    """The figures of the stems that have a crown, for each stand."""

    def __init__(self, sheet: Sheet, crowns: Crowns) -> None:
        trees = crowns.trees
        path = sheet.path
        sizes = np.log(4 * trees.areas * crowns.ground.area_scale(trees.centres) / np.pi) / 2
        heights = np.log(np.maximum(trees.heights, 1))
        self._table = np.column_stack([np.ones(len(trees)), sizes, heights])
        self._path = path
        self._dead = trees.dead
        self._classes = classes_of(trees)
        rows, diameters, names, hidden = _matched(_standing(sheet), crowns)
        self._fit: _Fit | None = None
        if len(rows) < FEWEST_TREES:
            self.verdict = (
                f"only {len(rows)} measured trees match a crown, so there is no diameter or basal "
                f"area. It takes {FEWEST_TREES}."
            )
            alert(log, "%s: %s", path, self.verdict)
            return
        tall = np.isfinite(heights)
        with_height = tall[rows].sum() >= FEWEST_TREES
        if with_height:  # a crown without a height gets the usual one of its size
            by_size = np.linalg.lstsq(self._table[tall, :2], heights[tall])[0]
            self._table[~tall, 2] = self._table[~tall, :2] @ by_size
        self._table = self._table[:, : 2 + with_height]
        kept = _without_outliers(self._table[rows], diameters, names, path)
        self._fit = _Fit.of(self._table[rows[kept]], diameters[kept])
        if with_height:
            guides = "crown size and height"
        else:
            guides = "crown size"
        self.verdict = (
            f"The figures are of the visible trees alone.{hidden} Stem diameter is fitted to "
            f"{guides} on {kept.sum()} measured trees. Its held-out error is "
            f"{self._fit.error:.1f} cm a tree. {sheet.unit_note} For volume, give --field-plots."
        )
        log.info("%s", self.verdict)

    def columns(self, row: StandStats, members: np.ndarray) -> dict[str, Any]:
        """Return the columns of a stand, given the rows of its crowns."""
        fit = self._fit
        table = self._table[members[~self._dead[members]]]
        blank = dict.fromkeys(COLUMNS)
        if fit is None or not row.area_ha:
            return blank
        if not len(table):
            return blank | dict.fromkeys(COLUMNS[1:], 0.0)
        own = fit.basal_areas(table, 0)
        outside = ((table < fit.limits[0]) | (table > fit.limits[1])).any(axis=1)
        if max(own[outside].sum() / own.sum(), outside.mean()) > _MOST_OUTSIDE:
            alert(
                log,
                "%s: the crowns of stand %s are far outside the range of the measured trees, "
                "so it gets no diameter or basal area. Measure some trees there too.",
                *(self._path, row.stand),
            )
            return blank
        some = table[:: len(table) // 5000 + 1]
        totals = np.log([fit.basal_areas(some, n).sum() for n in range(1, _RESAMPLES + 1)])
        freedom = fit.count - table.shape[1]
        variance = (
            totals.var() * (fit.count + 1) / freedom + fit.scatter * np.sum(own**2) / own.sum() ** 2
        )
        basal = float(own.sum() / row.area_ha)
        spread = float(np.exp(stdtrit(freedom, 0.975) * np.sqrt(variance)))
        mean = float(fit.factors[0, 0] * np.exp(table @ fit.coefficients[0]).mean())
        return dict(zip(COLUMNS, (mean, basal, basal / spread, basal * spread), strict=True))

    def by_class(self, row: StandStats, members: np.ndarray) -> dict[str, dict[str, Any]]:
        """Split a stand's basal area among its crowns' classes."""
        if self._fit is None or row.basal_m2_ha is None or not row.area_ha:
            return {}
        living = members[~self._dead[members]]
        found = {}
        for name in set(self._classes[living]):
            table = self._table[living[self._classes[living] == name]]
            mean = self._fit.factors[0, 0] * np.exp(table @ self._fit.coefficients[0]).mean()
            basal = self._fit.basal_areas(table, 0).sum() / row.area_ha
            found[name or "unknown"] = {"dbh_mean_cm": float(mean), "basal_m2_ha": float(basal)}
        return found


def _without_outliers(
    table: np.ndarray, diameters: np.ndarray, names: np.ndarray, path: str
) -> np.ndarray:
    """Return which trees the fit can use. Name the others, and any that sways the result alone."""
    logs = np.log(diameters)
    kept = np.ones(len(logs), bool)
    for _ in range(3):
        misses = logs - table @ np.linalg.lstsq(table[kept], logs[kept])[0]
        misses = np.abs(misses - np.median(misses))
        kept = misses < max(_OUTLIER_SPREADS * np.median(misses) / 0.675, np.log(_OUTLIER_RATIO))
    if not kept.all():
        message = "%s: outliers for the size of their crowns, and left out: %s."
        alert(log, message, path, with_diameters(names[~kept], diameters[~kept]))
    basal = diameters**2 * kept
    expected = np.exp(2 * (table @ np.linalg.lstsq(table[kept], logs[kept])[0])) * kept
    without_each = (
        (basal.sum() - basal) / (expected.sum() - expected) * expected.sum() / basal.sum()
    )
    if (heavy := np.abs(without_each - 1) > _HEAVY_TREE).any():
        message = "%s: each of these alone moves the basal area by over 5 %%: %s."
        alert(log, message, path, with_diameters(names[heavy], diameters[heavy]))
    return kept


def _standing(sheet: Sheet) -> Sheet:
    """Return the living stems that have a place, each as it was last measured."""
    if (unplaced := sheet.trees < 0).any():
        if unplaced.all():
            raise TreecrownError(
                f"{sheet.path}: has no coordinates. Give the plots that it names with "
                "--field-plots."
            )
        alert(
            log,
            "%s: no coordinates in %s. Those stems are left out.",
            sheet.path,
            listed(sheet.rows[unplaced]),
        )
    sheet = sheet.take(~unplaced)
    sheet = sheet.take(not_pasted_twice(sheet.table, sorted_too=False))
    sheet = sheet.take(of_last_visit(sheet.table, sheet.trees, sheet.trees, "tree"))
    if (several := sheet.counts > 1).any():
        message = (
            "%s: %s count several stems, but without --field-plots a row is one stem. Give each "
            "a row."
        )
        alert(log, message, sheet.path, listed(sheet.rows[several]))
    return sheet.take(sheet.alive()).with_credible_diameters()


def _whole_trees(sheet: Sheet) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each tree's place, the diameter of one stem of the same basal area, and its first
    row's name.
    """
    measured = np.flatnonzero(np.isfinite(sheet.diameters))
    _, first, tree = np.unique(sheet.trees[measured], return_index=True, return_inverse=True)
    if len(measured) > _MOST_STEMS * len(first):
        raise TreecrownError(
            f"{sheet.path}: its {len(measured)} rows lie at only {len(first)} places, which seem "
            "to be plot centres. Add the columns azimuth and distance_m, or give the plots with "
            "--field-plots."
        )
    if several := np.sum(np.bincount(tree) > 1):
        message = "%s: %d trees have several stems at the same place. Their basal areas are added."
        alert(log, message, sheet.path, several)
    diameters = np.sqrt(np.bincount(tree, sheet.diameters[measured] ** 2))
    return sheet.places[measured[first]], diameters, sheet.rows[measured[first]]


def _matched(sheet: Sheet, crowns: Crowns) -> tuple[np.ndarray, np.ndarray, np.ndarray, str]:
    """Give each crown the thickest measured tree beneath it.

    Return those crowns' rows, the trees' diameters and names, and a sentence if many trees have no
    crown.
    """
    trees = crowns.trees
    living = np.flatnonzero(~crowns.trees.dead)
    places, diameters, names = _whole_trees(sheet)
    if not (len(living) and len(places)):
        return np.empty(0, int), np.empty(0), np.empty(0, object), ""
    imaged = inside(places, crowns.footprint)
    scale = np.array(crowns.ground.scale(*trees.centres[0]))
    middles = trees.centres[living] * scale
    places = places * scale
    radii = radii_of(trees.areas[living], scale)
    if offset := offset_of(places, middles, float(np.median(radii))):
        message = "%s: the stems are offset from the crowns by %s, and were shifted back."
        alert(log, message, sheet.path, offset.describe())
        places = places - offset
    distances, near = KDTree(middles).query(places, list(range(1, min(len(living), 4) + 1)))
    best = np.arange(len(places)), np.argmin(distances / radii[near], axis=1)
    under = np.flatnonzero(distances[best] <= _REACH * radii[near[best]])
    under = under[np.argsort(-diameters[under], kind="stable")]
    rows, first = np.unique(near[best][under], return_index=True)
    hidden = imaged & ~np.isin(np.arange(len(places)), under[first])
    note = ""
    if hidden.sum() > _MANY_HIDDEN * imaged.sum():
        share = 100 * np.sum(diameters[hidden] ** 2) / np.sum(diameters[imaged] ** 2)
        note = (
            f" {hidden.sum()} of {imaged.sum()} measured trees have no crown of their own, so "
            f"{share:.0f} % of the sheet's basal area is left out. For all stems, give "
            "--field-plots."
        )
        alert(log, "%s:%s", sheet.path, note)
    return living[rows], diameters[under[first]], names[under[first]], note

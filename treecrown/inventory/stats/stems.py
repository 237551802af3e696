"""Stem diameter and basal area, from a fit to the user's own measured trees.

The log of the diameter is fitted to the log of the crown's, and of the height where that is known. No
equation is shipped: a global one (Jucker et al., 2017) put the basal area of one test forest 41 % low.
"""

import logging
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from treecrown.alignment import offset_of
from treecrown.errors import TreecrownError
from treecrown.ground import centres
from treecrown.inventory.census import StandStats
from treecrown.inventory.check.estimator import student_t
from treecrown.inventory.crowns import Crowns
from treecrown.layers.labels import tell_assumed_crs
from treecrown.layers.layer import numbers
from treecrown.layers.vectors import open_layer
from treecrown.util.alerts import alert
from treecrown.util.files import PathLike

log = logging.getLogger(__name__)
COLUMNS = ("dbh_mean_cm", "basal_m2_ha", "basal_low", "basal_high")
FEWEST = 15
_DIAMETER = re.compile(
    r"(dbh|bhd|dap|dhp|d ?1 ?3 ?0?|stem ?diam\w*|stem|diam\w*)(?: ?(cm|mm|m|in|inch|inches))?"
)
_CENTIMETRES = {"cm": 1.0, "mm": 0.1, "m": 100.0, "in": 2.54, "inch": 2.54, "inches": 2.54}
# The middle stem of a stand is within these limits, in centimetres. Any other is in another unit.
_USUAL = (2.0, 150.0)
# A stem belongs to a crown within this many of that crown's radii.
_REACH = 1.2
# A crown is outside the measured trees' range this far beyond it, in log. A stand gets no figure if such
# crowns hold this share of its basal area.
_BEYOND, _MOST_OUTSIDE = 0.2, 0.3
_RESAMPLES = 400


@dataclass(frozen=True)
class _Fit:
    """A linear model of log diameter, with the coefficients of each resample of the measured trees."""

    coefficients: np.ndarray
    """The first row is that of the trees as they are."""
    factors: np.ndarray
    """For each row, from the exponential of a prediction to the mean diameter, and to its mean square."""
    limits: np.ndarray
    scatter: float
    """The variance of a tree's basal area around its prediction, relative to that."""
    count: int
    error: float
    """The root mean square, in centimetres, for trees that were held out."""

    @classmethod
    def of(cls, table: np.ndarray, diameters: np.ndarray) -> "_Fit":
        count, logs = len(table), np.log(diameters)
        draws = np.random.default_rng(0).dirichlet(np.ones(count), _RESAMPLES)
        weights = np.vstack([np.full(count, 1 / count), draws])
        normal = np.einsum("rn,ni,nj->rij", weights, table, table)
        coefficients = np.einsum("rij,rj->ri", np.linalg.pinv(normal), (weights * logs) @ table)
        fitted = np.exp(coefficients @ table.T)
        factors = np.column_stack(
            [(weights @ diameters**n) / (weights * fitted**n).sum(axis=1) for n in (1, 2)]
        )
        leverage = np.einsum("ni,ij,nj->n", table, np.linalg.pinv(table.T @ table), table).clip(0, 0.9)
        held_out = np.exp(logs - (logs - np.log(fitted[0])) / (1 - leverage)) * factors[0, 0]
        scatter = float(np.var(diameters**2 / (factors[0, 1] * fitted[0] ** 2)))
        limits = np.array([table.min(axis=0) - _BEYOND, table.max(axis=0) + _BEYOND])
        return cls(
            coefficients,
            factors,
            limits,
            scatter,
            count,
            float(np.sqrt(np.mean((held_out - diameters) ** 2))),
        )

    def basal_areas(self, table: np.ndarray, row: int) -> np.ndarray:
        return np.pi / 4e4 * self.factors[row, 1] * np.exp(2 * table @ self.coefficients[row])


class Stems:
    def __init__(self, path: PathLike, crowns: Crowns) -> None:
        trees = crowns.trees
        sizes = np.log(4 * trees.areas * crowns.ground.area_scale(trees.centres) / np.pi) / 2
        heights = np.log(np.maximum(trees.heights, 1))
        self._table, self._path = np.column_stack([np.ones(len(trees)), sizes, heights]), path
        rows, diameters = _matched(path, crowns)
        self._fit: _Fit | None = None
        if len(rows) < FEWEST:
            self.verdict = (
                f"only {len(rows)} measured trees match a crown, so there is no diameter or basal area. "
                f"It takes {FEWEST}."
            )
            alert(log, "%s: %s", path, self.verdict)
            return
        tall = np.isfinite(heights)
        with_height = tall[rows].sum() >= FEWEST
        if with_height:  # a crown without a height gets the usual one of its size
            self._table[~tall, 2] = (
                self._table[~tall, :2] @ np.linalg.lstsq(self._table[tall, :2], heights[tall])[0]
            )
        self._table = self._table[:, : 2 + with_height]
        self._fit = _Fit.of(self._table[rows], diameters)
        self.verdict = (
            f"Stem diameter is fitted to crown size{' and height' * bool(with_height)} on "
            f"{len(rows)} measured trees. "
            f"Its held-out error is {self._fit.error:.1f} cm a tree. Trees under the canopy are not in it."
        )
        log.info("%s", self.verdict)

    def columns(self, row: StandStats, members: np.ndarray) -> dict[str, Any]:
        """For a stand and the rows of its crowns."""
        fit, table, blank = self._fit, self._table[members], dict.fromkeys(COLUMNS)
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
        variance = totals.var() * (fit.count + 1) / freedom + fit.scatter * np.sum(own**2) / own.sum() ** 2
        basal, spread = float(own.sum() / row.area_ha), float(np.exp(student_t(freedom) * np.sqrt(variance)))
        mean = float(fit.factors[0, 0] * np.exp(table @ fit.coefficients[0]).mean())
        return dict(zip(COLUMNS, (mean, basal, basal / spread, basal * spread), strict=True))


def _matched(path: PathLike, crowns: Crowns) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the crowns over a measured stem, and its diameter: of several, the thickest."""
    from scipy.spatial import KDTree

    trees = crowns.trees
    places, diameters = _measured(path, crowns)
    if not (len(trees) and len(places)):
        return np.empty(0, int), np.empty(0)
    scale = np.array(crowns.ground.scale(*trees.centres[0]))
    middles, places = trees.centres * scale, places * scale
    radii = np.sqrt(trees.areas * scale.prod() / np.pi)
    if offset := offset_of(places, middles, float(np.median(radii))):
        alert(
            log,
            "%s: the stems are offset from the crowns by %s, and were shifted back.",
            path,
            offset.describe(),
        )
        places = places - offset
    distances, near = KDTree(middles).query(places, list(range(1, min(len(trees), 4) + 1)))
    best = np.arange(len(places)), np.argmin(distances / radii[near], axis=1)
    under = np.flatnonzero(distances[best] <= _REACH * radii[near[best]])
    under = under[np.argsort(-diameters[under], kind="stable")]
    rows, first = np.unique(near[best][under], return_index=True)
    return rows, diameters[under[first]]


def _measured(path: PathLike, crowns: Crowns) -> tuple[np.ndarray, np.ndarray]:
    """The places of the trees that have a diameter, and that in centimetres."""
    with open_layer(path, option="a file of its own", images=crowns.images) as source:
        field, factor = _diameter_field(path, source.fields)
        tell_assumed_crs(source, crowns.trees.crs)
        batches = [
            (source.placed(shapes, crowns.trees.crs), numbers(own))
            for shapes, (own,) in source.batches(field)
        ]
    places = np.concatenate([np.empty((0, 2)), *(centres(shapes) for shapes, _ in batches)])
    diameters = factor * np.concatenate([[], *(values for _, values in batches)])
    known = np.isfinite(diameters) & (diameters > 0)
    if not known.all():
        log.warning("%s: %d trees have no diameter in '%s', and are left out.", path, np.sum(~known), field)
    if known.any() and not _USUAL[0] <= (middle := np.median(diameters[known])) <= _USUAL[1]:
        raise TreecrownError(
            f"{path}: its stems are about {middle:g} cm thick, going by '{field}'. "
            "If that is in another unit, say so in the column's name, such as dbh_mm or dbh_m."
        )
    return places[known], diameters[known]


def _diameter_field(path: PathLike, fields: list[str]) -> tuple[str, float]:
    """And the centimetres in its unit. A name that says breast height wins."""
    plain = {field: re.sub(r"[\W_]+", " ", field.lower()).strip() for field in fields}
    found = [
        (field, match)
        for field, name in plain.items()
        if (match := _DIAMETER.fullmatch(name)) and name != "stem"
    ]
    if not found:
        raise TreecrownError(
            f"{path}: has no column of stem diameters among {', '.join(fields) or 'its fields'}. "
            "Call it dbh_cm."
        )
    field, match = min(found, key=lambda pair: pair[1][1].startswith(("diam", "stem")))
    return field, _CENTIMETRES[match[2] or "cm"]

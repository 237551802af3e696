"""Basal area, mean diameter and number of all stems, from plots in which every stem was measured.

In a closed stand most stems have no crown of their own, so no sum over crowns can find them. Instead, each
figure is taken to be proportional to something that we see: basal area to crown area, say. The plots give
the ratio. Stands differ in it, so each stand's ratio is drawn from the common one towards that of its own
plots: a nested-error model, as in small-area estimation (Battese, Harter and Fuller, 1988). Its two variances
are uncertain with a dozen plots, so the interval is taken from their posterior.
"""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely

from treecrown.errors import TreecrownError
from treecrown.ground import Ground, centres
from treecrown.inventory.census import StandStats
from treecrown.inventory.crowns import Crowns, inside
from treecrown.inventory.stats.sheet import Sheet, listed
from treecrown.inventory.stats.sheet_columns import METRES, column_named, split_unit, words_of
from treecrown.inventory.stats.stems import basal_areas
from treecrown.layers.labels import tell_assumed_crs
from treecrown.layers.layer import is_repeat, numbers
from treecrown.layers.stands import Stands, rows_by_stand
from treecrown.layers.vectors import open_layer
from treecrown.util.alerts import alert
from treecrown.util.files import PathLike

log = logging.getLogger(__name__)
COLUMNS = ("dbh_mean_cm", "basal_m2_ha", "basal_low", "basal_high", "stems_per_ha")
FEWEST_PLOTS = 4
_RADIUS_LIMITS = (1.0, 100.0)  # metres, of a credible plot
_LEAST_IMAGED = 0.9  # the share of a plot that must be imaged
_WOODED = 0.25  # a plot with this share under crowns and no stem in the sheet was not visited
_LEAST_SEEN = 0.1  # what is seen on a plot counts as at least this share of the mean
_STAND_SPREAD = 0.25  # the prior's scale for how stands' ratios differ, as a share of the common ratio
_OTHER_SIZE = 1.5  # a stand without plots gets no figure if its crowns are this factor beyond theirs in size
_HEAVY_STEM = 0.1  # a stem with this share of all the plots' basal area is named
_DRAWS = 4000


class AllStems:
    """The figures of all stems, for each stand."""

    def __init__(self, sheet: Sheet, path: PathLike, crowns: Crowns) -> None:
        self._sheet, self._crowns, self._path = sheet, crowns, path
        self._plots, self._diameters = _usable_plots(path, sheet, crowns), sheet.diameters.copy()
        on_plots = inside(sheet.places, shapely.union_all(self._plots))
        measured = on_plots & np.isfinite(sheet.diameters)
        if len(self._plots) < FEWEST_PLOTS or not measured.any():
            self.verdict = (
                f"only {len(self._plots) * measured.any()} plots can be used, so there is no diameter or "
                f"basal area. It takes {FEWEST_PLOTS}; two in each stand are better."
            )
            alert(log, "%s: %s", path, self.verdict)
            self._plots = self._plots[:0]
            return
        self._diameters[~measured] = np.median(sheet.diameters[measured])  # an unmeasured stem is still there
        basal = basal_areas(self._diameters) * on_plots
        if (heavy := basal > max(_HEAVY_STEM, 5 / on_plots.sum()) * basal.sum()).any():
            message = "%s: %s alone holds over a tenth of the plots' basal area. Check its diameter."
            alert(log, message, sheet.path, listed(sheet.rows[heavy]))
        self.verdict = (
            f"The figures are of all living stems, those under the canopy too, from {on_plots.sum()} "
            f"stems on {len(self._plots)} plots. {sheet.unit_note}"
        )
        log.info("%s", self.verdict)

    def columns(self, rows: Sequence[StandStats], stands: Stands | None) -> list[dict[str, Any]]:
        """Return the columns for each stand's row, and for a further row of all stands together."""
        if not len(self._plots):
            return [dict.fromkeys(COLUMNS) for _ in rows]
        totals = self._totals(stands)
        totals += [np.sum(totals, axis=0)] * (len(rows) - len(totals))
        return [_columns(draws, row.area_ha) for draws, row in zip(totals, rows, strict=True)]

    def _totals(self, stands: Stands | None) -> list[np.ndarray]:
        """Return for each stand the draws of its basal area, summed diameters and stems: (3, draws)."""
        plots, crowns, rng = self._plots, self._crowns, np.random.default_rng(0)
        measured = np.array([self._measured(plot) for plot in plots])
        seen = np.array([_seen_on(plot, crowns) for plot in plots])
        homes = np.full(len(plots), -1) - np.arange(len(plots))  # a plot in no stand is a stand of its own
        for n, (_, members) in enumerate(rows_by_stand(stands, centres(plots))):
            homes[members] = n
        fits = [_RatioModel(measured[:, k], seen[:, k], homes, rng) for k in range(3)]
        sizes = (seen[:, 1] / np.maximum(seen[:, 2], 1e-9))[seen[:, 2] > 0]
        surveyed, totals = shapely.union_all(plots), []
        for n, (name, members) in enumerate(rows_by_stand(stands, crowns.trees.centres)):
            known = surveyed & stands.shapes[n] if stands else surveyed
            rest = _traits(crowns, members).sum(axis=0) - _seen_on(known, crowns)
            if stands and known.area > 0.99 * stands.shapes[n].area:
                rest[:] = 0
            predicted = [fit.total(n, max(x, 0), rng) for fit, x in zip(fits, rest, strict=True)]
            draws = self._measured(known)[:, None] + predicted
            size = rest[1] / rest[2] if len(members) and n not in homes and len(sizes) else None
            if size and not sizes.min() / _OTHER_SIZE < size < sizes.max() * _OTHER_SIZE:
                cause = f"the crowns of stand {name} are unlike those of any plot"
                alert(log, "%s: %s, so it gets no figure. Measure a plot there.", self._path, cause)
                draws[:] = np.nan
            totals.append(draws)
        return totals

    def _measured(self, ground: shapely.Geometry) -> np.ndarray:
        """Return the basal area, the summed diameters and the number of the stems on ``ground``."""
        diameters = self._diameters[inside(self._sheet.places, ground)]
        return np.array([basal_areas(diameters).sum(), diameters.sum(), len(diameters)])


def _traits(crowns: Crowns, rows: np.ndarray) -> np.ndarray:
    """Return what each living crown predicts basal area, summed diameters and the number of stems by."""
    trees = crowns.trees
    areas = trees.areas[rows] * crowns.ground.area_scale(trees.centres[rows])
    return np.column_stack([areas, np.sqrt(areas), np.ones(len(rows))]) * ~trees.dead[rows, None]


def _seen_on(ground: shapely.Geometry, crowns: Crowns) -> np.ndarray:
    """Sum the traits of the crowns on ``ground``, each by the share of it that lies there."""
    rows = crowns.trees.near(np.array(ground.bounds))
    shapes = crowns.trees.shapes(rows)
    shares = shapely.area(shapely.intersection(shapes, ground)) / np.maximum(shapely.area(shapes), 1e-300)
    return shares @ _traits(crowns, rows)


def _columns(draws: np.ndarray, hectares: float | None) -> dict[str, Any]:
    if not hectares or np.isnan(draws).any():
        return dict.fromkeys(COLUMNS)
    basal, diameters, stems = np.median(draws, axis=1).tolist()
    low, high = (np.percentile(draws[0], (2.5, 97.5)) / hectares).tolist()
    figures = diameters / stems if stems else None, basal / hectares, low, high, stems / hectares
    return dict(zip(COLUMNS, figures, strict=True))


class _RatioModel:
    """Posterior draws of: a plot's measured / seen = the common ratio + its stand's part + its own."""

    def __init__(
        self, measured: np.ndarray, seen: np.ndarray, stands: np.ndarray, rng: np.random.Generator
    ) -> None:
        seen = np.maximum(seen, _LEAST_SEEN * seen.mean() + 1e-9)
        self._usual_seen, self._ratio = seen.mean(), measured.sum() / seen.sum()
        weights, relative = seen / seen.mean(), measured / seen / self._ratio
        self._stands, stand_of = np.unique(stands, return_inverse=True)
        self._weights = np.bincount(stand_of, weights)
        self._means = np.bincount(stand_of, weights * relative) / self._weights
        within = np.sum(weights * (relative - self._means[stand_of]) ** 2)
        # A grid of the variances between stands, and between plots of the usual size.
        deviations = np.meshgrid(np.linspace(0.01, 1.5, 75), np.geomspace(0.03, 3, 60))
        between, own = (deviation.ravel() ** 2 for deviation in deviations)
        precisions = 1 / (between[:, None] + own[:, None] / self._weights)
        total = precisions.sum(axis=1)
        common = precisions @ self._means / total
        misfit = (precisions * (self._means - common[:, None]) ** 2).sum(axis=1) + within / own
        freedom = len(seen) - len(self._stands)
        spread = np.log(total) - np.log(precisions).sum(axis=1) + freedom * np.log(own)
        log_posterior = -0.5 * (misfit + spread + between / _STAND_SPREAD**2) + 0.5 * np.log(between)
        posterior = np.exp(log_posterior - log_posterior.max())
        drawn = rng.choice(len(posterior), _DRAWS, p=posterior / posterior.sum())
        self._between, self._own = between[drawn], own[drawn]
        self._common = rng.normal(common[drawn], total[drawn] ** -0.5)

    def total(self, stand: int, seen: float, rng: np.random.Generator) -> np.ndarray:
        """Draw the total on unmeasured ground of ``stand`` where so much was seen."""
        weight, mean = self._weights[self._stands == stand].sum(), self._means[self._stands == stand].sum()
        pull = self._between * weight / (self._between * weight + self._own)
        variance = (1 - pull) * self._between * seen**2 + self._own * self._usual_seen * seen
        expected = (self._common + pull * (mean - self._common)) * seen
        return self._ratio * rng.normal(expected, variance**0.5).clip(0)


def _usable_plots(path: PathLike, sheet: Sheet, crowns: Crowns) -> np.ndarray:
    """Return the plots that are imaged and were visited, and name the others."""
    plots = _read_plots(path, crowns)
    names = np.array([f"plot {n + 1}" for n in range(len(plots))], object)
    if crowns.footprint is None:  # then only a plot that is far from all crowns is known to be elsewhere
        unseen = shapely.disjoint(plots, shapely.box(*crowns.trees.extent))
    else:
        imaged = shapely.area(shapely.intersection(plots, crowns.footprint))
        unseen = imaged < _LEAST_IMAGED * shapely.area(plots)
    wooded = np.array([_seen_on(plot, crowns)[0] for plot in plots]) > _WOODED * crowns.ground.areas(plots)
    unvisited = wooded & ~np.array([inside(sheet.places, plot).any() for plot in plots]) & ~unseen
    reasons = (unseen, "not wholly imaged"), (unvisited, f"wooded, but without a stem in {sheet.path}")
    for left_out, why in reasons:
        if left_out.any():
            alert(log, "%s: left out as %s: %s.", path, why, listed(names[left_out]))
    return plots[~unseen & ~unvisited]


def _read_plots(path: PathLike, crowns: Crowns) -> np.ndarray:
    """Read polygons, or centres with a radius, in the crowns' CRS. A repeated plot counts once."""
    crs = crowns.trees.crs
    with open_layer(path, option="a file of its own") as source:
        tell_assumed_crs(source, crs)
        size = column_named(source.fields, r"(plot )?(r|rad|radius|radio|rayon)")
        size = size or column_named(source.fields, r"(plot )?(area|size) (m2|ha)")
        names = [size] if size else []
        batches = [(source.placed(shapes, crs), values) for shapes, values in source.batches(*names)]
    plots = np.concatenate([np.empty(0, object), *(shapes for shapes, _ in batches)])
    points = shapely.get_dimensions(plots) == 0
    if not len(plots) or (points.any() and size is None):
        raise TreecrownError(
            f"{path}: holds no polygons, and no centres with a column radius_m. Give either."
        )
    if size and points.any():
        values = numbers([value for _, (column,) in batches for value in column])
        square_metres = {"m2": 1.0, "ha": 1e4}.get(words_of(size).rpartition(" ")[2])
        unit = split_unit(size)[1]
        metres = METRES[unit or "m"]
        radii = np.sqrt(values.clip(0) * square_metres / np.pi) if square_metres else values * metres
        if (wrong := points & ~((radii >= _RADIUS_LIMITS[0]) & (radii <= _RADIUS_LIMITS[1]))).any():
            raise TreecrownError(
                f"{path}: plot {np.argmax(wrong) + 1} has no credible radius in the column '{size}'. "
                f"Give {_RADIUS_LIMITS[0]:g} to {_RADIUS_LIMITS[1]:g} m, in a column radius_m."
            )
        if not (square_metres or unit):
            alert(log, "%s: '%s' is assumed to be in metres. Call it radius_m or radius_ft.", path, size)
        circles = zip(centres(plots[points]), radii[points], strict=True)
        plots[points] = [_circle(centre, radius, crowns.ground) for centre, radius in circles]
    return plots[~is_repeat(plots)]


def _circle(centre: np.ndarray, radius: float, ground: Ground) -> shapely.Polygon:
    outline = shapely.get_coordinates(shapely.Point(0, 0).buffer(radius, quad_segs=32))
    return shapely.Polygon(centre + outline / ground.scale(*centre))

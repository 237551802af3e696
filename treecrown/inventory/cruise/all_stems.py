"""The figures of all living stems, from plots on which they were measured."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from treecrown.inventory.census import StandStats
from treecrown.inventory.crowns import Crowns
from treecrown.inventory.cruise.estimator import DRAWS, Estimator, Plots
from treecrown.inventory.cruise.expansion import Sample, sample_of, without_plots
from treecrown.inventory.cruise.mix import Cells, Mix
from treecrown.inventory.cruise.sheet import Sheet, basal_areas
from treecrown.inventory.cruise.table import listed
from treecrown.inventory.cruise.volume import volumes_of
from treecrown.inventory.species.layer import class_shares
from treecrown.layers.stands import Stands, rows_by_stand
from treecrown.util.alerts import alert
from treecrown.util.files import PathLike

log = logging.getLogger(__name__)
COLUMNS = ("dbh_mean_cm", "basal_m2_ha", "basal_low", "basal_high", "stems_per_ha")
VOLUME_COLUMNS = ("volume_m3_ha", "volume_low", "volume_high")
FEWEST_PLOTS = 4
_WOODED = 0.25  # a plot with this share under crowns and no row in the sheet was not visited
_OTHER_SIZE = 1.5
"""A stand without plots gets no figure if its crowns are this factor beyond theirs in size."""
_HEAVY_STEM = 0.1  # a row with this share of all the plots' basal area is named
# What is summed over crowns: their areas, the roots of those, and 1.
_AREA, _ROOT, _COUNT = range(3)
_BASAL, _DIAMETERS, _STEMS, _VOLUME = range(4)  # what is summed over stems
_GUIDES = (_AREA, _ROOT, _COUNT, _AREA)  # the sum over crowns that each of those grows with


@dataclass(frozen=True)
class StandTableRow:
    stand: str
    species: str
    dbh_class_cm: int
    """The middle of the class."""
    stems_per_ha: float
    basal_m2_ha: float
    volume_m3_ha: float | None


class AllStems:
    """Estimates every stand at once. ``columns``, ``by_species`` and ``stand_table`` report it."""

    def __init__(
        self,
        sheet: Sheet,
        path: PathLike,
        crowns: Crowns,
        stands: Stands | None,
        rows: Sequence[StandStats],
        form_factor: float | None,
    ) -> None:
        """``rows`` has one for each stand, and perhaps a last one for all together."""
        self._path = str(path)
        self._rows = rows
        self._draws: list[np.ndarray] = [np.full((4, DRAWS), np.nan) for _ in rows]
        self._cells: list[Cells | None] = [None for _ in rows]
        self._has_volume = False
        classes, traits = _traits(crowns)
        sample = sample_of(sheet, path, crowns, stands)
        seen = _seen_on(sample, crowns, traits)
        is_unvisited = np.array([not piece.was_visited for piece in sample.pieces], bool)
        is_unvisited &= seen[:, _AREA] > _WOODED * 1e4
        sample = without_plots(
            sample, is_unvisited, self._path, f"wooded, but without a stem in {sheet.path}"
        )
        seen = seen[~is_unvisited]
        if len(sample.per_ha):
            plots = len(sample.pieces)
        else:
            plots = 0
        if plots < FEWEST_PLOTS:
            self.verdict = (
                f"only {plots} plots can be used, so there is no diameter or basal area. "
                f"It takes {FEWEST_PLOTS}; two in each stand are better."
            )
            alert(log, "%s: %s", path, self.verdict)
            return
        _tell_heavy_stems(sample)
        volumes = volumes_of(sample.sheet, form_factor)
        self._has_volume = volumes.values is not None
        self.verdict = (
            "The figures are of all living stems, those under the canopy too, from "
            f"{len(sample.per_ha)} rows on {plots} plots. {sheet.unit_note} {volumes.note}"
        )
        log.info("%s", self.verdict)
        homes = np.array([piece.stand for piece in sample.pieces])
        homes = np.where(homes < 0, -1 - np.arange(len(homes)), homes)
        self._mix = Mix(sample, volumes.values, homes)
        if classes:
            self._mix.learn_from_crowns(classes, seen[:, _COUNT + 1 :])
        of_stands = [
            traits[members].sum(axis=0)
            for _, members in rows_by_stand(stands, crowns.trees.centres)
        ]
        self._estimate(sample, volumes.values, volumes.error, homes, seen, of_stands)
        self._split(of_stands, bool(classes))

    def _estimate(
        self,
        sample: Sample,
        volumes: np.ndarray | None,
        volume_error: float,
        homes: np.ndarray,
        seen: np.ndarray,
        of_stands: list[np.ndarray],
    ) -> None:
        """Draw each stand's totals."""
        rng = np.random.default_rng(0)
        diameters = sample.sheet.diameters
        values = [basal_areas(diameters), diameters, np.ones(len(diameters))]
        if volumes is not None:
            values.append(volumes)
        hectares = np.array([piece.hectares for piece in sample.pieces])
        estimators = []
        for own, guide in zip(values, _GUIDES, strict=False):
            estimators.append(
                Estimator(sample.sums(own), Plots(hectares, seen[:, guide], homes), rng)
            )
        curve_errors = rng.normal(1, volume_error, DRAWS)
        sizes = seen[seen[:, _COUNT] > 0]
        sizes = sizes[:, _ROOT] / sizes[:, _COUNT]
        for n, (row, traits) in enumerate(zip(self._rows, of_stands, strict=False)):
            if not row.area_ha:
                continue
            if (
                n not in homes
                and traits[_COUNT]
                and not _is_among(traits[_ROOT] / traits[_COUNT], sizes)
            ):
                cause = f"the crowns of stand {row.stand} are unlike those of any plot"
                alert(log, "%s: %s, so it gets no figure. Measure a plot there.", self._path, cause)
                continue
            self._draws[n][:] = 0
            for k, estimator in enumerate(estimators):
                self._draws[n][k] = estimator.total(n, row.area_ha, traits[_GUIDES[k]])
            self._draws[n][_VOLUME] *= curve_errors
        if len(self._rows) > len(of_stands):
            imaged = [n for n in range(len(of_stands)) if self._rows[n].area_ha]
            self._draws[-1] = np.sum([self._draws[n] for n in imaged] or [self._draws[-1]], axis=0)

    def _split(self, of_stands: list[np.ndarray], are_classified: bool) -> None:
        """Divide each stand's figures a hectare among species and diameters."""
        for n, (row, traits) in enumerate(zip(self._rows, of_stands, strict=False)):
            if row.area_ha and np.isfinite(self._draws[n]).all():
                totals = np.median(self._draws[n], axis=1) / row.area_ha
                crown_areas = None
                if are_classified:
                    crown_areas = traits[_COUNT + 1 :]
                shares = self._mix.shares(n, row.area_ha, crown_areas)
                self._cells[n] = self._mix.cells(
                    n, shares, totals[_STEMS], totals[_BASAL], totals[_VOLUME]
                )

    def columns(self) -> list[dict[str, Any]]:
        """Return the columns for each of the rows."""
        return [
            self._columns(draws, row.area_ha)
            for draws, row in zip(self._draws, self._rows, strict=True)
        ]

    def _columns(self, draws: np.ndarray, hectares: float | None) -> dict[str, Any]:
        columns: dict[str, Any] = dict.fromkeys(COLUMNS + VOLUME_COLUMNS)
        if not hectares or np.isnan(draws).any():
            return columns
        low, middle, high = (np.percentile(draws, (2.5, 50, 97.5), axis=1) / hectares).tolist()
        mean = None
        if middle[_STEMS]:
            mean = middle[_DIAMETERS] / middle[_STEMS]
        columns |= zip(
            COLUMNS, (mean, middle[_BASAL], low[_BASAL], high[_BASAL], middle[_STEMS]), strict=True
        )
        if self._has_volume:
            columns |= zip(
                VOLUME_COLUMNS, (middle[_VOLUME], low[_VOLUME], high[_VOLUME]), strict=True
            )
        return columns

    def by_species(self, stand: int) -> dict[str, dict[str, Any]]:
        """Return the columns of each species that a stand has. They have no intervals."""
        cells = self._cells[stand]
        if cells is None:
            return {}
        found = {}
        for name, stems, basal, volume in zip(self._mix.species, *cells, strict=True):
            if stems.any():
                # Of each class, summed over its stems.
                diameters = 200 * np.sqrt(basal * stems / np.pi)
                found[name] = {
                    "dbh_mean_cm": float(diameters.sum() / stems.sum()),
                    "basal_m2_ha": float(basal.sum()),
                    "stems_per_ha": float(stems.sum()),
                    "volume_m3_ha": float(volume.sum()) if self._has_volume else None,
                }
        return found

    def stand_table(self) -> list[StandTableRow]:
        table = []
        for row, cells in zip(self._rows, self._cells, strict=True):
            if cells is None:
                continue
            for species, size in np.argwhere(cells.stems > 0).tolist():
                stems, basal, volume = (float(part[species, size]) for part in cells)
                names = row.stand, self._mix.species[species], self._mix.middles[size]
                table.append(
                    StandTableRow(*names, stems, basal, volume if self._has_volume else None)
                )
        return table


def _is_among(size: float, sizes: np.ndarray) -> bool:
    return bool(len(sizes)) and sizes.min() / _OTHER_SIZE < size < sizes.max() * _OTHER_SIZE


def _tell_heavy_stems(sample: Sample) -> None:
    basal = basal_areas(sample.sheet.diameters) * sample.per_ha / sample.sheet.counts
    total = basal @ sample.sheet.counts
    heavy = basal > max(_HEAVY_STEM, 5 / sample.sheet.counts.sum()) * total
    if heavy.any():
        message = "%s: %s alone holds over a tenth of the plots' basal area. Check its diameter."
        alert(log, message, sample.sheet.path, listed(sample.sheet.rows[heavy]))


def _traits(crowns: Crowns) -> tuple[list[str], np.ndarray]:
    """Return the crowns' classes, and a row for each crown of what is summed: ``_AREA``, ``_ROOT``,
    ``_COUNT``, and then its area in each class. A dead crown has zeros.
    """
    trees = crowns.trees
    areas = trees.areas * crowns.ground.area_scale(trees.centres)
    classes, shares = class_shares(trees)
    traits = np.column_stack([areas, np.sqrt(areas), np.ones(len(areas)), areas[:, None] * shares])
    return classes, traits * ~trees.dead[:, None]


def _seen_on(sample: Sample, crowns: Crowns, traits: np.ndarray) -> np.ndarray:
    """Sum the traits of each plot's crowns, each by its share in the plot, for a hectare."""
    trees = crowns.trees
    shapes = np.array([piece.shape for piece in sample.pieces], object)
    index = shapely.STRtree(shapes)
    sums = np.zeros((len(shapes), traits.shape[1]))
    for rows in np.array_split(np.arange(len(trees)), len(trees) // 50_000 + 1):
        near, plot = index.query(shapely.box(*trees.bounds[rows].T))
        outlines = trees.shapes(rows[near])
        on_plot = shapely.area(shapely.intersection(outlines, shapes[plot]))
        shares = on_plot / np.maximum(shapely.area(outlines), 1e-300)
        np.add.at(sums, plot, shares[:, None] * traits[rows[near]])
    return 1e4 * sums / crowns.ground.areas(shapes)[:, None]

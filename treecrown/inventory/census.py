"""Counting crowns into stands as they stream past."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, make_dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from treecrown.ground import Ground
from treecrown.inventory.spacing import Spacing
from treecrown.layers.stands import Stands
from treecrown.measures.registry import MEASURES
from treecrown.report.tables import DIAMETER_EDGES

# A stand that only grazes the imagery, by less than this share, is unimaged.
_SLIVER = 1e-6
_STEMS = ("dbh_mean_cm", "basal_m2_ha", "basal_low", "basal_high", "stems_per_ha")
_VOLUME = ("volume_m3_ha", "volume_low", "volume_high")
_LATER = ("canopy_pct", "ndvi_mean", "weak_count", *_STEMS, "dead_count", *_VOLUME, "species")
"""These columns come after all others, so that those keep their places."""


@dataclass(frozen=True)
class StandStats:
    """The statistics of one stand. None is a blank: nothing can be said.

    Options add further attributes, such as ``canopy_pct``, ``top_height_m`` and ``basal_m2_ha``;
    docs/formats.md defines them. Without georeferencing, lengths and areas are in pixels.

    Attributes
    ----------
    stand : str
        The stand's name, or "all".
    count : int or None
        The number of trees whose centre is in the stand.
    area_ha : float or None
        The area that cover and density refer to, in hectares.
    area_source : str
        What that area is: "imaged" or "not_imaged"; or, without a run record, "stand" or
        "convex_hull".
    imaged_pct : float or None
        The imaged share of the stand, in percent.
    crown_area_m2 : float or None
        The area of the crowns within the stand, in m².
    cover_pct : float or None
        That area in percent of ``area_ha``.
    density_per_ha : float or None
        Trees for each hectare.
    mean_area_m2 : float or None
        The mean area of a crown, in m².
    mean_diam_m : float or None
        The mean diameter of a circle of each crown's area, in metres.
    sd_diam_m : float or None
        The sample standard deviation of those diameters, in metres.
    mean_spacing_m : float or None
        The mean distance to the nearest tree of the same stand, in metres.
    """

    stand: str
    count: int | None = None
    area_ha: float | None = None
    area_source: str = ""
    imaged_pct: float | None = None
    crown_area_m2: float | None = None
    cover_pct: float | None = None
    density_per_ha: float | None = None
    mean_area_m2: float | None = None
    mean_diam_m: float | None = None
    sd_diam_m: float | None = None
    mean_spacing_m: float | None = None

    if TYPE_CHECKING:  # the columns that ``stand_stats`` adds when they are asked for

        def __getattr__(self, name: str) -> Any: ...

    def __reduce__(self) -> tuple[Any, ...]:
        return stand_stats, (vars(self),)


def stand_stats(columns: Mapping[str, Any]) -> StandStats:
    """Return a row with these columns.

    Those that ``StandStats`` lacks become further fields, after its own.
    """
    own = {column.name for column in dataclasses.fields(StandStats)}
    more = [name for name in columns if name not in own and name not in _LATER]
    return _with_columns((*more, *(name for name in _LATER if name in columns)))(**columns)


@cache
def _with_columns(names: tuple[str, ...]) -> type[StandStats]:
    more = [(name, Any, None) for name in names]
    if names:
        return make_dataclass("StandStats", more, bases=(StandStats,), frozen=True)
    return StandStats


@dataclass
class Census:
    """Sums over the crowns of each stand, or of everything if there are no stands."""

    ground: Ground
    stands: Stands | None
    fields: Collection[str] = ()
    """Those of the crowns. It sums up the ones that belong to a measure."""
    outside: int = 0
    """Crowns whose centre is in no stand."""
    _spacing: Spacing = field(default_factory=Spacing)

    def __post_init__(self) -> None:
        if self.stands:
            self._names = self.stands.names
        else:
            self._names = ["all"]
        self._sums = np.zeros((3, len(self._names)))  # count, area, diameter
        self._covered = np.zeros(len(self._names))
        self.diameters = np.zeros((len(self._names), len(DIAMETER_EDGES)), np.int32)
        summaries = [measure.summary(self.fields, len(self._names)) for measure in MEASURES]
        self._summaries = [summary for summary in summaries if summary]

    @property
    def measured(self) -> list[str]:
        """Those of the crowns' fields that belong to a measure."""
        return [
            own.name for measure in MEASURES for own in measure.fields if own.name in self.fields
        ]

    def add(
        self,
        centres: np.ndarray,
        areas: np.ndarray,
        shapes: np.ndarray | None,
        measures: Mapping[str, np.ndarray],
    ) -> np.ndarray:
        """Count crowns (areas in m²), and return each one's stand.

        Only stands need the ``shapes``.
        """
        all_in_one = np.arange(len(centres)), np.zeros(len(centres), int)
        if self.stands:
            crown, stand = self.stands.members(centres)
        else:
            crown, stand = all_in_one
        diameters = 2 * np.sqrt(areas[crown] / np.pi)
        for sums, values in zip(self._sums, (None, areas[crown], diameters), strict=True):
            sums += np.bincount(stand, values, len(sums))
        np.add.at(
            self.diameters, (stand, np.searchsorted(DIAMETER_EDGES, diameters, "right") - 1), 1
        )
        self._spacing.add(self.ground.positions(centres[crown]), stand)
        self.cover(shapes, areas)
        values = {name: measures[name][crown] for name in self.measured}
        for summary in self._summaries:
            summary.add(stand, values)
        names = np.full(len(centres), "", object)
        names[crown[::-1]] = np.array(self._names, object)[stand[::-1]]
        self.outside += int(np.sum(names == ""))
        return names

    def cover(self, shapes: np.ndarray | None, areas: np.ndarray) -> None:
        """Add the part of each area that lies in each stand. Negative areas take away."""
        if self.stands is None or shapes is None:
            self._covered += areas.sum()
            return
        crown, stand = self.stands.index.query(shapes)
        near = shapely.intersects(self.stands.shapes[stand], shapes[crown])
        crown = crown[near]
        stand = stand[near]
        share = np.ones(near.sum())
        cut = ~shapely.contains(self.stands.shapes[stand], shapes[crown])
        inside = shapely.intersection(self.stands.shapes[stand[cut]], shapes[crown[cut]])
        share[cut] = shapely.area(inside) / np.maximum(shapely.area(shapes[crown[cut]]), 1e-300)
        self._covered += np.bincount(stand, share * areas[crown], len(self._covered))

    def rows(
        self,
        footprint: shapely.Geometry | None,
        hull: shapely.Geometry | None = None,
        *,
        canopy: Sequence[float | None],
    ) -> list[StandStats]:
        """Return the statistics.

        Without the imaged ``footprint``, a stand counts whole, or else ``hull`` does.
        """
        spacings = self._spacing.means(self._sums[0])
        rows = []
        index = shapely.STRtree(shapely.get_parts(footprint))
        for n, name in enumerate(self._names):
            if self.stands is None:
                whole = imaged = self.ground.area(hull if footprint is None else footprint)
            else:
                shape = self.stands.shapes[n]
                whole = imaged = self.ground.area(shape)
                if footprint is not None:
                    pieces = shapely.intersection(index.geometries[index.query(shape)], shape)
                    imaged = sum(map(self.ground.area, pieces))
            if footprint is not None:
                source = "imaged"
            elif self.stands:
                source = "stand"
            else:
                source = "convex_hull"
            share = None
            if footprint is not None:
                share = 100 * imaged / whole if whole else 0.0
            if self.stands and imaged <= _SLIVER * whole:
                rows.append(StandStats(name, area_source="not_imaged", imaged_pct=0.0))
            else:
                rows.append(self._row(n, imaged, source, share, spacings[n]))
        return [self._extended(n, row, canopy[n]) for n, row in enumerate(rows)]

    def _extended(self, n: int, row: StandStats, canopy: float | None) -> StandStats:
        """Add a stand's canopy, and the columns of each measure."""
        columns = vars(row) | {"canopy_pct": None}
        if row.count is not None and canopy is not None:
            # The mask counts whole pixels, so rounding could put canopy below the crowns' exact
            # cover.
            columns["canopy_pct"] = max(canopy, min(row.cover_pct or 0, 100))
        for summary in self._summaries:
            columns |= summary.columns(n, row.count, row.area_ha)
        return stand_stats(columns)

    def _row(
        self, n: int, area: float, source: str, share: float | None, spacing: float
    ) -> StandStats:
        (count, areas, diameters) = self._sums[:, n].tolist()
        covered = float(self._covered[n])
        hectares = None
        if self.ground.crs:
            hectares = area / 1e4
        # The sum of squared diameters is 4/π times the sum of areas.
        variance = None
        if count > 1:
            variance = (4 * areas / np.pi - diameters**2 / count) / (count - 1)
        return StandStats(
            stand=self._names[n],
            count=int(count),
            area_ha=hectares,
            area_source=source if self.ground.crs else f"{source}_pixels",
            imaged_pct=share,
            crown_area_m2=covered,
            cover_pct=100 * covered / area if area else None,
            density_per_ha=count / hectares if hectares else None,
            mean_area_m2=areas / count if count else None,
            mean_diam_m=diameters / count if count else None,
            sd_diam_m=None if variance is None else max(variance, 0.0) ** 0.5,
            mean_spacing_m=None if np.isnan(spacing) else float(spacing),
        )

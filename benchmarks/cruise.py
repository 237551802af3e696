"""Basal area, volume and the conifers' share on lysva, where every stem was mapped.

    python -m benchmarks.cruise DATA [--part NAME] [--keep FOLDER]

Each of its mapped plots is a stand, and a sample draws small plots in them. The true volume has the
same form factor, and a height curve from all measured heights: so it tests the sampling, not those
two.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import shapely

import treecrown
from benchmarks.common import print_table, run_parts
from benchmarks.species import CONIFERS, lysva_crowns
from benchmarks.stands import read_layer, write_layer
from treecrown.ground import centres
from treecrown.inventory.crowns import inside, read_crowns
from treecrown.inventory.cruise.sheet import basal_areas, read_sheet
from treecrown.inventory.cruise.volume import volumes_of
from treecrown.inventory.species.traits import Looking

_SAMPLES = 40
_PLOT_RADIUS = 10.0  # metres


class Forest:
    """Every stem, and each stand's true figures."""

    def __init__(self, data: Path, work: Path) -> None:
        self.work = work
        self.crowns = lysva_crowns(data, work)
        self.areas = data / "lysva/plots.shp"
        self.stands, _, self.crs = read_layer(self.areas)
        stems, field, _ = read_layer(data / "lysva/labels.shp")
        measured = field["dbh_cm"] > 0
        self.stems = stems[measured]
        self.field = {name: field[name][measured] for name in ("species", "dbh_cm", "height")}
        sheet = read_sheet(self.sheet_of(self.stands), read_crowns(self.crowns), None)
        basal = basal_areas(sheet.diameters)
        conifers = basal * np.isin(sheet.species(), CONIFERS)
        self.places = sheet.places
        self.values = np.column_stack([basal, volumes_of(sheet, None).values, conifers])
        self.true = np.array([self.per_hectare(stand) for stand in self.stands])

    def per_hectare(self, ground: shapely.Geometry) -> np.ndarray:
        """Return the basal area, the volume and the conifers' basal area on some ground."""
        return self.values[inside(self.places, ground)].sum(axis=0) / ground.area * 1e4

    def sheet_of(self, plots: Sequence[shapely.Geometry]) -> Path:
        own = inside(centres(self.stems), shapely.union_all(plots))
        columns = {name: cells[own] for name, cells in self.field.items()}
        return write_layer(self.work / "field.gpkg", self.stems[own], self.crs, **columns)

    def conifer_shares(self, plots: list[shapely.Polygon]) -> np.ndarray:
        """Classify the crowns from the plots' own stems, and return each stand's conifer share."""
        sheet = self.sheet_of(plots)
        classified = treecrown.classify(self.crowns, labels=sheet, overwrite=True).output
        layer = write_layer(self.work / "plots.gpkg", np.array(plots), self.crs)
        cruise = {"stands": self.areas, "field_trees": sheet, "field_plots": layer}
        sums: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))
        for row in treecrown.stats(classified, by="species", **cruise):
            sums[row.stand] += np.array([row.species in CONIFERS, 1]) * (row.basal_m2_ha or 0)
        return np.array(
            [conifers / every if every else np.nan for conifers, every in sums.values()]
        )


def _random_plots(
    rng: np.random.Generator, stand: shapely.Polygon, count: int
) -> list[shapely.Polygon]:
    """Draw plots that lie within the stand, and do not overlap."""
    plots: list[shapely.Polygon] = []
    while len(plots) < count:
        plot = shapely.Point(rng.uniform(*np.reshape(stand.bounds, (2, 2)))).buffer(_PLOT_RADIUS)
        if stand.contains(plot) and not any(map(plot.intersects, plots)):
            plots.append(plot)
    return plots


@contextmanager
def _looking_once() -> Iterator[None]:
    """Every sample classifies the same crowns, so what is seen of each is kept."""
    seen = {}
    look = Looking.traits_of

    def remembered(self: Looking, centre: np.ndarray, radius: float, height: float) -> np.ndarray:
        if tuple(centre) not in seen:
            seen[tuple(centre)] = look(self, centre, radius, height)
        return seen[tuple(centre)]

    with mock.patch.object(Looking, "traits_of", remembered):
        yield


def _percent(shares: np.ndarray) -> str:
    return f"{100 * np.nanmean(shares):.1f} %"


def totals(data: Path, work: Path) -> None:
    forest = Forest(data, work)
    ours = []
    alone = []
    visible = []
    for rng in map(np.random.default_rng, range(_SAMPLES)):
        each = [_random_plots(rng, stand, 2) for stand in forest.stands]
        plots = np.concatenate(each)
        given = {"stands": forest.areas, "field_trees": forest.sheet_of(plots)}
        layer = write_layer(work / "plots.gpkg", plots, forest.crs)
        ours.append(treecrown.stats(forest.crowns, field_plots=layer, **given))
        visible.append(
            [row.basal_m2_ha or np.nan for row in treecrown.stats(forest.crowns, **given)]
        )
        alone.append([forest.per_hectare(shapely.union_all(own)) for own in each])

    def row_of(n: int, column: str, short: str) -> tuple[str, ...]:
        middle, low, high = (
            np.array([[getattr(row, name) for row in rows] for rows in ours], float)
            for name in (column, f"{short}_low", f"{short}_high")
        )
        true = forest.true[:, n]
        errors = middle / true - 1
        errors_alone = np.array(alone)[..., n] / true - 1
        held = (low <= true) & (true <= high)
        shares = np.abs(errors), np.abs(errors_alone), errors, held, (high - low) / 2 / middle
        return column, *map(_percent, shares)

    header = ("Figure", "Error", "Error of the plots alone", "Bias", "Interval holds", "Half width")
    rows = [row_of(0, "basal_m2_ha", "basal"), row_of(1, "volume_m3_ha", "volume")]
    print_table(
        f"{_SAMPLES} samples of two plots in each of {len(forest.stands)} stands", header, rows
    )
    bias = _percent(np.array(visible) / forest.true[:, 0] - 1)
    print(f"\nWithout --field-plots, basal area has a bias of {bias}.")


def mix(data: Path, work: Path) -> None:
    forest = Forest(data, work)
    true = forest.true[:, 2] / forest.true[:, 0]
    count = len(true)

    def share_on(plots: list[shapely.Polygon]) -> float:
        basal, _, conifers = forest.per_hectare(shapely.union_all(plots))
        return conifers / basal

    def errors_of(rng: np.random.Generator, visited: np.ndarray, each: int) -> np.ndarray:
        own = {n: _random_plots(rng, forest.stands[n], each) for n in visited}
        plots = [plot for some in own.values() for plot in some]
        alone = [share_on(own.get(n, plots)) for n in range(count)]
        errors = np.abs(np.array([forest.conifer_shares(plots), alone]) - true)
        if len(visited) < count:
            errors[:, visited] = np.nan
        return errors

    def rows() -> Iterator[tuple[str, ...]]:
        designs = {
            "two in each stand": (count, 2),
            "none; four in each of half the stands": (count // 2, 4),
        }
        for name, (stands, each) in designs.items():
            randoms = map(np.random.default_rng, range(_SAMPLES))
            errors = [errors_of(rng, rng.permutation(count)[:stands], each) for rng in randoms]
            yield name, *(f"{100 * points:.1f}" for points in np.nanmean(errors, axis=(0, 2)))

    header = ("The stand's plots", "With classified crowns", "The plots alone")
    with _looking_once():
        print_table("The conifers' share of basal area: points off", header, rows())


if __name__ == "__main__":
    run_parts(__doc__, {"totals": totals, "mix": mix})

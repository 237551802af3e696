"""Plots as crews lay them out, volume, species and the stand table."""

import csv
from pathlib import Path

import numpy as np
import pytest
import shapely

import treecrown
from tests.builders import X0, Y0, disc_stand, square, vector
from treecrown.ground import centres

CROWNS = disc_stand()[1]
RADIUS = 12.0
MIDDLES = np.array(
    [(X0 + x, Y0 - y) for x in range(15, 150, 30) for y in range(15, 150, 30)], float
)
RNG = np.random.default_rng(0)
UNDER = np.column_stack([X0 + RNG.uniform(0, 150, 700), Y0 - RNG.uniform(0, 150, 700)])
PLACES = np.concatenate([centres(CROWNS), UNDER])
DBH = np.append(7 * np.sqrt(shapely.area(CROWNS)), RNG.uniform(8, 16, len(UNDER))).round(1)
BASAL = np.pi / 4e4 * DBH**2
HEIGHTS = 1.3 + 30 * (DBH / (DBH + 8)) ** 2
SPECIES = np.where(PLACES[:, 0] < X0 + 60, "pine", "birch")
HECTARES = 2.25
DISTANCES = np.linalg.norm(PLACES[:, None] - MIDDLES, axis=2)
PLOT = DISTANCES.argmin(axis=1)
DISTANCE = DISTANCES.min(axis=1)
ON_PLOTS = np.flatnonzero(DISTANCE < RADIUS)


def write(path, rows):
    with open(path, "w", newline="") as file:
        table = csv.DictWriter(file, list(rows[0]))
        table.writeheader()
        table.writerows(rows)


def stems(which=ON_PLOTS, places=PLACES, diameters=DBH, **columns):
    """Rows of a sheet. A column is one value, or one for each stem of the forest."""
    columns = {"x": places[:, 0], "y": places[:, 1], "plot": PLOT, "dbh_cm": diameters} | columns
    return [
        {name: np.broadcast_to(cells, len(DBH))[n] for name, cells in columns.items()}
        for n in which
    ]


def plots(radius=RADIUS, middles=MIDDLES, **columns):
    return [
        {"x": x, "y": y, "plot": n, "radius_m": radius} | columns
        for n, (x, y) in enumerate(middles)
    ]


def cruise(sheet, circles=None, stands=None, crowns=CROWNS, **options):
    write("field.csv", sheet)
    write("plots.csv", circles or plots())
    areas = vector("stands.shp", stands or [square(0, 0, 150)])
    measured = {"field_trees": "field.csv", "field_plots": "plots.csv"}
    return treecrown.stats(vector("crowns.shp", crowns), stands=areas, **measured, **options)


def tally():
    classes = np.column_stack([PLOT, 4 * (DBH // 4) + 2])[ON_PLOTS]
    rows = [
        {
            "x": MIDDLES[int(plot), 0],
            "y": MIDDLES[int(plot), 1],
            "plot": int(plot),
            "dbh_cm": size,
            "n_stems": count,
        }
        for (plot, size), count in zip(*np.unique(classes, axis=0, return_counts=True), strict=True)
    ]
    return rows, plots()


def concentric():
    measured = np.flatnonzero(np.where(DBH < 20, 6, RADIUS) > DISTANCE)
    return stems(measured), plots(6, min_dbh_cm=7) + plots(min_dbh_cm=20)


def angle_count():
    return stems(np.flatnonzero(DBH / 100 * 50 / np.sqrt(2) > DISTANCE), baf=2), plots()


def handheld_gps():
    return stems(places=PLACES + np.random.default_rng(1).normal(0, 3, PLACES.shape)), plots()


def slope():
    widened = RADIUS / np.sqrt(np.cos(np.radians(35)))
    return stems(), plots(widened, area_m2=np.pi * RADIUS**2, slope_deg=35)


def pasted_twice():
    return stems() * 2, plots()


def visits(first, second, column="date"):
    """Half as many more stems stood at the first visit, and have no second row."""
    names = np.arange(len(DBH))
    felled = stems(ON_PLOTS[::2], PLACES + 0.7, tree=names + len(DBH), **{column: first})
    old = stems(diameters=DBH - 2, tree=names, **{column: first})
    return felled + old + stems(tree=names, **{column: second}), plots()


DESIGNS = {
    "tally": tally,
    "concentric": concentric,
    "angle count": angle_count,
    "handheld GPS": handheld_gps,
    "slope": slope,
    "pasted twice": pasted_twice,
    "years": lambda: visits(2014, 2024, "year"),
    "American dates": lambda: visits("5/13/19", "5/13/24"),
    "German dates": lambda: visits("30.10.2019", "02.05.2024"),
    "named months": lambda: visits("13 May 2019", "2 Apr 2024"),
}


@pytest.mark.parametrize("design", DESIGNS)
def test_every_design_gives_the_true_basal_area(design):
    [row] = cruise(*DESIGNS[design]())
    assert row.basal_m2_ha == pytest.approx(BASAL.sum() / HECTARES, rel=0.07)


def test_plots_that_the_stands_edge_cuts_count_their_own_part():
    inside = PLACES[:, 0] < X0 + 45
    stand = shapely.box(X0, Y0 - 150, X0 + 45, Y0)
    [row] = cruise(stems(ON_PLOTS[inside[ON_PLOTS]]), plots(middles=MIDDLES[:10]), [stand])
    assert row.basal_m2_ha == pytest.approx(BASAL[inside].sum() / 0.675, rel=0.08)


def test_standards_over_coppice_are_no_slips_of_the_pen():
    diameters = np.where(np.arange(len(DBH)) % 14 == 0, 50.0, 8.0)
    [row] = cruise(stems(diameters=diameters))
    assert row.basal_m2_ha == pytest.approx(np.sum(np.pi / 4e4 * diameters**2) / HECTARES, rel=0.1)


def test_a_thicket_without_crowns_takes_its_own_plots():
    west = PLACES[:, 0] < X0 + 60
    halves = [shapely.box(X0, Y0 - 150, X0 + 60, Y0), shapely.box(X0 + 60, Y0 - 150, X0 + 150, Y0)]
    row = cruise(stems(), stands=halves, crowns=CROWNS[~west[: len(CROWNS)]])[0]
    assert row.count == 0 and row.basal_low < BASAL[west].sum() / 0.9 < row.basal_high


def test_a_column_that_may_change_the_weight_stops_the_run():
    with pytest.raises(treecrown.TreecrownError, match=r"field\.csv.*sampling_weight"):
        cruise(stems(sampling_weight=1 + np.arange(len(DBH)) % 3))


def test_volume_comes_from_the_sheet_or_from_heights():
    true = np.sum(BASAL * HEIGHTS) / HECTARES
    few = np.where(np.arange(len(DBH)) % 6 == 0, HEIGHTS.round(1).astype(str), "")
    [row] = cruise(stems(height_m=few), form_factor=0.5)
    assert row.volume_m3_ha == pytest.approx(0.5 * true, rel=0.05)
    assert row.volume_low < 0.5 * true < row.volume_high
    [own] = cruise(stems(height_m=few, volume_m3=0.3 * BASAL * HEIGHTS))
    assert own.volume_m3_ha == pytest.approx(0.3 * true, rel=0.05)


def test_without_heights_there_is_no_volume_and_the_remedy_is_named(caplog):
    caplog.set_level("INFO", "treecrown")
    assert cruise(stems())[0].volume_m3_ha is None and "height_m" in caplog.text


def test_species_and_diameter_classes_add_up_to_the_whole():
    sheet = stems(height_m=HEIGHTS, species=SPECIES)
    [whole] = cruise(sheet, stand_table="table.csv", report="report.html")
    parts = [row for row in cruise(sheet, by="species") if row.basal_m2_ha]
    with open("table.csv") as file:
        table = list(csv.DictReader(file))
    for name in ("stems_per_ha", "basal_m2_ha", "volume_m3_ha"):
        assert sum(getattr(row, name) for row in parts) == pytest.approx(getattr(whole, name))
        assert sum(float(row[name]) for row in table) == pytest.approx(getattr(whole, name))
    [pine] = [row for row in parts if row.species == "pine"]
    assert pine.basal_m2_ha == pytest.approx(BASAL[SPECIES == "pine"].sum() / HECTARES, rel=0.1)
    assert "Stems by diameter class" in Path("report.html").read_text("utf-8")

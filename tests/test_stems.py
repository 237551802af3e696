"""Stems from a field sheet: as crews write it, for visible trees and for all stems on plots."""

import json
from pathlib import Path

import numpy as np
import pytest
import shapely

import treecrown
from benchmarks import stems
from tests.builders import (
    X0,
    Y0,
    alerts,
    cli,
    disc_stand,
    refused,
    square,
    vector,
)
from treecrown.ground import centres

IMAGE, CROWNS = disc_stand()


def test_basal_area_is_near_the_truth_and_its_interval_holds():
    errors, held = stems.trials(Path(), 40)
    assert np.median(np.abs(errors)) < 0.05 and abs(np.mean(errors)) < 0.02 and np.mean(held) >= 0.9


def field_trees(rows, header="dbh_cm", factor=1):
    lines = [
        f"{x};{y};{factor * 7 * crown.area**0.5:.3f}"
        for (x, y), crown in zip(centres(rows), rows, strict=True)
    ]
    Path("field.csv").write_text("\n".join([f"x;y;{header}", *lines]).replace(".", ","))
    return "field.csv"


@pytest.mark.parametrize(
    ("header", "factor"), [("dbh_cm", 1), ("BHD", 1), ("DBH (mm)", 10), ("d1.3_m", 0.01)]
)
def test_field_trees_in_usual_spellings(header, factor):
    arguments = (
        "stats",
        vector("crowns.shp", CROWNS),
        "--field-trees",
        field_trees(CROWNS[::9], header, factor),
    )
    result = cli(*arguments, "--format", "json", "--report", "report.html")
    [row] = json.loads(result.stdout)
    assert row["dbh_mean_cm"] == pytest.approx(7 * np.sqrt(shapely.area(CROWNS)).mean(), rel=0.01)
    assert row["basal_m2_ha"] * row["area_ha"] == pytest.approx(
        np.pi / 4e4 * 49 * shapely.area(CROWNS).sum(), rel=0.01
    )
    assert "held-out error" in result.stderr and "held-out error" in Path("report.html").read_text(
        "utf-8"
    )


def test_no_stems_are_guessed():
    old = shapely.buffer(shapely.points(centres(CROWNS[:30]) * (1, 1) + (500, 0)), 6)
    crowns = vector("crowns.shp", [*CROWNS, *old])
    areas = vector(
        "stands.shp", [square(0, 0, 150), square(500, 0, 150)], columns={"name": ["young", "old"]}
    )
    result = cli(
        "stats",
        crowns,
        "--stands",
        areas,
        "--field-trees",
        field_trees(CROWNS[::9]),
        "--format",
        "json",
        "-q",
    )
    assert [row["basal_m2_ha"] is None for row in json.loads(result.stdout)] == [False, True]
    assert "stand old" in alerts(result)
    result = cli(
        "stats", crowns, "--field-trees", field_trees(CROWNS[:14]), "--format", "json", "-q"
    )
    assert json.loads(result.stdout)[0]["dbh_mean_cm"] is None and "only 14" in alerts(result)
    refused(
        "stats",
        crowns,
        "--field-trees",
        field_trees(CROWNS, "height"),
        saying=["field.csv", "dbh_cm"],
    )
    refused(
        "stats",
        crowns,
        "--field-trees",
        field_trees(CROWNS, "dbh", 10),
        saying=["field.csv", "unit"],
    )


DBH = 7 * np.sqrt(shapely.area(CROWNS))
MEASURED = np.arange(0, len(CROWNS), 5)


def sheet(header, cells, places=None):
    """A row for each of ``cells``; by default at the measured trees."""
    places = centres(CROWNS[MEASURED]) if places is None else places
    rows = [f"{x:.2f},{y:.2f},{cell}" for (x, y), cell in zip(places, cells, strict=True)]
    Path("field.csv").write_text("\n".join([f"x,y,{header}", *rows]))
    return "field.csv"


def basal(*options):
    """The basal area as a share of that of all crowns, and all that was said."""
    result = cli(
        "stats", vector("crowns.shp", CROWNS), "--format", "json", "--field-trees", *options
    )
    [row] = json.loads(result.stdout)
    return row["basal_m2_ha"] * row["area_ha"] / np.sum(np.pi / 4e4 * DBH**2), result.stderr


@pytest.mark.parametrize(
    ("header", "factor", "options", "said"),
    [
        ("DiameterInches", 1 / 2.54, (), "diameters in inches"),
        ("dbh_in", 1 / 2.54, (), "diameters in inches"),
        ("DBH", 1 / 2.54, ("--dbh-unit", "in"), "inches (by --dbh-unit)"),
        ("dbh", 10, ("--dbh-unit", "mm"), "millimetres"),
        ("girth_cm", np.pi, (), "girths in centimetres"),
        ("Umfang (mm)", 10 * np.pi, (), "girths in millimetres"),
        ("dbh", 1, (), "centimetres (assumed"),
    ],
)
def test_the_unit_is_followed_and_always_said(header, factor, options, said):
    share, stderr = basal(sheet(header, DBH[MEASURED] * factor), *options)
    assert share == pytest.approx(1, abs=0.01) and said in stderr


@pytest.mark.parametrize("wrong", ["999", "-999", "9999.0", "0", "", "n/a", "296", "2.9"])
def test_no_single_row_moves_the_result_unnamed(wrong):
    share, stderr = basal(sheet("dbh_cm", [wrong, *DBH[MEASURED[1:]]]), "-q")
    assert share == pytest.approx(1, abs=0.02) and "line 2" in stderr


def test_the_stems_of_one_tree_are_added():
    places = centres(CROWNS[MEASURED]).repeat(2, axis=0)
    share, stderr = basal(sheet("dbh_cm", (DBH[MEASURED] / 2**0.5).repeat(2), places))
    assert share == pytest.approx(1, abs=0.01) and "several stems" in stderr


@pytest.mark.parametrize(
    ("header", "alive", "dead"), [("status", "live", "Dead"), ("dead", 0, 1), ("alive", "y", "n")]
)
def test_dead_trees_lend_no_diameter(header, alive, dead):
    cells = [
        f"{1.7 * d},{dead}" if n % 8 == 0 else f"{d},{alive}" for n, d in enumerate(DBH[MEASURED])
    ]
    share, stderr = basal(sheet(f"dbh_cm,{header}", cells))
    assert share == pytest.approx(1, abs=0.01) and "dead stems are left out" in stderr


@pytest.mark.parametrize(
    ("header", "circle", "metres"),
    [("azimuth,distance_m", 360, 1), ("azimuth_gon,dist_ft", 400, 0.3048)],
)
def test_trees_are_placed_from_their_plots_centre(header, circle, metres):
    places = centres(CROWNS[MEASURED])
    middles = places // 50 * 50 + 25
    east, north = (places - middles).T
    angles, lengths = (
        np.arctan2(east, north) / (2 * np.pi) % 1 * circle,
        np.hypot(east, north) / metres,
    )
    cells = [
        f"{d},{a},{length}" for d, a, length in zip(DBH[MEASURED], angles, lengths, strict=True)
    ]
    assert basal(sheet(f"dbh_cm,{header}", cells, middles))[0] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("header", "cell", "words"),
    [
        ("DBH,Height_ft", "11,60", ["DBH", "--dbh-unit"]),
        ("dbh_cm", "20+14", ["line 2", "dbh_cm"]),
        ("dbh1,dbh2", "20,14", ["dbh1", "Give each stem a row"]),
    ],
)
def test_what_is_unclear_is_refused_by_column_and_line(header, cell, words):
    path = sheet(header, [cell] * len(MEASURED))
    refused(
        "stats", vector("crowns.shp", CROWNS), "--field-trees", path, saying=["field.csv", *words]
    )


def closed_stand(seed):
    """The places and diameters of the crowns' stems, and of half as many again beneath them."""
    rng = np.random.default_rng(seed)
    under = centres(CROWNS[rng.integers(len(CROWNS), size=len(CROWNS) // 2)])
    places = np.concatenate([centres(CROWNS), under + rng.uniform(-3, 3, under.shape)])
    return places, np.concatenate(
        [DBH * rng.lognormal(0, 0.15, len(DBH)), rng.uniform(12, 26, len(under))]
    )


def with_plots(seed, count=8):
    """Write the sheet of so many plots of 12 m radius.

    Return their centres, and the truth of the western half.
    """
    places, diameters = closed_stand(seed)
    lattice = np.array(
        [(X0 + x, Y0 - y) for x in range(15, 150, 30) for y in range(15, 150, 30)], float
    )
    middles = np.random.default_rng(seed).permutation(lattice)[:count]
    on_plots = (np.linalg.norm(places[:, None] - middles, axis=2) < 12).any(axis=1)
    sheet("dbh_cm", diameters[on_plots], places[on_plots])
    west = diameters[places[:, 0] < X0 + 75]
    return middles, (np.sum(np.pi / 4e4 * west**2) / 1.125, len(west) / 1.125, west.mean())


def halves():
    shapes = [shapely.box(X0 + x, Y0 - 150, X0 + x + 75, Y0) for x in (0, 75)]
    return vector("stands.shp", shapes, columns={"name": ["west", "east"]})


def test_plots_give_all_stems_with_an_interval_that_holds():
    crowns, areas, errors, held = vector("crowns.shp", CROWNS), halves(), [], []
    for seed in range(12):
        middles, true = with_plots(seed)
        plots = vector("plots.shp", shapely.buffer(shapely.points(middles), 12))
        row = treecrown.stats(crowns, stands=areas, field_trees="field.csv", field_plots=plots)[0]
        errors.append(np.divide((row.basal_m2_ha, row.stems_per_ha, row.dbh_mean_cm), true) - 1)
        held.append(row.basal_low <= true[0] <= row.basal_high < 1.6 * row.basal_low)
    assert (np.abs(errors).mean(axis=0) < 0.07).all() and sum(held) >= 11


@pytest.mark.parametrize(
    ("column", "value"), [("radius_m", 12), ("radius_ft", 39.37), ("area_m2", 452.4)]
)
def test_plots_as_centres_with_a_radius(column, value):
    middles, _ = with_plots(0)
    Path("plots.csv").write_text(
        "\n".join([f"x,y,{column}", *(f"{x},{y},{value}" for x, y in middles)])
    )
    drawn = vector("plots.shp", shapely.buffer(shapely.points(middles), 12, quad_segs=32))
    shares = [
        basal("field.csv", "--field-plots", plots, "--report", "r.html")[0]
        for plots in ("plots.csv", drawn)
    ]
    assert shares[0] == pytest.approx(shares[1], rel=0.01) and shares[0] > 1.1
    assert "all living stems" in Path("r.html").read_text("utf-8")


def test_too_few_plots_give_no_figure_and_say_how_many_it_takes():
    plots = vector("plots.shp", shapely.buffer(shapely.points(with_plots(0, 3)[0]), 12))
    options = "--field-trees", "field.csv", "--field-plots", plots, "--format", "json", "-q"
    result = cli("stats", vector("crowns.shp", CROWNS), *options)
    assert json.loads(result.stdout)[0]["basal_m2_ha"] is None and "It takes 4" in alerts(result)
    refused("stats", "crowns.shp", "--field-plots", plots, saying=["--field-trees"])
    centres_alone = vector("centres.shp", shapely.points(with_plots(0)[0]))
    refused("stats", "crowns.shp", *options[:3], centres_alone, saying=["centres.shp", "radius_m"])


def test_without_plots_the_hidden_share_is_a_warning():
    with_plots(0)
    _, stderr = basal("field.csv", "-q", "--report", "report.html")
    assert "% of the sheet's basal area is left out" in stderr and "--field-plots" in stderr
    assert "visible trees alone" in Path("report.html").read_text("utf-8")


def test_a_stem_without_a_place_and_a_plot_far_from_the_crowns_are_named():
    middles, _ = with_plots(0)
    with open("field.csv", "a") as file:
        file.write("\n,,80")
    last = len(Path("field.csv").read_text().splitlines())
    plots = vector("plots.shp", shapely.buffer(shapely.points([*middles, middles[0] + 5000]), 12))
    stderr = basal("field.csv", "--field-plots", plots, "-q")[1]
    assert f"no coordinates in line {last}" in stderr and "not wholly imaged: plot 9" in stderr


def test_only_the_last_measurement_of_a_tree_counts():
    cells = [cell for d in DBH[MEASURED] for cell in (f"{0.7 * d},2014-06-01", f"{d},2024-06-01")]
    share, stderr = basal(sheet("dbh_cm,date", cells, centres(CROWNS[MEASURED]).repeat(2, axis=0)))
    assert (
        share == pytest.approx(1, abs=0.01) and f"{len(MEASURED)} rows are of an earlier" in stderr
    )


def test_an_unknown_status_is_named_and_taken_as_alive():
    cells = [f"{d},{'leaning' if n % 8 == 0 else 'live'}" for n, d in enumerate(DBH[MEASURED])]
    share, stderr = basal(sheet("dbh_cm,status", cells), "-q")
    assert (
        share == pytest.approx(1, abs=0.01) and "leaning" in stderr and "taken as alive" in stderr
    )


def test_a_stand_unlike_every_plot_gets_no_basal_area():
    plots = vector("plots.shp", shapely.buffer(shapely.points(with_plots(0)[0]), 12))
    old = shapely.buffer(shapely.points([(X0 + 510 + 20 * n, Y0 - 50) for n in range(7)]), 9)
    areas = vector(
        "stands.shp", [square(0, 0, 150), square(500, 0, 150)], columns={"name": ["young", "old"]}
    )
    options = (
        "--stands",
        areas,
        "--field-trees",
        "field.csv",
        "--field-plots",
        plots,
        "--format",
        "json",
    )
    result = cli("stats", vector("crowns.shp", [*CROWNS, *old]), *options)
    young, unlike = json.loads(result.stdout)[:2]
    assert young["basal_m2_ha"] > 0 and unlike["basal_m2_ha"] is None
    assert "stand old are unlike" in alerts(result)

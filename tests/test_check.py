"""Checked plots: the sample, the interval, the page in a browser, and learning from the answers."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from rasterio import Affine

import treecrown
from benchmarks import stands
from benchmarks.intervals import coverage
from tests.builders import (
    PARAMS,
    PLACE,
    X0,
    Y0,
    cli,
    raster,
    read,
    refused,
    square,
    stand,
    vector,
)
from tests.checked import TREES, answer
from treecrown.example.plantation import plantation
from treecrown.ground import Ground
from treecrown.inventory.check.estimator import estimate, inclusion
from treecrown.inventory.check.plots import Frame


def test_the_interval_corrects_a_count_that_is_too_low(checked_run):
    shapes, columns = read("plots.gpkg")
    assert (
        len(shapes) == 40
        and 7 <= np.median(columns["crowns"]) <= 13
        and columns["crowns"].min() == 0
    )
    result = cli(
        "stats", "out.shp", "--check", "plots.gpkg", "--labels", "truth.shp", "--format", "json"
    )
    [row] = json.loads(result.stdout)
    assert (
        [*list(row)[:12], list(row)[-1]] == list(vars(checked_run.rows[0]))
        and row["plots"] == 40
        and "more plots would reach ±5 %" in result.stderr
    )
    assert row["count"] < row["count_low"] <= len(TREES) <= row["count_high"]
    assert row["density_checked"] == pytest.approx(row["count_checked"] / row["area_ha"])
    answer()
    assert vars(treecrown.stats("out.shp", check="plots.gpkg")[0]) == pytest.approx(row)


def test_the_interval_holds_the_truth(checked_run):
    _, holds, width, _, alone = (
        float(text.strip("± %")) for text in coverage(checked_run.output, Path("truth.shp"), 200)
    )
    assert holds >= 93 and width < alone


@given(st.integers(0, 10_000))
def test_no_error_seen_is_no_interval_of_zero_width(seed):
    rng = np.random.default_rng(seed)
    trees = rng.poisson(rng.uniform(0, 15), rng.integers(8, 60))
    count = 30 * trees.sum()
    total, low, high = estimate(
        trees, trees, np.ones(len(trees)), rng.uniform(0.01, 0.1, len(trees)), count, 900
    )
    assert low <= total == pytest.approx(count) and high > 1.01 * count + 1


def test_a_plot_is_drawn_as_often_as_it_claims():
    ground = shapely.box(0, 0, 190, 100) - shapely.box(50, 30, 120, 100)
    frame = Frame(
        ground,
        np.random.default_rng(0).uniform(0, 45, (60, 2)),
        Ground(None, ground.bounds),
        [shapely.box(150, 0, 190, 40)],
    )
    samples = (frame.draw(15, np.random.default_rng(seed)) for seed in range(300))
    areas = [
        sum(p.shape.area / inclusion(p.chance, sum(q.draws for q in plots)) for p in plots)
        for plots in samples
    ]
    assert np.mean(areas) == pytest.approx(ground.area, rel=0.06)


def test_stands_with_plots_enough_get_an_interval_and_the_whole_does(checked_run):
    stands = vector(
        "stands.shp",
        [square(0, 0, 200), square(220, 220, 20)],
        columns={"name": ["large", "<small>"]},
    )
    large, small, whole = treecrown.stats(
        "out.shp", stands=stands, check=answer(), report="report.html"
    )
    assert large.count_low < large.count_high and small.count_checked is None and small.plots < 8
    assert (whole.stand, whole.count) == ("all", large.count + small.count)
    page = Path("report.html").read_text("utf-8")
    assert all(
        text in page
        for text in (
            "<td>Total</td>",
            f"<td>{whole.count_high}</td>",
            "data:image/jpeg",
            "&lt;small&gt;",
        )
    )


def test_plots_that_nobody_looked_at_do_not_count(checked_run):
    assert treecrown.stats("out.shp", check=answer(12))[0].plots == 12
    assert treecrown.stats("out.shp", check=answer(5))[0].count_checked is None
    refused("stats", "out.shp", "--check", answer(0), saying=["no plot has been looked at"])


@pytest.mark.usefixtures("short_search")
def test_answers_outlive_a_new_run_but_cannot_check_what_was_learnt_from_them(checked_run):
    treecrown.segment("tile.tif", "other.shp", band="ndvi", bands="nir,red,green")
    [row] = treecrown.stats("other.shp", check=answer())
    assert row.count_low <= len(TREES) <= row.count_high
    cli("learn-params", "plots.gpkg", "--likelihood", "gaussian", "--method", "ml")
    assert treecrown.load_params("params.toml").radius == pytest.approx(2.45, rel=0.1)
    treecrown.segment("tile.tif", "learnt.shp", params="params.toml", bands="nir,red,green")
    refused(
        "stats",
        "learnt.shp",
        "--check",
        "plots_answers.json",
        saying=["learnt from these plots", "new plots"],
    )
    treecrown.check("learnt.shp", "new.gpkg")
    assert treecrown.stats("learnt.shp", check=answer(plots="new"))[0].plots == 40


@pytest.mark.parametrize(
    ("image", "words"),
    [(stand().image, "another layer"), (plantation(520, felled=0.3).image, "other imagery")],
)
def test_answers_for_another_layer_are_refused(checked_run, image, words):
    treecrown.segment(raster("else/tile.tif", image), "else.shp", params=PARAMS)
    refused("stats", "else.shp", "--check", answer(), saying=["plots_answers.json", words])


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"format_version": 1', '"format_version": 2', "Upgrade"),
        ('"chance": 0', '"chance": -0', "damaged"),
        ("]]]}]}", "", "not a whole"),
        ('"trees": [[[', '"trees": [[["x", ', "not a whole"),
    ],
)
def test_damaged_answers_are_refused(checked_run, old, new, words):
    path = Path(answer())
    path.write_text(path.read_text().replace(old, new))
    refused("stats", "out.shp", "--check", path, saying=[path.name, words])


def test_other_plots_are_not_replaced_and_missing_things_are_named(checked_run):
    cli("check", "out.shp")
    refused("check", "out.shp", "--seed", 1, saying=["plots.gpkg", "--overwrite"])
    refused("learn-params", "plots.gpkg", saying=["no answers", "plots.html"])
    refused("stats", "out.shp", "--labels", "truth.shp", saying=["--check"])
    refused("check", "truth.shp", "-o", "foreign.shp", saying=["truth.shp", "--image"])
    cli("check", "truth.shp", "-o", "foreign.shp", "--image", "tile.tif")
    assert treecrown.stats("truth.shp", check="foreign.shp", labels="truth.shp")[
        0
    ].count_checked == len(TREES)


def test_plots_that_the_crew_never_visited_are_not_treeless(checked_run):
    visited = shapely.union_all(read("plots.gpkg")[0][:24])
    stems = vector(
        "stems.shp", shapely.centroid(TREES)[shapely.intersects(shapely.centroid(TREES), visited)]
    )
    result = cli(
        "stats", "out.shp", "--check", "plots.gpkg", "--labels", stems, "--format", "json", "-q"
    )
    [row] = json.loads(result.stdout)
    assert row == pytest.approx(vars(treecrown.stats("out.shp", check=answer(24))[0]))
    assert "not visited" in result.stderr


def test_a_tile_where_nothing_was_found_cannot_escape_the_sample():
    raster("in/a.tif", stand(520).image)
    raster(
        "in/b.tif",
        stands.TREELESS["soil"]()[:, :110, :110],
        transform=PLACE @ Affine.translation(4000, 0),
    )
    young = shapely.points(np.array(list(np.ndindex(18, 18))) * (3, -3) + (X0 + 2002.3, Y0 - 2.3))
    run = treecrown.segment("in", "out.shp", params=PARAMS, bands="nir,red,green")
    labels = vector("truth.shp", [*shapely.centroid(TREES), *young])
    assert float(coverage(run.output, labels, 200)[1].strip(" %")) >= 93


def test_the_unimaged_part_of_a_stand_is_not_corrected_too():
    raster("tile.tif", stand(520).image)
    crowns, area = (
        vector("out.shp", TREES[np.arange(len(TREES)) % 3 > 0]),
        vector("s.gpkg", [square(0, 0, 520)]),
    )
    treecrown.check(crowns, images="tile.tif", stands=area)
    rows = treecrown.stats(
        crowns, check="plots.gpkg", labels=vector("truth.shp", TREES), stands=area
    )
    assert rows[-1].count_low <= len(TREES) <= rows[-1].count_high < 1.2 * len(TREES)


def test_more_plots_keep_the_earlier_answers(checked_run):
    [before] = treecrown.stats("out.shp", check=answer(30))
    assert treecrown.check("out.shp", plots=60).plots == 60
    assert treecrown.stats("out.shp", check="plots.gpkg") == [before]
    assert treecrown.stats("out.shp", check=answer(0)) == [before]  # the new page holds them
    assert treecrown.stats("out.shp", check=answer(60))[0].plots == 60


def test_answers_that_are_no_sample_are_refused_with_their_fault(checked_run):
    whole = Path(answer()).read_text()
    damages = {
        "no plots": lambda content: content.update(plots=[]),
        "there twice": lambda content: content["plots"].append(content["plots"][0]),
        "has no area": lambda content: content["plots"][0].update(trees=[[[0, 0], [1, 1], [2, 2]]]),
    }
    for fault, damage in damages.items():
        damage(content := json.loads(whole))
        Path("damaged.json").write_text(json.dumps(content))
        refused("stats", "out.shp", "--check", "damaged.json", saying=["damaged.json", fault])
    refused("stats", "out.shp", "--check", "plots.html", saying=["plots.html", "Save button"])


def test_plots_without_a_tree_count_where_the_crew_went_on(checked_run):
    """Our crowns are false on every fourth plot. Leaving those plots out would hide that."""
    plots = read("plots.gpkg")[0]
    spots = shapely.centroid(TREES)
    stems = spots[shapely.intersects(spots, shapely.union_all(np.delete(plots, np.s_[::4])))]
    [whole] = treecrown.stats("out.shp", check="plots.gpkg", labels="truth.shp")
    [row] = treecrown.stats("out.shp", check="plots.gpkg", labels=vector("stems.shp", stems))
    assert row.plots == 40 and row.count_checked < 0.85 * whole.count_checked
    assert row.count_high > whole.count_checked  # they may also have been skipped


def test_every_saved_file_counts_and_a_cut_off_one_is_named(checked_run):
    Path(answer(20)).rename("plots_answers (1).json")
    stale = answer(10, trees=TREES[::2])
    os.utime(stale, (1e9, 1e9))
    [newest] = treecrown.stats("out.shp", check="plots.gpkg")
    assert newest.plots == 20 and newest.count_low <= len(TREES) <= newest.count_high
    assert treecrown.stats("out.shp", check=stale) == [newest]
    Path("plots_answers (2).json").write_text(Path(stale).read_text()[:900])
    assert "plots_answers (2).json" in cli("check", "out.shp", "-q").stderr
    assert treecrown.stats("out.shp", check="plots.gpkg") == [newest]

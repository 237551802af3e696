"""Checked plots: the sample, the interval, the page in a browser, and learning from the answers."""

import json
import shutil
from contextlib import chdir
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
    on_map,
    raster,
    read,
    refused,
    square,
    stand,
    vector,
)
from treecrown.example.plantation import plantation
from treecrown.ground import Ground
from treecrown.inventory.check.estimator import estimate, inclusion
from treecrown.inventory.check.plots import Frame

CHROMIUM = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)
OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
]
TREES = on_map(stand(520).crowns)


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """A folder with a run that misses every tree of a dark corner, and its plots; and that run."""
    image = stand(520).image.copy()
    image[0, 330:, 330:] //= 2
    with chdir(tmp_path_factory.mktemp("project")):
        vector("truth.shp", TREES)
        run = treecrown.segment(
            raster("tile.tif", image), "out.shp", params=PARAMS, bands="nir,red,green"
        )
        treecrown.check("out.shp")
        return Path.cwd(), run


@pytest.fixture
def run(project):
    shutil.copytree(project[0], ".", dirs_exist_ok=True)
    return project[1]


def answer(count=40, plots="plots", trees=TREES):
    """Save answers for the first plots, as the page does."""
    page = Path(f"{plots}.html").read_text("utf-8")
    answers = json.loads(page.split('type="application/json">')[1].split("</script>")[0])["answers"]
    for plot in answers["plots"][:count]:
        plot["trees"] = [
            shapely.get_coordinates(tree).tolist()
            for tree in trees[shapely.intersects(trees, shapely.from_wkt(plot["wkt"]))]
        ]
    Path(f"{plots}_answers.json").write_text(json.dumps(answers))
    return f"{plots}_answers.json"


def test_the_interval_corrects_a_count_that_is_too_low(run):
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
        [*list(row)[:12], list(row)[-1]] == list(vars(run.rows[0]))
        and row["plots"] == 40
        and "more plots would reach ±5 %" in result.stderr
    )
    assert row["count"] < row["count_low"] <= len(TREES) <= row["count_high"]
    assert row["density_checked"] == pytest.approx(row["count_checked"] / row["area_ha"])
    answer()
    assert vars(treecrown.stats("out.shp", check="plots.gpkg")[0]) == pytest.approx(row)


def test_the_interval_holds_the_truth(run):
    _, holds, width, _, alone = (
        float(text.strip("± %")) for text in coverage(run.output, Path("truth.shp"), 200)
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


def test_stands_with_plots_enough_get_an_interval_and_the_whole_does(run):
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


def test_plots_that_nobody_looked_at_do_not_count(run):
    assert treecrown.stats("out.shp", check=answer(12))[0].plots == 12
    assert treecrown.stats("out.shp", check=answer(5))[0].count_checked is None
    refused("stats", "out.shp", "--check", answer(0), saying=["no plot has been looked at"])


@pytest.mark.usefixtures("short_search")
def test_answers_outlive_a_new_run_but_cannot_check_what_was_learnt_from_them(run):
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
def test_answers_for_another_layer_are_refused(run, image, words):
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
def test_damaged_answers_are_refused(run, old, new, words):
    path = Path(answer())
    path.write_text(path.read_text().replace(old, new))
    refused("stats", "out.shp", "--check", path, saying=[path.name, words])


def test_other_plots_are_not_replaced_and_missing_things_are_named(run):
    cli("check", "out.shp")
    refused("check", "out.shp", "--seed", 1, saying=["plots.gpkg", "--overwrite"])
    refused("learn-params", "plots.gpkg", saying=["no answers", "plots.html"])
    refused("stats", "out.shp", "--labels", "truth.shp", saying=["--check"])
    refused("check", "truth.shp", "-o", "foreign.shp", saying=["truth.shp", "--image"])
    cli("check", "truth.shp", "-o", "foreign.shp", "--image", "tile.tif")
    assert treecrown.stats("truth.shp", check="foreign.shp", labels="truth.shp")[
        0
    ].count_checked == len(TREES)


@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
def test_from_clicks_in_a_browser_to_the_interval(run):
    from playwright.sync_api import sync_playwright

    name = "</script><img src=x onerror=alert(1)>"
    made = treecrown.check(
        "out.shp",
        "review.gpkg",
        stands=vector("stands.gpkg", [square(0, 0, 260)], columns={"name": [name]}),
    )
    with sync_playwright() as playwright:
        page, faults = (
            playwright.chromium.launch(executable_path=CHROMIUM, args=OFFLINE).new_page(
                offline=True
            ),
            [],
        )
        page.on("pageerror", lambda error: faults.append(error))
        page.goto(made.page.absolute().as_uri())
        assert name in page.inner_text("#stands") and not page.locator("img").count()

        def tally():
            return int(page.inner_text("#tally").split()[0])

        while tally() < 5:
            page.keyboard.press("ArrowRight")
        start, dot = tally(), page.locator("#trees g:not(.beyond) circle").first.bounding_box()
        page.mouse.click(dot["x"], dot["y"])
        assert tally() == start - 1
        page.keyboard.press("z")
        assert tally() == start
        frame = page.locator("#plot").bounding_box()
        for step in (0.3, 0.6):
            page.mouse.move(
                x := frame["x"] + step * frame["width"], y := frame["y"] + step * frame["height"]
            )
            page.mouse.down()
            page.mouse.move(x + 30, y)
            page.mouse.up()
        page.keyboard.press("h")
        assert not page.locator("#trees").is_visible()
        page.reload()
        assert tally() == start + 2 and page.locator(".added").first.bounding_box()[
            "width"
        ] == pytest.approx(60, abs=15)
        while not page.inner_text("#done").startswith("10 of"):
            page.keyboard.press("ArrowRight")
        with page.expect_download() as saving:
            page.click("#save")
        saving.value.save_as(saving.value.suggested_filename)
        shown = page.inner_text("#estimate")
    [row] = treecrown.stats("out.shp", check=made.answers)
    assert not faults and row.plots == 10 and row.count_checked > row.count
    assert (
        f"About {row.count_checked:,} trees; 95 % interval {row.count_low:,} to {row.count_high:,}"
        in shown
    )


def test_plots_that_the_crew_never_visited_are_not_treeless(run):
    visited = shapely.union_all(read("plots.gpkg")[0][:24])
    stems = vector(
        "stems.shp", shapely.centroid(TREES)[shapely.intersects(shapely.centroid(TREES), visited)]
    )
    result = cli(
        "stats", "out.shp", "--check", "plots.gpkg", "--labels", stems, "--format", "json", "-q"
    )
    [row] = json.loads(result.stdout)
    assert row["count_low"] <= len(TREES) <= row["count_high"] and "not visited" in result.stderr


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


def test_more_plots_keep_the_earlier_answers(run):
    [before] = treecrown.stats("out.shp", check=answer(30))
    assert treecrown.check("out.shp", plots=60).plots == 60
    assert treecrown.stats("out.shp", check="plots.gpkg") == [before]
    assert treecrown.stats("out.shp", check=answer(0)) == [before]  # the new page holds them
    assert treecrown.stats("out.shp", check=answer(60))[0].plots == 60


def test_answers_that_are_no_sample_are_refused_with_their_fault(run):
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

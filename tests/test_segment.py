"""What segment finds, and what it writes."""

import csv
import io
import json
import re
import sys
import time
from pathlib import Path

import fiona
import numpy as np
import pytest
import shapely
from rasterio import Affine

import treecrown
from benchmarks.stands import TREELESS, mottle
from tests.builders import (
    GAUSSIAN,
    PARAMS,
    X0,
    Y0,
    agreement,
    assert_tidy,
    cli,
    cut,
    on_map,
    raster,
    read,
    refused,
    snapshot,
    square,
    stand,
    truth,
)
from treecrown.batch import compute
from treecrown.inventory import matching
from treecrown.learn import second_opinion
from treecrown.learn.scenes import paint
from treecrown.util.progress import progress_bar


def discs_image(shapes, size=240):
    share = paint(shapely.transform(np.array(shapes), lambda points: points - 0.5), (size, size))[1]
    return (70 + 110 * share + np.random.default_rng(0).normal(0, 8, share.shape))[None].astype(
        "uint8"
    )


def test_the_plain_command_finds_the_trees_and_says_how(tile):
    result = cli("segment", "tile.tif")
    shapes, columns = read("tile_crowns.shp")
    assert agreement(shapes, truth()) >= 0.99
    assert_tidy(shapes)
    assert "NIR is band 1 (from the pixels" in result.stderr and "each place's own" in result.stderr
    assert "density_per_ha" in result.stdout and "%|" not in result.stderr
    assert list(columns) == ["id", "area_m2", "diam_m", "x", "y", "circ", "score", "edge"]
    assert columns["id"].tolist() == list(range(1, len(shapes) + 1))
    assert columns["area_m2"] == pytest.approx(shapely.area(shapes), abs=1e-4)
    assert columns["diam_m"] == pytest.approx(2 * np.sqrt(shapely.area(shapes) / np.pi), abs=1e-4)
    assert columns["x"] == pytest.approx(shapely.get_x(shapely.centroid(shapes)), abs=1e-3, rel=0)
    assert columns["circ"] == pytest.approx(
        4 * np.pi * shapely.area(shapes) / shapely.length(shapes) ** 2, abs=1e-3
    )
    assert ((columns["score"] >= 0) & (columns["score"] <= 1)).all()
    [row] = csv.DictReader(Path("tile_crowns_stats.csv").read_text().splitlines())
    assert (int(row["count"]), float(row["area_ha"])) == (len(shapes), 1.69)
    record = json.loads(Path("tile_crowns.shp.run.json").read_text())
    assert record["version"] == treecrown.__version__ and record["inputs"][0]["path"] == str(
        tile.absolute()
    )
    assert np.median(columns["diam_m"]) == pytest.approx(5, rel=0.12)
    assert shapely.from_wkt(record["footprint"]).equals(square(0, 0, 130))


@pytest.mark.parametrize("suffix", [".gpkg", ".fgb", ".geojson"])
def test_every_format_holds_the_same_crowns(tile, suffix):
    results = [treecrown.segment(tile, f"out{s}", params=PARAMS) for s in (".shp", suffix)]
    (first, columns), (second, others) = (read(result.output) for result in results)
    assert agreement(first, second, 0.9999) == 1
    assert all(others[name] == pytest.approx(values) for name, values in columns.items())
    for result in results:
        with fiona.open(result.output) as layer:
            assert layer.crs.to_epsg() == 25832
        assert vars(treecrown.stats(result.output)[0]) == pytest.approx(vars(result.rows[0]))


@pytest.mark.parametrize("method", ["single", "classical", "ml"])
def test_the_other_methods_find_separate_trees_and_stay_tidy_among_touching_ones(method):
    apart = stand(200, spacing=4)
    raster("apart.tif", apart.image)
    cli("segment", "apart.tif", "--method", method, "--band", "ndvi")
    assert agreement(read("apart_crowns.shp")[0], on_map(apart.crowns)) > 0.85
    treecrown.segment(
        raster("dense.tif", stand(200, spacing=1.8).image), params=PARAMS, method=method, window=64
    )
    assert_tidy(read("dense_crowns.shp")[0])


def test_a_drone_image_gives_the_same_trees():
    fine = stand(700, radius=40)
    treecrown.segment(
        raster("drone.tif", fine.image, transform=Affine(0.05, 0, X0, 0, -0.05, Y0)), "out.shp"
    )
    assert (
        agreement(
            read("out.shp")[0],
            shapely.transform(fine.crowns, lambda p: p * (0.05, -0.05) + (X0, Y0)),
        )
        > 0.97
    )


def test_crowns_from_half_to_twice_the_radius_keep_their_size_and_touching_ones_part():
    radii = np.tile([3, 4.5, 6, 9, 12], 4)
    discs = [
        shapely.Point(25 + 45 * (n % 5), 20 + 40 * (n // 5)).buffer(r) for n, r in enumerate(radii)
    ]
    discs += [shapely.Point(30 + 11.5 * n, 200).buffer(6) for n in range(6)]
    treecrown.segment(
        raster("uneven.tif", discs_image(discs)), "out.shp", radius=3, likelihood="gaussian"
    )
    assert agreement(read("out.shp")[0], on_map(np.array(discs)), 0.75) == 1


def test_dark_crowns_are_found_without_nir():
    dark = np.reshape([200, 185, 150], (3, 1, 1)) - (discs_image(stand(240).crowns) - 70.0) * [
        [[1.2]],
        [[0.9]],
        [[0.9]],
    ]
    result = cli("segment", raster("rgb.tif", dark.clip(1, 254).astype("uint8")), *GAUSSIAN)
    assert "no NIR band" in result.stderr and "crowns are dark in brightness" in result.stderr
    assert agreement(read("rgb_crowns.shp")[0], on_map(stand(240).crowns)) > 0.98


@pytest.mark.parametrize("options", [(), ("--radius", 2.5)])
@pytest.mark.parametrize("ground", [ground for ground in TREELESS if ground != "vines"])
def test_the_gaussians_find_no_crowns_on_treeless_ground_and_say_so(ground, options):
    result = cli("segment", raster("bare.tif", TREELESS[ground]()), *options, *GAUSSIAN)
    [row] = treecrown.stats("bare_crowns.shp")
    assert (row.count, row.density_per_ha, row.area_ha) == (0, 0, pytest.approx(1.44))
    assert "treeless" in result.stderr


def test_a_bright_field_and_a_road_give_no_carpet_of_phantoms():
    open_ground = shapely.box(120, 120, 220, 220) | shapely.LineString([(0, 30), (240, 80)]).buffer(
        5
    )
    crowns = stand(240).crowns[~shapely.intersects(stand(240).crowns, open_ground.buffer(1))]
    treecrown.segment(raster("mixed.tif", discs_image([*crowns, open_ground])), "out.shp")
    found = read("out.shp")[0]
    phantom = shapely.contains(on_map(open_ground), shapely.centroid(found))
    assert phantom.sum() <= 0.05 * open_ground.area / (np.pi * 5**2)
    assert agreement(found[~phantom], on_map(crowns)) > 0.98


def test_the_score_ranks_true_crowns_first_and_min_score_uses_it():
    scene = stand(240, spacing=4)
    raster("rough.tif", (scene.image * (1 + 0.14 * mottle(2))).clip(1, 254).astype("uint8"))
    treecrown.segment("rough.tif", "all.shp", params=PARAMS, min_score=0)
    shapes, columns = read("all.shp")
    true = np.isin(
        np.arange(len(shapes)), matching.by_outline(shapes, on_map(scene.crowns), 0.5).crowns
    )
    assert (~true).sum() > 20
    assert np.mean(columns["score"][true][:, None] > columns["score"][~true]) > 0.9
    assert treecrown.segment("rough.tif", "some.shp", params=PARAMS, min_score=0.7).count == np.sum(
        columns["score"] >= 0.7
    )


def test_crowns_cut_by_the_border_are_marked():
    treecrown.segment(cut("part")[0], "out.shp", params=PARAMS)
    shapes, columns = read("out.shp")
    gap = shapely.distance(shapes, on_map(shapely.box(0, 0, 117, 141)).boundary)
    assert columns["edge"].any() and (gap[columns["edge"] == 1] < 0.3).all()
    assert not columns["edge"][gap > 0.5].any()
    assert shapely.contains(on_map(shapely.box(0, 0, 117, 141)).buffer(0.1), shapes).all()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("missing.tif", ["missing.tif", "no such file"]),
        ("notes.tif", ["notes.tif", "cannot be read", "copy it again"]),
        ("tile.tif --band 7", ["tile.tif", "no band 7", "1 to 3"]),
        ("tile.tif --band blue", ["tile.tif", "no blue band", "--bands"]),
        ("tile.tif --band purple", ["tile.tif", "purple", "ndvi"]),
        ("tile.tif --bands nir,red", ["tile.tif", "3 bands"]),
        ("tile.tif --params notes.tif", ["notes.tif", "not valid TOML"]),
        ("tile.tif --params nothing", ["nothing", "poplar-50cm"]),
        ("tile.tif --radius 0.4", ["tile.tif", "too coarse"]),
        ("tile.tif --radius 1e9", ["--radius", "1000"]),
        ("tile.tif --radius nan", ["--radius"]),
        ("tile.tif --window 5", ["--window", "32"]),
        ("tile.tif --min-score 2", ["--min-score"]),
        ("tile.tif --crs nonsense", ["nonsense", "EPSG"]),
        ("tile.tif --stands notes.tif", ["notes.tif", "vector layer"]),
        ("tile.tif --stands out.shp", ["out.shp", "is an input"]),
    ],
)
def test_bad_input_gets_one_message_and_leaves_the_output_alone(tile, arguments, words):
    treecrown.segment(tile, "out.shp", params=PARAMS)
    Path("notes.tif").write_text("These are not the pixels.")
    before = snapshot()
    refused("segment", *arguments.split(), "-o", "out.shp", "--overwrite", saying=words)
    assert snapshot() == before


def test_an_unknown_format_is_refused_before_any_work(tile):
    refused("segment", tile, "-o", "out.kml", saying=["out.kml", ".gpkg"])
    assert list(Path().iterdir()) == [tile]


def test_a_lack_of_memory_gets_one_message(tile, monkeypatch):
    def fail(_window):
        raise MemoryError

    monkeypatch.setattr(compute, "process", fail)
    refused("segment", tile, *GAUSSIAN, "--jobs", 1, saying=["Out of memory", "--window"])
    assert not Path("tile_crowns.shp").exists()


def test_the_progress_bar_gives_the_time_left_on_a_terminal(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    with progress_bar(4, "Counting", True) as advance:
        time.sleep(0.11)  # the bar is redrawn ten times a second
        advance(2)
    assert re.search(r"Counting: +50%.*\d\d:\d\d<\d\d:\d\d", terminal.getvalue())


def test_the_student_gives_gaussians_where_no_discs_are_seen(tile, monkeypatch):
    monkeypatch.setattr(second_opinion, "estimate_with_merit", lambda *_: (None, 0.0))
    run = treecrown.segment(tile, likelihood="gaussian")
    assert agreement(read(run.output)[0], truth()) > 0.9

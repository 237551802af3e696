"""One GeoPackage is the whole inventory, and the stands' figures can be a layer."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from xml.etree import ElementTree

import fiona
import pytest

import treecrown
from tests.builders import GAUSSIAN, cli, read, refused, square, vector


@pytest.fixture
def stands(tile):
    shapes = [square(0, 0, 60), square(100, 0, 100), square(400, 0, 50)]
    return vector("stands.shp", shapes, columns={"name": ["flown", "half", "unflown"]})


def styles(path="c.gpkg"):
    with closing(sqlite3.connect(path)) as base:
        return dict(base.execute("SELECT f_table_name, styleQML FROM layer_styles"))


@pytest.mark.parametrize("name", ["c.gpkg", "renamed.gpkg"])
def test_alone_in_another_folder_it_gives_the_same_table(stands, name):
    treecrown.segment("tile.tif", "c.gpkg")
    Path("client").mkdir()
    sent = shutil.copy("c.gpkg", f"client/{name}")
    rows = treecrown.stats(sent, stands=stands)
    assert rows == treecrown.stats("c.gpkg", stands=stands)
    assert rows[1].area_ha == pytest.approx(0.3, rel=0.01) and rows[2].count is None
    assert rows[0].canopy_pct and treecrown.check(sent, "client/plots.gpkg", plots=8).plots == 8
    assert treecrown.change("c.gpkg", sent, None).rows[0].standing == len(read("c.gpkg")[0])


def test_it_has_the_imaged_area_and_the_doubts_as_styled_layers(tile):
    run = treecrown.segment(tile, "c.gpkg", radius=1.1, likelihood="gaussian")
    layers = ["c", "c_imaged_area", "c_doubts"]
    assert fiona.listlayers("c.gpkg")[0] == "c" and set(layers) == set(styles())
    for qml in styles().values():
        line = ElementTree.fromstring(qml).find(".//Option[@name='outline_color']")
        assert line.get("type") == "QString"  # or else QGIS draws it in black
    with fiona.open("c.gpkg", layer="c_doubts") as doubts:
        kinds = [doubt.properties["kind"] for doubt in doubts]
    assert "coarse" in kinds and kinds == [warning["kind"] for warning in run.warnings]


def test_the_users_style_and_layers_are_never_replaced(tile):
    vector("c.gpkg", [square(0, 0)], layer="c_doubts")
    cli("segment", tile, "-o", "c.gpkg", *GAUSSIAN, "--overwrite")
    with closing(sqlite3.connect("c.gpkg")) as base, base:
        base.execute("UPDATE layer_styles SET styleQML = '<qgis/>' WHERE f_table_name = 'c'")
    cli("segment", tile, "-o", "c.gpkg", *GAUSSIAN, "--min-score", 0.8, "--overwrite")
    assert styles()["c"] == "<qgis/>"
    with fiona.open("c.gpkg", layer="c_doubts") as theirs:
        assert len(theirs) == 1 and list(theirs.schema["properties"]) == ["id"]


def test_a_run_record_and_its_params_file_stay_small(tile):
    run = treecrown.segment(tile)
    assert run.record.stat().st_size + run.params.stat().st_size < 20_000


@pytest.mark.parametrize("output", ["figures.gpkg", "figures.geojson", "figures.fgb"])
def test_the_stands_are_written_with_their_figures(stands, output):
    run = treecrown.segment("tile.tif", "c.shp", likelihood="gaussian", stands=stands)
    for _ in range(2):
        cli("stats", "c.shp", "--stands", stands, "-o", output)
    shapes, columns = read(output)
    assert columns["count"].tolist() == [row.count for row in run.rows]
    assert columns["stand"].tolist() == ["flown", "half", "unflown"] and shapes[0].area == 3600


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("-o", "table.xlsx"), ".csv"),
        (("-o", "table.shp"), ".gpkg"),
        (("-o", "theirs.gpkg"), "already exists"),
        (("--report", "r.pdf"), ".html"),
    ],
)
def test_an_ending_that_we_do_not_write_is_refused(options, words):
    before = vector("theirs.gpkg", [square(0, 0)]).read_bytes()
    refused("stats", vector("c.shp", [square(0, 0)]), *options, saying=[options[1], words])
    assert Path("theirs.gpkg").read_bytes() == before and not list(Path().glob("[tr]a*.*"))

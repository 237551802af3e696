"""A GeoPackage is the user's database: it is never damaged, and no edit of theirs is lost."""

import os
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import fiona
import numpy as np
import pytest

import treecrown
from tests.builders import PARAMS, cli, pixels, raster, refused, square, vector
from treecrown.layers import geopackage

AGAIN = ("segment", "tile.tif", "-o", "c.gpkg", "--radius", 2.4)


def query(statement):
    with closing(sqlite3.connect("c.gpkg")) as base:
        return base.execute(statement).fetchall()


@pytest.fixture
def shared(tile):
    """Our layer beside 3,000 notes; and imagery that has since lost its eastern half."""
    cli(*AGAIN)
    with closing(sqlite3.connect("c.gpkg")) as base, base:
        base.execute("CREATE TABLE notes (text)")
        base.executemany("INSERT INTO notes VALUES (?)", [["old " * 30]] * 3000)
    raster(tile, pixels()[:, :, :130])
    return query("SELECT count(*) FROM c")[0][0]


def assert_sound(notes=3000):
    assert query("PRAGMA integrity_check") == [("ok",)]
    assert query("SELECT count(*) FROM notes WHERE text LIKE 'old%'") == [(notes,)]
    assert query("SELECT count(*) FROM c") == query("SELECT count(*) FROM rtree_c_geom")


def test_a_hot_journal_is_rolled_back(shared):
    crash = (
        "import os, sqlite3; b = sqlite3.connect('c.gpkg'); b.execute('PRAGMA cache_size = 1'); "
    )
    subprocess.run(
        [sys.executable, "-c", crash + "b.execute(\"UPDATE notes SET text = 'new'\"); os._exit(0)"]
    )
    assert Path("c.gpkg-journal").exists()
    cli(*AGAIN)
    assert_sound()
    assert treecrown.stats("c.gpkg")[0].count < 0.6 * shared


@pytest.mark.parametrize("mode", ["WAL", "DELETE"])
def test_a_connection_that_stays_open_loses_no_edit_and_sees_the_new_crowns(shared, mode):
    with closing(sqlite3.connect("c.gpkg", isolation_level=None)) as gis:
        gis.execute(f"PRAGMA journal_mode = {mode}")
        gis.execute("INSERT INTO notes VALUES ('old too')")
        cli(*AGAIN)
        gis.execute("INSERT INTO notes VALUES ('old as well')")
        assert gis.execute("SELECT count(*) FROM c").fetchone()[0] < 0.6 * shared
    assert_sound(3002)
    assert "up to date" in cli(*AGAIN).stderr


def test_a_writer_in_the_way_is_named_and_nothing_changes(shared, monkeypatch):
    monkeypatch.setattr(geopackage, "_PATIENCE", 0.1)
    before = Path("c_stats.csv").read_bytes()
    with closing(sqlite3.connect("c.gpkg", isolation_level=None)) as gis:
        gis.execute("BEGIN IMMEDIATE")
        refused(*AGAIN, saying=["c.gpkg", "another program"])
    assert Path("c_stats.csv").read_bytes() == before and query("SELECT count(*) FROM c") == [
        (shared,)
    ]


def test_a_kill_at_any_moment_leaves_the_old_layer_or_the_new(shared):
    """Each run is killed so many statements or moves into its publication, until one finishes."""
    script = """
import os, pathlib, sys, treecrown
from treecrown.layers import geopackage, replacing
left = [int(sys.argv[1])]
connect, replace, swap = geopackage.connect, pathlib.Path.replace, replacing.swap
def step(*_):
    left[0] -= 1
    left[0] or os._exit(9)
def traced(path):
    base = connect(path)
    base.set_trace_callback(lambda text: text.startswith(("DROP", "CREATE T", "COMMIT")) and step())
    return base
def dying(*arguments):
    geopackage.connect, pathlib.Path.replace = traced, lambda *paths: (replace(*paths), step())
    swap(*arguments)
replacing.swap = dying
treecrown.segment("tile.tif", "c.gpkg", radius=2.4)
"""
    counts, steps = set(), np.cumsum(np.random.default_rng(0).integers(2, 8, 30))
    for after in steps:
        status = subprocess.run([sys.executable, "-c", script, str(after)]).returncode
        assert_sound()
        counts.add(query("SELECT count(*) FROM c")[0][0])
        if status != 9:
            break
    assert status == 0 and after > steps[2] and len(counts) == 2 and max(counts) == shared


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: raster("c.gpkg", driver="GPKG"), "a raster"),
        (lambda: vector("c.gpkg", [square(0, 0)], layer="C"), "cannot tell"),
    ],
)
def test_something_else_of_our_layers_name_is_never_replaced(tile, make, words):
    before = make().read_bytes()
    refused(*AGAIN, "--overwrite", saying=["c.gpkg", words, "-o"])
    assert Path("c.gpkg").read_bytes() == before


def test_two_unnamed_coordinate_systems_stay_apart():
    theirs, ours = (
        f"+proj=tmerc +lon_0={lon} +x_0=500000 +ellps=GRS80 +units=m" for lon in (7.5, 8.5)
    )
    vector("c.gpkg", [square(0, 0)], crs=theirs, layer="roads")
    treecrown.segment(raster("tile.tif", crs=ours), "c.gpkg", params=PARAMS, overwrite=True)
    for layer, lon in (("roads", 7.5), ("c", 8.5)):
        with fiona.open("c.gpkg", layer=layer) as source:
            assert source.crs.to_dict()["lon_0"] == lon


@pytest.mark.parametrize("name", ["out.gpkg", "out.shp", "out.geojson"])
def test_modes_and_links_stay(tile, name):
    treecrown.segment(tile, name, params=PARAMS)
    Path("share").mkdir()
    for file in (name, "out_stats.csv"):
        Path(file).chmod(0o664)
        os.symlink(Path(file).rename(Path("share", file)), file)
    Path(f"{name}.run.json").chmod(0o660)
    run = treecrown.segment(tile, name, params=PARAMS, min_score=0.97, overwrite=True)
    assert (
        treecrown.stats(name)[0].count == run.count
        and f"all,{run.count}," in Path("share/out_stats.csv").read_text()
    )
    assert all(
        Path(f).is_symlink() and Path(f).stat().st_mode & 0o777 == 0o664
        for f in (name, "out_stats.csv")
    )
    assert run.record.stat().st_mode & 0o777 == 0o660 and len(list(Path("share").iterdir())) == 2


def test_the_layers_title_licence_and_aliases_outlive_a_rerun(shared):
    with closing(sqlite3.connect("c.gpkg")) as base, base:
        base.executescript("""
            UPDATE gpkg_contents SET identifier = 'Spruce', description = 'Flown in May'
                WHERE table_name = 'c';
            CREATE TABLE gpkg_metadata (id, md_scope, md_standard_uri, mime_type, metadata);
            CREATE TABLE gpkg_metadata_reference
                (reference_scope, table_name, column_name, row_id_value, md_file_id);
            CREATE TABLE gpkg_data_columns (table_name, column_name, name);
            INSERT INTO gpkg_metadata VALUES (1, 'dataset', '', 'text/plain', 'CC BY');
            INSERT INTO gpkg_metadata_reference VALUES ('table', 'c', NULL, NULL, 1);
            INSERT INTO gpkg_data_columns VALUES ('c', 'area_m2', 'Crown area');
        """)
    assert "wrote" in cli(*AGAIN).stderr
    assert query("SELECT identifier, description FROM gpkg_contents WHERE table_name = 'c'") == [
        ("Spruce", "Flown in May")
    ]
    assert query("SELECT table_name, md_file_id FROM gpkg_metadata_reference") == [("c", 1)]
    assert query("SELECT name FROM gpkg_data_columns") == [("Crown area",)]

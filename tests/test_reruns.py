"""Up to date is true, nothing of the user's is lost, and what is written is right."""

import json
import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import fiona
import numpy as np
import pytest
import shapely
from rasterio import Affine

import treecrown
from tests.builders import (
    CRS,
    PARAMS,
    PLACE,
    SIZE,
    X0,
    cli,
    command,
    cut,
    pixels,
    raster,
    read,
    refused,
    snapshot,
    square,
    truth,
    vector,
    vrt,
    world_file,
)
from treecrown.batch import compute
from treecrown.example.plantation import plantation
from treecrown.inventory.stats import counting
from treecrown.util import compiled
from treecrown.util.files import checksum

THINNED = plantation(SIZE, felled=0.5)


def test_a_tile_replaced_under_a_vrt_of_a_vrt(tile):
    outer = vrt("outer.vrt", [vrt("inner.vrt", [tile])])
    treecrown.segment(outer, params=PARAMS)
    raster(tile, THINNED.image)
    assert treecrown.segment(outer, params=PARAMS).count == pytest.approx(
        len(THINNED.crowns), rel=0.02
    )


@pytest.mark.parametrize("world", ["tile.TFW", "tile.tifw"])
def test_a_corrected_world_file(world):
    raster("tile.tif", transform=None, crs=None)
    for east in (0, 100):
        world_file(world, Affine.translation(east, 0) @ PLACE)
        treecrown.segment("tile.tif", "out.shp", params=PARAMS, crs=CRS)
        assert X0 + east < read("out.shp")[1]["x"].min() < X0 + east + 5


def test_fresh_sees_a_change_that_left_no_trace():
    before = raster("tile.tif").stat()
    first = treecrown.segment("tile.tif", params=PARAMS)
    data = pixels()
    data[:, 1::4], data[:, 2::4], data[:, 3::4] = (THINNED.image[:, n::4] for n in (1, 2, 3))
    os.utime(raster("tile.tif", data), ns=(before.st_atime_ns, before.st_mtime_ns))
    assert not treecrown.segment("tile.tif", params=PARAMS).changed
    assert treecrown.segment("tile.tif", params=PARAMS, fresh=True).count < 0.7 * first.count


@pytest.mark.parametrize(
    "move",
    [shutil.move, shutil.copytree, lambda a, b: shutil.copytree(a, b, copy_function=shutil.copy)],
)
def test_a_project_that_was_moved_whole_is_the_same_run(move):
    cut("old/tiles")
    first = treecrown.segment("old/tiles", "old/results/out.shp")
    move("old", "new")
    shutil.rmtree("old", ignore_errors=True)
    assert treecrown.check("new/results/out.shp").plots > 20
    run = treecrown.segment("new/tiles", "new/results/out.shp")
    assert run.count == first.count and all(
        Path(e["path"]).exists() for e in json.loads(run.record.read_text())["inputs"]
    )


def on_a_worker(monkeypatch, before, after):
    """Run each window as a Dask worker would, where ``before`` has changed the files."""

    def task(window):
        before()
        try:
            return work(window)
        finally:
            after()

    work, threads = compute._on_worker, compute.pool_for
    monkeypatch.setattr(compute, "_on_worker", task)
    monkeypatch.setattr(compute, "pool_for", lambda *_: threads(1))


@pytest.mark.parametrize(
    ("theirs", "words"),
    [
        (lambda: raster("tile.tif", THINNED.image), "another copy"),
        (lambda: None, "cannot see it"),
        (lambda: shutil.copy("ours", "tile.tif"), None),
    ],
)
def test_a_workers_copy_must_be_ours(tile, monkeypatch, theirs, words):
    on_a_worker(
        monkeypatch, lambda: (tile.rename("ours"), theirs()), lambda: Path("ours").replace(tile)
    )
    arguments = "segment", tile, "--scheduler", "mock", "--window", 100_000
    if words:
        refused(*arguments, saying=["tile.tif", words])
    else:
        assert "wrote" in cli(*arguments).stderr


@pytest.mark.parametrize("name", ["out_stats.csv", "out.dbf", "out.shp", "out.shp.run.json"])
def test_a_file_that_windows_holds_open_rolls_everything_back(tile, monkeypatch, name):
    cli("segment", tile, "-o", "out.shp")
    before, replace = snapshot(), Path.replace

    def locked(source, target):
        if Path(name) in (source, target):
            raise PermissionError(13, "The process cannot access the file because it is being used")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", locked)
    refused("segment", tile, "-o", "out.shp", "--radius", 2, "--overwrite", saying=[name, "Excel"])
    assert snapshot() == before


def test_only_our_layer_of_a_geopackage_is_replaced(tile):
    treecrown.segment(tile, "out.gpkg", params=PARAMS)
    vector("out.gpkg", [square(0, 0)], layer="roads")
    assert not treecrown.segment(tile, "out.gpkg", params=PARAMS).changed
    run = treecrown.segment(tile, "out.gpkg", params=PARAMS, min_score=0.97, overwrite=True)
    assert fiona.listlayers("out.gpkg")[:2] == ["out", "roads"]
    assert treecrown.stats("out.gpkg")[0].count == run.count < len(truth())


@pytest.mark.parametrize("version", [1, 2])
def test_a_geopackage_that_was_viewed_is_not_edited(tile, version):
    path = treecrown.segment(tile, "out.gpkg").record
    if version == 1:  # GDAL alone wrote the file, and the record knew it by its checksum
        shapes = read("out.gpkg")[0]
        Path("out.gpkg").unlink()
        entries = json.loads(path.read_text()) | {"layer_digest": None}
        entries["files"]["out.gpkg"] = checksum(vector("out.gpkg", shapes))
        path.write_text(json.dumps(entries))
    with closing(sqlite3.connect("out.gpkg")) as base:
        base.executescript("PRAGMA journal_mode = WAL; PRAGMA journal_mode = DELETE")
    assert "up to date" in cli("segment", tile, "-o", "out.gpkg").stderr
    with closing(sqlite3.connect("out.gpkg")) as base:
        base.executescript("PRAGMA journal_mode = WAL; DELETE FROM out WHERE id = 1")
    refused("segment", tile, "-o", "out.gpkg", saying=["edited"])


def test_evaluate_leaves_no_stale_index(tile):
    arguments = (
        "evaluate",
        treecrown.segment(tile, params=PARAMS).output,
        vector("labels.shp", truth()),
        "-o",
        "m.shp",
    )
    cli(*arguments)
    Path("m.qix").write_text("index")
    cli(*arguments, "--overwrite")
    assert not Path("m.qix").exists()


def test_a_datum_shift_survives_a_shapefile():
    crs = "+proj=tmerc +lon_0=9 +x_0=500000 +ellps=bessel +towgs84=598.1,73.7,418.2 +units=m"
    stands = vector("stands.gpkg", [square(0, 0, 130)], crs=crs)
    assert (
        "datum shift" in cli("segment", raster("tile.tif", crs=crs), "-o", "out.shp", "-q").stderr
    )
    assert treecrown.stats("out.shp", stands=stands)[0].count == len(read("out.shp")[0])


@pytest.mark.parametrize("style", ["json", "csv"])
def test_redirected_output_is_utf8_under_any_code_page(style):
    stands = vector("stands.gpkg", [square(0, 0, 130)], columns={"name": ["Łąka"]})
    done = command(
        "stats",
        vector("crowns.shp", truth()),
        "--stands",
        stands,
        "--format",
        style,
        PYTHONIOENCODING="cp1252",
    )
    assert "Łąka" in done.stdout


def test_geojson_keeps_its_crs_and_in_degrees_is_strict(tile):
    assert cli("segment", tile, "-o", "a.geojson").stderr.count("--out-crs EPSG:4326") == 1
    assert "25832" in str(json.loads(Path("a.geojson").read_text())["crs"])
    cli("segment", tile, "-o", "b.geojson", "--out-crs", "EPSG:4326")
    assert "crs" not in json.loads(Path("b.geojson").read_text())
    assert np.all(shapely.is_ccw(shapely.get_exterior_ring(read("b.geojson")[0])))


@pytest.mark.parametrize("name", ["gpkg_crowns.gpkg", "(v2).gpkg"])
def test_any_name_for_a_geopackage(tile, name):
    assert (
        treecrown.segment(tile, name, params=PARAMS).count == treecrown.stats(name)[0].count > 300
    )


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_an_empty_kernel_cache_is_made_again(monkeypatch, ending):
    Path(f"sample_{ending}.py").write_text("def twice(x):\n    return 2 * x\n")
    monkeypatch.syspath_prepend(Path.cwd())
    twice = __import__(f"sample_{ending}").twice
    compiled.kernel(twice)(1)
    [cached] = Path().rglob(f"*.{ending}")
    cached.write_bytes(b"")
    compiled._drop_torn.cache_clear()  # as in the next process
    assert compiled.kernel(twice)(21) == 42 and cached.stat().st_size


def test_nothing_needs_posix(tile, monkeypatch):
    for name in ("getuid", "sched_getaffinity"):
        monkeypatch.delattr(os, name)
    monkeypatch.setattr("tempfile.tempdir", os.getcwd())
    assert compiled._private_folder() and treecrown.segment(tile, params=PARAMS).count > 300


def test_an_unexpected_error_is_one_line_with_its_traceback_in_the_log(monkeypatch):
    monkeypatch.setattr(counting, "open_crowns", lambda *_: 1 / 0)
    result = cli("stats", "out.shp", "--log-file", "run.log", status=1)
    assert len(result.stderr.splitlines()) == 1 and "ZeroDivisionError" in result.stderr
    assert "Traceback (most recent call last)" in Path("run.log").read_text()

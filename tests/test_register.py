"""Trees keep their ids, and an afternoon's edits outlast every night."""

import shutil
from itertools import count
from pathlib import Path

import fiona
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from shapely import affinity

import treecrown
from tests.builders import CRS, PARAMS, cli, cut, pixels, raster, read, square, vector
from treecrown.batch.register.edits import Standing, Theirs, as_edited
from treecrown.batch.register.marks import marks_of
from treecrown.batch.register.merge import DROPPED, Merge
from treecrown.formats.register import Heading, Register
from treecrown.ground import Ground, centres

FORMATS = ["out.shp", "out.gpkg"]
BEYOND = square(-9, 20, 4)  # a tree that the user adds, off the imagery


def run(output, **options):
    return treecrown.segment("tiles", output, params=PARAMS, bands="nir,red,green", **options)


@pytest.fixture
def later_tile():
    """Three tiles are there. The first in order is still to come."""
    first = cut("tiles")[0]
    held = first.rename("later.tif")
    return lambda: held.rename(first)


def trees(layer):
    """Each tree's outline and values, by its id."""
    shapes, columns = read(layer)
    assert len(set(columns["id"])) == len(shapes)
    return {
        int(number): {"shape": shapes[n]} | {name: cells[n] for name, cells in columns.items()}
        for n, number in enumerate(columns["id"])
    }


def save_as_a_gis(layer, rows, **more_fields):
    with fiona.open(layer) as source:
        types = dict(source.schema["properties"]) | more_fields
        name = source.name
    schema = {"geometry": "Polygon", "properties": types}
    with fiona.open(layer, "w", schema=schema, crs=CRS, layer=name) as target:
        for row in rows:
            values = {field: np.asarray(row.get(field)).tolist() for field in types}
            target.write({"geometry": row["shape"].__geo_interface__, "properties": values})


def edit(layer):
    """Make one edit of each kind. Return the shapes that were drawn, and what was deleted."""
    rows = trees(layer)
    inner = [n for n, row in rows.items() if square(75, 80, 45).contains(row["shape"])]
    deleted, reshaped, split, first, second, noted = inner[:6]
    gone = rows.pop(deleted)["shape"]
    rows[reshaped]["shape"] = affinity.scale(rows[reshaped]["shape"], 0.7, 0.7)
    whole = rows[split]["shape"]
    west = shapely.box(*whole.bounds[:2], whole.centroid.x, whole.bounds[3])
    rows[split]["shape"] = (whole & west).convex_hull
    half = rows[split] | {"shape": (whole - west).convex_hull}
    rows[first]["shape"] = (rows[first]["shape"] | rows.pop(second)["shape"]).convex_hull
    rows[noted]["note"] = "veteran"
    save_as_a_gis(layer, [*rows.values(), half, {"shape": BEYOND}], note="str:20")
    drawn = [rows[n]["shape"] for n in (reshaped, split, first)] + [half["shape"], BEYOND]
    return drawn, gone, noted


def assert_edits_stand(layer, drawn, gone, noted):
    now = trees(layer)
    shapes = np.array([row["shape"] for row in now.values()])
    for shape in drawn:
        [same] = [row for row in now.values() if (row["shape"] ^ shape).area < 1e-4]
        assert same["area_m2"] == pytest.approx(shape.area, rel=0.01)
    assert not shapely.contains(gone, shapely.centroid(shapes)).any()
    assert [number for number, row in now.items() if row["note"]] == [noted]
    return now


@pytest.mark.parametrize("layer", [*FORMATS, "out.geojson"])
def test_a_new_tile_renumbers_no_tree_and_no_id_is_used_twice(later_tile, layer):
    run(layer)
    before = trees(layer)
    assert list(before) == list(range(1, len(before) + 1))
    tile = later_tile()
    run(layer)
    after = trees(layer)
    stayed = before.keys() & after.keys()
    assert len(stayed) > 0.98 * len(before) and len(after) > len(before) + 50
    assert all(before[n]["shape"].centroid.within(after[n]["shape"]) for n in stayed)
    tile.rename("later.tif")
    run(layer)
    later_tile()
    run(layer)
    assert len([n for n in trees(layer) if n > max(after)]) > 50


@pytest.mark.parametrize("layer", FORMATS)
def test_edits_survive_night_after_night(later_tile, layer):
    run(layer)
    edits = edit(layer)
    edited = treecrown.stats(layer)[0].count
    with pytest.raises(treecrown.TreecrownError, match=r"edited.*--keep-edits.*--overwrite"):
        run(layer)
    assert run(layer, keep_edits=True).count == edited
    first = assert_edits_stand(layer, *edits)
    assert not run(layer, keep_edits=True).changed
    shutil.rmtree(next(Path().glob(".out*.treecrown")))
    later_tile()
    result = run(layer, keep_edits=True)
    second = assert_edits_stand(layer, *edits)
    assert result.count == len(second) == treecrown.stats(layer)[0].count > edited + 50
    assert len(first.keys() - second.keys()) < 4


def test_imagery_that_contradicts_an_edit_is_listed_and_the_edit_stays():
    raster("tiles/tile.tif")
    run("out.shp")
    *_, noted = edits = edit("out.shp")
    run("out.shp", keep_edits=True)
    felled = pixels()
    felled[:, 150:, 140:] = np.reshape([92, 90, 85], (3, 1, 1))
    raster("tiles/tile.tif", felled)
    result = run("out.shp", keep_edits=True)
    assert_edits_stand("out.shp", *edits)
    assert f"tree {noted}" in [
        doubt["place"] for doubt in result.warnings if doubt["kind"] == "edit"
    ]


@pytest.mark.parametrize("layer", FORMATS)
def test_overwrite_keeps_a_copy_of_an_edited_layer(later_tile, layer):
    found = run(layer).count
    edits = edit(layer)
    run(layer, keep_edits=True)
    assert run(layer, overwrite=True).count == found
    assert_edits_stand(layer.replace(".", "_before_overwrite."), *edits)


@pytest.mark.parametrize("layer", FORMATS)
def test_a_kill_at_each_step_of_publishing_loses_no_edit(later_tile, layer, monkeypatch):
    """The folder is copied as each move is made: that is what a kill would leave."""
    home = Path("home").absolute()
    home.mkdir()
    run(home / layer)
    edits = edit(home / layer)
    later_tile()
    steps = count()
    replace = Path.replace

    def watched(source, target):
        moved = replace(source, target)
        if "windows" not in str(target):
            shutil.copytree(home, f"killed/{next(steps)}")
        return moved

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", watched)
        whole = run(home / layer, keep_edits=True, jobs=1).count
    states = list(Path("killed").iterdir())
    assert len(states) > 6
    for state in states:
        assert run(state / layer, keep_edits=True).count == whole
        assert_edits_stand(state / layer, *edits)


def test_a_damaged_register_is_named_and_the_layer_is_left_alone(later_tile):
    run("out.shp")
    edit("out.shp")
    before = Path("out.shp").read_bytes()
    register = Path("out.shp.register")
    register.write_bytes(register.read_bytes()[:200])
    with pytest.raises(treecrown.TreecrownError, match=r"out\.shp\.register"):
        run("out.shp", keep_edits=True)
    assert Path("out.shp").read_bytes() == before


def merged(standing, crowns, ground):
    """One night: return the layer's shapes by id, and the register."""
    merge = Merge(standing, ground)
    layer = {}
    for window in np.array_split(crowns, 3):
        ids = merge.ids_for(marks_of(window, ground), window.copy)
        layer |= {int(n): shape for n, shape in zip(ids, window, strict=True) if n != DROPPED}
    layer |= {number: tree.shape for number, tree in merge.rest().items()}
    marks = marks_of(np.array(list(layer.values())), ground)
    marks["id"] = list(layer)
    return layer, Register(Heading("", None, merge.next_id), marks, {}, merge.edits)


@given(st.integers(0, 10_000))
def test_the_merge_keeps_every_edit_and_every_id(seed):
    rng = np.random.default_rng(seed)
    ground = Ground(None, (0, 0, 100, 100))
    spots = np.argwhere(np.ones((7, 7))) * 10.0
    drawn = {}
    deleted = []
    seen = set()
    standing = Standing()
    last = {}
    for _ in range(4):
        found = spots[rng.random(len(spots)) < 0.9]
        crowns = shapely.buffer(shapely.points(found + rng.normal(0, 0.2, found.shape)), 3)
        layer, register = merged(standing, crowns, ground)
        shapes = list(layer.values())
        assert all(layer[number] == shape for number, shape in drawn.items())
        assert not any(shapely.contains(shapes, spot).any() for spot in deleted)
        assert len(np.unique(np.rint(centres(np.array(shapes)) / 10), axis=0)) == len(layer)
        assert all(last[n].contains(layer[n].centroid) for n in last.keys() & layer.keys())
        assert not (layer.keys() - last.keys()) & seen
        seen |= layer.keys()

        struck, reshaped = rng.choice(
            sorted(layer.keys() - drawn.keys()), 2, replace=False
        ).tolist()
        deleted.append(layer.pop(struck).centroid)
        layer[reshaped] = affinity.scale(layer[reshaped], *rng.uniform(0.5, 0.9, 2))
        drawn[reshaped] = layer[reshaped]
        shapes = np.array(list(layer.values()))
        theirs = Theirs(shapes, marks_of(shapes, ground), {"id": list(layer)}, {"id": "int"})
        standing = as_edited(register, theirs, ground)
        last = layer


def test_a_night_without_news_is_silent_and_an_update_says_what_moved(later_tile):
    halves = vector(
        "stands.shp", [square(0, 0, 58), square(70, 75, 55)], columns={"name": ["NW", "SE"]}
    )
    line = "segment", "tiles", "-o", "out.shp", "--stands", halves, "--radius", 1.1, "-q"
    assert "pixels are coarse" in cli(*line).stderr
    assert cli(*line).output == ""
    later_tile()
    news = cli(*line).stderr
    assert "1 raster(s) new: 00.tif" in news and "Stand NW: from 0 to" in news
    assert "Stand SE" not in news and "11.tif" not in news
    assert cli(*line).output == ""


@pytest.mark.parametrize("option", [{"min_score": 0.8}, {"min_score": 0.01}, {"min_diameter": 4.8}])
def test_a_threshold_reuses_the_finished_windows(monkeypatch, option):
    raster("tiles/tile.tif")
    usual = run("out.shp").count
    fresh = run("fresh.shp", **option).count
    monkeypatch.setattr("treecrown.batch.compute.process", None)
    assert run("out.shp", overwrite=True, **option).count == fresh
    columns = read("out.shp")[1]
    assert columns["diam_m"].min() >= option.get("min_diameter", 0)
    assert columns["score"].min() >= option.get("min_score", 0)
    assert (fresh < usual) == (option != {"min_score": 0.01})

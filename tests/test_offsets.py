"""Sources that do not line up: the offset is measured, and then corrected or warned of."""

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from rasterio import Affine
from rasterio.features import rasterize

import treecrown
from benchmarks import stands
from tests.builders import PLACE, agreement, alerts, cli, disc_stand, raster, read, vector
from treecrown.alignment import offset_of

IMAGE, CROWNS = disc_stand()
PLAIN = {"likelihood": "gaussian", "radius": 2.3}


@given(st.integers(0, 10_000), st.floats(2, 12), st.floats(0, 7))
def test_an_offset_is_found_in_any_direction(seed, distance, angle):
    trees, step = stands.natural(seed, 4.5, 80), distance * np.array([np.cos(angle), np.sin(angle)])
    some = trees[::3] + np.random.default_rng(seed).normal(0, 0.3, trees[::3].shape)
    assert offset_of(some + step, trees, 2.3) == pytest.approx(tuple(step), abs=0.3)
    assert offset_of(some, trees, 2.3) is None


@given(st.integers(0, 10_000), st.integers(4, 100))
def test_places_that_have_nothing_to_do_with_the_trees_have_no_offset(seed, count):
    places = np.random.default_rng(seed).uniform(20, 60, (count, 2))
    assert offset_of(places, stands.natural(seed + 1, 4.5, 80), 2.3) is None


@pytest.mark.usefixtures("short_search")
def test_stems_beside_their_crowns_are_learnt_in_place_and_scored_as_they_lie():
    raster("base.tif", IMAGE)
    stems = vector(
        "stems.shp", shapely.transform(shapely.centroid(CROWNS), lambda points: points + 2.5)
    )
    said = alerts(
        cli(
            "learn-params",
            stems,
            "--likelihood",
            "gaussian",
            "--radius",
            2.3,
            "--method",
            "ml",
            "-q",
        )
    )
    assert "2.5 m east and 2.5 m north" in said
    gaussians = treecrown.load_params("params.toml").gaussians
    assert gaussians.mu > gaussians.mu_background + 80
    treecrown.segment("base.tif", "out.shp", **PLAIN)
    result = cli("evaluate", "out.shp", stems, "--distance", 1, "--format", "json", "-q")
    assert "Nothing was moved" in alerts(result) and '"matched": 0' in result.stdout
    assert not alerts(cli("evaluate", "out.shp", vector("true.shp", CROWNS)))


def felled_flight(gone, fill=((60,), (70,), (65,))):
    rng, later = np.random.default_rng(1), IMAGE.astype(float)
    mask = rasterize(shapely.buffer(gone, 0.7), IMAGE.shape[1:], transform=PLACE) > 0
    later[:, mask] = rng.normal(fill, 12, (3, mask.sum()))
    return (later + rng.normal(0, 6, later.shape)).clip(1, 254).astype("uint8")


@pytest.mark.parametrize("shift", [(11.5, 0), (0, -11.9), (17, 5)])
def test_flights_far_apart(shift):
    treecrown.segment(raster("old.tif", IMAGE), "old.shp", **PLAIN)
    later = raster(
        "new.tif", felled_flight(CROWNS[::7]), transform=Affine.translation(*shift) @ PLACE
    )
    [row] = treecrown.change("old.shp", treecrown.segment(later, "new.shp", **PLAIN).output).rows
    assert (row.felled, row.new) == (pytest.approx(len(CROWNS[::7]), abs=3), 0)
    assert (row.shift_x_m, row.shift_y_m) == pytest.approx(shift, abs=0.2)


def test_a_felled_tree_under_a_false_crown():
    """Where five trees stood lie heaps of pale slash, which are as bright in NIR."""
    treecrown.segment(raster("old.tif", IMAGE), "old.shp", **PLAIN)
    later, gone = felled_flight(CROWNS[40::90]), CROWNS[40::90]
    heaps = shapely.buffer(
        shapely.transform(shapely.centroid(gone), lambda points: points + 0.9), 1.9
    )
    later[:, rasterize(heaps, IMAGE.shape[1:], transform=PLACE) > 0] = 185
    new = treecrown.segment(raster("new.tif", later), "new.shp", bands="nir,red,green", **PLAIN)
    assert agreement(read(new.output)[0], heaps) > 0
    assert treecrown.change("old.shp", "new.shp").rows[0].felled == len(gone)

"""Heights from what people have, and never a wrong one without a word."""

from functools import cache

import laspy
import numpy as np
import pytest
import shapely
from rasterio import Affine
from scipy.spatial import KDTree

import treecrown
from tests.builders import PLACE, X0, Y0, alerts, cli, disc_stand, raster, read, refused
from treecrown.ground import centres

IMAGE, CROWNS = disc_stand()
TOPS = np.random.default_rng(2).uniform(14, 24, len(CROWNS))
SLOPE = 210 + np.arange(300, dtype="f4") / 15 + np.zeros((1, 300, 1), "f4")


@cache
def model(spread=1.0):
    y, x = np.indices((300, 300)) + 0.5
    away, near = KDTree(centres(CROWNS)).query(np.column_stack([X0 + x.ravel() / 2, Y0 - y.ravel() / 2]))
    away /= spread * np.sqrt(shapely.area(CROWNS) / np.pi)[near]
    return np.where(away < 1, TOPS[near] * (1 - 0.4 * away**2), 0).reshape(1, 300, 300).astype("f4")


def run(*options):
    """The warnings, even under -q; and the share of the heights that are right."""
    said = alerts(cli("segment", raster("base.tif", IMAGE), "-o", "out.shp", "--radius", 2.3, "-q", *options))
    shapes, columns = read("out.shp")
    assert len(shapes) == pytest.approx(len(CROWNS), abs=3)
    true = TOPS[KDTree(centres(CROWNS)).query(centres(shapes))[1]]
    return said, np.mean(np.abs(columns["height_m"].astype(float) - true) < 1)


@pytest.mark.parametrize(
    ("shift", "words"), [((3, 0), "3.0 m east"), ((-2, -4), "2.0 m west and 4.0 m south")]
)
def test_a_model_that_lies_off_is_put_back(shift, words):
    chm = raster("chm.tif", model(), transform=Affine.translation(*shift) @ PLACE)
    said, right = run("--height", chm, "--min-height", 2)
    assert right > 0.96 and words in said


def test_spikes_and_wires_are_no_trees():
    rng, heights = np.random.default_rng(3), model().copy()
    heights[0, 98], heights[0, np.arange(300), np.arange(300)] = 45, 40
    spiked = np.where(rng.random(heights.shape) < 0.002, rng.uniform(50, 110, heights.shape), heights)
    said, right = run("--height", raster("chm.tif", spiked.astype("f4")))
    assert right > 0.98 and "spikes" in said


def test_a_sound_model_raises_no_doubt():
    assert run("--height", raster("chm.tif", model())) == ("", 1)


def test_a_surface_model_whose_zero_is_the_take_off_point():
    assert "surface model" in run("--height", raster("dsm.tif", model() + (SLOPE - 210) * 0.75))[0]


@pytest.mark.parametrize("names", [("site_dsm", "site_dtm"), ("a", "b"), ("b", "a")])
def test_a_folder_with_both_models(names):
    raster(f"dem/{names[0]}.tif", model() + SLOPE)
    raster(f"dem/{names[1]}.tif", SLOPE[:, 1::4, 1::4], transform=PLACE @ Affine.scale(4))
    assert run("--height", "dem") == ("", 1)


def test_a_surface_with_its_terrain():
    surface, terrain = raster("surface.tif", model() + SLOPE), raster("ground.tif", SLOPE)
    assert run("--height", surface, "--terrain", terrain) == ("", 1)
    refused(
        "segment", "base.tif", "--height", terrain, "--terrain", surface, saying=["ground.tif", "terrain"]
    )
    refused("segment", "base.tif", "--terrain", terrain, saying=["--height"])


def test_a_unit_in_doubt_is_said_on_every_quiet_run():
    place = {"crs": "EPSG:2926", "transform": Affine(1.64, 0, 1_300_000, 0, -1.64, 200_000)}
    arguments = raster("t.tif", IMAGE, **place), "--height", raster("chm.tif", model() / 0.3048, **place)
    assert all("feet" in alerts(cli("segment", *arguments, "--radius", 2.3, "-q")) for _ in range(2))


def test_the_openings_of_a_closed_canopy_are_ground_and_no_collar():
    chm = raster("chm.tif", model(1.6))
    assert treecrown.segment(chm, radius=2.3, height=chm).rows[0].area_ha == pytest.approx(2.25)


def point_cloud(path, columns, classified=True):
    y, x = np.mgrid[:300, columns].reshape(2, -1)
    heights, noise = model()[0, y, x], np.random.default_rng(0).random(len(x)) < 0.02
    cloud = laspy.create(point_format=6)
    cloud.header.offsets, cloud.header.scales = (X0, Y0, 0), (0.01, 0.01, 0.01)
    cloud.x, cloud.y, cloud.z = X0 + x / 2 + 0.25, Y0 - y / 2 - 0.25, SLOPE[0, y, x] + heights + 4 * noise
    cloud.classification = np.where(noise, 18, np.where(heights > 0, 5, 2)) * classified
    cloud.write(path)


def test_point_clouds_in_tiles(tmp_path):
    (tmp_path / "lidar").mkdir()
    point_cloud("lidar/west.las", np.s_[0:150])
    point_cloud("lidar/east.laz", np.s_[150:300])
    said, right = run("--height", "lidar")
    assert right > 0.98 and not said
    assert not treecrown.segment("base.tif", "out.shp", radius=2.3, height="lidar").changed


@pytest.mark.parametrize(
    ("keep", "classified", "words"), [(1, False, "ground"), (0.5, True, "Copy"), (0, True, "Copy")]
)
def test_a_point_cloud_that_cannot_serve(tile, tmp_path, keep, classified, words):
    point_cloud(path := tmp_path / "cloud.las", np.s_[0:150], classified)
    path.write_bytes(path.read_bytes()[: int(keep * path.stat().st_size)])
    refused("segment", tile, "--height", path, saying=["cloud.las", words])

"""Heights from what people have, and never a wrong one without a word."""

import struct
from functools import cache
from pathlib import Path

import laspy
import numpy as np
import pyproj
import pytest
import rasterio
import shapely
from rasterio import Affine
from scipy.spatial import KDTree

import treecrown
from tests.builders import GAUSSIAN, PLACE, X0, Y0, alerts, cli, disc_stand, raster, read, refused
from treecrown.ground import centres

IMAGE, CROWNS = disc_stand()
TOPS = np.random.default_rng(2).uniform(14, 24, len(CROWNS))
SLOPE = 210 + np.arange(300, dtype="f4") / 15 + np.zeros((1, 300, 1), "f4")


@cache
def model(spread=1.0):
    y, x = np.indices((300, 300)) + 0.5
    away, near = KDTree(centres(CROWNS)).query(
        np.column_stack([X0 + x.ravel() / 2, Y0 - y.ravel() / 2])
    )
    away /= spread * np.sqrt(shapely.area(CROWNS) / np.pi)[near]
    return np.where(away < 1, TOPS[near] * (1 - 0.4 * away**2), 0).reshape(1, 300, 300).astype("f4")


def segment(*options):
    tile = raster("base.tif", IMAGE)
    return cli("segment", tile, "-o", "out.shp", "--radius", 2.3, "-q", *GAUSSIAN, *options)


def run(*options):
    """The warnings, even under -q; and the share of the heights that are right."""
    said = alerts(segment(*options))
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
    spiked = np.where(
        rng.random(heights.shape) < 0.002, rng.uniform(50, 110, heights.shape), heights
    )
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
        "segment",
        "base.tif",
        "--height",
        terrain,
        "--terrain",
        surface,
        saying=["ground.tif", "terrain"],
    )
    refused("segment", "base.tif", "--terrain", terrain, saying=["--height"])


def test_a_unit_in_doubt_is_said_on_every_run_and_mailed_once():
    place = {"crs": "EPSG:2926", "transform": Affine(1.64, 0, 1_300_000, 0, -1.64, 200_000)}
    arguments = (
        raster("t.tif", IMAGE, **place),
        "--height",
        raster("chm.tif", model() / 0.3048, **place),
    )
    runs = (cli("segment", *arguments, "--radius", 2.3, *quiet) for quiet in (["-q"], ["-q"], []))
    assert ["feet" in alerts(result) for result in runs] == [True, False, True]


def test_the_openings_of_a_closed_canopy_are_ground_and_no_collar():
    chm = raster("chm.tif", model(1.6))
    assert treecrown.segment(chm, radius=2.3, height=chm).rows[0].area_ha == pytest.approx(2.25)


def point_cloud(
    path, columns=np.s_[0:300], classified=True, *, tree=5, noise=18, step=1, crs=None, unit=1.0
):
    """``crs`` is WKT, or GeoTIFF keys; ``unit`` is that of its heights, in metres."""
    y, x = np.mgrid[:300, columns][:, ::step, ::step].reshape(2, -1)
    heights, noisy = model()[0, y, x], np.random.default_rng(0).random(len(x)) < 0.02 * (step == 1)
    cloud = laspy.create(point_format=6)
    cloud.header.offsets, cloud.header.scales = (X0, Y0, 0), (0.01, 0.01, 0.01)
    cloud.x, cloud.y = X0 + x / 2 + 0.25, Y0 - y / 2 - 0.25
    cloud.z = (SLOPE[0, y, x] + heights * (tree != 2) + 4 * noisy) / unit
    cloud.classification = np.where(noisy, noise, np.where(heights > 0, tree, 2)) * classified
    if isinstance(crs, dict):
        keys = [1, 1, 0, len(crs), *(n for key, value in crs.items() for n in (key, 0, 1, value))]
        cloud.vlrs.append(
            laspy.VLR("LASF_Projection", 34735, "", struct.pack(f"<{len(keys)}H", *keys))
        )
    elif crs:
        cloud.vlrs.append(laspy.vlrs.known.WktCoordinateSystemVlr(crs))
    cloud.write(path)
    return path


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


IN_FEET = pyproj.CRS("EPSG:25832+6360")


@pytest.mark.parametrize(
    "crs",
    [
        *(IN_FEET.to_wkt(dialect) for dialect in ("WKT2_2019", "WKT1_GDAL", "WKT1_ESRI")),
        {1024: 1, 3072: 25832, 4096: 6360},
        {1024: 1, 3072: 25832, 4099: 9002},
    ],
    ids=["WKT 2", "WKT 1", "Esri", "vertical CRS key", "unit key"],
)
def test_a_clouds_unit_of_height_is_read_however_it_is_declared(crs):
    said, right = run("--height", point_cloud("cloud.laz", crs=crs, unit=0.3048))
    assert right > 0.98 and not said


@pytest.mark.parametrize("noise", [6, 7, 14, 65])
def test_only_classes_that_may_be_trees_count(noise):
    assert run("--height", point_cloud("cloud.las", noise=noise))[1] > 0.98


@pytest.mark.parametrize(("tree", "words"), [(2, "only ground points"), (6, "class 6")])
def test_a_cloud_without_vegetation_is_blamed_for_what_is_dropped(tree, words):
    options = (
        "--height",
        point_cloud("cloud.las", tree=tree, noise=7),
        "--min-height",
        2,
        "-q",
        *GAUSSIAN,
    )
    said = alerts(cli("segment", raster("base.tif", IMAGE), *options))
    assert "cloud.las" in said and words in said and "--min-height" in said


def test_a_headers_bounds_are_not_trusted():
    data = bytearray(Path(point_cloud("cloud.las")).read_bytes())
    data[179:227] = bytes(48)
    Path("cloud.las").write_bytes(data)
    assert run("--height", "cloud.las")[1] > 0.98


def test_the_crowns_of_a_sparse_cloud_are_no_spikes():
    assert "spikes" not in run("--height", point_cloud("cloud.las", step=2), "--min-height", 2)[0]


@pytest.mark.parametrize("nodata", [0, -9999, np.nan])
def test_open_ground_may_be_nodata(nodata):
    chm = raster("chm.tif", np.where(model() > 0, model(), nodata).astype("f4"), nodata=nodata)
    assert run("--height", chm)[1] == 1
    result = cli("segment", chm, "-o", "alone.shp", "--radius", 2.3, "-q", *GAUSSIAN)
    assert "chm.tif" in alerts(result) and "nodata" in alerts(result)


def test_voids_in_the_terrain_blank_no_tree():
    terrain = raster("dtm.tif", np.where(model() > 0, np.nan, SLOPE).astype("f4"))
    assert run("--height", raster("dsm.tif", model() + SLOPE), "--terrain", terrain)[1] > 0.98


def test_blank_heights_are_blamed_on_the_file_that_lacks_them():
    surface, terrain = raster("dsm.tif", model() + SLOPE), raster("dtm.tif", SLOPE[:, :, :150])
    assert "dtm.tif, the terrain" in run("--height", surface, "--terrain", terrain)[0]


def test_tall_trees_in_millimetres():
    chm = raster("chm.tif", (model() * 3500).astype("int32"))
    run("--height", chm, "--height-unit", "mm")
    assert np.median(read("out.shp")[1]["height_m"]) == pytest.approx(
        3.5 * np.median(TOPS), rel=0.02
    )


@pytest.mark.parametrize(
    ("factor", "words"), [(0.03, "implausibly low"), (3.3, "implausibly tall")]
)
def test_heights_that_are_absurd_for_the_crowns_are_a_warning(factor, words):
    said = run("--height", raster("chm.tif", model() * np.float32(factor)))[0]
    assert "chm.tif" in said and words in said


def test_shrubs_that_are_dropped_leave_the_canopy_too():
    heights = np.where(np.arange(300) < 144, model(), model() / 20).astype("f4")
    options = {"height": raster("chm.tif", heights), "min_height": 3, "canopy": "canopy.tif"}
    [row] = treecrown.segment(raster("base.tif", IMAGE), **options).rows
    assert (
        row.count == pytest.approx(np.sum(centres(CROWNS)[:, 0] < X0 + 72), abs=3)
        and row.canopy_pct < row.cover_pct + 3
    )
    with rasterio.open("canopy.tif") as mask:
        assert 100 * mask.read(1, masked=True).mean() == pytest.approx(row.canopy_pct, abs=1.5)


def test_a_cloud_without_a_crs_is_in_the_imagerys_and_not_the_layers():
    segment("--height", point_cloud("cloud.laz"), "--out-crs", "EPSG:4326")
    assert np.median(read("out.shp")[1]["height_m"].astype(float)) > 5

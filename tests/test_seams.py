"""However an image is cut up, the crowns are the same."""

from pathlib import Path

import fiona
import numpy as np
import pytest
import rasterio
from rasterio import Affine
from rasterio.warp import Resampling, calculate_default_transform, reproject

import treecrown
from tests.builders import (
    CRS,
    GAUSSIAN,
    PLACE,
    agreement,
    assert_same_answer,
    assert_tidy,
    cli,
    cut,
    pixels,
    raster,
    read,
    truth,
    vrt,
)


@pytest.fixture
def whole(tile):
    return read(treecrown.segment(tile, "whole.shp", window=100_000).output)[0]


def assert_like(whole, inputs, **options):
    result = treecrown.segment(inputs, "out.shp", **options)
    shapes, columns = read(result.output)
    assert agreement(shapes, whole, 0.9) >= 0.995
    assert_tidy(shapes)
    assert len(set(columns["id"])) == len(shapes)
    assert result.rows[0].area_ha == pytest.approx(1.69)


@pytest.mark.parametrize("window", [200, 50])
def test_small_windows(whole, window):
    assert_like(whole, "tile.tif", window=window)


@pytest.mark.parametrize("overlap", [0, 15])
def test_many_files(whole, overlap):
    cut("tiles", overlap=overlap)
    assert_like(whole, "tiles")


@pytest.mark.parametrize("nodata", [0, None])
def test_a_neighbours_collar_hides_nothing(whole, nodata):
    west, east = pixels()[:, :, :190], pixels()[:, :, 70:]
    west[:, :, 140:] = east[:, :, :50] = 0
    raster("tiles/a.tif", west, nodata=nodata)
    raster("tiles/b.tif", east, transform=PLACE @ Affine.translation(70, 0), nodata=nodata)
    assert_like(whole, "tiles")


def test_tiles_of_different_bit_depth_and_band_order(whole):
    raster("tiles/a.tif", pixels()[:, :, :150])
    raster(
        "tiles/b.tif",
        pixels("rgbn")[:, :, 150:].astype("uint16") * 257,
        transform=PLACE @ Affine.translation(150, 0),
    )
    assert_like(whole, "tiles")


def test_a_vrt(whole):
    vrt("all.vrt", cut("tiles"))
    assert_like(whole, "all.vrt")
    Path("tiles/11.tif").write_bytes(b"gone")
    assert list(treecrown.segment("all.vrt", "out.shp").failed) == [
        str(Path("tiles/11.tif").absolute())
    ]


def test_jobs_and_the_order_of_inputs_change_nothing():
    tiles = cut("tiles")
    treecrown.segment(tiles, "one.shp", jobs=1, window=90)
    treecrown.segment(tiles[::-1], "five.shp", jobs=5, window=90)
    for suffix in (".shp", ".dbf", "_stats.csv"):
        assert Path(f"one{suffix}").read_bytes() == Path(f"five{suffix}").read_bytes()


def test_several_crs_go_into_one_named_layer(clean):
    *_, last = cut("tiles")
    with rasterio.open(last) as source:
        place, width, height = calculate_default_transform(
            CRS, "EPSG:25833", *source.shape[::-1], *source.bounds, resolution=0.25
        )
        moved = np.zeros((3, height, width), "uint8")
        reproject(
            rasterio.band(source, (1, 2, 3)),
            moved,
            dst_transform=place,
            dst_crs="EPSG:25833",
            dst_nodata=0,
            resampling=Resampling.cubic,
        )
    raster(last, moved, transform=place, crs="EPSG:25833", nodata=0)
    assert (
        "the crowns are in EPSG:25832" in cli("segment", "tiles", "-o", "out.shp", *GAUSSIAN).stderr
    )
    with fiona.open("out.shp") as layer:
        assert layer.crs.to_epsg() == 25832
    assert_same_answer(treecrown.stats("out.shp")[0], clean)
    assert agreement(read("out.shp")[0], truth()) > 0.99

"""An ordinary raster gives the same answer as a clean one; an ambiguous one gets a message."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import shapely
from hypothesis import given
from hypothesis import strategies as st
from rasterio import Affine
from rasterio.warp import Resampling, calculate_default_transform, reproject
from rasterio.warp import transform as move

import treecrown
from tests.builders import (
    CRS,
    PARAMS,
    PLACE,
    SIZE,
    X0,
    Y0,
    agreement,
    assert_same_answer,
    cli,
    on_map,
    pixels,
    raster,
    read,
    refused,
    stand,
    truth,
    vector,
)
from treecrown.imagery.bands import Layout
from treecrown.imagery.mosaic import form_mosaics
from treecrown.imagery.nodata import Nodata
from treecrown.imagery.raster import Raster
from treecrown.inventory import matching
from treecrown.params import Params
from treecrown.settings import Gaussians

FEET = 1200 / 3937


def collared(value, dtype="uint8", data=None, **options):
    """The tile within a margin of ``value``."""
    data = pixels() if data is None else data
    padded = np.pad(data.astype(dtype), ((0, 0), (40, 24), (56, 32)), constant_values=value)
    return raster("in.tif", padded, transform=PLACE @ Affine.translation(-56, -40), **options)


def warped(crs, **options):
    bounds = (X0, Y0 - SIZE / 2, X0 + SIZE / 2, Y0)
    place, width, height = calculate_default_transform(
        CRS, crs, 2 * SIZE, 2 * SIZE, *bounds, **options
    )
    out = np.zeros((3, height, width), "uint8")
    reproject(
        pixels(),
        out,
        PLACE,
        src_crs=CRS,
        dst_transform=place,
        dst_crs=crs,
        resampling=Resampling.cubic,
    )
    return raster("in.tif", out, transform=place, crs=crs, nodata=0)


def converted(name, driver, **options):
    rasterio.shutil.copy(raster("source/plain.tif"), name, driver=driver, **options)
    return name


def specked():
    data = pixels()
    data[:, 7::23, 5::19], data[:, 3::29, 11::17] = 0, 255
    return raster("in.tif", data, nodata=0)


def cluttered():
    with (
        rasterio.Env(TIFF_USE_OVR=True),
        rasterio.open(raster("my tiles/Fläche é 1.TIF"), "r+") as file,
    ):
        file.build_overviews([2])
    Path("my tiles/Fläche é 1.TIF.aux.xml").write_text("<PAMDataset/>")
    Path("my tiles/._Fläche é 1.TIF").write_text("resource fork")
    treecrown.segment("my tiles", "my tiles/old.shp", preview=True)
    return "my tiles"


def in_mercator():
    ([x], [y]), stretch = move("EPSG:4326", "EPSG:3857", [10.0], [60.0]), 1.997
    return raster(
        "in.tif", crs="EPSG:3857", transform=Affine(0.5 * stretch, 0, x, 0, -0.5 * stretch, y)
    )


ORDINARY = {
    "R,G,B,NIR, tagged alpha": lambda: raster("in.tif", pixels("rgbn")),
    "B,G,R,NIR": lambda: raster("in.tif", pixels("bgrn").astype("uint16") * 16),
    "NIR,R,G,B": lambda: raster("in.tif", pixels("nrgb")),
    "five bands, NIR last": lambda: raster("in.tif", pixels("bgren")),
    "five bands, NIR fourth": lambda: raster("in.tif", pixels("bgrne")),
    "described": lambda: raster("in.tif", pixels("gnr"), names=("Green", "Near-infrared", "Red")),
    "one band": lambda: raster("in.tif", pixels("n")),
    "12 bits": lambda: raster("in.tif", pixels().astype("uint16") * 16),
    "int16": lambda: raster("in.tif", pixels().astype("int16") * 39),
    "reflectance": lambda: raster("in.tif", (pixels() / 255).astype("float32")),
    "true alpha": lambda: collared(0, data=pixels("nrgo")),
    "nodata value": lambda: collared(-9999, "int16", nodata=-9999),
    "NaN": lambda: collared(np.nan, "float32"),
    "mask band": lambda: collared(
        200, mask=np.pad(np.ones((SIZE, SIZE), bool), ((40, 24), (56, 32)))
    ),
    "black collar": lambda: collared(0),
    "white collar": lambda: collared(255),
    "JPEG with a black collar": lambda: collared(0, compress="jpeg", jpeg_quality=90),
    "lone black and white pixels": specked,
    "feet": lambda: raster(
        "in.tif", crs="EPSG:2263", transform=Affine(0.5 / FEET, 0, 1e6, 0, -0.5 / FEET, 2e5)
    ),
    "degrees": lambda: warped("EPSG:4326"),
    "Web Mercator": in_mercator,
    "non-square pixels": lambda: raster(
        "in.tif", pixels().repeat(2, axis=2), transform=PLACE @ Affine.scale(0.5, 1)
    ),
    "finer pixels": lambda: raster(
        "in.tif", pixels().repeat(3, 1).repeat(3, 2), transform=PLACE @ Affine.scale(1 / 3)
    ),
    "rotated": lambda: raster("in.tif", transform=PLACE @ Affine.rotation(30)),
    "south up": lambda: raster(
        "in.tif", pixels()[:, ::-1], transform=Affine(0.5, 0, X0, 0, 0.5, Y0 - SIZE / 2)
    ),
    "compound CRS": lambda: raster("in.tif", crs="EPSG:25832+5783"),
    "JPEG": lambda: raster("in.tiff", compress="jpeg", photometric="ycbcr", tiled=True),
    "COG": lambda: converted("in.tif", "COG", blocksize=128),
    "striped": lambda: raster("in.tif", blockysize=1, compress="lzw"),
    "JPEG 2000": lambda: converted("in.jp2", "JP2OpenJPEG"),
    "VRT": lambda: converted("in.vrt", "VRT"),
    "a cluttered folder": cluttered,
}


@pytest.fixture(scope="module")
def clean_with_params(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    return treecrown.segment(raster(folder / "tile.tif"), folder / "out.shp", params=PARAMS).rows[0]


@pytest.mark.parametrize("form", ORDINARY)
def test_the_answer_is_that_of_the_clean_file(form, clean, clean_with_params):
    path = ORDINARY[form]()
    assert_same_answer(
        treecrown.segment(path, "estimated.shp", likelihood="gaussian").rows[0], clean
    )
    treecrown.segment(path, "given.gpkg", params=PARAMS)
    [row] = treecrown.stats("given.gpkg")
    assert_same_answer(row, clean_with_params)
    assert row.mean_spacing_m == pytest.approx(clean_with_params.mean_spacing_m, rel=0.02)
    assert read("given.gpkg")[1]["area_m2"].sum() == pytest.approx(row.crown_area_m2, rel=1e-3)


@pytest.mark.parametrize(
    ("order", "roles"),
    [
        ("nrg", "nir red green"),
        ("rgbn", "red green blue nir"),
        ("rgb", "red green blue"),
        ("nrgo", "nir red green alpha"),
    ],
)
def test_info_names_the_bands(order, roles):
    assert treecrown.info(raster("in.tif", pixels(order))).rasters[0].bands == tuple(roles.split())


def test_info_gives_ground_sizes_and_the_valid_share():
    [about] = json.loads(cli("info", collared(0), "--format", "json").stdout)
    assert (about["crs"], about["pixel_size_m"], about["imaged_ha"]) == (CRS, [0.5, 0.5], 1.69)
    assert about["valid_pct"] == pytest.approx(100 * SIZE**2 / 324 / 348, abs=0.1)
    assert treecrown.info(in_mercator()).rasters[0].pixel_size_m == pytest.approx(
        (0.5, 0.5), rel=0.003
    )
    assert "0.5 × 0.5 m" in cli("info", raster("in.tif")).stdout


def test_overviews_stand_in_for_fine_pixels_but_not_under_format_1_or_from_a_side_file():
    fine, place = (
        pixels()[:, :120, :120].repeat(10, axis=1).repeat(10, axis=2),
        PLACE @ Affine.scale(0.1),
    )
    for name, options in (("inside", {}), ("beside", {"TIFF_USE_OVR": True})):
        with (
            rasterio.Env(**options),
            rasterio.open(raster(f"{name}.tif", fine, transform=place), "r+") as file,
        ):
            file.build_overviews([2, 4, 8], rasterio.enums.Resampling.average)
    raster("none.tif", fine, transform=place)

    def crowns(name, **options):
        return read(
            treecrown.segment(f"{name}.tif", f"{name}.shp", overwrite=True, **options).output
        )[0]

    inside, beside, plain = (crowns(name, radius=2.5) for name in ("inside", "beside", "none"))
    assert agreement(inside, plain, 0.9) > 0.98 and list(inside) != list(plain) == list(beside)
    format_1 = Path(__file__).with_name("released") / "gaussian.toml"
    assert list(crowns("inside", params=format_1)) == list(crowns("none", params=format_1))


def test_no_crowns_line_the_edge_of_nodata():
    data, (y, x) = pixels(), np.indices((SIZE, SIZE))
    data[:, x + y > 330] = 255
    result = treecrown.segment(raster("in.tif", data), "out.shp")
    shapes, imaged = read("out.shp")[0], on_map(shapely.Polygon([(0, 0), (331, 0), (0, 331)]))
    visible = shapely.intersection(truth(), imaged)
    assert len(matching.by_outline(shapes, visible[~shapely.is_empty(visible)], 0.4).crowns) == len(
        shapes
    )
    assert result.rows[0].area_ha == pytest.approx(np.sum(x + y <= 330) / 4e4, rel=0.005)


def test_an_unclear_nir_band_asks_for_the_option():
    data = np.repeat(pixels("n"), 6, axis=0) + np.random.default_rng(0).integers(
        0, 2, (6, SIZE, SIZE), "uint8"
    )
    warning = cli("segment", raster("in.tif", data)).stderr.splitlines()[0]
    assert warning.startswith("Warning: ") and "do not tell" in warning and "--band" in warning
    assert treecrown.segment("in.tif", "five.shp", band=5).count == pytest.approx(
        len(truth()), rel=0.02
    )


def test_params_for_a_band_that_is_absent_are_refused():
    with pytest.raises(treecrown.TreecrownError, match=r"has no nir band.*--bands"):
        treecrown.segment(raster("in.tif", pixels("rgb")), params=PARAMS)


def test_intensities_of_another_range_are_refused_if_nothing_says_theirs(tile):
    with pytest.raises(treecrown.TreecrownError, match="learn-params"):
        treecrown.segment(tile, params=Params(2.4, gaussians=Gaussians("nir", 0.7, 0.1, 0.3, 0.1)))


def test_a_world_file_needs_crs(clean):
    raster("in.tif", transform=None, crs=None)
    Path("in.tfw").write_text(f"0.5\n0\n0\n-0.5\n{X0 + 0.25}\n{Y0 - 0.25}\n")
    refused("segment", "in.tif", saying=["in.tif", "--crs"])
    assert_same_answer(treecrown.segment("in.tif", crs=CRS, likelihood="gaussian").rows[0], clean)
    assert agreement(read("in_crowns.shp")[0], truth()) > 0.99


def test_without_georeferencing_all_is_in_pixels(clean):
    result = cli("segment", raster("in.tif", transform=None, crs=None), "--likelihood", "gaussian")
    assert "in pixels" in result.stderr and "_ha" not in result.stdout
    assert agreement(read("in_crowns.shp")[0], stand().crowns) > 0.99
    [row] = json.loads(cli("stats", "in_crowns.shp", "--format", "json").stdout)
    assert (row["area_ha"], row["density_per_ha"], row["area_source"]) == (
        None,
        None,
        "imaged_pixels",
    )
    assert row["cover_pct"] == pytest.approx(clean.cover_pct, rel=0.02)
    refused(
        "segment",
        "in.tif",
        "--params",
        "poplar-50cm",
        "-o",
        "b.shp",
        saying=["no georeferencing", "--radius"],
    )


@pytest.mark.parametrize("params", [None, PARAMS])
@pytest.mark.parametrize("suffix", [".shp", ".gpkg", ".fgb", ".geojson"])
@pytest.mark.parametrize(
    "data",
    [
        np.zeros((3, 80, 80), "uint8"),
        np.full((3, 80, 80), 90, "uint8"),
        pixels()[:, :1, :1],
        pixels()[:, :3, :2],
    ],
)
def test_an_empty_tile_gives_an_empty_layer_that_the_other_commands_read(data, suffix, params):
    result = treecrown.segment(
        raster("in.tif", data, nodata=0), f"out{suffix}", params=params, preview=suffix == ".shp"
    )
    assert (
        result.count
        == len(read(result.output)[0])
        == treecrown.stats(result.output, report="r.html")[0].count
        == 0
    )
    assert treecrown.evaluate(result.output, vector("labels.shp", truth()[:50])).matched == 0


def test_a_stray_coarse_raster_does_not_stop_the_folder():
    raster("tiles/a.tif")
    raster("tiles/satellite.tif", transform=Affine(10, 0, X0, 0, -10, Y0))
    assert "too coarse" in cli("segment", "tiles", "--radius", 2.5, status=3).stderr
    assert treecrown.stats("tiles_crowns.shp")[0].area_ha == pytest.approx(1.69)


def test_a_raster_past_the_size_limit_is_refused_at_once():
    Path("huge.vrt").write_text(
        '<VRTDataset rasterXSize="2000000000" rasterYSize="2000000000"><VRTRasterBand '
        'dataType="Byte" '
        'band="1"/></VRTDataset>'
    )
    refused("segment", "huge.vrt", saying=["huge.vrt", "limit"])


def test_the_collar_of_an_image_that_was_widened_to_16_bits():
    image = pixels().astype("uint16")
    image[:, :, 195:] = 256
    assert treecrown.segment(raster("wide.tif", image), params=PARAMS).rows[
        0
    ].area_ha == pytest.approx(1.2675)


def test_a_mask_counts_though_only_the_pixels_have_overviews():
    path = raster("fine.tif", stand(600, radius=45).image, transform=PLACE @ Affine.scale(0.1))
    with rasterio.open(path, "r+") as file:
        file.build_overviews([2, 4, 8])
        file.write_mask(np.indices(file.shape)[1] < 300)
    assert treecrown.segment(path, radius=2.3).rows[0].area_ha == pytest.approx(0.045, rel=0.01)


@given(st.lists(st.integers(0, 12), min_size=1, max_size=8, unique=True))
def test_rasters_in_a_row_share_a_mosaic_unless_there_is_a_gap(columns):
    one = Raster("", 50, 50, PLACE, None, "uint8", Nodata(), Layout((), ""), (), "")
    rasters = [
        replace(one, path=str(n), transform=PLACE @ Affine.translation(50 * n, 0)) for n in columns
    ]
    groups = [
        [int(raster.path) for raster in mosaic.rasters] for mosaic in form_mosaics(rasters, None)
    ]
    assert len(groups) == sum(n - 1 not in columns for n in columns)
    assert all(sorted(group) == list(range(min(group), max(group) + 1)) for group in groups)
    assert [group[0] for group in groups] == sorted(
        (group[0] for group in groups), key=columns.index
    )

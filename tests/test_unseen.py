"""Ground that cannot be seen, and pictures that are not as the networks learnt them."""

import numpy as np
import pytest
from matplotlib import colormaps
from rasterio import Affine
from scipy.ndimage import gaussian_filter, zoom

import treecrown
from benchmarks import stands
from tests.builders import NETWORKS, PARAMS, PLACE, SIZE, pixels, raster, read, truth

Y, X = np.indices((SIZE, SIZE))
ROUND = np.hypot(X - 130, Y - 130) < 85


def segment(image, name="tile", place=PLACE, **options):
    tile = raster(f"{name}.tif", image, transform=place, names=["nir", "red", "green"])
    return treecrown.segment(tile, f"{name}.shp", **options)


def said(run):
    return {warning["kind"]: warning["text"] for warning in run.warnings}


def clouded():
    veil = gaussian_filter(ROUND.astype(float), 4)
    return (pixels() * (1 - veil) + 235 * veil).astype("uint8")


def half_coarse(order):
    image = pixels()
    coarse = image.reshape(3, 13, 20, 13, 20).mean(axis=(2, 4))
    image[:, :, 130:] = zoom(coarse, (1, 20, 20), order=order)[:, :, 130:]
    return image


@pytest.mark.parametrize("options", [{}, {"params": PARAMS}])
@pytest.mark.parametrize("grey", [255, 128, 0])
def test_a_blank_tile_leaves_the_imaged_area(clean, grey, options):
    image = pixels()
    image[:, 60:200, 50:190] = grey
    [row] = segment(image, **options).rows
    assert row.area_ha == pytest.approx(clean.area_ha - 0.49, rel=0.02)
    assert row.density_per_ha == pytest.approx(clean.density_per_ha, rel=0.1)


def test_burnt_out_snow_stays_and_so_does_a_tile_that_the_user_vouches_for(clean):
    snow = np.where(ROUND, 255, pixels()).astype("uint8")
    assert segment(snow, params=PARAMS).rows[0].area_ha == pytest.approx(clean.area_ha)
    blank = pixels()
    blank[:, 60:200, 50:190] = 255
    run = segment(blank, "blank", params=PARAMS, nodata="none")
    assert run.rows[0].area_ha == pytest.approx(clean.area_ha)


@pytest.mark.parametrize("image", [clouded(), half_coarse(0), half_coarse(3)])
def test_ground_without_detail_is_named_and_nothing_is_felled_there(image):
    assert "unseen" not in said(segment(pixels(), "old"))
    assert "cloud" in said(segment(image, "new"))["unseen"]
    [row] = treecrown.change("old.shp", "new.shp", None).rows
    assert row.felled == 0 and row.unsure > 50


@pytest.mark.parametrize("ground", ["water", "soil", "grass"])
def test_water_and_fields_stay_treeless_ground(ground):
    image = stands.TREELESS[ground]()[:, :200, :200]
    [row] = segment(image).rows
    assert (row.count, row.area_ha) == (0, pytest.approx(1, rel=0.01))


def test_soil_that_is_clipped_to_the_nodata_value_is_named():
    image = pixels().astype(float)
    soil = gaussian_filter(image[0], 1) < 120
    image[:, soil] = np.array([[300], [300], [255]]) + 20 * stands.mottle(4, size=SIZE)[soil]
    tile = raster("tile.tif", image.clip(1, 255).astype("uint8"), nodata=255)
    text = said(treecrown.segment(tile, bands="nir,red,green"))["nodata"]
    assert "clipped" in text and "--nodata none" in text


@pytest.mark.parametrize("network", NETWORKS)
def test_haze_is_taken_off_and_named(network):
    veil = np.reshape([150, 170, 185], (3, 1, 1))
    run = segment((0.2 * pixels() + veil).astype("uint8"))
    assert run.count == pytest.approx(len(truth()), rel=0.03) and "hazy" in said(run)["levels"]


def test_negative_reflectance_is_lifted_and_named():
    image = pixels().astype("float32") / 400
    image[1:] -= np.quantile(image[1], 0.3)
    run = segment(image)
    assert run.count == pytest.approx(len(truth()), rel=0.05)
    assert "negative" in said(run)["levels"]


def test_pixels_of_a_metre_find_crowns_of_under_three():
    image = pixels().reshape(3, 130, 2, 130, 2).mean(axis=(2, 4)).astype("uint8")
    place = PLACE @ Affine.scale(2)
    run = segment(image, place=place)
    assert run.count == pytest.approx(len(truth()), rel=0.03)
    enlarged = segment(zoom(image, (1, 2, 2), order=1, grid_mode=True, mode="nearest"), "fine")
    assert read(run.output)[1]["area_m2"].mean() == pytest.approx(
        read(enlarged.output)[1]["area_m2"].mean(), rel=0.05
    )


def test_pixels_enlarged_in_blocks_are_called_coarse():
    run = segment(pixels()[:, ::4, ::4].repeat(4, axis=1).repeat(4, axis=2))
    assert "enlarged 4 times" in said(run)["coarse"]


@pytest.mark.parametrize("ramp", ["RdYlGn", "viridis", "jet"])
def test_an_index_in_a_colour_ramp_is_no_photograph(ramp):
    nir, red, _ = pixels().astype(float)
    index = (nir - red) / (nir + red)
    colours = colormaps[ramp]((index - index.min()) / np.ptp(index), bytes=True)[..., :3]
    run = treecrown.segment(raster("ndvi.tif", colours.transpose(2, 0, 1).copy()), radius=2.4)
    assert "no photograph" in said(run)["colour_ramp"]

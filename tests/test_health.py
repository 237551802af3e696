"""Weak and dead trees, and the NDVI."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
import shapely
from matplotlib.image import imread
from rasterio.features import rasterize

import treecrown
from benchmarks import stands
from tests.builders import (
    GAUSSIAN,
    PARAMS,
    PLACE,
    agreement,
    alerts,
    assert_tidy,
    cli,
    disc_stand,
    figures,
    pixels,
    raster,
    read,
    refused,
    square,
    truth,
)

IMAGE, CROWNS = disc_stand()


@pytest.mark.parametrize(
    ("likelihood", "share", "cloud"),
    [
        *(("gaussian", share, cloud) for share, cloud in ((0.05, False), (0.05, True), (0, True))),
        pytest.param("teacher", 0.05, True, marks=pytest.mark.teacher),
    ],
)
def test_weak_trees_are_found_and_sound_ones_are_not_marked(likelihood, share, cloud):
    image, sick = IMAGE.astype(float), np.random.default_rng(0).random(len(CROWNS)) < share
    image[1] += 60 * rasterize([*CROWNS[sick], square(900, 0)], IMAGE.shape[1:], transform=PLACE)
    if cloud:  # haze lifts the red in it, so every NDVI there is lower
        shaded = np.hypot(*(np.indices(IMAGE.shape[1:]) - 130)) < 80
        image[:, shaded] = 0.7 * image[:, shaded] + 12
    tile = raster("tile.tif", image.clip(1, 254).astype("uint8"))
    run = treecrown.segment(
        tile, "out.shp", radius=2.3, vitality=True, preview=True, window=192, likelihood=likelihood
    )
    shapes, columns = read("out.shp")
    on_sick = shapely.intersects(shapely.centroid(shapes), shapely.union_all(CROWNS[sick]))
    assert (
        columns["weak"][on_sick].sum() >= 0.9 * sick.sum()
        and columns["weak"][~on_sick].mean() <= 0.01
    )
    [row] = treecrown.stats("out.shp", report="report.html")
    assert (row.weak_count, row.ndvi_mean) == (
        columns["weak"].sum(),
        pytest.approx(columns["ndvi"].mean()),
    )
    assert (
        figures(row) == pytest.approx(figures(run.rows[0]), rel=1e-4) and 0.45 < row.ndvi_mean < 0.6
    )
    rings = (np.abs(imread(run.preview)[..., :3] - (0, 0.1, 1)) < 0.005).all(axis=2)
    assert rings.any() == bool(row.weak_count)


def test_vitality_needs_nir_and_red():
    rgb = raster("rgb.tif", pixels("rgb"), names=("red", "green", "blue"))
    refused("segment", rgb, "--vitality", saying=["rgb.tif", "NIR", "--bands"])


def with_snags(share=0.04):
    """The plantation with some crowns turned grey, and which those are."""
    image, dead = pixels().astype(float), np.random.default_rng(1).random(len(truth())) < share
    grey = rasterize(truth()[dead], image.shape[1:], transform=PLACE) > 0
    image[:, grey] = image[0, grey] * np.array([[0.68], [0.72], [0.7]])
    return image.astype("uint8"), dead


@pytest.mark.parametrize(
    ("options", "least_f1"),
    [
        ({}, 0.8),
        ({"params": PARAMS}, 0.8),
        ({"window": 160}, 0.8),
        pytest.param({}, 0.95, marks=pytest.mark.teacher),
    ],
    ids=["student", "gaussian", "seams", "teacher"],
)
def test_a_dead_tree_is_one_crown_that_counts_and_is_not_weak(options, least_f1):
    image, dead = with_snags()
    run = treecrown.segment(
        raster("tile.tif", image), "out.shp", vitality=True, preview=True, **options
    )
    shapes, columns = read("out.shp")
    assert agreement(shapes[columns["dead"] == 1], truth()[dead], 0.3) > least_f1
    assert not (columns["dead"] & columns["weak"]).any() and run.count == pytest.approx(
        len(dead), rel=0.015
    )
    assert_tidy(shapes)
    [row] = treecrown.stats("out.shp", report="report.html")
    assert row.dead_count == run.rows[0].dead_count == columns["dead"].sum()
    assert "dead count" in Path("report.html").read_text("utf-8")
    assert (np.abs(imread(run.preview)[..., :3] - (0, 1, 0.2)) < 0.005).all(axis=2).any()


@pytest.mark.parametrize("ground", ["plantation", "discs", "roofs", "soil"])
def test_tracks_gaps_roofs_and_soil_are_no_dead_trees(ground):
    image = {"plantation": pixels, "discs": lambda: IMAGE, "roofs": stands.roofs} | stands.TREELESS
    run = treecrown.segment(
        raster("tile.tif", image[ground]()), vitality=True, bands="nir,red,green"
    )
    assert run.rows[0].dead_count == 0


@pytest.mark.parametrize("scales", [(1e-4, 1e-4, 1e-4), (1e-4, 5e-5, 5e-5)])
def test_the_ndvi_follows_scale_and_offset_tags(scales):
    plain = treecrown.segment(raster("plain.tif", IMAGE), vitality=True).rows[0]
    stored = (IMAGE / 400 + 0.1) / np.reshape(scales, (3, 1, 1))
    with rasterio.open(
        raster("tagged.tif", stored.astype("uint16"), names=("nir", "red", "green")), "r+"
    ) as file:
        file.scales, file.offsets = scales, [-0.1] * 3
    tagged = treecrown.segment("tagged.tif", vitality=True).rows[0]
    assert tagged.ndvi_mean == pytest.approx(plain.ndvi_mean, abs=0.02) and tagged.dead_count == 0


def test_an_assumed_order_of_bands_is_said_when_quiet_if_it_changes_the_ndvi():
    tile = raster("camera.tif", stands.TREELESS["soil"]()[[0, 1, 2, 0]])
    assert "--bands" in alerts(cli("segment", tile, "--vitality", "-q", *GAUSSIAN))
    assert "--bands" not in alerts(
        cli(
            "segment",
            tile,
            "--vitality",
            "--bands",
            "red,green,blue,nir",
            "-q",
            "-o",
            "b.shp",
            *GAUSSIAN,
        )
    )

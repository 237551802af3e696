"""Canopy, chosen stands, and trees as points."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import rasterio
import shapely
from rasterio import Affine

import treecrown
from benchmarks import stands
from tests.builders import (
    CRS,
    GAUSSIANS_AND_TEACHER,
    PARAMS,
    PLACE,
    disc_stand,
    figures,
    pixels,
    raster,
    read,
    refused,
    square,
    truth,
    vector,
)
from treecrown.ground import centres, move_points, parse_crs

IMAGE, CROWNS = disc_stand()


def test_canopy_is_stored_for_stands_that_are_given_later_and_written_as_a_mask(tile):
    [row] = treecrown.segment(
        tile, "out.shp", canopy="canopy.tif", window=100, likelihood="gaussian"
    ).rows
    assert row.canopy_pct == pytest.approx(shapely.union_all(truth()).area / 169, abs=1.5)
    with rasterio.open("canopy.tif") as source:
        assert 100 * source.read(1, masked=True).mean() == pytest.approx(row.canopy_pct, abs=0.5)
        assert np.mean([value for (value,) in source.sample(centres(truth()))]) > 0.99
    shapes = [square(0, 0, 50), square(55, 20, 15), square(900, 0)]
    rows = treecrown.stats("out.shp", stands=vector("stands.shp", shapes), report="report.html")
    true = [100 * (shapely.union_all(truth()) & shape).area / shape.area for shape in shapes[:2]]
    assert [row.canopy_pct for row in rows] == [
        *(pytest.approx(share, abs=2.5) for share in true),
        None,
    ]
    assert "canopy %" in Path("report.html").read_text("utf-8")
    Path("out.shp.canopy").unlink()
    assert treecrown.stats("out.shp")[0].canopy_pct is None
    assert treecrown.stats(vector("other.shp", truth()))[0].canopy_pct is None


def test_the_mask_is_no_imagery_and_replaces_none():
    raster("in/tile.tif")
    for changed in (True, False):
        assert treecrown.segment("in", params=PARAMS, canopy="in/canopy.tif").changed == changed
    refused("segment", "in", "--canopy", "in/tile.tif", "--overwrite", saying=["tile.tif", "input"])
    refused("segment", "in", "--canopy", raster("mine.tif"), saying=["mine.tif", "--overwrite"])
    refused("segment", "in", "--canopy", "mask.png", saying=["mask.png", ".tif"])


@pytest.mark.parametrize("likelihood", GAUSSIANS_AND_TEACHER)
def test_treeless_ground_has_no_canopy(likelihood):
    lawn = raster("lawn.tif", stands.TREELESS["grass"]())
    assert treecrown.segment(lawn, likelihood=likelihood).rows[0].canopy_pct == 0


def test_new_columns_come_after_the_old(tile):
    chm = raster("chm.tif", pixels()[:1].astype("f4") / 10 - 5)
    run = treecrown.segment(tile, params=PARAMS, height=chm, height_unit="m", vitality=True)
    assert list(vars(run.rows[0]))[12:] == [
        "mean_height_m",
        "top_height_m",
        "canopy_pct",
        "ndvi_mean",
        "weak_count",
        "dead_count",
    ]
    assert list(read(run.output)[1])[8:] == ["height_m", "ndvi", "weak", "dead"]


def test_only_the_ground_under_the_stands_is_worked_on():
    for x, y in np.ndindex(3, 3):
        raster(f"tiles/{x}{y}.tif", IMAGE, transform=PLACE @ Affine.translation(300 * x, 300 * y))
    area = vector("stand.shp", [square(30, 40, 70)])
    whole = treecrown.segment("tiles", "whole.shp", params=PARAMS, stands=area)
    run = treecrown.segment("tiles", "out.shp", params=PARAMS, stands=area, only_stands=True)
    assert figures(run.rows[0]) == pytest.approx(figures(whole.rows[0]), rel=0.002)
    assert (
        run.count < 1.3 * run.rows[0].count
        and len(json.loads(run.record.read_text())["inputs"]) == 1
    )
    assert treecrown.stats("out.shp")[0].density_per_ha == pytest.approx(
        run.rows[0].density_per_ha, rel=0.1
    )
    assert (
        treecrown.stats("out.shp", stands=vector("far.shp", [square(300, 300, 50)]))[0].count
        is None
    )
    refused("segment", "tiles", "--only-stands", saying=["--stands"])
    refused(
        "segment",
        "tiles",
        "--only-stands",
        "--stands",
        vector("off.shp", [square(9000, 0)]),
        saying=["off.shp"],
    )


def test_only_the_stands_are_learnt_from():
    stands.three_ages(Path("ages.tif"), 400)
    young = vector("young.shp", [square(5, 5, 60)])
    run = treecrown.segment("ages.tif", stands=young, only_stands=True, likelihood="gaussian")
    assert json.loads(run.record.read_text())["mosaics"][0]["radius"] == pytest.approx(
        0.8, rel=0.15
    )


@pytest.mark.parametrize("name", ["points.shp", "points.gpkg", "trees.csv"])
def test_points_and_rows_read_back_to_the_same_figures(tile, name):
    areas = vector("stands.shp", [square(0, 0, 130)], columns={"name": ["=Łąka"]}, encoding="utf-8")
    [outlined] = treecrown.segment(tile, "out.shp", params=PARAMS).rows
    run = treecrown.segment(
        tile, name, params=PARAMS, stands=areas, points=not name.endswith("csv")
    )
    assert figures(treecrown.stats(name)[0]) == pytest.approx(figures(outlined), rel=1e-3)
    assert treecrown.stats(name, stands=areas)[0].count == run.count
    if name.endswith("csv"):
        with open(name, encoding="utf-8-sig") as file:
            row = next(csv.DictReader(file))
        place = move_points(
            np.array([[float(row["lon"]), float(row["lat"])]]), parse_crs("4326"), parse_crs(CRS)
        )
        assert (
            place[0] == pytest.approx([float(row["x"]), float(row["y"])], abs=0.01, rel=0)
            and row["stand"] == "'=Łąka"
        )
    else:
        assert shapely.distance(read(name)[0], shapely.centroid(read("out.shp")[0])).max() < 0.01


def test_a_table_without_trees_reads_back():
    run = treecrown.segment(raster("soil.tif", stands.TREELESS["soil"]()), "trees.csv")
    assert treecrown.stats(run.output)[0].count == 0

"""What was felled, what failed, and how tall it is."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import rasterio
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio import Affine
from rasterio.warp import transform

import treecrown
from benchmarks import over_time, stands
from tests.builders import (
    CRS,
    GAUSSIANS_AND_TEACHER,
    PARAMS,
    PLACE,
    SIZE,
    X0,
    Y0,
    cli,
    on_map,
    pixels,
    raster,
    read,
    refused,
    square,
    stand,
    truth,
    vector,
)
from treecrown.alignment import local_shifts
from treecrown.example.plantation import plantation
from treecrown.ground import centres
from treecrown.inventory.matching import f1

LATER = plantation(SIZE, felled=0.15, growth=1.06)


@pytest.fixture
def runs(tile):
    """The later flight lies a whole row of trees to the east, and is darker."""
    raster(
        "later.tif",
        (LATER.image * 0.75).astype("uint8"),
        transform=Affine.translation(6, -1) @ PLACE,
    )
    return [treecrown.segment(f"{name}.tif", f"{name}.shp").output for name in ("tile", "later")]


def test_felled_trees_are_found_across_a_shift_and_the_rest_have_grown(runs):
    [row] = json.loads(cli("change", *runs, "--format", "json").stdout)
    shapes, columns = read("change.gpkg")
    felled, standing = columns["status"] == "felled", columns["status"] == "standing"
    assert (
        f1(
            *over_time.matches(
                centres(shapes[felled]), centres(on_map(LATER.felled)) + np.array([6, -1]), 1
            )
        )
        >= 0.97
    )
    assert (row["shift_x_m"], row["shift_y_m"]) == pytest.approx((6, -1), abs=0.2)
    assert (row["felled"], row["new"], row["standing"]) == (
        felled.sum(),
        0,
        pytest.approx(len(LATER.crowns), abs=2),
    )
    assert row["area_lost_m2"] == pytest.approx(shapely.area(shapes[felled]).sum(), abs=0.1)
    assert set(columns["new_id"][felled]) == {None} and None not in columns["old_id"][standing]
    assert row["growth_m2"] / columns["old_m2"][standing].sum() == pytest.approx(
        1.06**2 - 1, abs=0.05
    )
    assert treecrown.change(*runs[::-1], None).rows[0].new == row["felled"]
    assert treecrown.stats(runs[1], since=runs[0])[0].felled == row["felled"]
    cli("change", *runs)
    refused("change", *runs[::-1], saying=["change.gpkg", "--overwrite"])


def test_a_crown_that_a_run_missed_is_no_change(tile):
    old, new = (
        treecrown.segment(tile, f"{n}.shp", params=PARAMS, min_score=s)
        for n, s in (("a", 0.3), ("b", 0.98))
    )
    [row] = treecrown.change(old.output, new.output).rows
    assert new.count < 0.9 * old.count and (row.standing, row.felled) == (old.count, 0)


def test_without_the_imagery_nothing_is_called_felled(runs):
    Path("later.tif").unlink()
    result = cli("change", *runs, "--format", "csv", "-q")
    [row] = csv.DictReader(result.stdout.splitlines())
    assert (
        "later.tif" in result.stderr
        and row["felled"] == "0"
        and int(row["unsure"]) == pytest.approx(len(LATER.felled), abs=3)
    )


def test_another_crs_and_a_smaller_extent(tile):
    treecrown.segment(tile, "old.gpkg", params=PARAMS, out_crs="EPSG:4326")
    treecrown.segment(raster("half.tif", LATER.image[:, :, :130]), "new.shp", params=PARAMS)
    areas = vector(
        "stands.shp", [square(-70, 0, 130), square(70, 0, 130)], columns={"name": ["west", "east"]}
    )
    west, east = treecrown.change("old.gpkg", "new.shp", "change.shp", stands=areas).rows
    assert west.felled == pytest.approx(np.sum(centres(LATER.felled)[:, 0] < 120), abs=1)
    assert (east.felled, east.standing) == (0, 0) and east.not_imaged > 150
    treecrown.segment(
        raster("far.tif", transform=Affine.translation(900, 0) @ PLACE), "far.shp", params=PARAMS
    )
    refused("change", "far.shp", "new.shp", saying=["far.shp", "no ground"])


@pytest.mark.parametrize("likelihood", GAUSSIANS_AND_TEACHER)
def test_a_clear_cut(tile, likelihood):
    old = treecrown.segment(tile, "old.shp", likelihood=likelihood)
    new = treecrown.segment(
        raster("cut.tif", plantation(SIZE, felled=1).image),
        "new.shp",
        bands="nir,red,green",
        likelihood=likelihood,
    )
    assert treecrown.change(old.output, new.output).rows[0].felled >= 0.97 * old.count


@settings(max_examples=15)
@given(st.integers(0, 1000), st.floats(-7, 7), st.floats(-7, 7))
def test_the_shift_of_a_planted_grid_is_not_a_rows_offset(seed, dx, dy):
    rng, trees = np.random.default_rng(seed), stands.planted("square", seed, 0.03, seed)[0]
    old = np.column_stack([trees, rng.uniform(1.6, 2.2, len(trees))])
    new = (old + rng.normal(0, 0.12, old.shape) + (dx, dy, 0.1))[rng.random(len(old)) > 0.2]
    assert np.abs(local_shifts(old, new, trees)[0] - (dx, dy)).max() < 0.5


@pytest.mark.parametrize("pattern", stands.PATTERNS)
def test_gaps_of_each_pattern(pattern):
    trees, empty = stands.planted(pattern, 33, 0.3, 7, 200)
    [row] = json.loads(
        cli("gaps", stands.write_discs(Path("crowns.shp"), trees), "--format", "json").stdout
    )
    assert (
        f1(
            *over_time.matches(
                shapely.get_coordinates(read("gaps.gpkg")[0]), empty + stands.CORNER, 1.2
            )
        )
        >= 0.95
    )
    assert row["pattern"] == pattern and row["survival_pct"] == pytest.approx(
        100 * len(trees) / (len(trees) + len(empty)), abs=2
    )
    assert (row["tree_spacing_m"], row["row_spacing_m"]) == pytest.approx(
        stands.PATTERNS[pattern], rel=0.03
    )
    assert (row["row_direction_deg"] - 32) % {"square": 90, "triangular": 60}.get(pattern, 180) < 2


def test_two_blocks_a_track_and_a_natural_stand():
    (west, empty), (east, more) = (
        stands.planted("square", 0, 0.1, 1),
        stands.planted("triangular", 40, 0.1, 2),
    )
    west, empty = (points[np.abs(points[:, 1] - 75) > 2] for points in (west, empty))
    trees = np.concatenate(
        [west, east + np.array([158, 0]), stands.natural(0, 3.5) + np.array([312, 0])]
    )
    areas = vector(
        "stands.shp",
        [square(x, -151, 154) for x in (-2, 155, 311)],
        columns={"name": ["a", "b", "wild"]},
    )
    result = treecrown.gaps(stands.write_discs(Path("crowns.shp"), trees), stands=areas)
    assert [row.pattern for row in result.rows] == [
        "square",
        "triangular",
        "no pattern",
    ] and result.rows[2].survival_pct is None
    found = shapely.get_coordinates(read(result.output)[0]) - stands.CORNER
    assert (
        f1(*over_time.matches(found, np.concatenate([empty, more + np.array([158, 0])]), 1.2))
        >= 0.95
    )
    assert not np.any((found[:, 0] < 150) & (np.abs(found[:, 1] - 75) < 2))


@settings(max_examples=15)
@given(st.integers(0, 1000), st.sampled_from([0, 2, 4]))
def test_a_natural_stand_has_no_gaps(seed, least):
    result = treecrown.gaps(
        stands.write_discs(Path("wild.shp"), stands.natural(seed, least, 100)), overwrite=True
    )
    assert result.rows[0].pattern == "no pattern" and not len(read(result.output)[0])


def test_unimaged_ground_is_no_gap():
    data = pixels()
    data[:, 60:100, 40:80] = 0
    treecrown.gaps(treecrown.segment(raster("holed.tif", data, nodata=0), params=PARAMS).output)
    found = read("gaps.gpkg")[0]
    assert len(found) > 5 and not shapely.contains(square(20, 30, 20), found).any()


def true_heights(layer):
    return (
        2.5
        * np.sqrt(shapely.area(stand().crowns) / np.pi)[
            shapely.STRtree(truth()).nearest(shapely.centroid(read(layer)[0]))
        ]
    )


def height_model(path="chm.tif", factor=1.0, dtype="f4", step=1, unit=None, scale=1.0, **options):
    data = (stand().heights[None, ::step, ::step] * 0.5 * factor).astype(dtype)
    with rasterio.open(
        raster(path, data, **{"transform": PLACE @ Affine.scale(step)} | options), "r+"
    ) as file:
        file.units, file.scales = [unit or ""], [scale]
    return path


def in_degrees():
    (x0, x1), (y0, y1) = transform(CRS, "EPSG:4326", [X0, X0 + 130], [Y0, Y0 - 130])
    return {
        "crs": "EPSG:4326",
        "transform": Affine((x1 - x0) / SIZE, 0, x0, 0, (y1 - y0) / SIZE, y0),
    }


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"step": 2},
        {"factor": 1 / 0.3048, "unit": "ft"},
        {"factor": 100, "dtype": "uint16", "scale": 0.01},
        in_degrees(),
    ],
)
def test_heights_on_any_grid_and_in_any_unit(tile, options):
    run = treecrown.segment(tile, "out.shp", params=PARAMS, height=height_model(**options))
    heights, [row] = read("out.shp")[1]["height_m"], run.rows
    assert np.median(np.abs(heights - true_heights("out.shp") - 2.5)) < 0.4
    assert (row.mean_height_m, row.top_height_m) == pytest.approx(
        (heights.mean(), np.sort(heights)[-169:].mean()), abs=0.01
    )
    assert vars(treecrown.stats("out.shp")[0]) == pytest.approx(vars(row))


@pytest.mark.parametrize("name", ["out.shp", "out.gpkg"])
def test_low_crowns_are_dropped_and_those_without_a_height_kept(tile, name):
    data = stand().heights[None] * 0.5
    data[:, :, 200:], data[:, :, :60] = -9999, data[:, :, :60] / 10
    cli("segment", tile, "-o", name, "--height", raster("chm.tif", data), "--min-height", 3)
    _, columns = read(name)
    assert columns["x"].min() > X0 + 27 and set(columns["height_m"][columns["x"] > X0 + 103]) == {
        None
    }
    assert treecrown.stats(name)[0].mean_height_m > 10


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: raster("chm.tif", stand().heights[None] * 0.5 + 48), "surface model"),
        (lambda: height_model(factor=100), "--height-unit"),
        (
            lambda: height_model(transform=Affine.translation(900, 0) @ PLACE),
            "nowhere on the imagery",
        ),
        (lambda: raster("chm.tif"), "no height model"),
    ],
)
def test_a_wrong_height_model_is_refused_before_any_work(tile, make, words):
    refused("segment", tile, "--height", make(), saying=["chm.tif", words])
    assert not list(Path().glob("*crowns*"))


def test_change_finds_the_model_where_the_runs_did_or_where_it_is_told(tiny_model):
    for name in ("old", "new"):
        treecrown.segment(
            raster(f"{name}.tif", pixels()[:, :60, :60]),
            f"{name}.shp",
            model=tiny_model,
            min_score=0,
        )
    assert "needs this model" not in cli("change", "old.shp", "new.shp").stderr
    tiny_model.rename("moved")
    assert "needs this model" in cli("stats", "new.shp", "--since", "old.shp").stderr
    told = cli("stats", "new.shp", "--since", "old.shp", "--model", "moved")
    assert "needs this model" not in told.stderr

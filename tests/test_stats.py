"""Statistics, against cases that can be worked out by hand."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import distance

import treecrown
from tests.builders import (
    PARAMS,
    X0,
    cli,
    read,
    refused,
    square,
    vector,
)
from treecrown.inventory.spacing import Spacing

CROWNS = [square(10, 10, 2), square(20, 9, 4), square(97, 50, 4), square(150, 10, 2)]
STANDS = [square(0, 0, 100), square(100, 0, 100), square(200, 0, 100)]


def by_stand(crowns=CROWNS, stands=STANDS, names="ABC"):
    vector("stands.shp", stands, columns={"name": list(names)})
    return treecrown.stats(vector("crowns.shp", crowns), stands="stands.shp")


def test_counts_go_by_centre_and_cover_by_clipped_area():
    a, b, c = by_stand()
    diameters = 2 * np.sqrt(np.array([4, 16, 16]) / np.pi)
    assert vars(a) == pytest.approx(
        {
            "stand": "A",
            "count": 3,
            "area_ha": 1,
            "area_source": "stand",
            "imaged_pct": None,
            "crown_area_m2": 4 + 16 + 12,
            "cover_pct": 0.32,
            "density_per_ha": 3,
            "mean_area_m2": 12,
            "mean_diam_m": diameters.mean(),
            "sd_diam_m": diameters.std(ddof=1),
            "mean_spacing_m": (11 + 11 + np.hypot(77, 41)) / 3,
            "canopy_pct": None,
        }
    )
    assert (b.count, b.crown_area_m2, b.sd_diam_m, b.mean_spacing_m) == (
        1,
        pytest.approx(4 + 4),
        None,
        None,
    )
    assert (c.count, c.crown_area_m2, c.cover_pct, c.density_per_ha) == (0, 0, 0, 0)


def test_a_centre_on_the_line_between_stands_counts_once():
    assert [row.count for row in by_stand([square(99, 10, 2)])] == [1, 0, 0]


def test_polygons_that_share_an_id_are_one_stand():
    assert [(row.stand, row.count, row.area_ha) for row in by_stand(names="ABA")] == [
        ("A", 3, 2),
        ("B", 1, 1),
    ]


def test_overlapping_stands_get_a_warning(caplog):
    assert [
        row.count for row in by_stand(stands=[square(0, 0, 100), square(5, 0, 100)], names="AB")
    ] == [
        3,
        3,
    ]
    assert "overlap" in caplog.text


def test_a_foreign_layer_falls_back_on_its_convex_hull():
    corners = [square(x, y) for x in (0, 98) for y in (0, 48)]
    [row] = treecrown.stats(vector("crowns.gpkg", corners))
    assert (row.stand, row.area_source, row.area_ha, row.density_per_ha) == (
        "all",
        "convex_hull",
        0.5,
        8,
    )


def test_foreign_crowns_that_overlap_or_repeat_cover_the_ground_once():
    row = by_stand([square(10, 10, 4), square(12, 10, 4), square(10, 10, 4)])[0]
    assert (row.count, row.crown_area_m2, row.mean_area_m2) == (2, 24, 16)


def test_stands_divide_by_their_imaged_area(tile):
    vector(
        "stands.shp",
        [square(0, 0, 65), square(65, 0, 130), square(500, 0, 50)],
        columns={"stand": list("abc")},
    )
    result = treecrown.segment(tile, "out.shp", params=PARAMS, stands="stands.shp")
    inside, half, away = treecrown.stats("out.shp", stands="stands.shp")
    assert (inside.imaged_pct, half.imaged_pct, half.area_ha) == pytest.approx((100, 50, 0.845))
    shapes, columns = read("out.shp")
    assert half.count == np.sum(columns["x"] > X0 + 65) == np.sum(columns["stand"] == "b")
    assert half.density_per_ha == pytest.approx(half.count / 0.845)
    assert half.cover_pct == pytest.approx(shapely.area(shapes & square(65, 0, 130)).sum() / 84.5)
    assert (away.count, away.density_per_ha, away.cover_pct, away.imaged_pct) == (
        None,
        None,
        None,
        0,
    )
    assert (
        cli("stats", "out.shp", "--stands", "stands.shp", "--format", "csv").stdout
        == result.stats.read_text()
    )


def test_the_record_of_a_replaced_layer_is_not_believed(tile):
    treecrown.segment(tile, "out.shp", params=PARAMS)
    vector("out.shp", [square(5000, 0), square(5010, 10)])
    assert treecrown.stats("out.shp")[0].area_source == "convex_hull"


def test_table_csv_and_json_say_the_same():
    by_stand()
    arguments = ("stats", "crowns.shp", "--stands", "stands.shp")
    rows = json.loads(cli(*arguments, "--format", "json").stdout)
    cli(*arguments, "-o", "out.csv")
    assert list(csv.DictReader(Path("out.csv").read_text().splitlines())) == [
        {name: "" if value is None else str(value) for name, value in row.items()} for row in rows
    ]
    header, first, *_ = (line.split() for line in cli(*arguments).stdout.splitlines())
    assert header == list(rows[0]) and first[:3] == ["A", "3", "1.000"]
    refused(*arguments, "-o", "crowns.dbf", saying=["crowns.dbf", "input"])


def test_points_are_no_crowns():
    refused("stats", vector("stems.shp", shapely.centroid(CROWNS)), saying=["stems.shp", "points"])


@given(st.integers(0, 10_000), st.sampled_from([50, 1500, 9000]))
def test_streamed_spacing_is_exact(seed, side):
    rng, spacing = np.random.default_rng(seed), Spacing()
    points, stands = rng.uniform(-side, side, (60, 3)) * (1, 1, 0), rng.permutation(60) % 3
    for part in np.array_split(np.arange(60), 4):
        spacing.add(points[part], stands[part])
    expected = [np.sort(distance.cdist(*[points[stands == n]] * 2))[:, 1].mean() for n in range(3)]
    assert spacing.means(np.bincount(stands)) == pytest.approx(expected)


def test_one_blank_area_is_a_skipped_row_and_no_missing_column(tile):
    run = treecrown.segment(tile, "trees.csv", likelihood="gaussian")
    lines = [line.split(",") for line in run.output.read_text().splitlines()]
    lines[7][lines[0].index("area_m2")] = ""
    run.output.write_text("\n".join(map(",".join, lines)))
    result = cli("stats", "trees.csv", "--format", "json")
    assert (
        json.loads(result.stdout)[0]["count"] == run.count - 1
        and "1 without a number" in result.stderr
    )

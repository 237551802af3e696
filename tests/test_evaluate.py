import json

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

import treecrown
from tests.builders import (
    PARAMS,
    SIZE,
    X0,
    Y0,
    cli,
    on_map,
    pixels,
    raster,
    read,
    refused,
    truth,
    vector,
)
from treecrown.inventory import matching


def disc(x, y, radius=2):
    return shapely.Point(X0 + x, Y0 - y).buffer(radius)


def evaluate(crowns, labels, **options):
    return treecrown.evaluate(vector("crowns.shp", crowns), vector("labels.shp", labels), **options)


LABELS = [disc(10, 10), disc(20, 10), disc(30, 10), disc(40, 10), disc(45, 10)]
CROWNS = [
    disc(10, 10),
    disc(20, 10, 2.5),
    (disc(40, 10) | disc(45, 10)).convex_hull,
    disc(60, 10, 1),
]


def test_every_figure_by_hand():
    result = evaluate(CROWNS, LABELS, output="matches.gpkg")
    assert (result.matched, result.precision, result.recall, result.f1) == pytest.approx(
        (2, 0.5, 0.4, 4 / 9)
    )
    assert (result.mean_iou, result.count_error_pct) == pytest.approx(((1 + 0.64) / 2, -20))
    assert result.area_bias_pct == pytest.approx(
        100 * (shapely.area(CROWNS).sum() / shapely.area(LABELS).sum() - 1)
    )
    assert (result.cd_pct, result.fp_pct, result.fn_pct, result.joined_pct) == (40, 20, 20, 40)
    assert (
        sorted(read("matches.gpkg")[1]["status"])
        == ["matched"] * 2 + ["missed"] * 3 + ["spurious"] * 2
    )
    assert (
        json.loads(
            cli("evaluate", "crowns.shp", "labels.shp", "--iou", 0.7, "--format", "json").stdout
        )["matched"]
        == 1
    )
    assert "joined %" in cli("evaluate", "crowns.shp", "labels.shp").stdout
    refused("evaluate", "crowns.shp", "labels.shp", "-o", "matches.gpkg", saying=["--overwrite"])


def test_boxes_are_matched_with_the_crowns_boxes():
    result = evaluate(LABELS, shapely.envelope(LABELS), iou=0.99)
    assert (result.label_kind, result.f1, result.area_bias_pct) == (
        "boxes",
        1,
        pytest.approx(0, abs=0.3),
    )


@pytest.mark.parametrize(("distance", "matched"), [(1.0, 0), (1.3, 3), (50, 3)])
def test_points_are_matched_by_distance(distance, matched):
    points = shapely.points([(X0 + x, Y0 - 11.2) for x in (10, 20, 30)])
    result = evaluate(LABELS, points, distance=distance, output="matches.shp")
    assert (result.matched, result.mean_iou, result.area_bias_pct) == (matched, None, None)


def test_only_labelled_and_imaged_ground_is_scored():
    treecrown.segment(raster("west.tif", pixels()[:, :, :130]), "out.shp", params=PARAMS)
    area = on_map(shapely.box(0, 0, SIZE, 100))
    labels = vector("labels.shp", truth()[shapely.contains(area, shapely.centroid(truth()))])
    assert treecrown.evaluate("out.shp", labels).precision < 0.5
    result = treecrown.evaluate("out.shp", labels, area=vector("area.shp", [area]))
    assert result.f1 > 0.97 and result.labels < 0.6 * len(read(labels)[0])
    refused(
        "evaluate",
        "out.shp",
        vector("far.shp", [disc(9000, 0)]),
        saying=["far.shp", "no label lies"],
    )


@given(st.lists(st.tuples(st.integers(0, 7), st.integers(0, 7)), unique=True), st.integers(0, 99))
def test_matching_is_one_to_one_and_as_large_as_can_be(edges, seed):
    crowns, labels = np.array(edges, int).reshape(-1, 2).T
    quality = np.random.default_rng(seed).random(len(edges))
    pairs = matching.one_to_one(matching.Pairs(crowns, labels, quality))
    table = np.zeros((8, 8))
    table[crowns, labels] = 100 + quality
    assert len(set(pairs.crowns)) == len(set(pairs.labels)) == len(pairs.crowns)
    assert (100 + pairs.quality).sum() == pytest.approx(
        table[linear_sum_assignment(-table)].sum(), abs=1e-3
    )


def test_points_match_within_a_distance_that_the_crowns_give_or_the_user():
    crowns = vector("crowns.shp", [disc(10, 10), disc(30, 10)])
    points = vector("points.shp", [disc(12.9, 10).centroid, disc(33.1, 10).centroid])
    assert treecrown.evaluate(crowns, points).matched == 1  # within 1.5 radii
    refused("evaluate", points, points, saying=["points.shp", "--distance"])
    assert treecrown.evaluate(points, points, distance=1).f1 == 1

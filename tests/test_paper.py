"""Small versions of the paper's experiments."""

from pathlib import Path

import pytest
import shapely

import treecrown
from benchmarks import experiments, stands
from tests.builders import cli, on_map, raster, vector


@pytest.mark.parametrize("start", ["four discs", "four squares", "four shapes"])
def test_any_shapes_become_circles_of_the_priors_radius(start):
    assert experiments.radii_of(experiments.settle(experiments.STARTS[start], 10)) == pytest.approx(
        [10] * 4, rel=0.03
    )


@pytest.mark.parametrize(
    ("method", "decibels", "most"), [("layered", 10, 0), ("layered", -5, 5), ("single", -5, 7)]
)
def test_errors_in_noise(method, decibels, most):
    params = experiments.learn_noise(method, decibels, scenes=8, trials=25)
    assert experiments.noise_errors(params, decibels, scenes=10).sum() <= most


def test_plain_commands_ignore_the_small_unlabelled_discs():
    labels = experiments.write_noise("learn", range(1000, 1008), 10)
    cli("learn-params", labels)
    labels = experiments.write_noise("test", range(10), 10)
    cli("segment", "test", "--params", "params.toml")
    result = treecrown.evaluate("test_crowns.shp", labels)
    assert (result.labels, result.fp_pct, result.fn_pct, result.joined_pct) == (100, 0, 0, 0)


def test_the_gas_of_circles_separates_every_dumbbell_and_keeps_the_bells_whole():
    gas = experiments.best_for_dumbbells("single", (48, 128))
    assert gas.separated == [True, True] and gas.iou > 0.9
    assert experiments.split_dumbbells("ml", gas.weights, (48,)).separated == [False]


def test_the_papers_start_finds_the_discs():
    image, large = experiments.noisy_discs(0, 20)
    raster("discs.tif", (60 + 120 * image[None]).astype("uint8"))
    cli("segment", "discs.tif", "--params", "paper-single", "--radius", 4)
    vector("labels.shp", on_map(shapely.transform(large, lambda points: points + 0.5)))
    assert treecrown.evaluate("discs_crowns.shp", "labels.shp").recall >= 0.8


@pytest.mark.parametrize(
    ("blurred", "darkening", "noise"), [(0.7, 0.25, 12), (0.7, 0, 4), (0, 0.4, 12)]
)
def test_the_gaussians_outline_soft_discs_to_within_a_third_of_a_pixel(blurred, darkening, noise):
    true = stands.write_tile(Path("soft.tif"), *stands.soft_discs(blurred, darkening, noise))
    [row] = treecrown.segment("soft.tif", likelihood="gaussian").rows
    discs = shapely.union_all(true)
    assert discs.area < row.crown_area_m2 < discs.buffer(0.5 / 3).area

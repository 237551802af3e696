import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import shapely
from rasterio import Affine

import treecrown
from benchmarks import experiments, stands
from tests.builders import (
    PARAMS,
    PLACE,
    SIZE,
    agreement,
    cli,
    cut,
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
from treecrown.learn import adapting, fine_tuning, likelihoods
from treecrown.learn.scenes import label_count
from treecrown.networks.unet import packaged, stored
from treecrown.stored import params_text

pytestmark = pytest.mark.usefixtures("short_search")
PLOT = on_map(shapely.box(20, 20, 95, 95))


def in_plot():
    return truth()[shapely.contains(PLOT, shapely.centroid(truth()))]


def f1_with(params, image="tile.tif"):
    return agreement(
        read(treecrown.segment(image, "out.shp", params=params, overwrite=True).output)[0], truth()
    )


def test_the_plain_command_learns_from_the_rasters_beside_the_labels(tile):
    raster(
        "elsewhere.tif", stands.TREELESS["water"](), transform=PLACE @ Affine.translation(5000, 0)
    )
    result = cli("learn-params", vector("labels.shp", truth()))
    params = treecrown.load_params("params.toml")
    inside = shapely.contains_xy(
        shapely.union_all(stand().crowns).buffer(-0.5), *(np.indices((SIZE, SIZE))[::-1] + 0.5)
    )
    assert params.radius == pytest.approx(
        np.sqrt(np.median(shapely.area(truth())) / np.pi), abs=0.01
    )
    assert params.gaussians.band == "nir"
    assert params.gaussians.mu == pytest.approx(pixels()[0][inside].mean(), rel=0.03)
    assert params.gaussians.sigma == pytest.approx(pixels()[0][inside].std(), rel=0.2)
    assert all(
        words in result.stdout for words in ("μ =", "σ̄ =", "Held-out F1", "Likelihood: gaussian")
    )
    assert f1_with("params.toml") > 0.99


def test_unlabelled_trees_are_not_learnt_as_background(tile, caplog):
    caplog.set_level("INFO")
    every = treecrown.learn_params(
        vector("all.shp", truth()), area=vector("tile.shp", [square(0, 0, 130)])
    )
    labels = vector("some.shp", in_plot())
    for area in (None, vector("plot.shp", [PLOT.buffer(-1)])):
        some = treecrown.learn_params(labels, area=area, likelihood="gaussian").params
        assert some.gaussians.mu_background == pytest.approx(
            every.params.gaussians.mu_background, rel=0.1
        )
        assert f1_with(some) > 0.98
        assert abs(treecrown.evaluate("out.shp", "all.shp").area_bias_pct) < 5
    assert "the rest seems to hold unlabelled trees" in caplog.text


@pytest.mark.parametrize("draw", [shapely.envelope, shapely.centroid])
def test_boxes_and_points_over_several_rasters(tile, draw):
    cut("tiles")
    learnt = treecrown.learn_params(
        vector("labels.gpkg", draw(truth())), images="tiles", likelihood="gaussian"
    )
    assert learnt.params.radius == pytest.approx(2.5, rel=0.2)
    assert f1_with(learnt.params) > 0.95


def test_texture_from_few_labels_is_repeatable_and_carries_over(monkeypatch):
    monkeypatch.setattr(fine_tuning, "STUDENT_STEPS", (20, 20))
    raster("tile.tif", pixels("rgbn"))
    labels = vector("labels.shp", in_plot())
    for name in ("a.toml", "b.toml"):
        cli("learn-params", labels, "--likelihood", "texture", "-o", name)
    assert Path("a.toml").read_bytes() == Path("b.toml").read_bytes()
    assert f1_with("a.toml") > 0.97
    assert (
        f1_with("a.toml", raster("other/dark.tif", (pixels("rgbn") * 0.7).astype("uint8"))) > 0.97
    )
    assert f1_with("a.toml", raster("other/deep.tif", pixels("nrgb").astype("uint16") * 16)) > 0.97
    whole = read("out.shp")[0]
    treecrown.segment("other/deep.tif", "small.shp", params="a.toml", window=100)
    assert agreement(read("small.shp")[0], whole, 0.9) >= 0.995
    refused(
        "segment",
        raster("other/rgb.tif", pixels("rgb"), names=("red", "green", "blue")),
        "--params",
        "a.toml",
        saying=["rgb.tif", "no nir band"],
    )


def test_a_plot_of_small_trees_does_not_set_the_radius_alone():
    data = stand(radius=6.0).image.copy()
    young = stand(120, radius=3.2)
    data[:, :45, :45] = young.image[:, :45, :45]
    raster("tile.tif", data)
    few = on_map(young.crowns[shapely.contains(shapely.box(0, 0, 45, 45), young.crowns)])
    learnt = treecrown.learn_params(vector("few.shp", few), likelihood="gaussian")
    assert learnt.params.radius == pytest.approx(np.sqrt(shapely.area(few).max() / np.pi), rel=0.02)


@pytest.mark.teacher
def test_the_teacher_teaches_trees_of_a_colour_that_the_plot_lacks(monkeypatch):
    monkeypatch.setattr(fine_tuning, "STUDENT_STEPS", (80, 80))
    data, (y, x) = pixels(), np.indices((SIZE, SIZE))
    data[1][
        shapely.contains_xy(shapely.union_all(stand().crowns), x + 0.5, y + 0.5) & (y > 150)
    ] += 110
    raster("tile.tif", data)
    options = {
        "area": vector("plot.shp", [PLOT]),
        "likelihood": "texture",
        "bands": "nir,red,green",
    }
    params = treecrown.learn_params(vector("labels.shp", in_plot()), **options).params
    treecrown.segment("tile.tif", "out.shp", params=params, bands=options["bands"])
    assert agreement(read("out.shp")[0], truth()) > 0.95


def with_decoys():
    """Write a tile where half of the crowns differ only in the green band; return the others."""
    rng, (y, x) = np.random.default_rng(0), np.indices((SIZE, SIZE))
    decoy = rng.random(len(truth())) < 0.5
    data = pixels()
    data[2][shapely.contains_xy(shapely.union_all(stand().crowns[decoy]), x + 0.5, y + 0.5)] += 50
    raster("tile.tif", data)
    return truth()[~decoy]


def test_auto_takes_texture_where_one_band_cannot_tell_the_trees(monkeypatch):
    monkeypatch.setattr(fine_tuning, "STUDENT_STEPS", (120, 120))
    learnt = treecrown.learn_params(
        vector("labels.shp", with_decoys()), area=vector("all.shp", [square(0, 0, 130)])
    )
    assert (
        learnt.params.texture
        and learnt.held_out_f1["texture"] > 0.95 > 0.85 > learnt.held_out_f1["gaussian"]
    )


def test_the_reported_score_is_not_a_training_score(monkeypatch):
    fitted, fit = [], likelihoods.fine_tuned
    monkeypatch.setattr(fine_tuning, "STUDENT_STEPS", (2, 2))
    monkeypatch.setattr(
        likelihoods, "fine_tuned", lambda *given: fitted.append(given[2]) or fit(*given)
    )
    rng = np.random.default_rng(0)
    raster("noise.tif", rng.integers(60, 200, (1, 120, 120), "uint8"))
    spots = shapely.points(
        rng.permutation([(x, y) for x in range(10, 115, 12) for y in range(10, 115, 12)])[:24]
    )
    labels = vector("labels.shp", on_map(shapely.buffer(spots, 5)))
    learnt = treecrown.learn_params(
        labels, area=vector("all.shp", [square(0, 0, 60)]), likelihood="texture"
    )
    assert [label_count(scenes) for scenes in fitted] == [24 - learnt.held_out_labels, 24]
    assert 0 < learnt.held_out_labels < 12 and learnt.held_out_f1["texture"] < 0.5


@pytest.mark.parametrize("method", ["single", "classical", "ml"])
def test_each_method_is_tuned_on_its_own(tile, method, monkeypatch):
    monkeypatch.setattr(likelihoods, "GAUSSIAN_TRIALS", 40)
    options = {
        "method": method,
        "likelihood": "gaussian",
        "area": vector("all.shp", [square(0, 0, 130)]),
    }
    params = treecrown.learn_params(vector("labels.shp", truth()), **options).params
    assert params.method == method
    assert f1_with(params) > f1_with(replace(params, weights=PARAMS.weights.for_method(method)))


def test_an_earlier_file_is_kept(tile):
    Path("params.toml").write_text("# tuned by hand")
    cli("learn-params", vector("labels.shp", in_plot()[:5]))
    assert Path("params.toml.bak").read_text() == "# tuned by hand"
    assert "Held-out F1: none" in Path("params.toml").read_text()


@pytest.mark.parametrize(
    ("shapes", "options", "words"),
    [
        (
            [square(9000 + 5 * n, 0) for n in range(5)],
            (),
            ["labels.shp", "no label lies", "--image"],
        ),
        ([square(5, 5)], (), ["labels.shp", "at least 3"]),
        ([square(5 * n, 5, 0.5) for n in range(5)], (), ["tile.tif", "too coarse"]),
        ([square(5 * n, 5, 4) for n in range(5)], ("--band", 9), ["tile.tif", "no band 9"]),
        (
            [square(5 * n, 5, 4) for n in range(5)],
            ("--image", "none.tif"),
            ["none.tif", "no such file"],
        ),
    ],
)
def test_bad_input_leaves_the_params_file_alone(tile, shapes, options, words):
    Path("params.toml").write_text("kept")
    refused("learn-params", vector("labels.shp", shapes), *options, saying=words)
    assert Path("params.toml").read_text() == "kept"


def test_a_size_that_was_passed_over_is_no_tree():
    """The noise experiment: of ten large discs and ten small ones, the large are labelled."""
    learnt = treecrown.learn_params(experiments.write_noise("learn", range(1000, 1006), -5))
    labels = experiments.write_noise("new", range(8), -5)
    treecrown.segment("new", "out.shp", params=learnt.params)
    assert len(learnt.params.radii) == 1 and treecrown.evaluate("out.shp", labels).f1 > 0.96


def test_labels_on_one_tree_in_three_find_all(tile):
    assert f1_with(treecrown.learn_params(vector("some.shp", truth()[::3])).params) > 0.98


@pytest.mark.parametrize(
    ("gaussians", "network", "win"),
    [
        (0.99, 1.0, True),
        (0.96, 1.0, False),
        (0.9, 0.9, False),
        (0.85, 0.9, False),
        (0.9, 0.8, True),
    ],
)
def test_the_better_score_wins_and_only_nearly_perfect_gaussians_win_a_tie(gaussians, network, win):
    assert likelihoods.gaussians_win(gaussians, network) == win


def test_a_few_labels_on_a_clean_plantation_give_the_gaussians(tile):
    assert treecrown.learn_params(vector("labels.shp", in_plot())).params.likelihood == "gaussian"


@pytest.mark.parametrize("side", [25, 100])
def test_labels_of_one_stand_do_not_force_their_radius_on_the_others(monkeypatch, side):
    monkeypatch.setattr(fine_tuning, "STUDENT_STEPS", (20, 20))
    monkeypatch.setattr(fine_tuning, "LABEL_VIEWS", (24, 24))
    ages = stands.three_ages(Path("ages.tif"), 400)
    middle = ages[1][
        shapely.contains(square(150 - side / 2, 50 - side / 2, side), shapely.centroid(ages[1]))
    ]
    learnt = treecrown.learn_params(vector("labels.shp", middle))
    found = read(treecrown.segment("ages.tif", params=learnt.params).output)[0]
    thirds = (shapely.get_x(shapely.centroid(found)) - stands.CORNER[0]) // 100
    assert [np.sum(thirds == n) for n in range(3)] == pytest.approx(
        [len(trees) for trees in ages], rel=0.05
    )


def test_labels_adapt_the_teacher_and_the_file_holds_it(tiny_model, monkeypatch):
    monkeypatch.setattr(adapting, "HEAD_STEPS", (3, 3))
    monkeypatch.setattr(adapting, "LABEL_VIEWS", (3, 3))
    monkeypatch.setattr(adapting, "TRIALS", 2)
    raster("tile.tif", pixels()[:, :100, :100])
    cli(
        "learn-params",
        vector("labels.shp", in_plot()),
        "--likelihood",
        "teacher",
        "--model",
        tiny_model,
    )
    text, params = Path("params.toml").read_text("utf-8"), treecrown.load_params("params.toml")
    assert all(table in text for table in ("[teacher]", "[ladder]", "[gaussian]"))
    assert len(params.radii) == 7 and params.texture.weights != stored(packaged("head"))
    assert params.elsewhere.likelihood.weights == stored(packaged("head"))
    Path("cut.toml").write_text(re.sub(r'(?m)^(looks = ".{400}).*"', r'\1"', text), "utf-8")
    refused("segment", "tile.tif", "--params", "cut.toml", saying=["cut.toml", "likeness.looks"])


@pytest.mark.teacher
def test_the_adapted_teacher_learns_which_crowns_are_trees(monkeypatch):
    monkeypatch.setattr(adapting, "LABEL_VIEWS", (24, 24))
    monkeypatch.setattr(adapting, "HEAD_STEPS", (80, 80))
    monkeypatch.setattr(adapting, "TRIALS", 2)
    labels, area = vector("labels.shp", with_decoys()), vector("all.shp", [square(0, 0, 130)])
    params = treecrown.learn_params(labels, area=area, likelihood="teacher").params
    runs = (
        treecrown.segment("tile.tif", f"{n}.shp", params=p) for n, p in enumerate((None, params))
    )
    before, after = (treecrown.evaluate(run.output, labels).f1 for run in runs)
    assert after > before + 0.15
    # Where no ground is alike enough, every crown is the plain teacher's again.
    text = re.sub(r"(?m)^least = \S+", "least = 1.0", params_text(params))
    Path("nowhere.toml").write_text(text, "utf-8")
    elsewhere = treecrown.segment("tile.tif", "elsewhere.shp", params="nowhere.toml")
    assert agreement(read(elsewhere.output)[0], read("0.shp")[0], 0.95) > 0.99


def test_points_teach_a_network_which_crowns_are_trees_and_it_finds_them_whole(monkeypatch):
    monkeypatch.setattr(fine_tuning, "STUDENT_STEPS", (120, 120))
    trees = with_decoys()
    labels = vector("labels.shp", shapely.centroid(trees))
    area = vector("all.shp", [square(0, 0, 130)])
    params = treecrown.learn_params(labels, area=area, likelihood="texture").params
    untaught = read(treecrown.segment("tile.tif", "untaught.shp").output)[0]
    taught = read(treecrown.segment("tile.tif", "taught.shp", params=params).output)[0]
    assert agreement(untaught, trees) < 0.8 and agreement(taught, trees) > 0.9

"""The default run: a teacher labels a sample, and a student learns from it.

Where it is not DINOv2 that is tested, the packaged network teaches. Tests marked ``teacher`` need the real
model.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from rasterio import Affine
from safetensors.numpy import save_file

import treecrown
from benchmarks import stands
from tests.builders import (
    PARAMS,
    PLACE,
    agreement,
    assert_tidy,
    cli,
    command,
    cut,
    pixels,
    raster,
    read,
    refused,
    square,
    truth,
    vector,
)
from treecrown.batch import teaching
from treecrown.contour.scales import merged
from treecrown.evidence import download
from treecrown.learn import distilling, lesson
from treecrown.networks.backbone import Backbone
from treecrown.networks.teacher import TURNS
from treecrown.rings import Rings
from treecrown.util.files import checksum


@pytest.fixture
def lessons(monkeypatch):
    """How often a teacher was called."""
    calls = []
    monkeypatch.setattr(teaching, "available_teacher", lambda *_: calls.append(1) or download.stand_in())
    monkeypatch.setattr(lesson, "name_of", lambda _: "stand-in")
    monkeypatch.setattr(distilling, "STEPS", (150, 150))
    return calls


def record(layer="out.shp"):
    return json.loads(Path(f"{layer}.run.json").read_text())


def tiny_tensors(width=384, hidden=8):
    """Random weights in the shape of the hub's file, but for narrower perceptrons."""
    shapes = {"cls_token": (1, 1, width), "position_embeddings": (1, 1 + 37**2, width)}
    shapes |= {
        "patch_embeddings.projection.weight": (width, 3, 14, 14),
        "patch_embeddings.projection.bias": (width,),
    }
    shapes = {f"embeddings.{name}": shape for name, shape in shapes.items()}
    square = dict.fromkeys(
        [*(f"attention.attention.{n}" for n in ("query", "key", "value")), "attention.output.dense"],
        (width, width),
    )
    for layer in (f"encoder.layer.{n}." for n in range(9)):
        for name, shape in (
            square
            | {"mlp.fc1": (hidden, width), "mlp.fc2": (width, hidden), "norm1": (width,), "norm2": (width,)}
        ).items():
            shapes |= {f"{layer}{name}.weight": shape, f"{layer}{name}.bias": shape[:1]}
        shapes |= {f"{layer}layer_scale{n}.lambda1": (width,) for n in (1, 2)}
    rng = np.random.default_rng(0)
    return {
        name: 0.05 * rng.standard_normal(shape, "f4") + ("norm" in name) for name, shape in shapes.items()
    }


@pytest.fixture
def tiny_model(monkeypatch):
    Path("model").mkdir()
    save_file(tiny_tensors(), "model/model.safetensors")
    monkeypatch.setattr(download, "SHA256", checksum(Path("model/model.safetensors")))
    return Path("model/model.safetensors")


def test_an_even_plantation_gets_the_papers_gaussians_and_a_params_file(tile, lessons):
    result = cli("segment", tile, "-o", "out.shp", "--likelihood", "auto")
    assert all(words in result.stderr for words in ("Likelihood: gaussian", "μ =", "σ =", "stand-in"))
    assert agreement(read("out.shp")[0], truth()) > 0.99 and not record()["warnings"]
    cli("segment", tile, "-o", "again.shp", "--params", "out_params.toml")
    assert Path("again.shp").read_bytes() == Path("out.shp").read_bytes() and len(lessons) == 1


def test_a_clouds_shadow_gets_the_network_the_same_each_time(lessons):
    trees = stands.clouded(Path("cloud.tif"), 300)
    for name, jobs in (("a", 1), ("b", 3)):
        run = treecrown.segment("cloud.tif", f"{name}.shp", likelihood="auto", jobs=jobs)
    assert (
        record("a.shp")["parameters"]["likelihood"] == "texture" and agreement(read("a.shp")[0], trees) > 0.97
    )
    assert Path("a.shp").read_bytes() == Path("b.shp").read_bytes()
    *settings, network = run.params.read_text("utf-8").splitlines()
    assert network.startswith("network = ") and len(settings) < 70 and max(map(len, settings)) < 250


def test_three_ages_are_each_found_at_their_own_size_whatever_the_windows(lessons):
    ages = stands.three_ages(Path("ages.tif"), 400)
    run = treecrown.segment("ages.tif", "out.shp", likelihood="auto")
    found = read("out.shp")[0]
    thirds = (shapely.get_x(shapely.centroid(found)) - stands.CORNER[0]) // 100
    assert [np.sum(thirds == n) for n in range(3)] == pytest.approx([len(trees) for trees in ages], rel=0.05)
    small = read(treecrown.segment("ages.tif", "small.shp", params=run.params, window=320).output)[0]
    assert agreement(small, found, 0.9) >= 0.995
    assert_tidy(small)


@given(st.integers(0, 10_000))
def test_merging_scales_leaves_no_overlap(seed):
    rng, layers = np.random.default_rng(seed), []
    for radius in (1, 2.5, 6):
        places = np.argwhere(rng.random((int(15 / radius),) * 2) < 0.5) * 2.1 * radius
        layers.append(Rings.from_polygons(shapely.buffer(shapely.points(places), radius, quad_segs=3)))
    rings, rows = merged(layers, [rng.random(len(layer)) for layer in layers])
    assert len(set(rows)) == len(rings)
    assert_tidy(rings.polygons())


def test_a_lesson_serves_updates_and_outlives_the_workspace_until_fresh(lessons):
    tiles = cut("tiles")
    cli("segment", *tiles[:3], "-o", "out.shp", "--likelihood", "auto")
    shutil.rmtree(".out.treecrown")
    assert "wrote" in cli("segment", *tiles, "-o", "out.shp").stderr
    assert record()["likelihood"] == "auto" and len(lessons) == 1
    refused(
        "segment",
        *tiles,
        "-o",
        "out.shp",
        "--likelihood",
        "gaussian",
        saying=["other parameters", "--overwrite"],
    )
    cli("segment", *tiles, "-o", "out.shp", "--likelihood", "auto", "--fresh")
    assert len(lessons) == 2


@pytest.mark.parametrize("teacher", ["stand-in", pytest.param("real", marks=pytest.mark.teacher)])
@pytest.mark.parametrize("likelihood", ["auto", "gaussian"])
def test_flat_discs_in_sensor_noise_on_a_turned_grid(request, teacher, likelihood):
    if teacher == "stand-in":
        request.getfixturevalue("lessons")
    rng, (y, x) = np.random.default_rng(0), np.indices((416, 416))
    discs = np.hypot(x % 13 - 6, y % 13 - 6) < 4.6
    image = np.where(discs, *np.reshape([[170, 50, 70], [65, 80, 75]], (2, 3, 1, 1))) + rng.normal(
        0, 12, (3, 416, 416)
    )
    raster("turned.tif", image.clip(1, 254).astype("uint8"), transform=PLACE @ Affine.rotation(25))
    [row] = treecrown.segment("turned.tif", likelihood=likelihood, radius=2.3).rows
    assert row.count == 32**2 and row.crown_area_m2 == pytest.approx(discs.sum() / 4, rel=0.1)


@pytest.mark.parametrize("options", [("--band", "nir"), ("--params", "poplar-50cm"), ("--method", "ml")])
def test_a_band_a_preset_or_a_method_calls_no_teacher(tile, lessons, options):
    cli("segment", tile, "--likelihood", "auto", *options)
    assert not lessons and not Path("tile_crowns_params.toml").exists()


def test_the_radius_is_the_users_word(tile, lessons):
    params = treecrown.load_params(treecrown.segment(tile, radius=2.2, likelihood="texture").params)
    assert params.radii == (2.2,) and params.texture


@pytest.mark.parametrize("ground", ["soil", "water", "furrows", "noise"])
def test_treeless_ground_is_said_to_be_so_even_when_quiet(lessons, ground):
    result = cli(
        "segment",
        raster("bare.tif", stands.TREELESS[ground]()),
        "-o",
        "out.shp",
        "--likelihood",
        "auto",
        "-q",
    )
    assert "bare.tif" in result.stderr and "treeless" in result.stderr and record()["count"] == 0


def test_a_doubtful_tile_and_stand_are_named_on_every_run_and_in_the_report():
    raster("tiles/good.tif")
    faint = (92 + (pixels() - 92.0) * 0.4 + 12 * stands.mottle(2, size=260)).astype("uint8")
    raster("tiles/faint.tif", faint, transform=PLACE @ Affine.translation(1000, 0))
    areas = vector(
        "stands.shp", [square(0, 0, 130), square(500, 0, 130)], columns={"name": ["clear", "hazy"]}
    )
    run = treecrown.segment("tiles", "out.shp", params=PARAMS, stands=areas)
    assert {Path(warning["place"]).name for warning in run.warnings} == {"faint.tif", "stand hazy"}
    assert run.rows[1].count < 0.8 * run.rows[0].count
    assert "faint.tif" in cli("stats", "out.shp", "-q", "--report", "report.html").stderr
    assert "stand hazy: " in Path("report.html").read_text("utf-8")


def test_canopy_that_no_crown_claims_is_a_warning_about_area(tile, lessons):
    run = treecrown.segment(tile, "all.shp", likelihood="texture")
    least = float(np.quantile(read("all.shp")[1]["score"], 0.7))
    few = treecrown.segment(tile, "few.shp", params=run.params, min_score=least)
    assert few.rows[0].canopy_pct > 2 * few.rows[0].cover_pct
    said = [["crown area is too low" in warning["text"] for warning in r.warnings] for r in (run, few)]
    assert not any(said[0]) and any(said[1])


def test_coarse_pixels_are_a_doubt(tile):
    assert "pixels are coarse" in cli("segment", tile, "--radius", 1.1, "-q").stderr


def test_without_the_model_the_run_goes_on_and_says_so_each_time(tile):
    for _ in range(2):
        done = command("segment", tile, "-o", "out.shp", "-q", HF_HUB_CACHE="empty", TREECROWN_MODEL="")
        assert done.returncode == 0 and "could not be downloaded" in done.stderr and "--model" in done.stderr
    assert record()["learnt"]["teacher"] == "packaged" and agreement(read("out.shp")[0], truth()) > 0.98


def test_a_named_folder_is_used_and_must_hold_the_right_file(tiny_model):
    raster("small.tif", pixels()[:, :60, :60])
    cli("segment", "small.tif", "-o", "out.shp", "--likelihood", "auto", "--model", "model", "--radius", 2.5)
    assert record()["learnt"]["teacher"] == download.NAME
    tiny_model.write_bytes(tiny_model.read_bytes()[:-1])
    refused(
        "segment",
        "small.tif",
        "--likelihood",
        "auto",
        "--model",
        "model",
        saying=["model.safetensors", "checksum"],
    )
    refused(
        "segment", "small.tif", "--likelihood", "auto", "--model", "none", saying=["none", "no such file"]
    )


def test_eight_bit_products_stay_near_the_exact_features():
    tensors, picture = tiny_tensors().__getitem__, np.random.default_rng(0).random((3, 56, 56), "f4")
    quick, exact = (Backbone(tensors, 56, exact=exact)(picture) for exact in (False, True))
    assert exact.shape == (1152, 4, 4) and 0 < np.abs(quick - exact).mean() < 0.05


@pytest.mark.parametrize("turn", TURNS)
def test_a_view_turns_back(turn):
    array = np.arange(32).reshape(2, 4, 4)
    assert (turn.undone(turn.of(array)) == array).all()
    assert (turn.of(array) == array).all() == (turn == TURNS[0])


@pytest.mark.teacher
def test_the_backbone_is_that_of_transformers():
    import torch
    from safetensors.numpy import load_file
    from transformers import Dinov2Config, Dinov2Model

    tensors = load_file(download.model_file(None, False))
    Dinov2Config(hidden_size=384, num_attention_heads=6, image_size=518).save_pretrained("model")
    shutil.copy(download.model_file(None, False), "model/model.safetensors")
    model = Dinov2Model.from_pretrained("model").eval()
    picture = (pixels()[:, :224, :224] / 255).astype("f4")
    normal = (picture - np.reshape([0.485, 0.456, 0.406], (3, 1, 1))) / np.reshape(
        [0.229, 0.224, 0.225], (3, 1, 1)
    )
    with torch.no_grad():
        states = model(torch.from_numpy(normal[None]).float(), output_hidden_states=True).hidden_states
    theirs = (
        torch.cat([torch.nn.functional.layer_norm(states[n][0, 1:], [384]) for n in (3, 6, 9)], 1).numpy().T
    )
    exact, quick = (
        Backbone(tensors.__getitem__, 224, exact=exact)(picture).reshape(1152, -1) for exact in (True, False)
    )
    assert np.abs(exact - theirs).mean() < 0.01 and np.corrcoef(quick.ravel(), theirs.ravel())[0, 1] > 0.97


@pytest.mark.teacher
@pytest.mark.parametrize("bands", ["nrg", "n", "rgbn"])
def test_the_real_teacher_finds_a_stand_in_any_bands(bands):
    run = treecrown.segment(
        raster("tile.tif", pixels(bands).astype("f4") / 255), "out.shp", likelihood="auto"
    )
    assert record()["learnt"]["teacher"] == download.NAME and not run.warnings
    assert agreement(read("out.shp")[0], truth()) > 0.98


@pytest.mark.teacher
@pytest.mark.parametrize("ground", [stands.roofs, stands.TREELESS["smooth noise"], stands.TREELESS["noise"]])
def test_the_real_teacher_sees_no_trees_in_roofs_or_noise(ground):
    assert treecrown.segment(raster("bare.tif", ground()), likelihood="auto").count == 0

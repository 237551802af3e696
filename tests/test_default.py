"""What the default finds, and what it says. Tests marked ``teacher`` need the real model."""

import shutil
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from rasterio import Affine
from threadpoolctl import threadpool_limits

import treecrown
from benchmarks import stands
from tests.builders import (
    NETWORKS,
    PARAMS,
    PLACE,
    SIZE,
    agreement,
    alerts,
    assert_tidy,
    cli,
    command,
    cut,
    pixels,
    raster,
    read,
    record,
    refused,
    square,
    stand,
    truth,
    vector,
)
from treecrown.batch import compute, duration
from treecrown.evidence import download, views
from treecrown.learn import fine_tuning
from treecrown.networks.unet import packaged, stored
from treecrown.util.memo import ArrayCache

SMALL = 130
FIELDS = ("grass", "soil", "furrows", "water", "vines")


@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize(
    ("light", "within"), [("even", 0.01), ("cloud", 0.03), ("step", 0.02), ("palette", 0.03)]
)
def test_a_plantation_is_counted_in_any_light(network, light, within):
    y, x = np.indices((SIZE, SIZE))
    shade = {"cloud": np.hypot(x - 90, y - 150) < 60, "step": x > 130}.get(light, False)
    image = np.rint(pixels() / 51) * 51 if light == "palette" else pixels() * (1 - 0.5 * shade)
    run = treecrown.segment(raster("tile.tif", image.astype("uint8")), "out.shp")
    assert run.count == pytest.approx(len(truth()), rel=within)
    assert record()["learnt"] == {"teacher": download.NAME if network == "teacher" else "packaged"}


@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize("bands", ["nrg", "n", "rgbn"])
def test_a_stand_is_found_in_any_bands(network, bands):
    treecrown.segment(
        raster("tile.tif", pixels(bands)[:, :SMALL, :SMALL].astype("f4") / 255), "out.shp"
    )
    # In one band, it takes some gaps for trees.
    least = 0.9 if (network, bands) == ("student", "n") else 0.96
    assert treecrown.evaluate("out.shp", vector("true.shp", truth())).f1 > least


@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize("options", [{}, {"radius": 2.3, "likelihood": "gaussian"}])
def test_flat_discs_in_sensor_noise_on_a_turned_grid(network, options):
    rng, (y, x) = np.random.default_rng(0), np.indices((156, 156))
    discs = np.hypot(x % 13 - 6, y % 13 - 6) < 4.6
    image = np.where(discs, *np.reshape([[170, 50, 70], [65, 80, 75]], (2, 3, 1, 1)))
    image = (image + rng.normal(0, 12, image.shape)).clip(1, 254).astype("uint8")
    [row] = treecrown.segment(
        raster("turned.tif", image, transform=PLACE @ Affine.rotation(25)), **options
    ).rows
    assert row.count == 12**2 and row.crown_area_m2 == pytest.approx(
        discs.sum() / 4, rel=0.1 if options or network == "teacher" else 0.15
    )


@pytest.mark.parametrize(
    ("network", "ground"),
    [
        *(("student", ground) for ground in FIELDS),
        *(
            pytest.param("teacher", ground, marks=pytest.mark.teacher)
            for ground in (*stands.TREELESS, "roofs")
        ),
    ],
)
def test_treeless_ground_has_no_crowns_and_says_so_even_when_quiet(network, ground):
    image = (stands.TREELESS | {"roofs": stands.roofs})[ground]()
    result = cli("segment", raster("bare.tif", image), "-o", "out.shp", "-q")
    assert record()["count"] == 0 and "bare.tif" in alerts(result) and "treeless" in alerts(result)


@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize("radius", [2, 4, 8])
@pytest.mark.parametrize("ground", FIELDS)
def test_no_rung_sees_trees_in_fields(network, ground, radius):
    image = stands.TREELESS[ground]()[:, : int(50 * radius), : int(50 * radius)]
    assert treecrown.segment(raster("bare.tif", image), radius=radius).count == 0


@pytest.mark.teacher
def test_the_callers_blas_threads_move_no_crown():
    for count in (1, 2):  # each raster has a name of its own, so that no view is remembered
        tile = raster(f"{count}.tif", pixels()[:, :SMALL, :SMALL])
        with threadpool_limits(count, "blas"):
            assert treecrown.segment(tile, f"{count}.shp", radius=2.5).count > 0
    assert Path("1.shp").read_bytes() == Path("2.shp").read_bytes()


@pytest.mark.parametrize(
    "options", [("--band", "nir"), ("--params", "poplar-50cm"), ("--method", "ml")]
)
def test_a_band_a_preset_or_a_method_calls_no_teacher(tile, options):
    assert "teacher" not in cli("segment", tile, "--likelihood", "auto", *options).stderr
    assert not Path("tile_crowns_params.toml").exists()


def test_pixels_of_ten_metres_are_named_as_too_coarse():
    tile = raster("coarse.tif", transform=PLACE @ Affine.scale(20))
    for options in ((), ("--likelihood", "gaussian")):
        refused("segment", tile, *options, saying=["coarse.tif", "10 m pixels are too coarse"])


def test_each_kind_of_warning_is_one_line_and_the_record_has_every_place():
    for n in range(6):
        raster(
            f"tiles/{n}.tif",
            stands.TREELESS["furrows"]()[:, : 60 + 10 * n],
            transform=PLACE @ Affine.translation(900 * n, 0),
        )
    [line] = alerts(cli("segment", "tiles", "-o", "out.shp", "-q")).splitlines()
    assert "6 places" in line and [f"{n}.tif" in line for n in range(6)] == [False] * 3 + [True] * 3
    assert sum(warning["kind"] == "treeless" for warning in record()["warnings"]) == 6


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


def test_canopy_that_no_crown_claims_is_a_warning_about_area(tile):
    run = treecrown.segment(tile, "all.shp")
    least = float(np.quantile(read("all.shp")[1]["score"], 0.7))
    few = treecrown.segment(tile, "few.shp", params=run.params, min_score=least)
    assert few.rows[0].canopy_pct > 2 * few.rows[0].cover_pct
    said = [
        ["crown area is too low" in warning["text"] for warning in r.warnings] for r in (run, few)
    ]
    assert not any(said[0]) and any(said[1])


def test_coarse_pixels_are_a_doubt(tile):
    assert "pixels are coarse" in cli("segment", tile, "--radius", 1.1, "-q").stderr


def test_without_the_model_the_run_goes_on_and_says_so(tile):
    done = command("segment", tile, "-o", "out.shp", "-q", HF_HUB_CACHE="empty", TREECROWN_MODEL="")
    assert done.returncode == 0 and "could not be downloaded" in done.stderr
    assert "--model" in done.stderr
    assert cli("segment", tile, "-o", "out.shp", "-q").output == ""
    assert "could not be downloaded" in cli("segment", tile, "-o", "out.shp").stderr
    assert (
        record()["learnt"]["teacher"] == "packaged"
        and agreement(read("out.shp")[0], truth()) > 0.98
    )


def test_a_named_folder_is_used_once_it_is_there_and_must_hold_the_right_file(tiny_model):
    arguments = "segment", raster("small.tif", pixels()[:, :60, :60]), "-o", "out.shp"
    cli(*arguments)
    assert "could not be downloaded" not in cli(*arguments, "--model", tiny_model).stderr
    assert record()["learnt"]["teacher"] == download.NAME and "[teacher]" in Path(
        "out_params.toml"
    ).read_text("utf-8")
    refused(
        "segment",
        "small.tif",
        "--params",
        "out_params.toml",
        saying=["needs this model", "--model"],
    )
    file = tiny_model / "model.safetensors"
    file.write_bytes(file.read_bytes()[:-1])
    refused("segment", "small.tif", "--model", "model", saying=["model.safetensors", "checksum"])
    refused("segment", "small.tif", "--model", "none", saying=["none", "no such file"])


@pytest.mark.parametrize(("limit", "said"), [(1e-3, True), (1800, False)])
def test_a_long_run_says_so_at_the_start_and_names_the_quick_way(
    tiny_model, monkeypatch, limit, said
):
    monkeypatch.setattr(duration, "LONG_RUN", limit)
    result = cli("segment", raster("small.tif", pixels()[:, :60, :60]), "--model", tiny_model)
    assert ("--likelihood texture" in result.stderr) == said


def test_a_student_serves_updates_and_outlives_the_workspace_until_fresh(tiny_model, monkeypatch):
    monkeypatch.setattr(fine_tuning, "STUDENT_STEPS", (4, 4))
    monkeypatch.setattr(fine_tuning, "TAUGHT_VIEWS", (2, 2))
    tiles, options = cut("tiles"), ("-o", "out.shp", "--model", tiny_model)
    assert "Teaching" in cli("segment", *tiles[:3], *options, "--likelihood", "texture").stderr
    taught = Path("out_params.toml").read_bytes()
    assert treecrown.load_params("out_params.toml").texture.weights != stored(packaged("primed"))
    shutil.rmtree(".out.treecrown")
    update = cli("segment", *tiles, *options).stderr
    assert (
        "wrote" in update
        and "Teaching" not in update
        and Path("out_params.toml").read_bytes() == taught
    )
    refused(
        "segment",
        *tiles,
        *options,
        "--likelihood",
        "gaussian",
        saying=["other parameters", "--overwrite"],
    )
    assert (
        "Teaching" in cli("segment", *tiles, *options, "--likelihood", "texture", "--fresh").stderr
    )


def test_a_student_gets_more_views_where_there_are_many_small_mosaics(tiny_model, monkeypatch):
    taught_on = []

    def fine_tuned(network, guide, scenes, spots, *_):
        taught_on.extend(spot.mosaic.name for spot in spots)
        raise KeyboardInterrupt

    monkeypatch.setattr(fine_tuning, "fine_tuned", fine_tuned)
    for n in range(20):
        raster(
            f"tiles/{n}.tif",
            pixels()[:, :40, :40],
            transform=PLACE @ Affine.translation(900 * n, 0),
        )
    with pytest.raises(KeyboardInterrupt):
        treecrown.segment("tiles", likelihood="texture", model=tiny_model)
    # Five are held out.
    assert len(taught_on) == 2 * 20 - 5 and max(map(taught_on.count, taught_on)) <= 3


@pytest.mark.teacher
def test_the_quick_way_agrees_with_the_teacher_better_than_the_untaught_student(tile):
    taught = treecrown.segment(tile, "out.shp", likelihood="texture")
    assert agreement(read("out.shp")[0], truth()) > 0.98 and record()["learnt"]["agreement"] > 0.9
    params = treecrown.load_params(taught.params)
    untaught = replace(params, texture=replace(params.texture, weights=stored(packaged("primed"))))
    treecrown.segment(tile, "untaught.shp", params=untaught)
    teachers = read(treecrown.segment(tile, "teacher.shp").output)[0]
    after, before = (
        agreement(read(name)[0], teachers, 0.85) for name in ("out.shp", "untaught.shp")
    )
    assert after > before + 0.05


@pytest.mark.teacher
def test_the_teachers_seams_do_not_show_and_a_stopped_run_resumes_as_a_cluster_works(monkeypatch):
    from distributed import LocalCluster

    image = pixels()[:, :SMALL, :SMALL]
    whole = read(treecrown.segment(raster("tile.tif", image), "whole.shp").output)[0]
    tiles, process, done = cut("tiles", image, (0, 67, SMALL), (0, 91, SMALL)), compute.process, []

    def stopping(window):
        if len(done) == 1:
            done.append(None)
            deadline = time.monotonic() + 30  # the first window is saved on another thread
            while not any(Path().glob(f".*/windows/{done[0]}.npz")) and time.monotonic() < deadline:
                time.sleep(0.02)
            raise KeyboardInterrupt
        done.append(window.key)
        return process(window)

    with monkeypatch.context() as patch:
        patch.setattr(compute, "process", stopping)
        with pytest.raises(KeyboardInterrupt):
            treecrown.segment(tiles, "resumed.shp", jobs=1, window=64)
        treecrown.segment(tiles, "resumed.shp", jobs=1, window=64)
    assert done.count(done[0]) == 1 and agreement(read("resumed.shp")[0], whole, 0.9) >= 0.99
    assert_tidy(read("resumed.shp")[0])
    # The cluster computes every view anew.
    monkeypatch.setattr(views, "output_cache", ArrayCache(2**26))
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **local) as cluster:
        treecrown.segment(tiles, "cluster.shp", scheduler=cluster.scheduler_address, window=64)
    assert Path("resumed.shp").read_bytes() == Path("cluster.shp").read_bytes()


@pytest.mark.parametrize(
    ("order", "dtype", "gain"),
    [("nrg", "uint16", 16), ("rgbn", "uint8", 1), ("bgrn", "float32", 1 / 255)],
)
def test_the_pixel_type_and_a_blue_band_change_no_crown(order, dtype, gain):
    plain = treecrown.segment(raster("plain.tif", pixels()[:, :SMALL, :SMALL])).output
    names = [{"n": "nir", "r": "red", "g": "green", "b": "blue"}[band] for band in order]
    other = raster("other.tif", pixels(order)[:, :SMALL, :SMALL].astype(dtype) * gain, names=names)
    assert agreement(read(treecrown.segment(other).output)[0], read(plain)[0], 0.99) == 1


def test_an_image_without_georeferencing_climbs_a_ladder_of_pixels():
    run = treecrown.segment(raster("plain.tif", transform=None, crs=None))
    assert agreement(read(run.output)[0], stand().crowns) > 0.99
    assert treecrown.load_params(run.params).radii[::4] == (4, 16, 64)

"""What earlier versions offered and stored still works. They made the files in released/."""

import hashlib
import inspect
import json
import lzma
import os
from pathlib import Path

import numpy as np
import pytest

import treecrown
from tests.builders import X0, cli, pixels, raster, read, record
from treecrown.cli.main import main

RELEASED = Path(__file__).parent / "released"
INTERFACE, RUNS = (
    json.loads((RELEASED / f"{name}.json").read_text()) for name in ("interface", "runs")
)
OPTIONS = {
    "plain": (),
    "radius": ("--radius", 2.5),
    "gaussian": ("--params", RELEASED / "gaussian.toml"),
    "texture": ("--params", "texture.toml"),
    "preset": ("--params", "poplar-50cm"),
    "single": ("--params", RELEASED / "gaussian.toml", "--method", "single"),
}


@pytest.fixture(autouse=True)
def _released_inputs(_in_own_folder):
    raster("tile.tif", pixels()[:, :120, :120])
    Path("texture.toml").write_bytes(lzma.decompress((RELEASED / "texture.toml.xz").read_bytes()))


def last_nights_run(name, output="out.shp"):
    """A layer under the record that 0.1.0 wrote."""
    cli("segment", "tile.tif", "-o", output, *OPTIONS["gaussian"])
    path = Path(f"{output}.run.json")
    old = json.loads((RELEASED / "record.json").read_text().replace("/data", Path.cwd().as_posix()))
    files = json.loads(path.read_text())["files"]
    old["files"] = {file: hashlib.sha256(Path(file).read_bytes()).hexdigest() for file in files}
    path.write_text(json.dumps(old | {"settings_digest": RUNS[name]["settings_digest"]}))


@pytest.mark.parametrize("name", INTERFACE["functions"])
def test_every_argument_stays_and_new_ones_are_optional(name):
    now = [
        f"{p.name}:{p.kind.name.split('_')[0].lower()}"
        + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(getattr(treecrown, name)).parameters.values()
    ]
    then = INTERFACE["functions"][name]
    assert [text for text in now if text in then] == then
    assert all(":keyword=" in text for text in now if text not in then)


@pytest.mark.parametrize("name", INTERFACE["commands"])
def test_every_flag_stays(name):
    assert set(INTERFACE["commands"][name]) <= {
        flag for p in main.commands[name].params for flag in p.opts
    }


@pytest.mark.parametrize("name", ["gaussian", "texture", "preset", "single"])
def test_a_params_file_of_format_1_gives_the_crowns_that_it_gave(name):
    cli("segment", "tile.tif", "-o", "out.shp", *OPTIONS[name])
    columns = read("out.shp")[1]
    assert columns["area_m2"] == pytest.approx(RUNS[name]["area_m2"], abs=0.02)
    assert columns["x"] - X0 == pytest.approx(RUNS[name]["x"], abs=0.01)


@pytest.mark.parametrize("overwrite", [(), ("--overwrite",)])
@pytest.mark.parametrize("name", OPTIONS)
def test_last_nights_cron_line_exits_0_and_keeps_its_likelihood(name, overwrite):
    last_nights_run(name)
    for night in range(2):
        said = cli("segment", "tile.tif", "-o", "out.shp", "-q", *OPTIONS[name], *overwrite).output
        # The tile is newer than the record says, which is news once.
        assert "Warning" not in said and bool(said) == (night == 0)
        assert record()["parameters"]["likelihood"] == (
            "texture" if name == "texture" else "gaussian"
        )
        assert record()["count"] == len(RUNS[name]["x"]) and not record().get("learnt")


def test_a_run_record_of_format_1_opens():
    last_nights_run("plain")
    [row] = treecrown.stats("out.shp")
    assert (row.area_source, row.area_ha) == ("imaged", pytest.approx(0.36))


def stored_by(version):
    return json.loads(lzma.decompress((RELEASED / version / "stored.json.xz").read_bytes()))


def assert_crowns_of(version, name, layer):
    columns, then = read(layer)[1], json.loads((RELEASED / version / "runs.json").read_text())[name]
    # Another processor rounds the teacher's 8-bit products differently, which moves outlines and
    # their order. Without VNNI, the releases themselves differ from these areas by up to 1.7 %.
    order, slack = (np.sort, 10) if name == "teacher" else (np.asarray, 1)
    share = 0.02 if name == "teacher" else 0
    areas = pytest.approx(order(then["area_m2"]), abs=0.02 * slack, rel=share)
    assert order(columns["area_m2"]) == areas
    assert order(columns["x"] - X0) == pytest.approx(order(then["x"]), abs=0.01 * slack)


def cases(*names):
    teacher = pytest.param("0.3.0", "teacher", marks=pytest.mark.teacher)
    return [*((version, name) for version in ("0.2.0", "0.3.0") for name in names), teacher]


@pytest.mark.parametrize(
    "name", ["auto", "texture", "shifted", pytest.param("teacher", marks=pytest.mark.teacher)]
)
def test_a_params_file_of_format_4_gives_the_crowns_that_it_gave(name):
    text = stored_by("0.4.1")[f"{name.replace('shifted', 'texture')}_params.toml"]
    if name == "shifted":
        text = text.replace("\nshift = 0.0", "\nshift = 1.2").replace(
            "\nshift_at = 1.0", "\nshift_at = 2.0"
        )
    Path("old.toml").write_text(text, "utf-8")
    treecrown.segment("tile.tif", "out.shp", params="old.toml")
    assert_crowns_of("0.4.1", name, "out.shp")


@pytest.mark.parametrize(("version", "name"), cases("auto", "texture", "ages"))
def test_a_params_file_of_format_2_or_3_gives_the_crowns_that_it_gave(version, name):
    text = stored_by(version)[f"{name.replace('ages', 'texture')}_params.toml"]
    text = text.replace("\nunit =", "\nother_radii = [5.5]\nunit =") if name == "ages" else text
    Path("old.toml").write_text(text, "utf-8")
    run = treecrown.segment("tile.tif", "out.shp", params="old.toml")
    assert_crowns_of(version, name, "out.shp")
    assert (run.rows[0].canopy_pct is None) == (version == "0.2.0" and name != "auto")


def restore_the_files_of(version):
    os.utime("tile.tif", ns=(10**18, 10**18))
    for file, text in stored_by(version).items():
        Path(file).parent.mkdir(exist_ok=True)
        Path(file).write_text(text.replace("/data", Path.cwd().as_posix()), "utf-8")


@pytest.mark.parametrize("name", ["gaussian", "texture"])
def test_a_cron_line_of_format_4_keeps_what_it_learnt(name):
    restore_the_files_of("0.4.1")
    cli("segment", "tile.tif", "-o", f"{name}.shp", "-q")
    assert_crowns_of("0.4.1", name, f"{name}.shp")


@pytest.mark.parametrize(("version", "name"), cases("auto", "texture", "gaussian"))
def test_a_cron_line_keeps_what_it_learnt_until_fresh(version, name):
    restore_the_files_of(version)
    for _ in range(2):
        cli("segment", "tile.tif", "-o", f"{name}.shp", "-q")
        assert_crowns_of(version, name, f"{name}.shp")
    assert treecrown.stats(f"{name}.shp")[0].area_ha == pytest.approx(0.36)
    for output, options in ((f"{name}.shp", ["--fresh"]), ("new.shp", [])):
        cli("segment", "tile.tif", "-o", output, *options)
    assert Path(f"{name}.shp").read_bytes() == Path("new.shp").read_bytes()
    assert "ladder" in record(f"{name}.shp")["parameters"]

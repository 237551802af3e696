"""What earlier versions offered and stored still works. They made the files in released/."""

import hashlib
import inspect
import json
import lzma
import os
from pathlib import Path

import pytest

import treecrown
from tests.builders import X0, cli, pixels, raster, read
from treecrown.batch import request, teaching
from treecrown.cli.main import main

RELEASED = Path(__file__).parent / "released"
INTERFACE, RUNS = (json.loads((RELEASED / f"{name}.json").read_text()) for name in ("interface", "runs"))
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
    record = json.loads((RELEASED / "record.json").read_text().replace("/data", Path.cwd().as_posix()))
    files = json.loads(path.read_text())["files"]
    record["files"] = {file: hashlib.sha256(Path(file).read_bytes()).hexdigest() for file in files}
    path.write_text(json.dumps(record | {"settings_digest": RUNS[name]["settings_digest"]}))


@pytest.mark.parametrize("name", INTERFACE["functions"])
def test_every_argument_stays_and_new_ones_are_optional(name):
    now = [
        f"{p.name}:{p.kind.name.split('_')[0].lower()}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(getattr(treecrown, name)).parameters.values()
    ]
    then = INTERFACE["functions"][name]
    assert [text for text in now if text in then] == then
    assert all(":keyword=" in text for text in now if text not in then)


@pytest.mark.parametrize("name", INTERFACE["commands"])
def test_every_flag_stays(name):
    assert set(INTERFACE["commands"][name]) <= {flag for p in main.commands[name].params for flag in p.opts}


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
    for _ in range(2):
        assert cli("segment", "tile.tif", "-o", "out.shp", "-q", *OPTIONS[name], *overwrite).output == ""
        record = json.loads(Path("out.shp.run.json").read_text())
        assert record["parameters"]["likelihood"] == ("texture" if name == "texture" else "gaussian")
        assert record["count"] == len(RUNS[name]["x"]) and not record.get("learnt")


def test_a_run_record_of_format_1_opens():
    last_nights_run("plain")
    [row] = treecrown.stats("out.shp")
    assert (row.area_source, row.area_ha) == ("imaged", pytest.approx(0.36))


STORED = json.loads(lzma.decompress((RELEASED / "0.2.0/stored.json.xz").read_bytes()))
CROWNS = json.loads((RELEASED / "0.2.0/runs.json").read_text())


def assert_crowns_of_0_2(name, layer):
    columns = read(layer)[1]
    assert columns["area_m2"] == pytest.approx(CROWNS[name]["area_m2"], abs=0.02)
    assert columns["x"] - X0 == pytest.approx(CROWNS[name]["x"], abs=0.01)


@pytest.mark.parametrize("name", ["auto", "texture", "ages"])
def test_a_params_file_of_format_2_gives_the_crowns_that_it_gave(name):
    text = STORED[f"{name.replace('ages', 'texture')}_params.toml"]
    text = text.replace("\nunit =", "\nother_radii = [5.5]\nunit =") if name == "ages" else text
    Path("old.toml").write_text(text, "utf-8")
    run = treecrown.segment("tile.tif", "out.shp", params="old.toml")
    assert_crowns_of_0_2(name, "out.shp")
    assert (run.rows[0].canopy_pct is None) == (name != "auto")


@pytest.mark.parametrize("name", ["auto", "texture", "gaussian"])
def test_a_cron_line_of_0_2_keeps_what_it_learnt_until_it_is_asked_to_learn(monkeypatch, name):
    os.utime("tile.tif", ns=(10**18, 10**18))
    for file, text in STORED.items():
        Path(file).parent.mkdir(exist_ok=True)
        Path(file).write_text(text.replace("/data", Path.cwd().as_posix()), "utf-8")
    monkeypatch.setattr(request, "DEFAULT_LIKELIHOOD", "auto")
    monkeypatch.setattr(teaching, "Learning", None)
    for _ in range(2):
        cli("segment", "tile.tif", "-o", f"{name}.shp", "-q")
        assert_crowns_of_0_2(name, f"{name}.shp")
    assert treecrown.stats(f"{name}.shp")[0].area_ha == pytest.approx(0.36)
    afresh = cli("segment", "tile.tif", "-o", f"{name}.shp", "--likelihood", "auto", "--fresh", status=1)
    assert "TypeError" in afresh.stderr  # only now does it turn to the Learning that is not there

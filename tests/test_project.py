"""The command as a whole, its pictures, and the rules that keep the package in shape."""

import ast
import dataclasses
import inspect
import os
import pty
import re
import subprocess
import sys
import termios
import typing
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import treecrown
from tests.builders import (
    cli,
    refused,
)
from treecrown.cli.main import main

PACKAGE = Path(treecrown.__file__).parent
LAYERS = (
    "version",
    "errors",
    "util",
    "settings",
    "rings",
    "contour",
    "alignment",
    "networks",
    "ground",
    "imagery",
    "layers",
    "formats",
    "evidence",
    "params",
    "legacy",
    "stored",
    "measures",
    "report",
    "inventory",
    "learn",
    "batch",
    "example",
    "cli",
    "__main__",
)
"""Each imports only those before it, so no two import each other."""


@pytest.mark.parametrize("command", [[], *([name] for name in main.commands)])
def test_every_help_has_an_example(command):
    assert re.search(rf"Examples?:\n +treecrown {''.join(command)}", cli(*command, "--help").stdout)


def test_help_loads_nothing_heavy():
    code = (
        "import sys, treecrown.cli.main; print({'numpy', 'rasterio', 'shapely'} & set(sys.modules))"
    )
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
        == "set()\n"
    )


def test_a_usage_error_exits_2():
    assert "--method" in cli("segment", "tile.tif", "--method", "snake", status=2).stderr


@pytest.mark.parametrize(("options", "bar"), [([], True), (["-q"], False)])
def test_a_terminal_gets_a_progress_bar(tile, options, bar):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    process = subprocess.Popen(
        [sys.executable, "-m", "treecrown", "segment", tile, "--band", "nir", *options],
        stderr=theirs,
    )
    os.close(theirs)
    shown = b""
    with suppress(OSError):
        while chunk := os.read(ours, 4096):
            shown += chunk
    os.close(ours)
    assert process.wait() == 0 and (b"100%|" in shown) == bar


def test_kernels_run_where_no_cache_can_be_written():
    Path("wall").write_text("a file, so that no folder can be made beneath it")
    Path("__pycache__").write_text("and none here")
    Path("sample.py").write_text(
        "from treecrown.util.compiled import kernel\n@kernel\ndef twice(x):\n    return 2 * x\n"
    )
    blocked = {
        name: os.path.abspath("wall/home") for name in ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR")
    }
    code = "import sample; print(sample.twice(21))"
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | blocked | {"TMPDIR": os.getcwd()},
        capture_output=True,
    )
    assert done.stdout == b"42\n" and list(Path().glob("treecrown-kernels-*/*/*.nbc"))


@pytest.mark.usefixtures("short_search")
def test_the_demo_prints_its_counts_beside_the_truth():
    result = cli("demo")
    assert "synthetic" in result.stdout
    for name in ("West", "East"):
        found, true = map(int, re.search(rf"{name} +(\d+) +(\d+)", result.stdout).groups())
        assert found == pytest.approx(true, rel=0.02)
    page = Path("demo/report.html").read_text("utf-8")
    assert page.count("<figure>") == 2 and not re.search(
        r'<script|src=|href=(?!"data:)|url\(', page
    )
    picture = imread("demo/crowns_preview.png")
    # Yellow outlines.
    assert np.mean((picture[..., :2] > 0.85).all(axis=2) & (picture[..., 2] < 0.4)) > 0.01


def test_the_demo_spares_a_users_files(tile):
    refused("demo", ".", saying=["tile.tif", "new folder"])


def test_the_top_level_is_as_required():
    top = {path.name for path in Path(__file__).parents[1].iterdir()}
    assert {"pyproject.toml", "treecrown", "tests", "configs", "README.md", "Makefile"} <= top
    preset = Path(__file__).parents[1] / "configs/poplar-50cm.toml"
    assert treecrown.load_params(preset) == treecrown.load_params("poplar-50cm")


FUNCTIONS = [getattr(treecrown, name) for name in treecrown.__all__ if name.islower()]


def described(docstring, section):
    """The names that a section of a NumPy docstring describes."""
    body = re.search(rf"^{section}\n-+\n(.*?)(?=^\w+\n---|\Z)", docstring, re.M | re.S)[1]
    return [
        name
        for names in re.findall(r"^(\w[\w, ]*) : .*\n {4}\S", body, re.M)
        for name in names.split(", ")
    ]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_docstrings_describe_every_parameter_and_field(function):
    text = inspect.getdoc(function)
    assert described(text, "Parameters") == list(inspect.signature(function).parameters)
    assert "\nReturns\n---" in text and "\nRaises\n---" in text
    result = typing.get_type_hints(function)["return"]
    result = (typing.get_args(result) or [result])[0]
    if function is not treecrown.load_params:  # what it returns is only for passing on
        assert described(inspect.getdoc(result), "Attributes") == [
            field.name for field in dataclasses.fields(result)
        ]


def test_every_public_name_loads():
    assert all(callable(getattr(treecrown, name)) for name in treecrown.__all__)


def faults_of_imports(path):
    nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
    names = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    names |= {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    ours = {name.split(".")[1] for name in names if name.startswith("treecrown.")}
    part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
    gdal = {name.split(".")[0] for name in names} & {"rasterio", "fiona", "pyogrio"}
    if gdal and part not in ("imagery", "layers", "ground"):
        yield "uses GDAL"
    if part != "__init__" and any(LAYERS.index(other) > LAYERS.index(part) for other in ours):
        yield "imports a later folder"
    if part in ("contour", "networks") and ours & {"ground", "imagery", "layers", "formats"}:
        yield "knows of files or maps"
    if part != "cli" and "treecrown" in names:
        yield "imports the public names"


def test_imports_run_one_way():
    paths = sorted(PACKAGE.rglob("*.py"))
    assert paths and not [(path, fault) for path in paths for fault in faults_of_imports(path)]

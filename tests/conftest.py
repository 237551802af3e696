import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before numpy loads, as the command does
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
os.environ["HF_HUB_OFFLINE"] = "1"  # no test downloads anything

import huggingface_hub.constants
import pytest
from hypothesis import settings

import treecrown
from tests import builders
from treecrown.batch import request

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True, scope="session")
def _no_teacher_unasked():
    """Learning takes seconds, so only the tests that are about it ask for it.

    Subprocesses name a likelihood.
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(request, "DEFAULT_LIKELIHOOD", "gaussian")
        yield


@pytest.fixture(autouse=True)
def _real_teacher_only_where_marked(request, monkeypatch, tmp_path):
    """So a test does the same whether or not this machine has the model."""
    if not request.node.get_closest_marker("teacher"):
        monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
        monkeypatch.setenv("HF_HUB_CACHE", str(tmp_path / "hub"))
        monkeypatch.delenv("TREECROWN_MODEL", raising=False)


@pytest.fixture
def tile():
    return builders.raster("tile.tif")


@pytest.fixture(scope="session")
def clean(tmp_path_factory):
    """The statistics of the usual tile in its plainest form, with no options."""
    folder = tmp_path_factory.mktemp("clean")
    return treecrown.segment(builders.raster(folder / "tile.tif"), folder / "out.shp").rows[0]

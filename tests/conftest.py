import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before numpy loads, as the command does
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
os.environ["HF_HUB_OFFLINE"] = "1"  # no test downloads anything
os.environ.pop("HF_HUB_DOWNLOAD_TIMEOUT", None)

from pathlib import Path

import huggingface_hub.constants
import pytest
from hypothesis import settings
from safetensors.numpy import save_file

import treecrown
from tests import builders
from treecrown.evidence import download
from treecrown.learn import likelihoods
from treecrown.util.files import checksum

pytest_plugins = ["tests.checked"]
MODEL_CACHE = huggingface_hub.constants.HF_HUB_CACHE
settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True, scope="session")
def _without_the_model(tmp_path_factory):
    """Hide the model, so that the default is the packaged student on any machine."""
    with pytest.MonkeyPatch.context() as patch:
        use_cache(patch, str(tmp_path_factory.mktemp("hub")))
        patch.delenv("TREECROWN_MODEL", raising=False)
        yield


@pytest.fixture(autouse=True)
def _with_the_model_where_marked(request, monkeypatch):
    if request.node.get_closest_marker("teacher"):
        use_cache(monkeypatch, MODEL_CACHE)


def use_cache(patch, folder):
    patch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", folder)
    patch.setenv("HF_HUB_CACHE", folder)


@pytest.fixture
def tiny_model(monkeypatch):
    """A folder with random weights that stand in for DINOv2.

    Its teacher runs quickly, and sees little.
    """
    Path("model").mkdir()
    save_file(builders.tiny_tensors(), "model/model.safetensors")
    monkeypatch.setattr(download, "SHA256", checksum(Path("model/model.safetensors")))
    return Path("model")


@pytest.fixture
def short_search(monkeypatch):
    monkeypatch.setattr(likelihoods, "GAUSSIAN_TRIALS", 15)
    monkeypatch.setattr(likelihoods, "NETWORK_TRIALS", 6)


@pytest.fixture
def tile():
    return builders.raster("tile.tif")


@pytest.fixture(scope="session")
def clean(tmp_path_factory):
    """The statistics of the usual tile in its plainest form, with estimated Gaussians."""
    folder = tmp_path_factory.mktemp("clean")
    return treecrown.segment(
        builders.raster(folder / "tile.tif"), folder / "out.shp", likelihood="gaussian"
    ).rows[0]

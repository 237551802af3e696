import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before numpy loads, as the command does

import pytest
from hypothesis import settings

import treecrown
from tests import builders

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def tile():
    return builders.raster("tile.tif")


@pytest.fixture(scope="session")
def clean(tmp_path_factory):
    """The statistics of the usual tile in its plainest form, with no options."""
    folder = tmp_path_factory.mktemp("clean")
    return treecrown.segment(builders.raster(folder / "tile.tif"), folder / "out.shp").rows[0]

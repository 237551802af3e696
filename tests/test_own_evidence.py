"""``--likelihood teacher``: no student, and still the same crowns however the work is cut up."""

import time
from pathlib import Path

import numpy as np
import pytest

import treecrown
from benchmarks import stands
from tests.builders import agreement, assert_tidy, cut, pixels, raster, read, truth
from treecrown.batch import compute
from treecrown.evidence import views
from treecrown.learn import distilling

pytestmark = pytest.mark.teacher
SMALL = 150


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    tile = raster(folder / "tile.tif", pixels()[:, :SMALL, :SMALL])
    return treecrown.segment(tile, folder / "out.shp", likelihood="teacher")


@pytest.fixture(autouse=True)
def _nothing_seen_yet():
    views._kept.clear()


@pytest.fixture
def tiles():
    return cut("tiles", pixels()[:, :SMALL, :SMALL], (0, 67, SMALL), (0, 91, SMALL))


def test_its_params_file_is_of_format_3_and_its_canopy_is_measured(whole):
    text = whole.params.read_text("utf-8")
    assert "format_version = 3" in text and "[teacher]" in text
    assert treecrown.evaluate(whole.output, stands.write_layer(Path("true.shp"), truth())).f1 > 0.95
    assert whole.rows[0].cover_pct <= whole.rows[0].canopy_pct < whole.rows[0].cover_pct + 10


def test_seams_of_tiles_and_windows_do_not_show(whole, tiles):
    found = read(treecrown.segment(tiles, "out.shp", params=whole.params, window=64).output)[0]
    assert agreement(found, read(whole.output)[0], 0.9) >= 0.99
    assert_tidy(found)


def test_a_stopped_run_resumes_and_a_cluster_agrees(whole, tiles, monkeypatch):
    from distributed import LocalCluster

    options, process, done = {"params": whole.params, "window": 96}, compute.process, []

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
            treecrown.segment(tiles, "resumed.shp", jobs=1, **options)
        treecrown.segment(tiles, "resumed.shp", jobs=1, **options)
    assert done.count(done[0]) == 1
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **local) as cluster:
        treecrown.segment(tiles, "cluster.shp", scheduler=cluster.scheduler_address, **options)
    assert Path("resumed.shp").read_bytes() == Path("cluster.shp").read_bytes()


def test_an_area_too_large_for_the_teacher_of_a_params_file_gets_a_student(whole, tiles, monkeypatch):
    monkeypatch.setattr(distilling, "MOST_VIEWS", 1)
    run = treecrown.segment(tiles, "out.shp", params=whole.params)
    assert treecrown.load_params(run.params).likelihood == "texture"
    assert agreement(read(run.output)[0], read(whole.output)[0]) > 0.97


@pytest.mark.parametrize("ground", ["grass", "furrows"])
def test_lawns_and_green_crops_have_no_crowns_and_no_canopy(ground):
    [row] = treecrown.segment(raster("bare.tif", stands.TREELESS[ground]()), likelihood="auto").rows
    assert row.count == 0 and row.canopy_pct == 0


def test_a_step_between_flight_lines_loses_no_trees():
    data = pixels().copy()
    data[:, :, 130:] = np.maximum(data[:, :, 130:] // 2, 1)
    run = treecrown.segment(raster("step.tif", data), likelihood="auto")
    assert run.count == pytest.approx(len(truth()), rel=0.02)

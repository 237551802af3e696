"""Unattended runs: resuming, repeating, locking and failing in part."""

import errno
import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from rasterio import Affine

import treecrown
from tests.builders import (
    GAUSSIAN,
    PARAMS,
    PLACE,
    SIZE,
    agreement,
    cli,
    cut,
    pixels,
    raster,
    read,
    refused,
    snapshot,
    truth,
    vector,
)
from treecrown.batch import compute
from treecrown.batch.workspace import workspace_for
from treecrown.layers import shapefile

COMMAND = [sys.executable, "-m", "treecrown"]
PARTS = (".shp", ".shx", ".dbf", "_stats.csv")


@pytest.fixture
def computed(monkeypatch):
    """The windows that have been worked on."""
    windows, process = [], compute.process
    monkeypatch.setattr(
        compute, "process", lambda window: windows.append(window) or process(window)
    )
    return windows


@pytest.fixture
def tile():
    """These tests are about files, so a corner of the usual tile will do."""
    return raster("tile.tif", pixels()[:, :120, :120])


def contents(stem):
    return [Path(stem + part).read_bytes() for part in PARTS]


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def checkpoints():
    return list(Path(".out.treecrown/windows").glob("[!.]*.npz"))


def test_a_killed_run_resumes_to_the_same_bytes(computed):
    raster("big.tif", np.tile(pixels(), (1, 1, 2)))
    process = subprocess.Popen(
        [
            *COMMAND,
            *["segment", "big.tif", "-o", "out.shp", "--window", "48", "--jobs", "1", "-q"],
            *GAUSSIAN,
        ]
    )
    wait_for(lambda: len(checkpoints()) >= 5)
    process.send_signal(signal.SIGKILL)
    assert process.wait() == -signal.SIGKILL and not list(Path().glob("out*"))
    done = len(checkpoints())
    checkpoints()[0].write_bytes(b"torn")
    treecrown.segment("big.tif", "out.shp", window=48, likelihood="gaussian")
    resumed = len(computed)
    treecrown.segment("big.tif", "fresh.shp", window=48, likelihood="gaussian")
    assert len(computed) - resumed == resumed + done
    assert contents("out") == contents("fresh")


@pytest.mark.parametrize("moves", range(7))
def test_a_stop_while_publishing_never_mixes_two_runs(monkeypatch, moves):
    tiles = cut("tiles")
    treecrown.segment(tiles[:2], "out.shp", params=PARAMS)
    before, left, replace = snapshot(), iter(range(moves)), Path.replace

    def failing(path, target):
        if path.parent.name == "staging" and next(left, None) is None:
            raise KeyboardInterrupt
        return replace(path, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", failing)
        treecrown.segment(tiles, "out.shp", params=PARAMS)
    assert snapshot() == before
    treecrown.segment(tiles, "out.shp", params=PARAMS)
    for inputs in (tiles[:2], tiles):
        treecrown.segment(inputs, "unstopped.shp", params=PARAMS)
    assert contents("out") == contents("unstopped")


@pytest.mark.parametrize("suffix", [".shp", ".gpkg", ".fgb", ".geojson"])
def test_a_full_disk_leaves_no_layer_and_loses_no_work(computed, suffix):
    tile = raster("tile.tif")
    arguments = ["segment", "tile.tif", "-o", f"out{suffix}", "--window", "100", *GAUSSIAN]
    treecrown.segment(
        tile, "warm.shp", likelihood="gaussian"
    )  # so that no kernel is compiled under the limit
    limited = (
        "from resource import *; setrlimit(RLIMIT_FSIZE, (60000, 60000)); import treecrown.__main__"
    )
    failed = subprocess.run(
        [sys.executable, "-c", limited, *arguments, "-q"], capture_output=True, text=True
    )
    assert (
        failed.returncode == 1
        and "cannot be written" in failed.stderr
        and "Traceback" not in failed.stderr
    )
    assert not list(Path().glob("out*"))
    computed.clear()
    cli(*arguments)
    assert not computed and agreement(read(f"out{suffix}")[0], read("warm.shp")[0], 0.9) > 0.99


def test_a_full_disk_under_a_checkpoint_is_one_message(tile, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(np, "savez", full)
    refused("segment", tile, saying=["No space left", "same command"])


def test_repeating_a_run_does_nothing(tile, computed):
    cli("segment", tile, "--preview")
    stamps, _ = {path: path.stat().st_mtime_ns for path in snapshot()}, computed.clear()
    assert "up to date" in cli("segment", tile, "--preview", "--jobs", 1, "--window", 99).stderr
    assert not computed and stamps == {path: path.stat().st_mtime_ns for path in snapshot()}


def test_new_and_changed_tiles_redo_only_themselves_and_their_seams(computed):
    row, edges = np.tile(pixels()[:, :120], (1, 1, 4)), tuple(range(0, 5 * SIZE, SIZE))
    tiles = cut("tiles", row, edges, (0, 120))
    first = treecrown.segment(tiles[:3], "out.shp", window=128)
    for change in (
        lambda: None,
        lambda: raster(
            tiles[3], pixels()[:, 119::-1], transform=PLACE @ Affine.translation(780, 0)
        ),
    ):
        change()
        computed.clear()
        result = treecrown.segment(tiles, "out.shp", window=128)
        assert computed and all(
            str(tiles[3].absolute()) in [r.path for r in w.rasters] for w in computed
        )
        assert result.count == pytest.approx(first.count * 4 / 3, rel=0.01)


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda: Path("out.shp.run.json").unlink(), (), "already exists"),
        (
            lambda: Path("out.dbf").write_bytes(
                Path("out.dbf").read_bytes().replace(b"0.9", b"0.1")
            ),
            (),
            "edited",
        ),
        (lambda: Path("out_stats.csv").write_text("my notes"), (), "edited"),
        (lambda: Path("out.shp.run.json").write_text("{"), (), "not a readable run record"),
        (lambda: Path("out_preview.png").write_text("mine"), ("--preview",), "already exists"),
        (lambda: None, ("--radius", 3), "other parameters"),
    ],
)
def test_replacing_what_is_not_plainly_ours_needs_overwrite(tile, change, options, words):
    cli("segment", tile, "-o", "out.shp")
    change()
    before = snapshot()
    refused("segment", tile, "-o", "out.shp", *options, saying=[words, "--overwrite"])
    assert snapshot() == before
    cli("segment", tile, "-o", "out.shp", *options, "--overwrite")
    assert snapshot() != before


def test_another_tiles_result_is_not_replaced(tile):
    cli("segment", tile, "-o", "out.shp")
    refused(
        "segment", raster("other.tif"), "-o", "out.shp", saying=["other rasters", "--overwrite"]
    )


def test_a_lost_part_is_written_again_and_a_stale_index_removed(tile):
    cli("segment", tile, "-o", "out.shp")
    before = snapshot()
    Path("out.prj").unlink()
    Path("out.qix").write_text("index")
    cli("segment", tile, "-o", "out.shp")
    assert snapshot() == before


def test_a_second_run_exits_4(tile):
    with workspace_for(Path("out.shp")):
        second = subprocess.run(
            [*COMMAND, "segment", tile, "-o", "out.shp"], capture_output=True, text=True
        )
    assert second.returncode == 4 and "another run" in second.stderr
    cli("segment", tile, "-o", "out.shp")


@pytest.mark.parametrize("damage", ["header", "truncated", "middle"])
def test_a_corrupt_tile_is_left_out_and_tried_again(damage):
    image = np.tile(pixels(), (1, 3, 4))
    good, bad = cut("tiles", image, (0, SIZE, 4 * SIZE), (0, 3 * SIZE), compress="deflate")
    data = bad.read_bytes()
    third = len(data) // 4
    bad.write_bytes(
        {
            "header": b"junk",
            "truncated": data[:third],
            "middle": data[:third] + bytes(9000) + data[third + 9000 :],
        }[damage]
    )
    for _ in range(2):
        assert (
            bad.name
            in cli(
                "segment", "tiles", "-o", "out.shp", "-q", "--window", 256, *GAUSSIAN, status=3
            ).stderr
        )
    assert json.loads(Path("out.shp.run.json").read_text())["failed"][0]["path"] == str(
        bad.absolute()
    )
    [row] = treecrown.stats("out.shp")
    assert row.area_ha == pytest.approx(3 * 1.69) and row.count == pytest.approx(
        3 * len(truth()), rel=0.02
    )
    bad.write_bytes(data)
    cli("segment", good, bad, "-o", "out.shp", "--window", 256, *GAUSSIAN)
    assert treecrown.stats("out.shp")[0].area_ha == pytest.approx(12 * 1.69)


def test_quiet_is_silent_and_logs_are_timestamped(tile):
    assert cli("segment", tile, "-q", "--log-file", "run.log", *GAUSSIAN).output == ""
    for text in (Path("run.log").read_text(), cli("segment", tile, "-v", "-o", "v.shp").stderr):
        assert "crowns" in text and all(
            re.match(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d ", line) for line in text.splitlines()
        )


def test_a_shapefile_past_its_limit_is_refused_and_the_work_kept(computed, monkeypatch):
    tile = raster("tile.tif")
    monkeypatch.setattr(shapefile, "MAX_BYTES", 50_000)
    refused("segment", tile, "-o", "out.shp", saying=["2 GB", "out.gpkg"])
    assert not list(Path().glob("out*"))
    computed.clear()
    assert treecrown.segment(tile, "out.gpkg").count > 300 and not computed


@pytest.fixture
def scheduler():
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **local) as cluster:
        yield cluster.scheduler_address


def test_on_a_cluster_a_damaged_tile_is_left_out_too(scheduler):
    _, bad = cut(
        "tiles",
        np.tile(pixels(), (1, 3, 4)),
        (0, SIZE, 4 * SIZE),
        (0, 3 * SIZE),
        compress="deflate",
    )
    data = bad.read_bytes()
    bad.write_bytes(data[: len(data) // 4] + bytes(9000) + data[len(data) // 4 + 9000 :])
    run = treecrown.segment("tiles", "out.shp", params=PARAMS, scheduler=scheduler)
    assert list(run.failed) == [str(bad.absolute())] and run.count == pytest.approx(
        3 * len(truth()), rel=0.02
    )


def test_a_scheduler_without_treecrown_is_named(tile, scheduler, monkeypatch):
    from distributed import Client

    ask = Client.run_on_scheduler
    monkeypatch.setattr(
        Client, "run_on_scheduler", lambda client, call, _: ask(client, call, "not_installed:x")
    )
    refused(
        "segment", tile, "--scheduler", scheduler, saying=["the scheduler cannot import treecrown"]
    )


def test_a_cluster_that_loses_a_worker_gives_the_local_result():
    raster("big.tif", np.tile(pixels(), (1, 1, 2)))
    treecrown.segment("big.tif", "local.shp", window=48, likelihood="gaussian")
    dask, quiet = [sys.executable, "-m", "dask"], {"stderr": subprocess.DEVNULL}
    local = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        "s.json",
    ]
    processes = [subprocess.Popen([*dask, "scheduler", "--port", "0", *local], **quiet)]
    try:
        wait_for(lambda: Path("s.json").exists() and Path("s.json").read_text().endswith("}"))
        address = json.loads(Path("s.json").read_text())["address"]
        processes += [
            subprocess.Popen([*dask, "worker", "--no-nanny", "--nthreads", "1", *local], **quiet)
            for _ in "ab"
        ]
        from distributed import Client

        with Client(address) as client:
            client.wait_for_workers(2, 120)
        processes.append(
            subprocess.Popen(
                [
                    *COMMAND,
                    *f"segment big.tif -o out.shp --window 48 -q --scheduler {address}".split(),
                    *GAUSSIAN,
                ]
            )
        )
        wait_for(lambda: len(checkpoints()) >= 10)
        processes[1].kill()
        assert not Path("out.shp").exists()
        assert processes[-1].wait(180) == 0
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert contents("out") == contents("local")


@pytest.mark.parametrize("first_run", [True, False], ids=["edited", "appeared"])
@pytest.mark.parametrize(
    "name", ["out.shp", "out.gpkg", "out.fgb", "out.geojson", "out.csv", "out_stats.csv"]
)
def test_what_is_saved_while_a_run_works_is_not_replaced(tile, monkeypatch, name, first_run):
    output, process, saved = name.replace("_stats.csv", ".shp"), compute.process, []
    arguments = "segment", tile, "-o", output, "--radius", 2.4, *GAUSSIAN
    if first_run:
        cli(*arguments)
        raster(tile, pixels()[:, :, :130])

    def save_meanwhile(window):
        if name.endswith(".csv"):
            Path(name).write_text("my notes")
        else:
            vector(name, truth()[:5])
        saved.append(snapshot())
        return process(window)

    monkeypatch.setattr(compute, "process", save_meanwhile)
    refused(*arguments, "--jobs", 1, saying=["out", "while this run worked", "--overwrite"])
    assert snapshot() == saved[-1]
    refused(*arguments, saying=["--overwrite"])
    windows = len(saved)
    cli(*arguments, "--overwrite")
    assert len(saved) == windows


def test_a_full_cache_of_kernels_is_not_blamed_on_the_output(tile, monkeypatch):
    in_numba = {
        "__name__": "numba.core.caching",
        "full": OSError(errno.EDQUOT, os.strerror(errno.EDQUOT)),
    }
    exec("def save(window): raise full", in_numba)
    monkeypatch.setattr(compute, "process", in_numba["save"])
    refused("segment", tile, saying=["NUMBA_CACHE_DIR"])


def test_windows_go_in_rows_but_the_last_go_from_large_to_small():
    windows = [SimpleNamespace(imaged_pixels=n) for n in range(40)]
    sizes = [window.imaged_pixels for window in compute._in_turn(windows)]
    assert sizes == [*range(24), *range(39, 23, -1)]
    assert compute._in_turn(windows[:3]) == windows[2::-1]

"""Imagery by URL, and the one download, against servers of our own on 127.0.0.1."""

import json
import lzma
import os
import re
import threading
import time
from contextlib import chdir, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

import huggingface_hub
import numpy as np
import pytest
import rasterio

import treecrown
from tests.builders import (
    CRS,
    GAUSSIAN,
    PARAMS,
    PLACE,
    cli,
    command,
    cut,
    pixels,
    raster,
    refused,
    stand,
    vrt,
    world_file,
)
from treecrown.batch import compute
from treecrown.evidence import download
from treecrown.imagery import remote
from treecrown.util.files import checksum


@contextmanager
def serving(answer):
    """``answer`` turns a request into a status, headers and a body; or into None, to stall."""
    over = threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            if (answered := answer(self)) is None:
                return over.wait(30)
            status, headers, body = answered
            self.send_response(status)
            for name, value in ({"Content-Length": len(body)} | headers).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body * (self.command == "GET"))

        do_HEAD = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            over.set()
            server.shutdown()


@pytest.fixture(autouse=True)
def _no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


def cog(request):
    if request.path != "/cog.tif?token=s3cret":
        return 404, {}, b""
    return ranged(request, Path("served/cog.tif"))


def ranged(request, file):
    data = file.read_bytes()
    headers = {"ETag": checksum(file), "Accept-Ranges": "bytes"}
    if not (asked := re.match(r"bytes=(\d+)-(\d+)", request.headers.get("Range", ""))):
        return 200, headers, data
    first, last = int(asked[1]), min(int(asked[2]), len(data) - 1)
    return (
        206,
        headers | {"Content-Range": f"bytes {first}-{last}/{len(data)}"},
        data[first : last + 1],
    )


def assert_no_secret(*texts):
    kept = [path.read_bytes() for path in Path().rglob("*") if path.is_file()]
    assert not any(b"s3cret" in text for text in (*kept, *map(str.encode, texts)))


@pytest.mark.parametrize("prefix", ["", "/vsicurl/"])
def test_imagery_by_url_is_kept_up_to_date_and_its_token_is_not(prefix):
    local = treecrown.segment(raster("served/cog.tif", driver="COG"), "local.shp")
    with serving(cog) as server:
        arguments = (
            "segment",
            f"{prefix}{server}/cog.tif?token=s3cret",
            "-v",
            "--log-file",
            "run.log",
        )
        first = cli(*arguments)
        assert Path("cog_crowns.shp").read_bytes() == local.output.read_bytes()
        assert "up to date" in cli(*arguments).stderr
        raster("served/cog.tif", stand(260, felled=0.5).image, driver="COG")
        assert (
            "wrote" in cli(*arguments).stderr
            and treecrown.stats("cog_crowns.shp")[0].count < 0.6 * local.count
        )
        wrong = cli(
            "segment",
            f"{server}/cog.tif?token=s3cret2",
            "-o",
            "b.shp",
            "--log-file",
            "run.log",
            status=1,
        )
    assert "404" in wrong.stderr
    assert (
        json.loads(Path("cog_crowns.shp.run.json").read_text())["inputs"][0]["path"]
        == f"{server}/cog.tif"
    )
    assert_no_secret(first.output, wrong.output)


@pytest.mark.parametrize("fault", [None, (503, {}, b"")], ids=["stalls", "fails"])
def test_a_server_that_gives_up_halfway_costs_no_finished_work(monkeypatch, fault):
    monkeypatch.setattr(remote, "_PATIENCE", 1)
    monkeypatch.setattr(remote, "_RETRIES", 0)
    raster("served/cog.tif", driver="COG", blocksize=128)
    done, work, broken = [], compute.process, [True]
    monkeypatch.setattr(
        compute,
        "process",
        lambda window: (found := work(window), done.append(window.key))[0] and found,
    )
    with serving(lambda request: fault if broken and len(done) >= 4 else cog(request)) as server:
        arguments = (
            "segment",
            f"{server}/cog.tif?token=s3cret",
            "--window",
            96,
            "--jobs",
            1,
            *GAUSSIAN,
        )
        refused(*arguments, saying=["cog.tif", "server", "finished windows are kept"])
        broken.clear()
        cli(*arguments)
    assert len(done) == len(set(done)) > 6
    assert_no_secret()


def test_a_server_without_ranges_is_named():
    with serving(lambda _: (200, {}, b"whole")) as server:
        refused("segment", f"{server}/cog.tif", saying=["cog.tif", "byte ranges"])


@pytest.fixture
def hub(monkeypatch):
    """Points the hub's client at a server."""
    Path("right").write_bytes(b"weights")
    monkeypatch.setattr(download, "SHA256", checksum(Path("right")))

    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", os.path.abspath("hub"))

    def point(server):
        address = server + "/{repo_id}/resolve/{revision}/{filename}"
        for name, value in (("HF_HUB_OFFLINE", False), ("HUGGINGFACE_CO_URL_TEMPLATE", address)):
            monkeypatch.setattr(huggingface_hub.constants, name, value)

    return point


ABOUT = {"ETag": '"1a"', "X-Repo-Commit": download.REVISION}


def test_the_download_is_announced_checked_and_made_once(hub, caplog):
    served, fetches = [b"damaged"], []
    caplog.set_level("INFO", "treecrown")
    with serving(
        lambda request: fetches.append(request.command) or (200, ABOUT, served[0])
    ) as server:
        hub(server)
        with pytest.raises(download.ModelUnavailableError, match="checksum"):
            download.model_file(None, False)
        served[0] = b"weights"
        assert all(download.model_file(None, False).read_bytes() == b"weights" for _ in range(2))
    assert fetches.count("GET") == caplog.text.count("Downloading") == 2


@pytest.mark.parametrize("wants_token", [False, True])
def test_a_token_is_sent_only_to_a_mirror_that_wants_one(hub, monkeypatch, wants_token):
    monkeypatch.setenv("HF_TOKEN", "hf_madeUpForTheMock")

    def answer(request):
        return (
            (200, ABOUT, b"weights")
            if ("Authorization" in request.headers) == wants_token
            else (401, {}, b"")
        )

    with serving(answer) as server:
        hub(server)
        assert download.model_file(None, False).read_bytes() == b"weights"


def test_a_download_that_stalls_is_given_up(hub, monkeypatch):
    monkeypatch.setattr(download, "_STALL_SECONDS", 1)
    with serving(
        lambda _: (200, {"Content-Length": 99, "Connection": "keep-alive"}, b"weig")
    ) as server:
        hub(server)
        with pytest.raises(download.ModelUnavailableError, match="no answer for 1 s"):
            download.model_file(None, False)
    assert not [path for path in Path("hub").rglob("*") if path.is_file()]


@pytest.mark.parametrize(
    ("status", "pause", "gets_it"), [(429, 1, True), (503, 0, True), (429, 300, False)]
)
def test_a_busy_hub_is_asked_again_within_the_stated_time(hub, status, pause, gets_it):
    answers = iter([(status, {"Retry-After": pause}, b""), (200, ABOUT, b"weights")])
    with serving(lambda _: next(answers)) as server:
        hub(server)
        assert download.teacher_is_available(None, False) == gets_it


def test_a_cache_that_cannot_be_used_is_named_as_the_cause(hub, monkeypatch):
    Path("wall").write_text("a file, so that no folder can be made beneath it")
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", "wall/hub")
    with serving(lambda _: (200, ABOUT, b"weights")) as server:
        hub(server)
        with pytest.raises(download.ModelUnavailableError, match="its cache, wall/hub"):
            download.model_file(None, False)


def test_telemetry_is_off_before_onnxruntime_is_imported(monkeypatch):
    """A stand-in for the module shows what the real one would find, and can send nothing."""
    Path("fake").mkdir()
    Path("fake/onnxruntime.py").write_text(
        "import os\nraise RuntimeError(os.environ.get('ORT_DISABLE_TELEMETRY', 'on'))"
    )
    monkeypatch.delenv("ORT_DISABLE_TELEMETRY")
    old = Path(__file__).parent / "released/0.2.0/stored.json.xz"
    Path("p.toml").write_text(
        json.loads(lzma.decompress(old.read_bytes()))["texture_params.toml"], "utf-8"
    )
    done = command(
        "segment",
        raster("tile.tif", pixels()[:, :60, :60]),
        "--params",
        "p.toml",
        PYTHONPATH=os.path.abspath("fake"),
    )
    assert "RuntimeError: 1." in done.stderr


def files(request):
    """Serve the working folder by ranges, under each file's path or as download?file=name."""
    address = urlsplit(request.path)
    path = Path("served", parse_qs(address.query).get("file", [address.path[1:]])[0])
    if not path.is_file():
        return 404, {}, b""
    data, headers = path.read_bytes(), {"Last-Modified": "Mon, 01 Jan 2024 00:00:00 GMT"}
    headers |= {} if address.query else {"ETag": checksum(path)}
    if not (asked := re.match(r"bytes=(\d+)-(\d+)", request.headers.get("Range", ""))):
        return 200, headers, data
    first, last = int(asked[1]), min(int(asked[2]), len(data) - 1)
    return (
        206,
        headers | {"Content-Range": f"bytes {first}-{last}/{len(data)}"},
        data[first : last + 1],
    )


def counted(inputs, output):
    run = treecrown.segment(inputs, output, params=PARAMS, crs=CRS)
    return run.count, round(run.rows[0].area_ha, 3), run.failed


def test_addresses_that_differ_only_in_their_query_are_different_rasters():
    tiles = cut("served", xs=(0, 130, 260), ys=(0, 130, 260))
    with serving(files) as server:
        addresses = [f"{server}/download?file={tile.name}&token=s3cret" for tile in tiles]
        assert counted(addresses, "remote.shp") == counted(tiles, "local.shp")
    assert_no_secret()


@pytest.mark.parametrize("refuses", ["HEAD", "Python's agent", "the first request"])
def test_a_server_that_refuses_some_requests_is_read(refuses):
    tile, seen = raster("served/t.tif"), []

    def answer(request):
        seen.append(request)
        if refuses == "the first request":
            return (503, {"Retry-After": 1}, b"") if len(seen) == 1 else files(request)
        refuse = (
            request.command == "HEAD"
            if refuses == "HEAD"
            else "urllib" in request.headers["User-Agent"]
        )
        return (403, {}, b"") if refuse else files(request)

    with serving(answer) as server:
        assert counted(f"{server}/t.tif", "remote.shp") == counted(tile, "local.shp")


def test_a_remote_vrt_changes_when_its_tiles_do():
    Path("served").mkdir()
    with chdir("served"):
        vrt("m.vrt", [raster("a.tif")])
    with serving(files) as server:
        before = counted(f"{server}/m.vrt", "out.shp")
        raster("served/a.tif", stand(260, felled=0.5).image)
        assert (
            counted(f"{server}/m.vrt", "out.shp") == counted("served/a.tif", "local.shp") != before
        )


@pytest.mark.parametrize("beside", ["mask", "world file"])
def test_a_file_beside_a_remote_raster_counts(monkeypatch, beside):
    # rasterio makes one request while it holds Python's lock, so our server cannot answer that one.
    monkeypatch.setattr(remote, "_PATIENCE", 1)
    if beside == "mask":
        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False):
            raster("served/t.tif", mask=np.indices((260, 260))[1] < 130)
    else:
        raster("served/t.tif", crs=None, transform=None)
        world_file("served/t.tfw", PLACE)
    with serving(files) as server:
        found = counted(f"{server}/t.tif", "remote.shp")
    assert found == counted("served/t.tif", "local.shp") and found[1] == (
        0.845 if beside == "mask" else 1.69
    )


def test_a_dropped_download_goes_on_where_it_stopped(hub):
    ranges = []

    def answer(request):
        ranges.append(request.headers["Range"])
        if ranges[-1]:
            return 206, {}, b"hts"
        return 200, {"Content-Length": 7}, b"weig"

    with serving(answer) as server:
        hub(server)
        assert download.model_file(None, False).read_bytes() == b"weights"
    assert ranges == [None, "bytes=4-"]


def test_the_hubs_own_timeout_is_followed(hub, monkeypatch):
    monkeypatch.setattr(download, "_ANSWER_SECONDS", 0.1)
    with serving(lambda _: time.sleep(0.5) or (200, ABOUT, b"weights")) as server:
        hub(server)
        assert not download.teacher_is_available(None, False)
        monkeypatch.setenv("HF_HUB_DOWNLOAD_TIMEOUT", "20")
        assert download.teacher_is_available(None, False)


def test_band_files_behind_signed_addresses_keep_their_token():
    for name, band in zip(("nir", "red", "green"), pixels(), strict=True):
        raster(f"plot_{name}.tif", band[None])

    def answer(request):
        address = urlsplit(request.path)
        file = Path(address.path[1:])
        if address.query != "token=madeUp" or not file.is_file():
            return 403, {}, b""
        return ranged(request, file)

    with serving(answer) as server:
        addresses = [f"{server}/{file}?token=madeUp" for file in Path().glob("plot_*.tif")]
        run = treecrown.segment(addresses, "out.shp", params=PARAMS)
        assert not treecrown.segment(addresses, "out.shp", params=PARAMS).changed
        raster("plot_nir.tif", pixels()[:1, ::-1], compress="deflate")
        assert treecrown.segment(addresses, "out.shp", params=PARAMS).changed
    assert run.count > 300 and "madeUp" not in run.record.read_text()

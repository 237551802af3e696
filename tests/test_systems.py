"""What Windows and macOS do otherwise. These run on any system, and under ``make test-windows``."""

import ntpath
import os
import sqlite3
import struct
import sys
import time
import zipfile
import zlib
from contextlib import closing
from pathlib import Path

import treecrown
from tests.builders import GAUSSIAN, PARAMS, command, read, refused, square, vector
from treecrown.util import system
from treecrown.util.files import on_disk


def as_if_case_were_ignored(name, other):
    """Make two spellings one file, where the disk does not."""
    if not Path(other).exists():
        os.link(name, other)


def test_an_input_in_another_case_is_not_overwritten():
    Path("Field.csv").write_text("x,y,dbh_cm\n")
    as_if_case_were_ignored("Field.csv", "field.csv")
    crowns = vector("c.shp", [square(0, 0)])
    refused(
        "stats",
        crowns,
        "--field-trees",
        "Field.csv",
        "-o",
        "field.csv",
        saying=["field.csv", "input"],
    )
    assert Path("Field.csv").read_text() == "x,y,dbh_cm\n"


def test_a_layer_with_a_spatial_index_is_replaced(tile):
    treecrown.segment(tile, "out.shp", params=PARAMS)
    Path("out.qix").write_text("stale")
    as_if_case_were_ignored("out.qix", "out.QIX")
    assert len(system.spelt_as_on_disk(Path("out.shp"), [".qix"])) == 1
    treecrown.segment(tile, "out.shp", params=PARAMS, min_score=0.8, overwrite=True)
    assert not Path("out.qix").exists()


def hold_files(monkeypatch, seconds):
    replace = os.replace
    first_tries = {}

    def held(source, target):
        if time.monotonic() - first_tries.setdefault(str(target), time.monotonic()) < seconds:
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", held)


def test_a_virus_scanner_is_waited_for(tile, monkeypatch):
    hold_files(monkeypatch, 0.1)
    assert treecrown.segment(tile, "out.shp", params=PARAMS).count == len(read("out.shp")[0])


def test_a_table_that_is_open_in_excel_is_named(monkeypatch):
    crowns = vector("c.shp", [square(0, 0)])
    hold_files(monkeypatch, 60)
    refused("stats", crowns, "-o", "table.csv", saying=["table.csv", "Close"])


def test_no_output_passes_through_a_private_folder(tile, monkeypatch):
    treecrown.segment(tile, "out.shp", params=PARAMS)
    mkdir = os.mkdir
    modes = []
    monkeypatch.setattr(
        os, "mkdir", lambda path, mode=0o777: modes.append(mode) or mkdir(path, mode)
    )
    treecrown.gaps("out.shp")
    treecrown.check("out.shp", plots=8)
    assert set(modes) == {0o777}


def test_a_zips_member_keeps_its_slashes():
    prefix, archive, member = system.split_at_zip("/vsizip/C:\\flights\\a.zip\\2024\\tile.tif")
    assert (prefix, ntpath.abspath(archive), member) == (
        "/vsizip/",
        "C:\\flights\\a.zip",
        "/2024/tile.tif",
    )
    assert on_disk("/vsizip/a.zip/2024/tile.tif") == "a.zip"


def test_a_member_named_in_the_unicode_field_is_read_and_checked(tile):
    name = "lot/łąka.tif"
    stored = name.encode("cp852")
    field = b"\x01" + struct.pack("<I", zlib.crc32(stored)) + name.encode()
    member = zipfile.ZipInfo("lot/QQka.tif")
    member.extra = struct.pack("<HH", 0x7075, len(field)) + field
    with zipfile.ZipFile("flight.zip", "w") as archive:
        archive.writestr(member, tile.read_bytes())
    Path("flight.zip").write_bytes(Path("flight.zip").read_bytes().replace(b"lot/QQka.tif", stored))
    assert treecrown.segment("flight.zip", "out.shp", params=PARAMS).count > 300
    assert treecrown.check("out.shp", plots=8).plots == 8


def test_another_programs_proj_database_is_not_used(tile):
    Path("postgis").mkdir()
    with closing(sqlite3.connect("postgis/proj.db")) as base, base:
        base.execute("CREATE TABLE metadata (key, value)")
        base.execute("INSERT INTO metadata VALUES ('DATABASE.LAYOUT.VERSION.MAJOR', 1)")
        base.execute("INSERT INTO metadata VALUES ('DATABASE.LAYOUT.VERSION.MINOR', 0)")
    done = command("segment", tile, "-o", "out.shp", *GAUSSIAN, PROJ_LIB=os.path.abspath("postgis"))
    assert done.returncode == 0 and "UTM_Zone_32N" in Path("out.prj").read_text()


def test_a_missing_runtime_is_named(tile):
    Path("broken").mkdir()
    Path("broken/onnxruntime.py").write_text("raise ImportError('DLL load failed while importing')")
    done = command("segment", tile, PYTHONPATH=os.pathsep.join(["broken", *sys.path]))
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert "Visual C++" in done.stderr and "--likelihood gaussian" in done.stderr


def test_a_table_of_crowns_may_have_its_header_in_capitals(tile):
    run = treecrown.segment(tile, "out.csv", params=PARAMS)
    header, rest = Path("out.csv").read_text().split("\n", 1)
    Path("out.csv").write_text(f"{header.upper()}\n{rest}")
    assert treecrown.stats("out.csv")[0].count == run.count

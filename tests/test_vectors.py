"""Labels and stands as they really arrive."""

import csv
import json
import zipfile
from pathlib import Path

import pytest
import shapely
from fiona.transform import transform_geom

import treecrown
from tests.builders import (
    CRS,
    X0,
    Y0,
    cli,
    read,
    refused,
    snapshot,
    square,
    vector,
)

LABELS = [square(10 * n, 10, 4) for n in range(6)]


def moved(shapes, crs):
    return [
        shapely.geometry.shape(transform_geom(CRS, crs, shapely.geometry.mapping(s)))
        for s in shapes
    ]


def without(suffix):
    vector("in.shp", LABELS).with_suffix(suffix).unlink()
    return "in.shp"


def zipped():
    vector("in.shp", LABELS)
    with zipfile.ZipFile("labels.zip", "w") as archive:
        for part in Path().glob("in.*"):
            archive.write(part, f"export/{part}")
        archive.writestr("__MACOSX/export/._in.shp", "fork")
    return "labels.zip"


def respelt():
    vector("in.shp", LABELS, crs="+proj=utm +zone=32 +ellps=GRS80 +towgs84=0,0,0 +units=m")
    return "in.shp"


def geojson(encoding, newline="\n"):
    text = vector("plain.geojson", LABELS).read_text()
    Path("in.geojson").write_text(text, encoding, newline=newline)
    return "in.geojson"


FORMS = {
    "zipped": zipped,
    "GeoPackage": lambda: vector("in.gpkg", LABELS),
    "FlatGeobuf": lambda: vector("in.fgb", LABELS),
    "GeoJSON in degrees": lambda: vector("in.geojson", moved(LABELS, "EPSG:4326"), crs="EPSG:4326"),
    "GeoJSON in metres with no CRS": lambda: vector("in.geojson", LABELS, crs=None),
    "GeoJSON with a BOM": lambda: geojson("utf-8-sig", "\r\n"),
    "GeoJSON in UTF-16": lambda: geojson("utf-16"),
    "another CRS": lambda: vector("in.shp", moved(LABELS, "EPSG:3857"), crs="EPSG:3857"),
    "the CRS spelt differently": respelt,
    "no .prj": lambda: without(".prj"),
    "no .shx": lambda: without(".shx"),
    "no .dbf": lambda: without(".dbf"),
    "3D": lambda: vector("in.gpkg", shapely.force_3d(LABELS, 40)),
    "one multipart feature": lambda: vector("in.shp", [shapely.MultiPolygon(LABELS)]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_the_same(form):
    path, crowns = FORMS[form](), vector("crowns.shp", LABELS)
    before = snapshot()
    result = treecrown.evaluate(crowns, path, iou=0.99)
    assert (result.labels, result.f1) == (6, 1)
    rows = treecrown.stats(crowns, stands=path)
    assert (sum(row.count for row in rows), sum(row.area_ha for row in rows)) == (
        6,
        pytest.approx(96e-4, rel=1e-3),
    )
    assert snapshot() == before


def test_bad_geometries_are_repaired_or_skipped_with_a_count():
    bow_tie = shapely.Polygon(shapely.get_coordinates(square(70, 10, 4))[[0, 2, 1, 3]])
    holed, line = (
        square(80, 10, 4) - square(81, 11, 1),
        shapely.LineString([(X0, Y0), (X0 + 1, Y0)]),
    )
    vector("in.gpkg", [*LABELS, LABELS[0].reverse(), None, bow_tie, holed, line])
    result = cli("evaluate", vector("crowns.shp", LABELS), "in.gpkg", "--format", "json")
    assert json.loads(result.stdout)["labels"] == 8
    for words in (
        "1 invalid, repaired",
        "2 null, empty or a line, skipped",
        "1 duplicate, skipped",
    ):
        assert words in result.stderr


def test_several_layers_need_a_choice():
    vector("in.gpkg", LABELS, layer="trees")
    vector("in.gpkg", [square(0, 0, 100)], layer="stands")
    refused(
        "evaluate",
        vector("crowns.shp", LABELS),
        "in.gpkg",
        saying=["in.gpkg", "--layer", "trees", "stands"],
    )
    assert treecrown.evaluate("crowns.shp", "in.gpkg", layer="trees").f1 == 1
    assert (
        treecrown.stats("in.gpkg", crowns_layer="trees", stands="in.gpkg", layer="stands")[0].count
        == 6
    )


def test_an_unclear_or_absent_stand_field_is_asked_for():
    vector("stands.shp", LABELS[:1], columns={"owner": ["x"], "abteilung": ["7a"]})
    arguments = ("stats", vector("crowns.shp", LABELS), "--stands", "stands.shp")
    refused(*arguments, saying=["stands.shp", "--stand-id", "abteilung"])
    refused(*arguments, "--stand-id", "nr", saying=["no field 'nr'", "abteilung"])
    assert "7a" in cli(*arguments, "--stand-id", "Abteilung").stdout


@pytest.mark.parametrize("suffix", [".shp", ".dbf"])
def test_a_file_that_is_cut_short_is_refused(suffix):
    part = vector("crowns.shp", LABELS).with_suffix(suffix)
    part.write_bytes(part.read_bytes()[:-30])
    refused("stats", "crowns.shp", saying=["crowns.shp"])


@pytest.mark.parametrize(
    ("encoding", "declared", "first", "options"),
    [
        ("utf-8", True, "Łąka 森", ()),
        ("utf-8", False, "Łąka 森", ()),
        ("cp1252", True, "Œuvre Sø", ()),
        ("cp1252", False, "Œuvre Sø", ()),
        ("cp1250", True, "Łąka", ()),
        ("cp1250", False, "Łąka", ("--encoding", "cp1250")),
    ],
)
def test_names_survive_into_every_output(tile, encoding, declared, first, options):
    names = [first, "007", "=1+1", "<b>&"]
    shapes = [square(x, y, 65) for x in (0, 65) for y in (0, 65)]
    vector("stands.shp", shapes, columns={"stand": names}, encoding=encoding)
    if not declared:
        Path("stands.cpg").unlink()
    cli("segment", tile, "-o", "out.shp", "--stands", "stands.shp", *options)
    assert set(read("out.shp")[1]["stand"]) == set(names)
    with Path("out_stats.csv").open(encoding="utf-8-sig") as file:
        assert [row["stand"] for row in csv.DictReader(file)] == [first, "007", "'=1+1", "<b>&"]
    result = cli(
        "stats",
        "out.shp",
        "--stands",
        "stands.shp",
        *options,
        "--format",
        "json",
        "--report",
        "r.html",
    )
    assert [row["stand"] for row in json.loads(result.stdout)] == names
    page = Path("r.html").read_text("utf-8")
    assert first in page and "&lt;b&gt;&amp;" in page and "<b>" not in page

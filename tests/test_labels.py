"""Labels as the common tools export them, and as accidents leave them."""

import base64
import io
import json
import zipfile
from contextlib import suppress
from pathlib import Path

import fiona
import numpy as np
import pyogrio.raw
import pytest
import shapely
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from PIL import Image
from rasterio import Affine
from rasterio.features import rasterize

import treecrown
from tests.builders import (
    CRS,
    PLACE,
    SIZE,
    agreement,
    figures,
    on_map,
    pixels,
    raster,
    refused,
    square,
    stand,
    vector,
)
from treecrown.ground import lon_lat, move_shapes, parse_crs
from treecrown.layers.labelled import markup
from treecrown.layers.labels import read_trees

CROWNS = stand().crowns[:6]
RINGS = [shapely.get_coordinates(crown)[:-1:3].round(2) for crown in CROWNS]
MASKS = [rasterize([crown], (SIZE, SIZE)) for crown in CROWNS]


def runs(flat):
    return np.diff([0, *np.flatnonzero(np.diff(flat, prepend=0)), flat.size]).tolist()


def compressed(lengths):
    text = ""
    for n, length in enumerate(lengths):
        value, more = length - (lengths[n - 2] if n > 2 else 0), True
        while more:
            code, value = value & 31, value >> 5
            more = value != (-1 if code & 16 else 0)
            text += chr(48 + code + 32 * more)
    return text


def brush(mask):
    bits = f"{4 * mask.size:032b}{7:05b}" + f"{15:04b}" * 4
    for n, length in enumerate(runs(mask.ravel().repeat(4))):
        for part in np.diff([*range(0, length, 2**16), length]):
            bits += f"100{part - 1:016b}{255 * (n % 2):08b}"
    return [int(bits[n : n + 8].ljust(8, "0"), 2) for n in range(0, len(bits), 8)]


def png(mask):
    file = io.BytesIO()
    Image.fromarray(255 * mask.astype("uint8")).save(file, "PNG")
    return base64.b64encode(file.getvalue()).decode()


def coco(drawn, name="tile.tif", crowd=1):
    notes = [{"image_id": 1, "iscrowd": crowd, "segmentation": one} for one in drawn]
    return json.dumps({"images": [{"id": 1, "file_name": name}], "annotations": notes})


def studio(values):
    results = [
        {"id": n, "original_width": SIZE, "original_height": SIZE, "value": v}
        for n, v in enumerate(values)
    ]
    return json.dumps(
        [
            {
                "data": {"image": "/data/upload/1/0a1b2c3d-tile.png"},
                "annotations": [{"result": results}],
            }
        ]
    )


def cvat(elements):
    image = f'<image name="tile.tif" width="{SIZE}" height="{SIZE}">{"".join(elements)}</image>'
    return f"<annotations>{image}</annotations>"


def kml(*folders):
    def mark(name, shape):
        points = shapely.get_coordinates(move_shapes(shape, parse_crs(CRS), lon_lat()))
        ring = (
            f"<LinearRing><coordinates>{' '.join(f'{x},{y}' for x, y in points)}</coordinates>"
            "</LinearRing>"
        )
        polygon = f"<Polygon><outerBoundaryIs>{ring}</outerBoundaryIs></Polygon>"
        return f"<Placemark><name>{name}</name>{polygon}</Placemark>"

    body = "".join(
        f"<Folder><name>F</name>{''.join(map(mark, own, own.values()))}</Folder>" for own in folders
    )
    document = f'<Document xsi:schemaLocation="a b">{body}</Document>'
    return f'<kml xmlns="http://www.opengis.net/kml/2.2">{document}</kml>'


FILES = {
    "runs.json": coco({"size": [SIZE, SIZE], "counts": runs(m.ravel("F"))} for m in MASKS),
    "letters.json": coco(
        {"size": [SIZE, SIZE], "counts": compressed(runs(m.ravel("F")))} for m in MASKS
    ),
    "copy.json": coco(([(ring / 2).ravel().tolist()] for ring in RINGS), "tile.png", 0),
    "labelme.json": json.dumps(
        {"imagePath": "tile.tif", "shapes": [{"points": r.tolist()} for r in RINGS]}
    ),
    "circles.json": json.dumps(
        {
            "imagePath": "..\\tile.tif",
            "shapes": [
                {
                    "shape_type": "circle",
                    "points": np.add(
                        c.centroid.coords, [[0, 0], [0, (c.area / np.pi) ** 0.5]]
                    ).tolist(),
                }
                for c in CROWNS
            ],
        }
    ),
    "labelme_masks.json": json.dumps(
        {
            "imagePath": "tile.tif",
            "shapes": [
                {"shape_type": "mask", "points": [[1, 2], [SIZE, SIZE]], "mask": png(mask[2:, 1:])}
                for mask in MASKS
            ],
        }
    ),
    "cvat_ellipses.xml": cvat(
        f'<ellipse cx="{c.centroid.x}" cy="{c.centroid.y}" rx="{radius}" ry="{radius}"/>'
        for c, radius in zip(CROWNS, np.sqrt(shapely.area(CROWNS) / np.pi), strict=True)
    ),
    "studio.json": studio({"points": (100 * ring / SIZE).tolist()} for ring in RINGS),
    "brush.json": studio({"format": "rle", "rle": brush(mask)} for mask in MASKS),
    "cvat.xml": cvat(
        f'<polygon points="{";".join(f"{x},{y}" for x, y in ring)}"/>' for ring in RINGS
    ),
    "cvat_masks.xml": cvat(
        f'<mask rle="{str(runs(m.ravel()))[1:-1]}" left="0" top="0" width="{SIZE}"/>' for m in MASKS
    ),
    "tile.txt": "".join(
        f"0 {'   '.join(f'{v:+.5E}' for v in ring.ravel() / SIZE)}  tree\n" for ring in RINGS
    ),
    "trees.csv": "id;wkt\n"
    + "".join(f"1;{shape.wkt}\n" for shape in on_map(shapely.polygons(RINGS))),
    "trees.kml": kml(dict(enumerate(on_map(shapely.polygons(RINGS))))),
}
POINTS = {
    "gps.csv": "lat,lon,note\n54°08'50.1\"N,9.0001,a\n54.1473,9.0002,b\n",
    "gps.gpx": '<gpx><wpt lat="54.1" lon="9"><name>a</name></wpt></gpx>',
    "voc.xml": (
        "<annotation><filename>tile.tif</filename><object><bndbox><xmin>1</xmin><ymin>2</ymin>"
        "<xmax>9</xmax><ymax>8</ymax></bndbox></object></annotation>"
    ),
}


@pytest.fixture
def images(tile):
    Image.fromarray(np.dstack(pixels())).resize((SIZE // 2,) * 2).save("tile.png")


@pytest.mark.parametrize("name", FILES)
def test_every_tools_outlines(images, name):
    Path(name).write_text(FILES[name])
    trees = read_trees(name).to(parse_crs(CRS))
    assert trees.kind == "polygons" and agreement(trees.shapes, on_map(CROWNS), 0.8) == 1


@pytest.mark.parametrize("name", FILES | POINTS)
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(seed=st.integers(0, 10**6))
def test_a_damaged_file_gives_a_result_or_our_own_error(images, name, seed):
    rng, data = np.random.default_rng(seed), (FILES | POINTS)[name].encode()
    for _ in range(rng.integers(1, 4)):
        at, junk = (
            rng.integers(len(data) + 1),
            [
                b"",
                b"-",
                b"9" * 20,
                b"e999",
                b"null",
                b"[]",
                b'"',
                b"\0",
                b"\xff",
                b"\n",
                b",",
                b"nan",
            ],
        )
        data = (
            data[:at]
            + junk[rng.integers(len(junk))]
            + data[at + rng.choice([0, 1, 1, 7, 10**6], p=[0.4, 0.2, 0.2, 0.15, 0.05]) :]
        )
    Path(name).write_bytes(data)
    with suppress(treecrown.TreecrownError):
        assert shapely.is_valid(read_trees(name).shapes).all()


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("line.csv", "x" * 200_000, "header"),
        ("deep.kml", "<a>" * 500 + "</a>" * 500, "nested"),
        ("large.kml", "<kml>" + "<a/>" * 2**19 + "</kml>", "MB"),
        ("laughs.xml", '<!DOCTYPE a [<!ENTITY b "c">]><annotation>&b;</annotation>', "entities"),
        ("deep.json", "[" * 100_000, "cannot be read"),
        ("tile.txt", "0 0.1 0.1 0.2 0.2\n0 0.5 half 0.1 0.1\n", "line 2"),
    ],
    ids=lambda value: value[:12],
)
def test_what_is_past_a_limit_is_refused(tile, monkeypatch, name, text, words):
    monkeypatch.setattr("treecrown.layers.labelled.gps.MOST_XML_BYTES", markup.MOST_XML_BYTES // 64)
    Path(name).write_text(text)
    refused("evaluate", vector("crowns.shp", on_map(CROWNS)), name, saying=[name, words])


def test_no_file_of_a_yolo_folder_is_dropped(tile):
    raster("l/a.tif"), raster("l/b.tif")
    for name, text in (
        ("a", "0 .1 .1 .2 .1 .15 .2"),
        ("b", "0 5e-05 0.5 0.05 0.5 0.03 0.55"),
        ("classes", "tree"),
    ):
        Path(f"l/{name}.txt").write_text(text)
    assert treecrown.stats("l")[0].count == 2
    Path("l/b.txt").write_text("0 12 40 7 7")
    refused("stats", "l", saying=["b.txt", "line 1"])


def test_circles_drawn_as_curves():
    import struct

    discs = shapely.buffer(shapely.centroid(on_map(CROWNS)), 2.5)
    head = struct.pack("<BII", 1, 10, 1) + struct.pack("<BII", 1, 8, 5)
    curves = [
        head
        + (
            np.add(d.centroid.coords, [[2.5, 0], [0, 2.5], [-2.5, 0], [0, -2.5], [2.5, 0]])
        ).tobytes()
        for d in discs
    ]
    pyogrio.raw.write("c.gpkg", np.array(curves, object), [], [], geometry_type="Unknown", crs=CRS)
    assert treecrown.evaluate(vector("crowns.shp", discs), "c.gpkg", iou=0.95).f1 == 1


def test_kml_folders_of_one_name_stay_apart_and_a_kmz_may_link_to_its_layers():
    text, crowns = (
        kml({"a": square(0, 0, 50)}, {"b": square(50, 0, 50)}),
        vector("crowns.shp", on_map(CROWNS)),
    )
    with zipfile.ZipFile("s.kmz", "w") as archive:
        archive.writestr(
            "doc.kml",
            "<kml><NetworkLink><Link><href>layers/s.kml</href></Link></NetworkLink></kml>",
        )
        archive.writestr("layers/s.kml", text)
    for layer, names in ((None, ["a", "b"]), ("F", ["a"]), ("F (#2)", ["b"])):
        assert [row.stand for row in treecrown.stats(crowns, stands="s.kmz", layer=layer)] == names


@pytest.mark.parametrize(
    ("name", "kind"), [("s.shp", "int:18"), ("s.shp", "int:20"), ("s.gpkg", "int")]
)
def test_long_stand_numbers_stay_exact(name, kind):
    numbers = [210450001203400101, 210450001203400102, None]
    with fiona.open(
        name, "w", schema={"geometry": "Polygon", "properties": {"stand": kind}}, crs=CRS
    ) as layer:
        for n, number in enumerate(numbers):
            layer.write(
                {
                    "geometry": shapely.geometry.mapping(square(9 * n, 0)),
                    "properties": {"stand": number},
                }
            )
    rows = treecrown.stats(vector("crowns.shp", on_map(CROWNS)), stands=name)
    assert [row.stand for row in rows] == [*map(str, numbers[:2]), "unnamed 3"]


@pytest.mark.parametrize("name", ["many.shp", "many.gpkg"])
def test_a_large_layer_is_read_in_bulk_to_the_same_figures(tile, monkeypatch, name):
    run = treecrown.segment(tile, name, vitality=True)
    monkeypatch.setattr("treecrown.layers.gdal_source._BATCH", 100)
    assert figures(treecrown.stats(name)[0]) == pytest.approx(figures(run.rows[0]), rel=1e-4)


BOXES = shapely.bounds(CROWNS).round(1).tolist()


def with_classes(kind, names):
    """Write the six boxes, in turn of each of ``names``."""
    pairs = [(n % len(names), box) for n, box in enumerate(BOXES)]
    if kind == "coco":
        notes = [
            {"image_id": 1, "category_id": n, "bbox": [x, y, r - x, b - y]}
            for n, (x, y, r, b) in pairs
        ]
        kinds = [{"id": n, "name": name} for n, name in enumerate(names)]
        images = [{"id": 1, "file_name": "tile.tif"}]
        path, text = (
            "l.json",
            json.dumps({"images": images, "categories": kinds, "annotations": notes}),
        )
    elif kind == "voc":
        box = "<xmin>{}</xmin><ymin>{}</ymin><xmax>{}</xmax><ymax>{}</ymax>"
        box = "<object><name>{}</name><bndbox>" + box + "</bndbox></object>"
        objects = "".join(box.format(names[n], *ends) for n, ends in pairs)
        path, text = "l.xml", f"<annotation><filename>tile.tif</filename>{objects}</annotation>"
    elif kind == "yolo":
        Path("classes.txt").write_text("\n".join(names))
        rows = [
            (n, *np.array([x + r, y + b, 2 * (r - x), 2 * (b - y)]) / (2 * SIZE))
            for n, (x, y, r, b) in pairs
        ]
        path, text = "tile.txt", "\n".join(" ".join(map(str, row)) for row in rows)
    else:
        rows = [",".join(map(str, ("tile.tif", *ends, names[n]))) for n, ends in pairs]
        path, text = "l.csv", "\n".join(["image_path,xmin,ymin,xmax,ymax,label", *rows])
    Path(path).write_text(text)
    return path


@pytest.mark.parametrize("kind", ["coco", "voc", "yolo", "csv"])
def test_the_class_that_is_a_tree_is_read_or_else_asked_for(tile, kind, caplog):
    assert (
        len(read_trees(with_classes(kind, ["Tree", "tree_shadow"])).shapes) == 3
        and "shadow" in caplog.text
    )
    path = with_classes(kind, ["oak", "pine", "car"])
    refused("learn-params", path, saying=[path, "oak (2)", "--class"])
    assert [len(read_trees(path, label_class=wanted).shapes) for wanted in ("oak,pine", "all")] == [
        4,
        6,
    ]
    refused(
        "evaluate",
        vector("crowns.shp", on_map(CROWNS)),
        path,
        "--class",
        "elm",
        saying=["elm", "pine"],
    )


@pytest.mark.parametrize("kind", ["json-min", "csv"])
def test_two_peoples_work_does_not_double_the_trees(tile, kind, caplog):
    if kind == "csv":
        rows = [
            ",".join(map(str, ("tile.tif", *np.add(box, n / 2), n)))
            for n in (0, 1)
            for box in BOXES
        ]
        (path := Path("l.csv")).write_text(
            "\n".join(["image_path,xmin,ymin,xmax,ymax,annotator", *rows])
        )
    else:
        size = {"original_width": SIZE, "original_height": SIZE}
        shares = np.array(BOXES) * 100 / SIZE
        drawn = [
            [
                {"x": x + n / 9, "y": y, "width": r - x, "height": b - y, **size}
                for x, y, r, b in shares
            ]
            for n in (0, 1)
        ]
        tasks = [
            {"image": "tile.tif", "annotation_id": n, "label": boxes}
            for n, boxes in enumerate(drawn)
        ]
        (path := Path("l.json")).write_text(json.dumps(tasks))
    assert len(read_trees(path).shapes) == 6 and "two people" in caplog.text


@pytest.mark.parametrize(
    ("name", "text", "what"),
    [
        ("tile.txt", "0 0.5 0.5 0.04 0.04 0.505 0.495\n0 0.3 0.7 0.04 0.04 0.3 0.7", "poses"),
        ("tile.txt", "0 0.5 0.5 0.04 0.04 0.5 0.5 2", "poses"),
        (
            "l.xml",
            '<annotations><track id="0" label="tree"><box frame="0"/></track></annotations>',
            "tracks",
        ),
        (
            "l.json",
            '{"images": [], "annotations": [{"image_id": 1, "keypoints": [3, 4, 2]}]}',
            "poses",
        ),
    ],
)
def test_poses_and_tracks_are_refused_by_name(tile, name, text, what):
    Path(name).write_text(text)
    refused("learn-params", name, saying=[name, what])


def test_a_folder_of_chips_is_listed_once(monkeypatch):
    Path("labels").mkdir()
    for n in range(12):
        raster(
            f"images/{n}.tif",
            pixels()[:, :20, :20],
            transform=PLACE @ Affine.translation(20 * n, 0),
        )
        Path(f"labels/0a1b2c3d__{n}.txt").write_text("0 0.5 0.5 0.4 0.4")
    listed, iterdir = [], Path.iterdir
    monkeypatch.setattr(
        Path, "iterdir", lambda folder: listed.append(folder.name) or iterdir(folder)
    )
    assert len(read_trees("labels").shapes) == 12 and listed.count("images") == 1


def test_a_turned_box_of_cvat(tile):
    Path("boxes.xml").write_text(cvat(['<box xtl="20" ytl="36" xbr="40" ybr="44" rotation="90"/>']))
    [box] = read_trees("boxes.xml").to(parse_crs(CRS)).shapes
    assert box.bounds == pytest.approx(on_map(shapely.box(26, 30, 34, 50)).bounds, abs=1e-3)


@pytest.mark.parametrize("names", ["names: [car, tree]", "names:\n  0: car\n  1: tree"])
def test_yolo_classes_are_named_by_the_data_file(tile, names):
    Path("data.yaml").write_text(names)
    Path("tile.txt").write_text("0 0.2 0.2 0.05 0.05\n1 0.5 0.5 0.05 0.05\n1 0.7 0.5 0.05 0.05\n")
    assert len(read_trees("tile.txt").shapes) == 2
    assert len(read_trees("tile.txt", label_class="car").shapes) == 1


def test_a_folder_of_labelme_files_and_a_damaged_one_among_them(tile):
    Path("drawn").mkdir()
    Path("drawn/tile.json").write_text(FILES["labelme.json"])
    assert agreement(read_trees("drawn").to(parse_crs(CRS)).shapes, on_map(CROWNS), 0.8) == 1
    Path("drawn/other.json").write_text(FILES["labelme.json"][:90])
    refused("learn-params", "drawn", "--image", tile, saying=["other.json", "Export it again"])

"""Folders as they are delivered, and labels as people have them."""

import json
import logging
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import rasterio
import shapely
from PIL import Image
from rasterio import Affine
from rasterio.warp import transform

import treecrown
from benchmarks.stands import mottle
from tests.builders import (
    CRS,
    PARAMS,
    PLACE,
    SIZE,
    X0,
    Y0,
    agreement,
    cli,
    cut,
    pixels,
    raster,
    read,
    refused,
    square,
    stand,
    truth,
    vector,
    vrt,
    world_file,
)
from treecrown.example.plantation import plantation


def assert_all_found(*arguments, saying=""):
    result = cli("segment", *arguments, "-o", "out.shp")
    assert agreement(read("out.shp")[0], truth()) > 0.98 and saying in result.stderr


@pytest.mark.parametrize(
    "names", [("NIR", "red", "green"), ("B8", "B4", "B3"), ("band1", "band2", "band3")]
)
def test_a_file_for_each_band_is_one_image(names):
    for name, band in zip(names, pixels(), strict=True):
        raster(f"in/plot_{name}.tif", band[None])
    assert_all_found("in", saying="NIR is band")


@pytest.mark.parametrize("name", ["dsm", "a_ndvi", "aaa"])
def test_a_height_model_or_index_is_set_aside(name):
    raster("in/ortho.tif")
    raster(f"in/{name}.tif", 50 + mottle(9, size=SIZE)[None])
    assert_all_found("in", saying=f"{name}.tif: is set aside")


def test_of_an_rgb_and_a_cir_the_nir_is_used():
    raster("in/a.tif", pixels("rgb"), names=("red", "green", "blue"))
    raster("in/b.tif")
    assert_all_found("in", saying="a.tif: is set aside")


def test_two_flights_are_refused_with_a_way_to_choose():
    raster("in/2019.tif")
    later = plantation(SIZE, felled=0.5)
    raster("in/2024.tif", later.image)
    refused("segment", "in", saying=["2019.tif", "2024.tif", "--prefer"])
    assert treecrown.segment("in", prefer="2024").count == pytest.approx(
        len(later.crowns), rel=0.02
    )


def test_subfolders_are_named_or_read():
    first = cut("in/deep")[0]
    first.rename("in/first.tif")
    assert "--recursive" in cli("segment", "in", "-o", "part.shp", "-q").stderr
    assert_all_found("in", "--recursive")


def test_zipped_tiles_and_a_vrt_over_them():
    tiles = cut("tiles")
    with zipfile.ZipFile("tiles.zip", "w") as archive:
        for path in tiles:
            archive.write(path)
    assert_all_found("tiles.zip")
    vrt("all.vrt", tiles, prefix=f"/vsizip/{Path('tiles.zip').absolute()}/")
    assert_all_found("all.vrt", "--overwrite")


def test_a_paletted_image():
    picture = Image.fromarray(np.dstack(pixels())).quantize(256)
    with rasterio.open(raster("paletted.tif", np.array(picture)[None]), "r+") as file:
        file.write_colormap(
            1, dict(enumerate(map(tuple, np.reshape(picture.getpalette(), (-1, 3)))))
        )
    assert_all_found("paletted.tif", saying="NIR is band")


@pytest.mark.parametrize(
    ("image", "world"), [("B.JPG", "B.JGW"), ("b.png", "b.PgW"), ("b.jpeg", "b.wld")]
)
def test_a_picture_with_a_world_file_in_any_case(image, world):
    raster("in/a.tif", pixels()[:, :, :130])
    Image.fromarray(np.dstack(pixels()[:, :, 130:])).save(f"in/{image}", quality=98)
    Image.new("RGB", (9, 9)).save("in/loose.png")
    world_file(f"in/{world}", PLACE @ Affine.translation(130, 0))
    assert_all_found("in", "--crs", CRS, saying="loose.png has no world file")


def test_wavelengths_name_the_bands():
    path = raster("tile.tif", pixels("bgrn"), names=("475 nm", "560 nm", "668 nm", "842 nm"))
    assert treecrown.info(path).rasters[0].bands == ("blue", "green", "red", "nir")


@pytest.mark.parametrize("degrees", [30, 45])
def test_a_rotated_raster(degrees):
    run = treecrown.segment(
        raster("turned.tif", transform=PLACE @ Affine.rotation(degrees)), radius=2.3, window=200
    )
    assert run.count == pytest.approx(len(truth()), rel=0.02) and run.rows[
        0
    ].area_ha == pytest.approx(1.69)


def test_in_a_vrt_the_last_source_wins():
    assert_all_found(vrt("all.vrt", [raster("a.tif", stand(SIZE, seed=5).image), raster("b.tif")]))


def test_a_vrt_with_bands_of_two_types(tile):
    assert_all_found(vrt("all.vrt", [tile], types=("Byte", "UInt16", "Float32")))


def lon_lat():
    return list(
        zip(
            *transform(CRS, "EPSG:4326", *shapely.get_coordinates(shapely.centroid(truth())).T),
            strict=True,
        )
    )


def boxes():
    return shapely.bounds(stand().crowns).round(1).tolist()


def kml():
    marks = "".join(
        f"<Placemark><Point><coordinates>{x},{y},0</coordinates></Point></Placemark>"
        for x, y in lon_lat()
    )
    return f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{marks}</Document></kml>'


VOC = (
    "<object><bndbox><xmin>{}</xmin><ymin>{}</ymin><xmax>{}</xmax><ymax>{}</ymax></bndbox></object>"
)
LABELS = {
    "gps.csv": lambda: "lat,lon\n" + "".join(f"{y},{x}\n" for x, y in lon_lat()),
    "excel.csv": lambda: (
        "Bäume 2024\r\nNr;LATITUDE;Longitude\r\n"
        + "".join(f"1;{y};{x}\r\n" for x, y in lon_lat()).replace(".", ",")
    ).encode("utf-16"),
    "map.tsv": lambda: "X\tY\n" + "".join(f"{p.x}\t{p.y}\n" for p in shapely.centroid(truth())),
    "deepforest.csv": lambda: (
        "image_path,xmin,ymin,xmax,ymax,label\n"
        + "".join("tile.tif,{},{},{},{},Tree\n".format(*b) for b in boxes())
    ),
    "voc.xml": lambda: (
        "<annotation><filename>tile.tif</filename>"
        f"{''.join(VOC.format(*b) for b in boxes())}</annotation>"
    ),
    "coco.json": lambda: json.dumps(
        {
            "images": [{"id": 1, "file_name": "tile.tif"}],
            "annotations": [
                {"image_id": 1, "bbox": [a, b, c - a, d - b]} for a, b, c, d in boxes()
            ],
        }
    ),
    "tile.txt": lambda: "".join(
        "0 {} {} {} {}\n".format(*np.array([(a + c) / 2, (b + d) / 2, c - a, d - b]) / SIZE)
        for a, b, c, d in boxes()
    ),
    "trees.kml": kml,
    "trees.gpx": lambda: (
        "<gpx>" + "".join(f'<wpt lat="{y}" lon="{x}"/>' for x, y in lon_lat()) + "</gpx>"
    ),
}


@pytest.mark.parametrize("name", LABELS)
def test_labels_in_every_format(tile, name):
    text = LABELS[name]()
    Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
    result = treecrown.evaluate(treecrown.segment(tile, params=PARAMS).output, name)
    assert result.labels == len(truth()) and result.f1 > 0.98


@pytest.mark.usefixtures("short_search")
def test_learning_from_a_kmz(tile):
    with zipfile.ZipFile("trees.kmz", "w") as archive:
        archive.writestr("doc.kml", kml())
    assert treecrown.learn_params("trees.kmz", likelihood="gaussian", method="ml").labels == len(
        truth()
    )


def test_stands_in_a_file_geodatabase(tile):
    import fiona

    # The driver writes the file, but fiona raises one of its harmless complaints on closing.
    with (
        suppress(fiona._err.CPLE_AppDefinedError),
        fiona.open(
            "stands.gdb",
            "w",
            "OpenFileGDB",
            {"geometry": "Polygon", "properties": {"name": "str"}},
            crs=CRS,
        ) as layer,
    ):
        layer.write(
            {"geometry": shapely.geometry.mapping(square(0, 0, 130)), "properties": {"name": "a"}}
        )
    run = treecrown.segment(tile, params=PARAMS, stands="stands.gdb")
    assert [(row.stand, row.count) for row in run.rows] == [("a", run.count)]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"x,y\n{Y0 - 9},{X0 + 9}\n{Y0 - 19},{X0 + 9}\n", "swapped"),
        ("tree,height\n1,20\n2,22\n", "column"),
    ],
)
def test_ambiguous_coordinates_get_their_cause(tile, text, words):
    Path("trees.csv").write_text(text)
    refused(
        "evaluate",
        treecrown.segment(tile, params=PARAMS).output,
        "trees.csv",
        saying=["trees.csv", words],
    )


def test_a_feature_that_is_dropped_is_counted(tile, caplog):
    content = json.loads(vector("labels.geojson", truth()).read_text())
    content["features"][3]["geometry"]["coordinates"] = "none"
    Path("labels.geojson").write_text(json.dumps(content))
    with caplog.at_level(logging.WARNING):
        assert (
            treecrown.evaluate(
                treecrown.segment(tile, params=PARAMS).output, "labels.geojson"
            ).labels
            == len(truth()) - 1
        )
    assert "labels.geojson: features: 1 " in caplog.text


@pytest.mark.parametrize(
    ("name", "driver"), [("east.gpkg", "GPKG"), ("east.dat", "HFA"), ("east", "GTiff")]
)
def test_gdal_says_what_is_a_raster_whatever_it_is_called(name, driver):
    raster("in/west.tif", pixels()[:, :, :130])
    raster(
        f"in/{name}",
        pixels()[:, :, 130:],
        transform=PLACE @ Affine.translation(130, 0),
        driver=driver,
    )
    vector("in/stands.gpkg", [square(0, 0)])
    Path("in/scan.ecw").write_text("imagery that cannot be read")
    assert_all_found("in", "--bands", "nir,red,green", saying="scan.ecw")


@pytest.mark.parametrize(
    ("dtype", "fill"), [("f4", -10000), ("f4", -1), ("int16", -999), ("uint16", 9999)]
)
def test_an_untagged_collar_of_any_fill(dtype, fill):
    data = (pixels() / (400 if dtype == "f4" else 1)).astype(dtype)
    data[:, np.add(*np.indices((SIZE, SIZE))) < SIZE / 2] = fill
    assert treecrown.segment(raster("t.tif", data), radius=2.4).rows[0].area_ha == pytest.approx(
        1.69 * 7 / 8, rel=0.01
    )


@pytest.mark.parametrize("edited", [False, True])
def test_overviews_are_read_only_while_they_show_the_pixels(edited):
    image = stand(700, radius=45).image
    with rasterio.open(
        raster("t.tif", image, transform=PLACE @ Affine.scale(0.1), tiled=True), "r+"
    ) as file:
        file.build_overviews([2, 4], rasterio.enums.Resampling.average)
    if edited:
        with rasterio.open("t.tif", "r+") as file:
            file.write(np.full((3, 150, 150), 90, "uint8"), window=((100, 250), (100, 250)))
    assert ("overviews" in cli("segment", "t.tif", "--radius", 2.3, "-q").stderr) == edited


@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        ("more.7z", "Unpack it"),
        ("more.zip", "Copy it again"),
        ("more.ecw", "Convert it to GeoTIFF"),
    ],
)
def test_a_file_that_may_hold_imagery_is_named_with_its_remedy(name, remedy):
    Path("tiles").mkdir()
    Path("tiles", name).write_bytes(b"not what it claims to be")
    refused("segment", "tiles", "-o", "out.shp", saying=[name, remedy])
    raster("tiles/tile.tif")
    said = cli("segment", "tiles", "-o", "out.shp", "--likelihood", "gaussian", "-q").stderr
    assert name in said and remedy in said and len(read("out.shp")[0]) > 300

"""Small files for tests, and ways to read results back without treecrown's own readers."""

import json
import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import fiona
import numpy as np
import pyogrio.raw
import pytest
import rasterio
import shapely
from click.testing import CliRunner
from rasterio import Affine

from benchmarks.stands import soft_discs
from treecrown.cli.main import main
from treecrown.example.plantation import plantation
from treecrown.inventory import matching
from treecrown.params import Params
from treecrown.settings import Gaussians, Radiometry

CRS = "EPSG:25832"
X0, Y0 = 500_000.0, 6_000_000.0
PLACE = Affine(0.5, 0, X0, 0, -0.5, Y0)
SIZE = 260
GAUSSIAN = ("--likelihood", "gaussian")
PARAMS = Params(
    2.4, gaussians=Gaussians("nir", 188, 16, 92, 21), radiometry=Radiometry("uint8", 200)
)


@cache
def stand(size=SIZE, **options):
    return plantation(size, **options)


def pixels(order="nrg"):
    """The usual tile's bands: nir, red, green, blue, red edge; o is an opaque alpha band."""
    n, r, g = stand().image
    mixed = {"b": 0.45 * r + 0.25 * g, "e": 0.5 * n + 0.5 * r, "o": np.full(n.shape, 255)}
    return np.stack([({"n": n, "r": r, "g": g} | mixed)[band] for band in order]).astype("uint8")


def on_map(shapes):
    return shapely.transform(shapes, lambda points: points * (0.5, -0.5) + (X0, Y0))


def truth():
    return on_map(stand().crowns)


def raster(
    path, data=None, *, transform=PLACE, crs=CRS, driver="GTiff", names=None, mask=None, **options
):
    data = pixels() if data is None else data
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    count, height, width = data.shape
    with rasterio.open(
        path, "w", driver, width, height, count, crs, transform, data.dtype, **options
    ) as file:
        file.write(data)
        if names:
            file.descriptions = names
        if mask is not None:
            file.write_mask(mask)
    return Path(path)


def cut(folder, data=None, xs=(0, 117, SIZE), ys=(0, 141, SIZE), overlap=0, **options):
    """The image as several files."""
    data = pixels() if data is None else data
    return [
        raster(
            f"{folder}/{j}{i}.tif",
            data[:, top : ys[j + 1] + overlap, left : xs[i + 1] + overlap],
            transform=PLACE @ Affine.translation(left, top),
            **options,
        )
        for j, top in enumerate(ys[:-1])
        for i, left in enumerate(xs[:-1])
    ]


def vector(path, shapes, *, crs=CRS, columns=None, **options):
    columns = columns or {"id": list(range(len(shapes)))}
    types = {
        name: type(values[0]).__name__ if values else "int" for name, values in columns.items()
    }
    with fiona.open(
        path, "w", schema={"geometry": "Unknown", "properties": types}, crs=crs, **options
    ) as layer:
        layer.writerecords(
            {
                "geometry": shape and shapely.geometry.mapping(shape),
                "properties": {k: v[n] for k, v in columns.items()},
            }
            for n, shape in enumerate(shapes)
        )
    return Path(path)


def world_file(path, place):
    t = place @ Affine.translation(0.5, 0.5)
    Path(path).write_text("\n".join(map(str, (t.a, t.d, t.b, t.e, t.c, t.f))))


def vrt(path, sources, prefix="", types=("Byte",) * 3):
    """A mosaic of ``sources`` on the usual tile's ground."""
    bands = ""
    for band, kind in enumerate(types, 1):
        bands += f'<VRTRasterBand dataType="{kind}" band="{band}">'
        for source in sources:
            with rasterio.open(source) as s:
                size, (x, y) = (
                    f'xSize="{s.width}" ySize="{s.height}"',
                    ~PLACE @ (s.bounds.left, s.bounds.top),
                )
            bands += (
                "<SimpleSource><SourceFilename "
                f'relativeToVRT="{int(not prefix)}">{prefix}{source}</SourceFilename>'
            )
            bands += f'<SourceBand>{band}</SourceBand><SrcRect xOff="0" yOff="0" {size}/>'
            bands += f'<DstRect xOff="{x}" yOff="{y}" {size}/></SimpleSource>'
        bands += "</VRTRasterBand>"
    place = f"<SRS>{CRS}</SRS><GeoTransform>{X0},0.5,0,{Y0},0,-0.5</GeoTransform>"
    Path(path).write_text(
        f'<VRTDataset rasterXSize="{SIZE}" rasterYSize="{SIZE}">{place}{bands}</VRTDataset>'
    )
    return Path(path)


def square(x, y, side=2.0):
    """In metres east and south of the usual tile's corner."""
    return shapely.box(X0 + x, Y0 - y - side, X0 + x + side, Y0 - y)


def read(path):
    """A layer's geometries, and its columns by name."""
    shapes = shapely.from_wkb(pyogrio.raw.read(path, columns=[])[2])
    with fiona.open(path, ignore_geometry=True) as layer:
        rows, names = (
            [dict(feature.properties) for feature in layer],
            list(layer.schema["properties"]),
        )
    return shapes, {name: np.array([row[name] for row in rows]) for name in names}


def agreement(first, second, iou=0.5):
    matched = len(matching.one_to_one(matching.by_outline(first, second, iou)).crowns)
    return matching.f1(matched, len(first), len(second))


def assert_tidy(shapes):
    assert shapely.is_valid(shapes).all()
    assert (shapely.get_type_id(shapes) == shapely.GeometryType.POLYGON).all()
    assert not shapely.get_num_interior_rings(shapes).any()
    a, b = shapely.STRtree(shapes).query(shapes, "intersects")
    assert shapely.area(shapely.intersection(shapes[a[a < b]], shapes[b[a < b]])).sum() < 1e-9


def assert_same_answer(row, clean):
    assert abs(row.count / clean.count - 1) <= 0.01
    assert abs(row.crown_area_m2 / clean.crown_area_m2 - 1) <= 0.05
    assert abs(row.density_per_ha / clean.density_per_ha - 1) <= 0.02


def cli(*arguments, status=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def command(*arguments, **environment):
    """The installed command, in a process of its own."""
    line = [sys.executable, "-m", "treecrown", *map(str, arguments)]
    return subprocess.run(
        line, env=os.environ | environment, capture_output=True, encoding="utf-8", errors="replace"
    )


def refused(*arguments, saying):
    """The command fails with one message that has each of these words."""
    result = cli(*arguments, status=1)
    errors = [line for line in result.stderr.splitlines() if line.startswith("Error: ")]
    assert len(errors) == 1 and not result.stdout, result.output
    for words in saying:
        assert words in errors[0], errors[0]


def snapshot():
    return {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}


@cache
def _discs():
    return soft_discs()


def disc_stand():
    """NIR, red and green of 2.25 ha of plain discs on a jittered grid; and their mapped crowns."""
    image, crowns = _discs()
    return image.copy(), on_map(crowns)


def alerts(result):
    """The warnings, but for the one that every run without the teacher's model gives."""
    lines = result.stderr.splitlines()
    return "\n".join(
        line for line in lines if line.startswith("Warning") and "be downloaded" not in line
    )


def figures(row):
    """A row's numbers."""
    return {name: value for name, value in vars(row).items() if not isinstance(value, str)}


def tiny_tensors(width=384, hidden=8):
    """Random weights in the shape of the hub's file, but for narrower perceptrons."""
    shapes = {"cls_token": (1, 1, width), "position_embeddings": (1, 1 + 37**2, width)}
    shapes |= {
        "patch_embeddings.projection.weight": (width, 3, 14, 14),
        "patch_embeddings.projection.bias": (width,),
    }
    shapes = {f"embeddings.{name}": shape for name, shape in shapes.items()}
    square = dict.fromkeys(
        [
            *(f"attention.attention.{n}" for n in ("query", "key", "value")),
            "attention.output.dense",
        ],
        (width, width),
    )
    for layer in (f"encoder.layer.{n}." for n in range(9)):
        for name, shape in (
            square
            | {
                "mlp.fc1": (hidden, width),
                "mlp.fc2": (width, hidden),
                "norm1": (width,),
                "norm2": (width,),
            }
        ).items():
            shapes |= {f"{layer}{name}.weight": shape, f"{layer}{name}.bias": shape[:1]}
        shapes |= {f"{layer}layer_scale{n}.lambda1": (width,) for n in (1, 2)}
    rng = np.random.default_rng(0)
    return {
        name: 0.05 * rng.standard_normal(shape, "f4") + ("norm" in name)
        for name, shape in shapes.items()
    }


def record(layer="out.shp"):
    return json.loads(Path(f"{layer}.run.json").read_text())


GAUSSIANS_AND_TEACHER = ["gaussian", pytest.param("teacher", marks=pytest.mark.teacher)]
NETWORKS = ["student", pytest.param("teacher", marks=pytest.mark.teacher)]

"""All the labelled test sets in one run with no options, and as stands side by side in one raster.

    python -m benchmarks.estate DATA [--part NAME] [--keep FOLDER]

Each set is scored on its own labels. DATA holds the sets of docs/accuracy.md.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import rasterio
import shapely
from rasterio.enums import Resampling

import treecrown
from benchmarks import stands
from benchmarks.common import print_table, run_parts
from treecrown.ground import centres, move_shapes, parse_crs
from treecrown.inventory.evaluate import Evaluation
from treecrown.layers.labels import read_trees
from treecrown.params import Params, with_packaged_network

SETS = {
    "denmark": ("denmark/test", {}),
    "olive": ("olive/test", {}),
    "urban": ("urban/test", {"distance": 6.0}),
    "neon": ("neon/test", {"iou": 0.4}),
    "idtrees": ("idtrees/test", {"iou": 0.4}),
    "niwo": ("niwo", {"iou": 0.4}),
    "arboretum": ("arboretum", {}),
    "oil_palm": ("oil_palm/test", {"iou": 0.4}),
    "bonn": ("bonn/test", {}),
}
"""Each set's folder, and what a match is."""
BANDS = {"rgb": (1, 2, 3), "cir": (4, 1, 2)}
HEADER = ("Set", "F1", "Count error", "Crown-area bias")
PARTS = ("estate", "rgb", "cir", "texture", "no-model", "side-by-side")
_LABELLED = ("olive", "denmark")  # the stands side by side whose labels are learnt from, in turn
_SIDE_PIXEL = 0.2  # metres
_STAND_SIDE = 120.0  # metres: a stand side by side is at most so high, and about so wide


def with_bands(folder: Path, work: Path, bands: str, step: int = 1) -> list[Path]:
    """Copy every ``step``-th raster of four bands with only the three of ``bands``."""
    work.mkdir(parents=True, exist_ok=True)
    copies = []
    for path in sorted(folder.glob("*.tif"))[::step]:
        with rasterio.open(path) as source:
            if source.count == 4:
                copies.append(work / path.name)
                place = {
                    key: source.profile[key]
                    for key in ("width", "height", "crs", "transform", "dtype")
                }
                with rasterio.open(copies[-1], "w", "GTiff", count=3, **place) as copy:
                    copy.write(source.read(BANDS[bands]))
                    copy.descriptions = [
                        ("red", "green", "blue", "nir")[n - 1] for n in BANDS[bands]
                    ]
    return copies


def scores(crowns: Path, data: Path, inputs: dict[str, list[Path]]) -> dict[str, Evaluation]:
    """Score the part of a run's layer that lies on each set's rasters, in that set's own CRS."""
    found = read_trees(crowns)
    results = {}
    for name, paths in inputs.items():
        outlines = []
        for path in paths:
            with rasterio.open(path) as source:
                crs = parse_crs(source.crs.to_wkt())
                outlines.append(shapely.box(*source.bounds))
        ground = shapely.union_all(outlines)
        own = shapely.intersects_xy(
            move_shapes(ground, crs, found.layer.crs), *centres(found.shapes).T
        )
        layer = stands.write_layer(
            crowns.with_name("part.gpkg"), move_shapes(found.shapes[own], found.layer.crs, crs), crs
        )
        area = stands.write_layer(crowns.with_name("area.gpkg"), np.array(outlines), crs)
        results[name] = treecrown.evaluate(
            layer, data / SETS[name][0] / "labels.shp", area=area, **SETS[name][1]
        )
    return results


def table(results: dict[str, Evaluation]) -> Iterator[tuple[str, ...]]:
    for name, result in results.items():
        errors = (
            "points" if e is None else f"{e:+.0f} %"
            for e in (result.count_error_pct, result.area_bias_pct)
        )
        yield name, f"{result.f1:.3f}", *errors
    areas = [abs(r.area_bias_pct) for r in results.values() if r.area_bias_pct is not None]
    count = np.mean([abs(r.count_error_pct) for r in results.values()])
    yield (
        "mean",
        f"{np.mean([r.f1 for r in results.values()]):.3f}",
        f"{count:.0f} %",
        f"{np.mean(areas):.0f} %",
    )


def _pieces(folder: Path) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield each raster's middle at one pixel size: its RGB, where it is imaged, and its labels in
    metres.
    """
    labels = read_trees(folder / "labels.shp").shapes
    for path in sorted(folder.glob("*.tif"), key=lambda path: -path.stat().st_size):
        with rasterio.open(path) as source:
            low, high = np.reshape(source.bounds, (2, 2))
            half = np.minimum(high - low, _STAND_SIDE) / 2
            box = shapely.box(*(low + high) / 2 - half, *(low + high) / 2 + half)
            window = source.window(*box.bounds)
            shape = np.rint(2 * half[::-1] / _SIDE_PIXEL).astype(int)
            image = source.read(
                (1, 2, 3), window=window, out_shape=(3, *shape), resampling=Resampling.bilinear
            )
            imaged = source.dataset_mask(window=window, out_shape=tuple(shape)) > 0
        own = shapely.intersection(labels[shapely.intersects(box, shapely.centroid(labels))], box)
        yield (
            image,
            imaged,
            shapely.transform(own, lambda points, b=box.bounds: points - (b[0], b[3])),
        )


def side_by_side(data: Path, work: Path) -> Iterator[tuple[str, dict[str, Evaluation]]]:
    """Score a stand of each set in one raster with the others, with one's labels, and alone."""
    side = round(_STAND_SIDE / _SIDE_PIXEL)
    images = {}
    truths = {}
    for n, (name, (folder, _)) in enumerate(SETS.items()):
        images[name] = np.zeros((3, side, side), "uint8")
        labels = []
        top = left = bottom = 0
        for image, imaged, own in _pieces(data / folder):  # small plots are laid in rows
            height, width = imaged.shape
            if left + width > side:
                top = bottom
                left = 0
            if top + height > side:
                break
            bottom = max(bottom, top + height)
            images[name][:, top : top + height, left : left + width] = np.maximum(image, 1) * imaged
            corner = np.add(stands.CORNER, np.multiply((n * side + left, -top), _SIDE_PIXEL))
            labels = [*labels, *shapely.transform(own, corner.__add__)]
            left = left + width
        truths[name] = stands.write_layer(work / f"{name}-labels.gpkg", np.array(labels))

    def area_of(name: str) -> Path:
        x, y = np.add(stands.CORNER, (list(SETS).index(name) * _STAND_SIDE, 0))
        square = shapely.box(x, y - _STAND_SIDE, x + _STAND_SIDE, y)
        return stands.write_layer(work / "area.gpkg", np.array([square]))

    def run(title: str, names: list[str], labelled: str | None = None) -> dict[str, Evaluation]:
        image = np.concatenate([images[name] * (name in names) for name in SETS], axis=2)
        tile = work / f"{title}.tif"
        reading = {"bands": "red,green,blue", "nodata": 0}
        params = None
        stands.write_tile(tile, image, np.empty(0, object), _SIDE_PIXEL)
        if labelled:
            params = treecrown.learn_params(
                truths[labelled], images=tile, area=area_of(labelled), **reading
            ).params
        crowns = treecrown.segment(
            tile, work / f"{title}.shp", params=params, overwrite=True, **reading
        ).output
        return {
            n: treecrown.evaluate(crowns, truths[n], area=area_of(n), **SETS[n][1]) for n in names
        }

    yield "Side by side", run("together", list(SETS))
    for name in _LABELLED:
        yield f"Side by side, with the labels of {name}", run(f"learnt-{name}", list(SETS), name)
    yield "The same stands alone", {name: run(name, [name])[name] for name in SETS}


def report(data: Path, work: Path, part: str) -> None:
    if part == "side-by-side":
        for title, results in side_by_side(data, work):
            print_table(title, HEADER, table(results))
        return
    inputs = {name: sorted((data / folder).glob("*.tif")) for name, (folder, _) in SETS.items()}
    if part in BANDS:  # the sets that have no NIR are RGB already
        inputs = {name: with_bands(data / SETS[name][0], work / part / name, part) for name in SETS}
        inputs = {name: paths for name, paths in inputs.items() if paths}
    rasters = [path for paths in inputs.values() for path in paths]
    likelihood = None
    if part == "texture":
        likelihood = "texture"
    params = None
    if part == "no-model":
        params = with_packaged_network(Params(), teacher=False)
    run = treecrown.segment(
        rasters, work / f"{part}.shp", likelihood=likelihood, params=params, overwrite=True
    )
    print_table(part, HEADER, table(scores(run.output, data, inputs)))


if __name__ == "__main__":
    run_parts(__doc__, {part: partial(report, part=part) for part in PARTS})

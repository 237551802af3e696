"""The formats of object detectors, in pixels of an image: Pascal VOC, COCO and YOLO."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from treecrown.errors import TreecrownError
from treecrown.geo.labelled.table import Images, Table, parse_xml
from treecrown.util.files import decode

_YOLO_LINE = re.compile(r"\s*\d+(\s+-?[01]?([.,]\d+)?(e-?\d+)?){4,}\s*")


def read_voc(paths: Sequence[Path], images: Images) -> Table:
    table = Table()
    for path in paths:
        root = parse_xml(path.read_bytes(), path)
        if root.tag != "annotation":
            raise TreecrownError(
                f"{path}: is XML, but not Pascal VOC. Give labels as VOC, KML, GPX or a shapefile."
            )
        try:
            boxes = [
                shapely.box(
                    *(
                        float(box.findtext(end, "").replace(",", "."))
                        for end in ("xmin", "ymin", "xmax", "ymax")
                    )
                )
                for box in root.iterfind("object/bndbox")
            ]
            size = [float(root.findtext(f"size/{side}") or 0) for side in ("width", "height")]
        except ValueError as error:
            raise TreecrownError(
                f"{path}: a box lacks a number ({error}). Export the labels again."
            ) from error
        table.notes["without a box, skipped"] += len(root.findall("object")) - len(boxes)
        images.place(table, (root.findtext("filename") or "").strip() or path.name, path, boxes, size)
    return table


def read_coco(path: Path, content: dict[str, Any], images: Images) -> Table:
    table, by_image = Table(), defaultdict(list)
    try:
        for entry in content["annotations"]:
            if entry.get("iscrowd"):
                table.notes["marked as a crowd, skipped"] += 1
            else:
                by_image[entry["image_id"]].append(_coco_shape(entry))
        known = {image["id"]: image for image in content["images"]}
        for key, shapes in by_image.items():
            size = [float(known[key].get(side) or 0) for side in ("width", "height")]
            images.place(table, known[key]["file_name"], path, shapes, size)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise TreecrownError(f"{path}: is not whole COCO (at {error}). Export the labels again.") from error
    return table


def _coco_shape(entry: dict[str, Any]) -> shapely.Geometry:
    outlines = entry.get("segmentation")
    if isinstance(outlines, list) and (
        rings := [np.reshape(ring, (-1, 2)) for ring in outlines if len(ring) >= 6]
    ):
        return (
            shapely.Polygon(rings[0])
            if len(rings) == 1
            else shapely.MultiPolygon(map(shapely.Polygon, rings))
        )
    x, y, width, height = map(float, entry["bbox"])
    return shapely.box(x, y, x + width, y + height)


def is_yolo(path: Path) -> bool:
    first = next((line for line in decode(path.read_bytes()).splitlines() if line.strip()), "")
    return bool(_YOLO_LINE.fullmatch(first))


def read_yolo(paths: Sequence[Path], images: Images) -> Table:
    """A line is a class, and then a box's middle and size or an outline's corners, as shares of the image."""
    table = Table()
    for path in paths:
        shapes = []
        for number, line in enumerate(decode(path.read_bytes()).splitlines(), 1):
            if line.strip() and not _YOLO_LINE.fullmatch(line):
                raise TreecrownError(
                    f"{path}: line {number} is not a class and numbers from 0 to 1. Export it again."
                )
            values = np.array(line.replace(",", ".").split()[1:], float)
            points = values[: len(values) // 2 * 2].reshape(-1, 2)  # an odd one is a confidence
            if len(points):
                half = points[1] / 2
                shapes.append(
                    shapely.Polygon(points)
                    if len(points) > 2
                    else shapely.box(*points[0] - half, *points[0] + half)
                )
        images.place(table, path.name, path, shapes, (1, 1))
    return table

"""What the labelling tools export, in pixels: Pascal VOC, CVAT, COCO, LabelMe and Label Studio."""

import base64
import io
import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias
from urllib.parse import unquote
from xml.etree.ElementTree import Element

import numpy as np
import shapely
from shapely import affinity
from shapely.errors import ShapelyError

from treecrown.errors import TreecrownError
from treecrown.layers.labelled import masks
from treecrown.layers.labelled.markup import read_xml_file
from treecrown.layers.labelled.table import Images, Labelled, Table

Shape: TypeAlias = shapely.Geometry | None
Drawing = tuple[str, list[Labelled], Sequence[float]]
"""An image's name, the shapes on it, and the size of the copy that they were drawn on, or else 0.
"""
# The kinds of COCO annotation that are refused, by the key that marks each.
_UNREAD_COCO = {"segments_info": "panoptic masks", "caption": "captions", "video_id": "tracks"}
_FAULTS = (LookupError, TypeError, ValueError, AttributeError, OverflowError, OSError, ShapelyError)


@contextmanager
def _whole(path: Path) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except _FAULTS as error:
        raise TreecrownError(
            f"{path}: its labels are not whole (at {str(error)[:80]}). Export them again."
        ) from error


def _unread(path: Path, what: str) -> TreecrownError:
    remedy = "Export boxes, outlines or points on images."
    return TreecrownError(f"{path}: holds {what}, which treecrown does not read. {remedy}")


def read_xml(paths: Sequence[Path], images: Images) -> Table:
    table = Table()
    for path in paths:
        root = read_xml_file(path)
        if root.tag not in ("annotation", "annotations"):
            raise TreecrownError(
                f"{path}: is XML, but not Pascal VOC or CVAT. Give labels as those, or as a "
                "shapefile."
            )
        if unread := next(
            (tag for tag in ("track", "skeleton") if root.find(f".//{tag}") is not None), None
        ):
            raise _unread(path, "tracks" if unread == "track" else "poses")
        with _whole(path):
            if root.tag == "annotations":
                drawings: Iterable[Any] = map(_cvat, root.iter("image"))
            else:
                drawings = [_voc(root, table)]
            for name, shapes, size in drawings:
                images.place(table, name or path.name, path, shapes, size)
    return table


def is_json_labels(content: Any) -> bool:
    if isinstance(content, list) and content:
        first = content[0]
    else:
        first = content
    return isinstance(first, dict) and bool(
        first.keys() & {"annotations", "shapes", "annotation_id"}
    )


def read_json(files: Sequence[tuple[Path, Any]], images: Images) -> Table:
    table = Table()
    for path, content in files:
        with _whole(path):
            if isinstance(content, list) or "data" in content:
                if isinstance(content, list):
                    tasks = content
                else:
                    tasks = [content]
                # The latest stays.
                tasks = sorted(tasks, key=lambda task: task.get("annotation_id") or 0)
                drawings = [_label_studio(task, path) for task in tasks]
            else:
                if "shapes" in content:
                    drawings = [_labelme(content)]
                else:
                    drawings = _coco(content, table, path)
            for name, shapes, size in drawings:
                images.place(table, name or path.name, path, shapes, size)
    return table


def _number(text: str | None) -> float:
    return float((text or "").replace(",", "."))


def _size(entry: dict[str, Any], keys: tuple[str, str] = ("width", "height")) -> list[float]:
    return [float(entry.get(key) or 0) for key in keys]


def _polygon(points: Any) -> Shape:
    points = np.reshape(np.array(points, float), (-1, 2))
    if len(points) > 2 and np.isfinite(points).all():
        return shapely.Polygon(points)
    return None


def _ellipse(x: float, y: float, across: float, down: float) -> Shape:
    angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    return _polygon(np.column_stack([x + across * np.cos(angles), y + down * np.sin(angles)]))


def _voc(root: Element, table: Table) -> Drawing:
    ends = ("xmin", "ymin", "xmax", "ymax")
    boxes = [
        Labelled(shapely.box(*(_number(box.findtext(end)) for end in ends)), thing.findtext("name"))
        for thing in root.iterfind("object")
        for box in thing.iterfind("bndbox")
    ]
    table.notes["without a box, skipped"] += len(root.findall("object")) - len(boxes)
    size = [_number(root.findtext(f"size/{side}") or "0") for side in ("width", "height")]
    return (root.findtext("filename") or "").strip(), boxes, size


def _cvat(image: Element) -> Drawing:
    shapes = [Labelled(_cvat_shape(part), part.get("label")) for part in image if part.tag != "tag"]
    return (
        image.attrib["name"],
        shapes,
        [_number(image.get(side, "0")) for side in ("width", "height")],
    )


def _cvat_shape(element: Element) -> Shape:
    def numbers(*names: str) -> list[float]:
        return [_number(element.attrib[name]) for name in names]

    if element.tag in ("box", "ellipse"):
        box = element.tag == "box"
        if box:
            values = numbers("xtl", "ytl", "xbr", "ybr")
        else:
            values = numbers("cx", "cy", "rx", "ry")
        if box:
            shape = shapely.box(*values)
        else:
            shape = _ellipse(*values)
        return shape and affinity.rotate(shape, _number(element.get("rotation", "0")))
    if element.tag == "mask":
        left, top, width = numbers("left", "top", "width")
        runs = [int(run) for run in element.attrib["rle"].split(",")]
        shape = masks.outline_of_runs(runs, int(width), by_columns=False)
        return shape and affinity.translate(shape, left, top)
    if element.tag not in ("polygon", "points"):
        return None
    points = np.array([pair.split(",") for pair in element.attrib["points"].split(";")], float)
    if element.tag == "polygon":
        return _polygon(points)
    return shapely.multipoints(points)


def _coco(content: dict[str, Any], table: Table, path: Path) -> list[Drawing]:
    """Read a COCO file.

    Tools mark every brush mask as a crowd, so only a crowd of outlines or of boxes is skipped.
    """
    by_image = defaultdict(list)
    classes = {kind["id"]: kind.get("name") for kind in content.get("categories") or ()}
    for entry in content["annotations"]:
        if unread := next((what for key, what in _UNREAD_COCO.items() if key in entry), None):
            raise _unread(path, unread)
        if entry.get("keypoints") and not (entry.get("bbox") or entry.get("segmentation")):
            raise _unread(path, "poses")
        kind = entry.get("category_id")
        if entry.get("iscrowd") and not isinstance(entry.get("segmentation"), dict):
            table.notes["marked as a crowd, skipped"] += 1
        else:
            by_image[entry["image_id"]].append(
                Labelled(_coco_shape(entry), classes.get(kind) or str(kind))
            )
    known = {image["id"]: image for image in content["images"]}
    return [
        (known[key]["file_name"], shapes, _size(known[key])) for key, shapes in by_image.items()
    ]


def _coco_shape(entry: dict[str, Any]) -> Shape:
    drawn = entry.get("segmentation")
    if isinstance(drawn, dict):
        if isinstance(drawn["counts"], str):
            lengths = masks.coco_lengths(drawn["counts"])
        else:
            lengths = drawn["counts"]
        return masks.outline_of_runs(lengths, int(drawn["size"][0]), by_columns=True)
    if parts := [part for ring in drawn or () if (part := _polygon(ring))]:
        if len(parts) == 1:
            return parts[0]
        return shapely.MultiPolygon(parts)
    x, y, width, height = map(float, entry["bbox"])
    return shapely.box(x, y, x + width, y + height)


def _labelme(content: dict[str, Any]) -> Drawing:
    """Read a LabelMe file. Shapes of one group are the parts of one tree."""
    groups = defaultdict(list)
    for n, entry in enumerate(content["shapes"]):
        grouped = entry.get("group_id") is not None
        groups[entry.get("label"), grouped, entry["group_id"] if grouped else n].append(
            _labelme_shape(entry)
        )
    shapes = [
        Labelled(
            parts[0] if len(parts) == 1 else shapely.union_all(shapely.make_valid(parts)), label
        )
        for (label, *_), parts in groups.items()
    ]
    return content.get("imagePath") or "", shapes, _size(content, ("imageWidth", "imageHeight"))


def _labelme_shape(entry: dict[str, Any]) -> Shape:
    points = np.array(entry["points"], float).reshape(-1, 2)
    kind = entry.get("shape_type") or "polygon"
    if kind == "rectangle":
        return shapely.box(*points.min(axis=0), *points.max(axis=0))
    if kind == "circle":
        return _ellipse(*points[0], *[np.hypot(*(points[1] - points[0]))] * 2)
    if kind == "mask":
        mask = _png_mask(entry["mask"])
        edges = np.flatnonzero(np.diff(mask.ravel(), prepend=False, append=False))
        shape = masks.outline_of_runs(np.diff(edges, prepend=0), mask.shape[1], by_columns=False)
        return shape and affinity.translate(shape, *points.min(axis=0))
    if kind in ("point", "points"):
        return shapely.multipoints(points)
    if kind in ("line", "linestrip"):
        return None
    return _polygon(points)


def _png_mask(text: str) -> np.ndarray:
    from PIL import Image

    try:
        with Image.open(io.BytesIO(base64.b64decode(text)), formats=["PNG"]) as picture:
            if picture.width * picture.height > masks.MOST_PIXELS:
                raise ValueError("a mask that is too large")
            return np.asarray(picture.convert("L")) > 0
    except SyntaxError as error:  # Pillow's word for a broken file
        raise ValueError("a mask that is damaged") from error


def _label_studio(task: dict[str, Any], path: Path) -> Drawing:
    """Read a task of Label Studio, whose numbers are in percent.

    Of several people's work, the last that was not cancelled counts.
    """
    if '"sequence":' in json.dumps(task):
        raise _unread(path, "tracks")
    if "annotations" in task:
        done = [work["result"] for work in task["annotations"] if not work.get("was_cancelled")]
        results: dict[Any, dict[str, Any]] = {}  # a region's shape and its label may be two entries
        for n, r in enumerate(done[-1] if done else ()):
            if "original_width" in r:
                results.setdefault(r.get("id", n), {}).update(r | r["value"])
        values = list(results.values())
        data = task["data"]
    else:  # its minimal export
        lists = [value for value in task.values() if isinstance(value, list)]
        values = [
            v for some in lists for v in some if isinstance(v, dict) and "original_width" in v
        ]
        data = task
    address = data.get("image") or next(
        value for value in (*data.values(), "") if isinstance(value, str)
    )
    name = unquote(address.partition("?d=")[2] or address.partition("?")[0]).rpartition("/")[2]
    if values:
        size = [float(values[0][f"original_{side}"]) for side in ("width", "height")]
    else:
        size = []
    return (
        name,
        [Labelled(_label_studio_shape(v, np.divide(size, 100)), _label_of(v)) for v in values],
        size,
    )


def _label_of(value: dict[str, Any]) -> str | None:
    return next(
        (str(names[0]) for key, names in value.items() if key.endswith("labels") and names), None
    )


def _label_studio_shape(value: dict[str, Any], scale: np.ndarray) -> Shape:
    if "rle" in value:
        return masks.outline_of_brush(value["rle"], int(value["original_width"]))
    if "points" in value:
        return _polygon(np.array(value["points"], float).reshape(-1, 2) * scale)
    if "x" not in value:
        return None
    x, y = scale * (value["x"], value["y"])
    if "radiusX" in value:
        shape = _ellipse(x, y, *scale * (value["radiusX"], value["radiusY"]))
    elif "height" in value:
        shape = shapely.box(x, y, *(x, y) + scale * (value["width"], value["height"]))
    else:
        return shapely.Point(x, y)
    return shape and affinity.rotate(shape, float(value.get("rotation") or 0), (x, y))

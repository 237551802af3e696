"""What the labelling tools export, in pixels: Pascal VOC, CVAT, COCO, LabelMe and Label Studio."""

import base64
import io
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias
from urllib.parse import unquote
from xml.etree.ElementTree import Element

import numpy as np
import shapely
from shapely import affinity

from treecrown.errors import TreecrownError
from treecrown.layers.labelled import masks
from treecrown.layers.labelled.table import Images, Table, read_xml_file

Shape: TypeAlias = shapely.Geometry | None
Drawing = tuple[str, list[Shape], Sequence[float]]
"""An image's name, the shapes on it, and the size of the copy that they were drawn on, or else 0."""
_FAULTS = (
    KeyError,
    IndexError,
    TypeError,
    ValueError,
    AttributeError,
    OverflowError,
    OSError,
    shapely.errors.ShapelyError,
)


@contextmanager
def _whole(path: Path) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except _FAULTS as error:
        raise TreecrownError(
            f"{path}: its labels are not whole (at {str(error)[:80]}). Export them again."
        ) from error


def read_xml(paths: Sequence[Path], images: Images) -> Table:
    table = Table()
    for path in paths:
        root = read_xml_file(path)
        if root.tag not in ("annotation", "annotations"):
            raise TreecrownError(
                f"{path}: is XML, but not Pascal VOC or CVAT. Give labels as those, or as a shapefile."
            )
        with _whole(path):
            for name, shapes, size in (
                map(_cvat, root.iter("image")) if root.tag == "annotations" else [_voc(root, table)]
            ):
                images.place(table, name or path.name, path, shapes, size)
    return table


def is_json_labels(content: Any) -> bool:
    first = content[0] if isinstance(content, list) and content else content
    return isinstance(first, dict) and (
        "annotations" in first or "shapes" in first or "annotation_id" in first
    )


def read_json(files: Sequence[tuple[Path, Any]], images: Images) -> Table:
    table = Table()
    for path, content in files:
        with _whole(path):
            if isinstance(content, list) or "data" in content:
                drawings = [
                    _label_studio(task) for task in (content if isinstance(content, list) else [content])
                ]
            else:
                drawings = [_labelme(content)] if "shapes" in content else _coco(content, table)
            for name, shapes, size in drawings:
                images.place(table, name or path.name, path, shapes, size)
    return table


def _number(text: str | None) -> float:
    return float((text or "").replace(",", "."))


def _polygon(points: Any) -> Shape:
    points = np.reshape(np.array(points, float), (-1, 2))
    return shapely.Polygon(points) if len(points) > 2 and np.isfinite(points).all() else None


def _ellipse(x: float, y: float, across: float, down: float) -> Shape:
    angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    return _polygon(np.column_stack([x + across * np.cos(angles), y + down * np.sin(angles)]))


def _voc(root: Element, table: Table) -> Drawing:
    ends = ("xmin", "ymin", "xmax", "ymax")
    boxes = [
        shapely.box(*(_number(box.findtext(end)) for end in ends)) for box in root.iterfind("object/bndbox")
    ]
    table.notes["without a box, skipped"] += len(root.findall("object")) - len(boxes)
    size = [_number(root.findtext(f"size/{side}") or "0") for side in ("width", "height")]
    return (root.findtext("filename") or "").strip(), boxes, size


def _cvat(image: Element) -> Drawing:
    shapes = [_cvat_shape(element) for element in image if element.tag != "tag"]
    return image.attrib["name"], shapes, [_number(image.get(side, "0")) for side in ("width", "height")]


def _cvat_shape(element: Element) -> Shape:
    def numbers(*names: str) -> list[float]:
        return [_number(element.attrib[name]) for name in names]

    if element.tag in ("box", "ellipse"):
        box = element.tag == "box"
        shape = (
            shapely.box(*numbers("xtl", "ytl", "xbr", "ybr"))
            if box
            else _ellipse(*numbers("cx", "cy", "rx", "ry"))
        )
        return shape and affinity.rotate(shape, _number(element.get("rotation", "0")))
    if element.tag == "mask":
        left, top, width = numbers("left", "top", "width")
        shape = masks.outline_of_runs(
            [int(run) for run in element.attrib["rle"].split(",")], int(width), False
        )
        return shape and affinity.translate(shape, left, top)
    if element.tag not in ("polygon", "points"):
        return None
    points = np.array([pair.split(",") for pair in element.attrib["points"].split(";")], float)
    return _polygon(points) if element.tag == "polygon" else shapely.multipoints(points)


def _coco(content: dict[str, Any], table: Table) -> list[Drawing]:
    """Tools mark every brush mask as a crowd, so only a crowd of outlines or of boxes is skipped."""
    by_image = defaultdict(list)
    for entry in content["annotations"]:
        if entry.get("iscrowd") and not isinstance(entry.get("segmentation"), dict):
            table.notes["marked as a crowd, skipped"] += 1
        else:
            by_image[entry["image_id"]].append(_coco_shape(entry))
    known = {image["id"]: image for image in content["images"]}
    return [
        (known[key]["file_name"], shapes, [float(known[key].get(side) or 0) for side in ("width", "height")])
        for key, shapes in by_image.items()
    ]


def _coco_shape(entry: dict[str, Any]) -> Shape:
    drawn = entry.get("segmentation")
    if isinstance(drawn, dict):
        lengths = masks.coco_lengths(drawn["counts"]) if isinstance(drawn["counts"], str) else drawn["counts"]
        return masks.outline_of_runs(lengths, int(drawn["size"][0]), by_columns=True)
    if parts := [part for ring in drawn or () if (part := _polygon(ring))]:
        return parts[0] if len(parts) == 1 else shapely.MultiPolygon(parts)
    x, y, width, height = map(float, entry["bbox"])
    return shapely.box(x, y, x + width, y + height)


def _labelme(content: dict[str, Any]) -> Drawing:
    """Shapes of one group are the parts of one tree."""
    groups = defaultdict(list)
    for n, entry in enumerate(content["shapes"]):
        grouped = entry.get("group_id") is not None
        groups[(entry.get("label"), entry["group_id"]) if grouped else n].append(_labelme_shape(entry))
    shapes = [
        parts[0] if len(parts) == 1 else shapely.union_all(shapely.make_valid(parts))
        for parts in groups.values()
    ]
    return (
        content.get("imagePath") or "",
        shapes,
        [float(content.get(f"image{side}") or 0) for side in ("Width", "Height")],
    )


def _labelme_shape(entry: dict[str, Any]) -> Shape:
    points, kind = np.array(entry["points"], float).reshape(-1, 2), entry.get("shape_type") or "polygon"
    if kind == "rectangle":
        return shapely.box(*points.min(axis=0), *points.max(axis=0))
    if kind == "circle":
        return _ellipse(*points[0], *[np.hypot(*(points[1] - points[0]))] * 2)
    if kind == "mask":
        from PIL import Image

        with Image.open(io.BytesIO(base64.b64decode(entry["mask"])), formats=["PNG"]) as picture:
            if picture.width * picture.height > masks.MOST_PIXELS:
                raise ValueError("a mask that is too large")
            mask = np.asarray(picture.convert("L")) > 0
        edges = np.flatnonzero(np.diff(mask.ravel(), prepend=False, append=False))
        shape = masks.outline_of_runs(np.diff(edges, prepend=0), mask.shape[1], by_columns=False)
        return shape and affinity.translate(shape, *points.min(axis=0))
    if kind in ("point", "points"):
        return shapely.multipoints(points)
    return None if kind in ("line", "linestrip") else _polygon(points)


def _label_studio(task: dict[str, Any]) -> Drawing:
    """Of several people's work on one image, the last that was not cancelled. Its numbers are in percent."""
    if "annotations" in task:
        done = [work["result"] for work in task["annotations"] if not work.get("was_cancelled")]
        results = {
            r.get("id", n): r | r["value"]
            for n, r in enumerate(done[-1] if done else ())
            if "original_width" in r
        }
        values, data = list(results.values()), task["data"]
    else:  # its minimal export
        lists = [value for value in task.values() if isinstance(value, list)]
        values, data = (
            [v for some in lists for v in some if isinstance(v, dict) and "original_width" in v],
            task,
        )
    address = data.get("image") or next(value for value in (*data.values(), "") if isinstance(value, str))
    name = unquote(address.partition("?d=")[2] or address.partition("?")[0]).rpartition("/")[2]
    size = [float(values[0][f"original_{side}"]) for side in ("width", "height")] if values else []
    return name, [_label_studio_shape(value, np.divide(size, 100)) for value in values], size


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

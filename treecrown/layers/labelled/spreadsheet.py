"""CSV as people save it: GPS points, DeepForest's boxes, or geometries as WKT."""

import csv
import io
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from treecrown.errors import TreecrownError
from treecrown.ground import lon_lat
from treecrown.layers.labelled.markup import MOST_DEPTH
from treecrown.layers.labelled.table import LINE, MOST_BYTES, Images, Labelled, Table, read_limited
from treecrown.util.files import decode

_UNITS = r"( (m|ft|deg|degrees?|dd|wgs ?84|utm\w*|coord\w*|\d+))*"
_COLUMNS = {
    "lat": r"(gps |decimal)?(lat|latitude|latitud|breite|breitengrad)",
    "lon": r"(gps |decimal)?(lon|long|lng|longitude|longitud|lange|langengrad)",
    "x": r"(point |coord |utm |pos )?(x|xcoord|east|easting|rechtswert|ost|e)",
    "y": r"(point |coord |utm |pos )?(y|ycoord|north|northing|hochwert|nord|n)",
    "wkt": r"wkt|geometry|geom|the geom|wkt geom",
    "image": r"image path|image|image name|filename|file",
    "person": r"annotator|labell?er|user|author|created by",
    "class": r"class( name)?|label|category",
    **{f"{axis}{end}": f"{axis} ?{end}" for axis in "xy" for end in ("min", "max")},
}
_LAYOUTS = (("xmin", "ymin", "xmax", "ymax"), ("wkt",), ("lon", "lat"), ("x", "y"))
_TITLE_ROWS = 30  # that may come before the header
_LONGEST_HEADER = 100_000  # characters
_LONGEST_NAME = 60  # characters, in the name of a column of coordinates
_LONGEST_NUMBER = 40  # characters


class NoCoordinatesError(TreecrownError):
    """No row of a CSV file names columns of coordinates."""


def read_csv(path: Path, encoding: str | None, images: Images) -> Table:
    with _text_of(path, encoding) as text:
        return _table(text, path, images)


def read_plain_csv(path: Path, is_header: Callable[[list[str]], bool]) -> list[dict[str, Any]]:
    """Return the rows of a file without coordinates, each with its ``LINE``; none if it has no such
    header.
    """
    with _text_of(path, None) as text:
        lines = text.split("\n")
        for start, separator, header in _possible_headers(lines):
            if len(header) > 1 and is_header(header):
                rows = _rows(lines, start, separator, (len(header), 1), path)
                return [dict(zip(header, row, strict=False)) | {LINE: line} for line, row in rows]
    return []


@contextmanager
def _text_of(path: Path, encoding: str | None) -> Iterator[str]:
    data = read_limited(path)
    if encoding:
        text = data.decode(encoding)
    else:
        text = decode(data)
    csv.field_size_limit(MOST_BYTES)
    try:
        yield re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff"))
    except csv.Error as error:
        raise TreecrownError(f"{path}: is not whole CSV ({error}). Save it again.") from error


def _table(text: str, path: Path, images: Images) -> Table:
    header, columns, rows = _header(text, path)
    layout = next(names for names in _LAYOUTS if set(names) <= columns.keys())
    if layout == ("wkt",) and "image" not in columns:
        return _read_wkt(header, columns["wkt"], rows)
    table = Table(lon_lat() if layout[0] == "lon" else None)
    by_image = defaultdict(list)
    for line, row in rows:
        cells = [row[columns[name]] for name in layout]
        if layout == ("wkt",):
            shape = _wkt(cells[0])
        else:
            shape = _shape(cells, f"{path}: line {line}", layout)
        if shape is None:
            table.notes["rows without coordinates, skipped"] += 1
            table.unplaced.append(dict(zip(header, row, strict=False)) | {LINE: line})
        elif "image" in columns and (len(layout) != 2 or _is_pixel(shape, layout)):
            named = {name: row[column] for name, column in columns.items()}
            image = named["image"]
            person = named.get("person", "")
            kind = named.get("class", "")
            by_image[image, person].append(Labelled(shape, kind))
        else:
            table.add(shape, dict(zip(header, row, strict=False)) | {LINE: line})
    for (name, _), shapes in by_image.items():
        images.place(table, name or path.name, path, shapes)
    return table


def _is_pixel(point: shapely.Point, layout: tuple[str, ...]) -> bool:
    return layout[0] == "x" and max(point.x, point.y) < 100_000


def _header(
    text: str, path: Path
) -> tuple[list[str], dict[str, int], Iterator[tuple[int, list[str]]]]:
    """Return the first row that names coordinates, under any separator; and the numbered rows after
    it.
    """
    lines = text.split("\n")
    for start, separator, header in _possible_headers(lines):
        plain = [re.sub(r"[\W_]+", " ", _bare(cell[:_LONGEST_NAME])).strip() for cell in header]
        columns = {}
        for name, pattern in _COLUMNS.items():
            places = [
                n for n, cell in enumerate(plain) if re.fullmatch(f"(?:{pattern}){_UNITS}", cell)
            ]
            if places:
                columns[name] = max(places, key=lambda n: plain[n] not in ("n", "e"))
        layout = next((names for names in _LAYOUTS if set(names) <= columns.keys()), None)
        is_prose = separator == " " and len(plain) >= 2 * len(columns) + 2
        if layout and not is_prose and (len(header) > 1 or separator == ","):
            used = max(columns[name] for name in layout)
            return header, columns, _rows(lines, start, separator, (len(header), used), path)
    raise NoCoordinatesError(
        f"{path}: no row names the columns of its coordinates. Give it a header with latitude and "
        "longitude, x and y, image_path, xmin, ymin, xmax and ymax, or wkt."
    )


def _possible_headers(lines: list[str]) -> Iterator[tuple[int, str, list[str]]]:
    """Yield the number of each early line, with each separator and the cells that it gives."""
    for number, line in enumerate(lines[:_TITLE_ROWS], 1):
        if len(line) > _LONGEST_HEADER:
            continue
        for separator in ";\t,| ":
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            yield number, separator, [cell.strip() for cell in cells]


def _bare(text: str) -> str:
    return "".join(
        c for c in unicodedata.normalize("NFKD", text.lower()) if not unicodedata.combining(c)
    )


def _rows(
    lines: list[str], start: int, separator: str, widths: tuple[int, int], path: Path
) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(
        io.StringIO("\n".join(lines[start:])), delimiter=separator, skipinitialspace=True
    )
    header = next(csv.reader([lines[start - 1]], delimiter=separator, skipinitialspace=True))
    for cells in reader:
        row = [cell.strip() for cell in cells]
        line = start + reader.line_num
        if any(row[widths[0] :]):
            raise TreecrownError(
                f"{path}: line {line} has more values than the header has names, as when "
                f"'{separator}' is both the separator and part of a value. Save it with another "
                "separator, or with quotes."
            )
        if any(row) and not (row[0].startswith("#") and len(row) <= widths[1]) and cells != header:
            yield line, row + [""] * (widths[0] - len(row))


def _shape(cells: list[str], where: str, layout: tuple[str, ...]) -> shapely.Geometry | None:
    if any(cell.lower() in ("", "na", "n/a", "#n/a", "nan", "null", "none", "-") for cell in cells):
        return None
    values = [_number(cell, where, name) for cell, name in zip(cells, layout, strict=True)]
    if layout[0] == "lon" and (abs(values[0]) > 360 or abs(values[1]) > 90):
        swapped = abs(values[0]) <= 90 and abs(values[1]) <= 180
        if swapped:
            cause = "they seem swapped"
        else:
            cause = "they are not degrees"
        raise TreecrownError(
            f"{where}: has latitude {cells[1]} and longitude {cells[0]}, so {cause}. "
            "Correct the header; call map coordinates x and y."
        )
    if len(values) == 4:
        return shapely.box(*values)
    return shapely.Point(values)


def _number(text: str, where: str, column: str) -> float:
    """Parse a number with a decimal point or comma and any grouping, or as degrees, minutes and
    seconds.
    """
    unclear = (
        f"{where}: has '{text[:30]}' for {column}, which is not one clear number. Write it as "
        "46.7574."
    )
    if len(text) > _LONGEST_NUMBER:
        raise TreecrownError(unclear)
    plain = text.replace("−", "-")
    if not re.search(r"[.,].*[.,]", text):
        plain = plain.replace(",", ".")
    angle = re.fullmatch(
        r"([-+NSEWO])?\s*([\d.,]+)\s*[°º]?\s*(?:([\d.,]+)\s*['′’]?\s*)?(?:([\d.,]+)\s*(?:[\"″”]|'')?\s*)?([NSEWO])?",
        plain,
        re.I,
    )
    try:
        is_marked = re.search(r"[°ºNSEWO]", plain, re.I) and not re.search(
            r"\de[-+]?\d", plain, re.I
        )
        if angle and is_marked and column in ("lat", "lon"):
            parts = (float((part or "0").replace(",", ".")) for part in angle.group(2, 3, 4))
            degrees = sum(part / 60**n for n, part in enumerate(parts))
            signs = {(sign or "").upper() for sign in angle.group(1, 5)}
            if signs & {"-", "S", "W"}:
                return -degrees
            return degrees
        plain = re.sub(r"[\s'’]", "", plain)
        if grouped := re.fullmatch(r"([-+]?\d{1,3}([.,])\d{3}(?:\2\d{3})*)(?!\2)[.,](\d+)", plain):
            plain = f"{grouped[1].replace(grouped[2], '')}.{grouped[3]}"
        if np.isfinite(value := float(plain)):
            return value
    except ValueError:
        pass
    raise TreecrownError(unclear)


def _wkt(text: str) -> shapely.Geometry | None:
    """Parse WKT, or return None if it is no plain geometry.

    GEOS crashes on collections that are nested without end.
    """
    if text.upper().count("COLLECTION") > MOST_DEPTH:
        return None
    try:
        return shapely.force_2d(shapely.from_wkt(text, on_invalid="ignore"))
    except NotImplementedError:  # a curve
        return None


def _read_wkt(header: list[str], column: int, rows: Iterator[tuple[int, list[str]]]) -> Table:
    table = Table()
    for line, row in rows:
        values = {name: row[n] for n, name in enumerate(header) if n != column}
        table.add(_wkt(row[column]), values | {LINE: line})
    return table

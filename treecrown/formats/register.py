"""The register: what a run last wrote into its layer, and what the user has made of that since.

It lies beside the layer. It is a zip archive with a JSON entry about the whole, one for the edits,
and some arrays for each batch of crowns.
"""

import base64
import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from treecrown.errors import TreecrownError, refuse_newer
from treecrown.util.files import PathLike

FORMAT_VERSION = 1
MARK = np.dtype(
    [("id", "<i8"), ("centre", "<f8", 2), ("radius", "<f4"), ("area", "<f4"), ("box", "<f4", 4)]
)
"""What a crown is known by.

``radius`` is in ground metres. The rest is in map units, and ``box`` is counted from the centre.
"""


class Kept(NamedTuple):
    """A tree that the user has drawn, or has given a value."""

    shape: shapely.Geometry
    is_drawn: bool
    values: dict[str, Any]


@dataclass(frozen=True)
class Edits:
    fields: dict[str, str] = field(default_factory=dict)
    """The type of each field that the user added or filled in, as GDAL spells it."""
    kept: dict[int, Kept] = field(default_factory=dict)
    """By id."""
    struck: np.ndarray = field(default_factory=lambda: np.empty(0, MARK))
    """The crowns that the user has deleted or drawn anew."""

    def __bool__(self) -> bool:
        return bool(self.fields or self.kept or len(self.struck))


class Heading(NamedTuple):
    run: str
    """The ``content_digest`` of the run that wrote it."""
    crs: str | None
    next_id: int
    """No tree has ever had this id, or a higher one."""


@dataclass(frozen=True)
class Register:
    heading: Heading
    marks: np.ndarray
    """One for each feature that was written."""
    columns: dict[str, np.ndarray]
    """The values that the run gave those features, before any of the user's took their place."""
    edits: Edits


def register_path(layer: PathLike) -> Path:
    return Path(f"{layer}.register")


def coming_path(layer: PathLike) -> Path:
    """Return where the next register waits while its layer is put in place."""
    return Path(f"{layer}.next.register")


class RegisterWriter:
    """Takes crowns a batch at a time. The entries bear no date, so a rerun gives the same bytes."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._batches = 0
        self._kinds: dict[str, str] = {}

    def add(self, marks: np.ndarray, columns: Mapping[str, np.ndarray]) -> None:
        self._write(f"{self._batches}/marks", marks.tobytes())
        for name, values in columns.items():
            if values.dtype.kind in "OU":
                self._kinds[name] = "text"
                data = zlib.compress(json.dumps(values.tolist()).encode(), 1)
            else:
                self._kinds[name] = "number"
                data = values.astype("<f4").tobytes()
            self._write(f"{self._batches}/columns/{name}", data)
        self._batches += 1

    def finish(self, heading: Heading, edits: Edits) -> None:
        about = {"format_version": FORMAT_VERSION, **heading._asdict()}
        about |= {"batches": self._batches, "columns": self._kinds}
        self._write("about.json", json.dumps(about).encode())
        trees = [
            {"id": number, "wkb": tree.shape.wkb_hex, "drawn": tree.is_drawn, "values": tree.values}
            for number, tree in edits.kept.items()
        ]
        text = json.dumps({"fields": edits.fields, "kept": trees}, default=_bytes_as_json)
        self._write("edits.json", text.encode())
        self._write("struck", edits.struck.tobytes())

    def _write(self, name: str, data: bytes) -> None:
        self._archive.writestr(zipfile.ZipInfo(name), data)


@contextmanager
def writing_register(path: Path) -> Iterator[RegisterWriter]:
    with zipfile.ZipFile(path, "w") as archive:
        yield RegisterWriter(archive)


def read_register(path: Path) -> Register:
    try:
        with zipfile.ZipFile(path) as archive:
            about = json.loads(archive.read("about.json"))
            refuse_newer(path, about["format_version"], FORMAT_VERSION)
            batches = range(about["batches"])
            marks = np.frombuffer(b"".join(archive.read(f"{n}/marks") for n in batches), MARK)
            columns = {
                name: _column([archive.read(f"{n}/columns/{name}") for n in batches], kind)
                for name, kind in about["columns"].items()
            }
            heading = Heading(about["run"], about["crs"], about["next_id"])
            return Register(heading, marks, columns, _edits_in(archive))
    except (OSError, ValueError, KeyError, TypeError, zipfile.BadZipFile, zlib.error) as error:
        raise TreecrownError(
            f"{path}: is no readable register ({error}). Put back a copy of it; or remove it, and "
            "the layer's own ids are taken."
        ) from error


def _column(parts: list[bytes], kind: str) -> np.ndarray:
    if kind == "number":
        return np.frombuffer(b"".join(parts), "<f4")
    return np.array([text for part in parts for text in json.loads(zlib.decompress(part))], object)


def _edits_in(archive: zipfile.ZipFile) -> Edits:
    entries = json.loads(archive.read("edits.json"), object_hook=_bytes_from_json)
    kept = {
        tree["id"]: Kept(shapely.from_wkb(tree["wkb"]), tree["drawn"], tree["values"])
        for tree in entries["kept"]
    }
    return Edits(entries["fields"], kept, np.frombuffer(archive.read("struck"), MARK))


def _bytes_as_json(value: bytes) -> dict[str, str]:
    """A field may hold a photograph."""
    return {"$bytes": base64.b64encode(value).decode()}


def _bytes_from_json(entry: dict[str, Any]) -> Any:
    if list(entry) == ["$bytes"]:
        return base64.b64decode(entry["$bytes"])
    return entry

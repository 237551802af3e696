"""The run record: what a crown layer was made from, kept beside it as JSON."""

import json
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import shapely

from treecrown.errors import TreecrownError
from treecrown.util.files import PathLike

FORMAT_VERSION = 1
SUFFIX = ".run.json"


@dataclass(frozen=True)
class Record:
    """``docs/formats.md`` describes each field."""

    version: str
    count: int
    crs: str | None
    inputs: list[dict[str, Any]]
    failed: list[dict[str, str]]
    parameters: dict[str, Any]
    mosaics: list[dict[str, Any]]
    settings_digest: str
    content_digest: str
    files: dict[str, str]
    statistics: list[dict[str, Any]]
    footprint: shapely.Geometry

    def to_json(self) -> str:
        entries = {"format_version": FORMAT_VERSION, **vars(self)}
        entries["footprint"] = shapely.to_wkt(self.footprint, rounding_precision=-1)
        return (
            "{\n" + ",\n".join(f'"{name}": {json.dumps(value)}' for name, value in entries.items()) + "\n}\n"
        )


def record_path(layer: PathLike) -> Path:
    return Path(f"{layer}{SUFFIX}")


def read_record(layer: PathLike) -> Record | None:
    """The record beside ``layer``, if there is one."""
    path = record_path(layer)
    try:
        entries = json.loads(path.read_bytes())
        if entries["format_version"] > FORMAT_VERSION:
            raise TreecrownError(
                f"{path}: has format_version {entries['format_version']}. Upgrade treecrown."
            )
        entries["footprint"] = shapely.from_wkt(entries["footprint"])
        return Record(**{field.name: entries[field.name] for field in fields(Record)})
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, ValueError, KeyError, TypeError, shapely.errors.ShapelyError) as error:
        raise TreecrownError(
            f"{path}: is not a readable run record ({error}). Run segment again with --overwrite, "
            "or remove it."
        ) from error

"""The run record: what a crown layer was made from, kept beside it as JSON."""

import json
import os
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import shapely

from treecrown.util.files import PathLike, is_url, on_disk
from treecrown.util.system import split_at_zip

FORMAT_VERSION = 5
SUFFIX = ".run.json"
_SHAPES = ("unseen", "footprint")
INHERITED = "inherited"
"""The ``likelihood`` of a run that began before there was a teacher, and so goes on without one."""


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
    likelihood: str
    warnings: list[dict[str, str]]
    folder: str | None
    options: dict[str, Any]
    learnt: dict[str, Any] | None
    layer_digest: str | None
    model: str | None
    has_edits: bool
    unseen: shapely.Geometry
    footprint: shapely.Geometry

    @classmethod
    def of(cls, entries: dict[str, Any]) -> "Record":
        """Make a record from what ``to_json`` wrote."""
        entries = entries | {name: shapely.from_wkt(entries[name]) for name in _SHAPES}
        return cls(**{field.name: entries[field.name] for field in fields(cls)})

    def to_json(self) -> str:
        entries = {"format_version": FORMAT_VERSION, **vars(self)}
        entries |= {name: shapely.to_wkt(entries[name], rounding_precision=-1) for name in _SHAPES}
        lines = ",\n".join(f'"{name}": {json.dumps(value)}' for name, value in entries.items())
        return "{\n" + lines + "\n}\n"

    def places_of(self, path: str, layer: PathLike) -> list[str]:
        """Return where an input may be now, the likeliest first, if the project's folder was moved
        whole.
        """
        if is_url(path):
            return [path]
        if self.folder:
            return [*moved_with(path, self.folder, layer), path]
        here = Path(folder_of(layer))
        parts = Path(path).parts
        tails = [
            str(Path(up, *parts[n:])) for n in range(1, len(parts)) for up in (here, here.parent)
        ]
        if os.path.exists(on_disk(path)):
            return [path]
        return [path, *tails]


def folder_of(file: PathLike) -> str:
    return os.path.dirname(os.path.abspath(file))


def moved_with(path: str, folder: str, file: PathLike) -> list[str]:
    """Return where ``path`` would be, if it was moved together with a ``file`` that was in
    ``folder``.
    """
    prefix, on_the_disk, member = split_at_zip(path)
    with suppress(ValueError):  # it is on another drive
        moved = os.path.abspath(Path(folder_of(file), os.path.relpath(on_the_disk, folder)))
        return [prefix + moved + member]
    return []


def record_path(layer: PathLike) -> Path:
    return Path(f"{layer}{SUFFIX}")


def params_path(layer: Path) -> Path:
    """Return where a run saves what it learnt."""
    return layer.with_name(f"{layer.stem}_params.toml")

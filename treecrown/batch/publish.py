"""Which files a run may replace, and replacing them so that no reader meets a mixture."""

import glob
import hashlib
import os
from contextlib import suppress
from pathlib import Path

from treecrown.batch.workspace import Workspace
from treecrown.errors import TreecrownError
from treecrown.formats.record import SUFFIX, Record, read_record, record_path


def stats_path(output: Path) -> Path:
    return output.with_name(f"{output.stem}_stats.csv")


def preview_path(output: Path) -> Path:
    return output.with_name(f"{output.stem}_preview.png")


def layer_parts(output: Path) -> list[Path]:
    endings = (".shx", ".dbf", ".prj", ".cpg") if output.suffix.lower() == ".shp" else ()
    return [output, *map(output.with_suffix, endings)]


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Outputs:
    """The files of one output, as they are on disk."""

    def __init__(self, output: Path, preview: bool, space: Workspace) -> None:
        self._output, self._space = output, space
        paths = [*layer_parts(output), stats_path(output), *[preview_path(output)] * preview]
        if folder := next((path for path in (*paths, record_path(output)) if path.is_dir()), None):
            raise TreecrownError(f"{folder}: is a folder. Choose another name with -o.")
        self._wanted = [path.name for path in paths if path.suffix != ".prj"]
        self._present = {path.name: checksum(path) for path in paths if path.exists()}

    def refuse_foreign(self, previous: Record | None) -> None:
        """Stop if a file is there that no run wrote, or that has changed since."""
        ours = self._ours()
        for name in (name for name, mark in self._present.items() if (name, mark) not in ours):
            cause = (
                "was edited after treecrown wrote it"
                if previous and name in previous.files
                else "already exists"
            )
            raise TreecrownError(
                f"{self._output.with_name(name)}: {cause}. Pass --overwrite to replace it, "
                "or choose another -o."
            )

    def are_those_of(self, record: Record) -> bool:
        names = {
            *self._wanted,
            *(part.name for part in layer_parts(self._output) if part.name in record.files),
        }
        return all(name in self._present and self._present[name] == record.files.get(name) for name in names)

    def staged_checksums(self) -> dict[str, str]:
        return {path.name: checksum(path) for path in sorted(self._space.staging.iterdir())}

    def publish(self, record: Record) -> None:
        """Move the staged files into place. The layer's own name goes first and comes back last."""
        output, staging = self._output, self._space.staging
        (staging / record_path(output).name).write_text(record.to_json(), "utf-8")
        staged = sorted(staging.iterdir(), key=lambda path: path.name == output.name)
        for path in staged:
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        stale = [*layer_parts(output), *(Path(f"{output}-{ending}") for ending in ("wal", "shm"))]
        if output.suffix.lower() == ".shp":  # indices that a GIS made of the old layer
            stale += map(output.with_suffix, (".qix", ".sbn", ".sbx"))
        preview = preview_path(output)
        if preview.is_file() and (preview.name, checksum(preview)) in self._ours():
            stale.append(preview)
        # After a kill from here on, the next run still knows both the old files and the new as its own.
        self._space.remember("publishing", [*self._present.items(), *record.files.items()])
        for path in stale:
            path.unlink(missing_ok=True)
        for path in staged:
            path.replace(output.with_name(path.name))
        self._space.remember("publishing", [])

    def _ours(self) -> set[tuple[str, str]]:
        ours = {(name, mark) for name, mark in self._space.recall("publishing") or ()}
        # Layers that differ only by extension share their statistics and preview.
        for path in self._output.parent.glob(f"{glob.escape(self._output.stem)}.*{SUFFIX}"):
            with suppress(TreecrownError):
                if record := read_record(str(path).removesuffix(SUFFIX)):
                    ours.update(record.files.items())
        return ours

"""Which files a run may replace, and replacing them so that no reader meets a mixture."""

import glob
import os
from contextlib import suppress
from pathlib import Path

from treecrown.batch.workspace import Workspace
from treecrown.errors import TreecrownError
from treecrown.formats.canopy import canopy_path
from treecrown.formats.record import SUFFIX, Record, params_path, record_path
from treecrown.layers import geopackage
from treecrown.layers.replacing import layer_parts, swap
from treecrown.legacy.geopackages import only_viewed
from treecrown.stored import read_record
from treecrown.util.files import checksum

_LAYER = "layer "


def stats_path(output: Path) -> Path:
    return output.with_name(f"{output.stem}_stats.csv")


def preview_path(output: Path) -> Path:
    return output.with_name(f"{output.stem}_preview.png")


class Outputs:
    """The files of one output, as they are on disk."""

    def __init__(
        self,
        output: Path,
        previous: Record | None,
        space: Workspace,
        *,
        preview: bool,
        params: bool,
    ) -> None:
        self._output = output
        self._previous = previous
        self._space = space
        paths = [*layer_parts(output), stats_path(output), canopy_path(output)]
        paths += [preview_path(output)] if preview else []
        paths += [params_path(output)] if params else []
        if folder := next((path for path in (*paths, record_path(output)) if path.is_dir()), None):
            raise TreecrownError(f"{folder}: is a folder. Choose another name with -o.")
        geopackage.refuse_clash(output)
        optional = {output.with_suffix(".prj"), params_path(output)}
        recorded = previous.files if previous else {}
        self._wanted = [
            path.name for path in paths if path not in optional or path.name in recorded
        ]
        self._paths = paths
        self._at_start = self._contents()
        self._present = {
            path.name: self._mark(path, content) for path, content in self._at_start.items()
        }

    def _contents(self) -> dict[Path, str]:
        """Return each file's checksum.

        A GeoPackage is known by our layer: others may change the rest.
        """
        contents = {}
        for path in filter(Path.exists, self._paths):
            try:
                is_shared = geopackage.is_database(path)
                if is_shared:
                    contents[path] = f"{_LAYER}{geopackage.layer_digest(path)}"
                else:
                    contents[path] = checksum(path)
            except OSError as error:
                raise TreecrownError(
                    f"{path}: cannot be opened ({error.strerror}). Close it in Excel or your GIS, "
                    "or check its permissions; then run the same command again."
                ) from error
        return contents

    def _mark(self, path: Path, content: str) -> str:
        """Return ``content``; or the recorded checksum, for a GeoPackage whose layer is as
        recorded.
        """
        record = self._previous
        if not (
            content.startswith(_LAYER) and record and (recorded := record.files.get(path.name))
        ):
            return content
        if record.layer_digest:
            if content == f"{_LAYER}{record.layer_digest}":
                return recorded
            return content
        if checksum(path) == recorded or only_viewed(path, recorded):
            return recorded
        return content

    def refuse_foreign(self) -> None:
        """Stop if a file is there that no run wrote, or that has changed since."""
        ours = self._ours()
        for name in (name for name, mark in self._present.items() if (name, mark) not in ours):
            known = self._previous and name in self._previous.files
            is_shared = name.lower().endswith(".gpkg")
            if is_shared:
                what = f"its layer {geopackage.layer_name(self._output)}"
            else:
                what = "it"
            raise TreecrownError(
                f"{self._output.with_name(name)}: "
                f"{'was edited after treecrown wrote it' if known else 'already exists'}. "
                f"Pass --overwrite to replace {what}, or choose another -o."
            )

    def _refuse_edits(self) -> None:
        for path, content in self._contents().items():
            if content != self._at_start.get(path, f"{_LAYER}None"):
                self._space.remember("publishing", [])
                raise TreecrownError(
                    f"{path}: was edited while this run worked, so nothing was changed. The "
                    "finished windows are kept: move the edited file away, or pass --overwrite, "
                    "and run the command again."
                )

    def are_as_recorded(self) -> bool:
        record = self._previous
        return bool(
            record
            and all(self._present.get(name, "") == record.files.get(name) for name in self._wanted)
        )

    def staged_checksums(self) -> dict[str, str]:
        return {path.name: checksum(path) for path in sorted(self._space.staging.iterdir())}

    def publish(self, record: Record, overwrite: bool) -> None:
        """Move the staged files into place.

        Without ``overwrite``, stop if one was edited meanwhile.
        """
        output = self._output
        staging = self._space.staging
        preview = preview_path(self._output)
        (staging / record_path(output).name).write_text(record.to_json(), "utf-8")
        for path in staging.iterdir():
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        if preview.is_file() and (preview.name, checksum(preview)) in self._ours():
            stale = [preview]
        else:
            stale = []
        # After a kill from here on, the next run still knows both the old files and the new as its
        # own.
        if self._previous:
            records = [self._previous, record]
        else:
            records = [record]
        layers = [(output.name, f"{_LAYER}{r.layer_digest}") for r in records if r.layer_digest]
        self._space.remember("publishing", [*self._present.items(), *record.files.items(), *layers])
        swap(output, staging, lambda: None if overwrite else self._refuse_edits(), stale)
        self._space.remember("publishing", [])

    def _ours(self) -> set[tuple[str, str]]:
        ours = {(name, mark) for name, mark in self._space.recall("publishing") or ()}
        # Layers that differ only by extension share their statistics and preview.
        for path in self._output.parent.glob(f"{glob.escape(self._output.stem)}.*{SUFFIX}"):
            with suppress(TreecrownError):
                if record := read_record(str(path).removesuffix(SUFFIX)):
                    ours.update(record.files.items())
        return ours

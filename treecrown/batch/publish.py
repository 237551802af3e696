"""Which files a run may replace, and replacing them so that no reader meets a mixture."""

import glob
import logging
import os
import shutil
from contextlib import suppress
from pathlib import Path

from treecrown.batch.job import Target
from treecrown.batch.workspace import Workspace
from treecrown.errors import TreecrownError
from treecrown.formats.canopy import canopy_path
from treecrown.formats.record import SUFFIX, Record, params_path, record_path
from treecrown.formats.register import coming_path, register_path
from treecrown.layers import geopackage
from treecrown.layers.replacing import swap
from treecrown.legacy.geopackages import only_viewed
from treecrown.stored import read_record
from treecrown.util.alerts import news
from treecrown.util.files import checksum, inherit_access, layer_parts, replacing
from treecrown.util.system import move_file

log = logging.getLogger(__name__)
_LAYER = "layer "


def stats_path(output: Path) -> Path:
    return output.with_name(f"{output.stem}_stats.csv")


def preview_path(output: Path) -> Path:
    return output.with_name(f"{output.stem}_preview.png")


class Outputs:
    """The files of one output, as they are on disk."""

    def __init__(
        self, target: Target, previous: Record | None, space: Workspace, *, params: bool
    ) -> None:
        output = target.path
        self._target = target
        self._output = output
        self._previous = previous
        self._space = space
        paths = [*layer_parts(output), stats_path(output), canopy_path(output)]
        if target.preview:
            paths.append(preview_path(output))
        if params:
            paths.append(params_path(output))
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

    @property
    def may_be_edited(self) -> bool:
        """True if the layer has outlines, and is not known to be as a run left it."""
        record = self._previous
        if not self._target.has_outlines:
            return False
        if record is None or coming_path(self._output).exists():
            return True
        names = (part.name for part in layer_parts(self._output))
        return any(self._present.get(name) != record.files.get(name) for name in names)

    @property
    def discards_edits(self) -> bool:
        """True if ``--overwrite`` is to drop edits that earlier runs have kept."""
        is_asked = self._target.overwrite and not self._target.keep_edits
        return bool(is_asked and self._previous and self._previous.has_edits)

    def refuse_foreign(self) -> None:
        """Stop if a file is there that no run wrote, or that has changed since."""
        ours = self._ours()
        of_layer = {part.name for part in layer_parts(self._output)}
        is_known = self._previous or any(
            path(self._output).exists() for path in (register_path, coming_path)
        )
        for name in (name for name, mark in self._present.items() if (name, mark) not in ours):
            can_merge = name in of_layer and is_known and self._target.has_outlines
            if can_merge and self._target.keep_edits:
                continue
            cause = "already exists"
            if self._previous and name in self._previous.files:
                cause = "was edited after treecrown wrote it"
            what = "it"
            if name.lower().endswith(".gpkg"):
                what = f"its layer {geopackage.layer_name(self._output)}"
            remedy = f"--overwrite to replace {what}, or choose another -o"
            if can_merge:
                remedy = f"--keep-edits to merge your edits with the new crowns, or {remedy}"
            raise TreecrownError(f"{self._output.with_name(name)}: {cause}. Pass {remedy}.")

    def _refuse_edits(self) -> None:
        for path, content in self._contents().items():
            if content != self._at_start.get(path, f"{_LAYER}None"):
                raise TreecrownError(
                    f"{path}: was edited while this run worked, so nothing was changed. The "
                    "finished windows are kept: run the command again, with --keep-edits for an "
                    "edited layer or else with --overwrite."
                )

    def are_as_recorded(self) -> bool:
        record = self._previous
        return bool(
            record
            and all(self._present.get(name, "") == record.files.get(name) for name in self._wanted)
        )

    def staged_checksums(self) -> dict[str, str]:
        return {path.name: checksum(path) for path in sorted(self._space.staging.iterdir())}

    def publish(self, record: Record) -> None:
        """Move the staged files into place. Stop if an edit made meanwhile would be lost."""
        output = self._output
        staging = self._space.staging
        (staging / record_path(output).name).write_text(record.to_json(), "utf-8")
        for path in (*staging.iterdir(), self._space.register):
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        stale = []
        preview = preview_path(output)
        if preview.is_file() and (preview.name, checksum(preview)) in self._ours():
            stale.append(preview)
        may_discard = self._target.overwrite and not self._target.keep_edits
        if may_discard:
            self._copy_if_edited()
        # After a kill from here on, the next run knows both the old files and the new as its own.
        records = [own for own in (self._previous, record) if own and own.layer_digest]
        layers = [(output.name, f"{_LAYER}{own.layer_digest}") for own in records]
        self._space.remember("publishing", [*self._present.items(), *record.files.items(), *layers])
        inherit_access(self._space.register, register_path(output))
        is_only_copy = coming_path(output).exists() and not output.exists()
        move_file(self._space.register, coming_path(output))
        try:
            swap(output, staging, lambda: None if may_discard else self._refuse_edits(), stale)
        except BaseException:  # the old files are back
            if not is_only_copy:
                coming_path(output).unlink()
                self._space.remember("publishing", [])
            raise
        move_file(coming_path(output), register_path(output))
        self._space.remember("publishing", [])

    def _copy_if_edited(self) -> None:
        """Keep one copy of a layer with edits that are about to be discarded."""
        output = self._output
        if not (self._previous and output.exists()):
            return
        now = {path.name: self._mark(path, content) for path, content in self._contents().items()}
        parts = [part for part in layer_parts(output) if part.name in now]
        ours = self._ours()
        if not self._previous.has_edits and all((p.name, now[p.name]) in ours for p in parts):
            return
        copy = output.with_name(f"{output.stem}_before_overwrite{output.suffix}")
        for part in parts:
            with replacing(copy.with_suffix(part.suffix)) as partial:
                if geopackage.is_database(part):
                    geopackage.copy_whole(part, partial)
                else:
                    shutil.copyfile(part, partial)
        news(log, "%s: its edits are discarded. %s is a copy that has them.", output, copy)

    def _ours(self) -> set[tuple[str, str]]:
        ours = {(name, mark) for name, mark in self._space.recall("publishing") or ()}
        if self._previous:
            ours.update(self._previous.files.items())
        # Layers that differ only by extension share their statistics and preview.
        for path in self._output.parent.glob(f"{glob.escape(self._output.stem)}.*{SUFFIX}"):
            with suppress(TreecrownError):
                if record := read_record(str(path).removesuffix(SUFFIX)):
                    ours.update(record.files.items())
        return ours

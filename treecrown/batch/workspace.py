"""The hidden folder beside an output: its lock, finished windows, and files on their way out."""

import json
import shutil
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import shapely

from treecrown.errors import OutputLockedError
from treecrown.formats.canopy import Mask
from treecrown.measures.found import Found
from treecrown.rings import Rings
from treecrown.util.files import cannot_write, replacing, write_text

_COLUMN = "column_"


class Workspace:
    """Everything here can be made again, so what is damaged counts as absent."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.staging = folder / "staging"
        self.register = folder / "register"
        self._windows = folder / "windows"

    def finished(self) -> set[str]:
        """Return the keys of the windows that are checkpointed."""
        return {path.stem for path in self._windows.glob("*.npz")}

    def save(self, key: str, found: Found) -> None:
        arrays: dict[str, Any] = {
            f"{_COLUMN}{name}": values for name, values in found.columns.items()
        }
        arrays |= vars(found.rings) | {"signs": found.signs, "pieces": found.pieces}
        texts = {"footprint": found.footprint.wkb, "unseen": found.unseen.wkb}
        if found.canopy:
            texts |= {"place": found.canopy.place().encode(), "bits": found.canopy.bits}
        arrays |= {name: np.frombuffer(text, np.uint8) for name, text in texts.items()}
        with replacing(self._windows / f"{key}.npz") as partial:
            np.savez(partial, **arrays)

    def load(self, key: str) -> Found | None:
        try:
            with (self._windows / f"{key}.npz").open("rb") as file:
                saved = dict(np.load(file))
            rings = Rings(saved["points"], saved["starts"])
            columns = {
                name.removeprefix(_COLUMN): saved[name]
                for name in saved
                if name.startswith(_COLUMN)
            }
            footprint = shapely.from_wkb(saved["footprint"].tobytes())
            canopy = None
            if "bits" in saved:
                canopy = Mask.at(saved["place"].tobytes(), saved["bits"].tobytes())
            unseen = shapely.from_wkb(saved["unseen"].tobytes())
            pieces = int(saved["pieces"])
            return Found(rings, columns, footprint, canopy, saved["signs"], pieces, unseen)
        except (OSError, ValueError, EOFError, KeyError, TypeError, zipfile.BadZipFile):
            return None

    def keep_only(self, keys: Collection[str]) -> None:
        for path in self._windows.glob("*"):
            if path.stem not in keys:
                path.unlink()

    def forget(self) -> None:
        """Delete the finished windows and all that was learnt.

        The lock and the list of our own files stay.
        """
        self.keep_only(())
        for name in ("lesson", "models"):
            (self.folder / f"{name}.json").unlink(missing_ok=True)

    def recall(self, name: str) -> Any:
        """Return what ``remember`` stored, or None."""
        try:
            return json.loads((self.folder / f"{name}.json").read_bytes())
        except (OSError, ValueError):
            return None

    def remember(self, name: str, value: Any) -> None:
        write_text(self.folder / f"{name}.json", json.dumps(value))


def workspace_of(output: Path) -> Workspace:
    return Workspace(output.with_name(f".{output.stem}.treecrown"))


@contextmanager
def workspace_for(output: Path) -> Iterator[Workspace]:
    """Hold the output's workspace. The lock is the operating system's, so it dies with the process.

    Outputs that differ only by extension share one, so a change of format repeats no work.
    """
    space = workspace_of(output)
    lock = filelock.FileLock(space.folder / "lock", timeout=0)
    try:
        space.folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout as error:
        raise OutputLockedError(
            f"{output}: another run is writing it. Wait for that run, or choose another name with "
            "-o."
        ) from error
    except OSError as error:
        raise cannot_write(output, error) from error
    try:
        shutil.rmtree(space.staging, ignore_errors=True)
        yield space
    except OSError as error:
        raise cannot_write(output, error) from error
    finally:
        shutil.rmtree(space.staging, ignore_errors=True)
        space.register.unlink(missing_ok=True)
        empty = not (space.finished() or space.recall("lesson"))
        if empty:
            shutil.rmtree(space.folder, ignore_errors=True)
        lock.release()
        if empty:  # Windows removes no file that is open, as the lock was
            with suppress(OSError):
                space.folder.rmdir()

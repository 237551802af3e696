"""The canopy file: a run's mask, kept beside its layer so that any stands can be measured later.

It is a zip archive. Each window has a JSON entry for its place, and an entry with two planes of
bits.
"""

import io
import json
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from treecrown.errors import TreecrownError, refuse_newer
from treecrown.util.files import PathLike

FORMAT_VERSION = 1
SUFFIX = ".canopy"
_VERSION_ENTRY = "format_version"


@dataclass(frozen=True)
class Mask:
    """One window's canopy, on a grid whose pixels are counted from the origin of the run's CRS."""

    corner: tuple[int, int]
    """Its first column and row."""
    steps: tuple[float, float]
    shape: tuple[int, int]
    known: bool
    """False where the likelihood cannot tell canopy."""
    bits: bytes

    @classmethod
    def of(
        cls,
        corner: tuple[int, int],
        steps: tuple[float, float],
        imaged: np.ndarray,
        canopy: np.ndarray | None,
    ) -> "Mask":
        planes = np.stack([imaged, imaged & (False if canopy is None else canopy)])
        bits = zlib.compress(np.packbits(planes).data, 1)
        return cls(corner, steps, imaged.shape, canopy is not None, bits)

    def planes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return which pixels are imaged, and which of those are under a tree."""
        packed = np.frombuffer(zlib.decompress(self.bits), np.uint8)
        pixels = np.unpackbits(packed, count=2 * int(np.prod(self.shape)))
        imaged, canopy = pixels.view(bool).reshape(2, *self.shape)
        return imaged, canopy

    @property
    def bounds(self) -> np.ndarray:
        """Left, bottom, right and top."""
        corners = np.array([self.corner, np.add(self.corner, self.shape[::-1])])
        return np.sort(corners * self.steps, axis=0).ravel()

    def place(self) -> str:
        return json.dumps({name: value for name, value in vars(self).items() if name != "bits"})

    @classmethod
    def at(cls, place: str | bytes, bits: bytes) -> "Mask":
        about = json.loads(place)
        return cls(
            tuple(about["corner"]),
            tuple(about["steps"]),
            tuple(about["shape"]),
            about["known"],
            bits,
        )


def canopy_path(layer: PathLike) -> Path:
    return Path(f"{layer}{SUFFIX}")


@contextmanager
def writing_masks(path: Path) -> Iterator[Callable[[Mask], None]]:
    """Yield a function that adds a mask to a new canopy file.

    The entries bear no date, so that the same run gives the same bytes.
    """
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_VERSION_ENTRY), str(FORMAT_VERSION))

        def add(mask: Mask) -> None:
            number = len(archive.filelist) // 2
            archive.writestr(zipfile.ZipInfo(f"{number}.json"), mask.place())
            archive.writestr(zipfile.ZipInfo(f"{number}.bits"), mask.bits)

        yield add


def read_masks(path: Path, content: bytes | None = None) -> Iterator[Mask]:
    """Yield the masks of a canopy file, or of its ``content`` if that is at hand."""
    try:
        with zipfile.ZipFile(io.BytesIO(content) if content else path) as archive:
            refuse_newer(path, int(archive.read(_VERSION_ENTRY)), FORMAT_VERSION)
            for number in range(len(archive.filelist) // 2):
                yield Mask.at(archive.read(f"{number}.json"), archive.read(f"{number}.bits"))
    except (OSError, ValueError, KeyError, zipfile.BadZipFile) as error:
        raise TreecrownError(
            f"{path}: is no readable canopy file ({error}). Run segment again."
        ) from error

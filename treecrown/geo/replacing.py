"""Putting a new layer and its companions in the place of the old, all of them or none."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from treecrown.errors import TreecrownError
from treecrown.geo import geopackage
from treecrown.geo.writers import check_format
from treecrown.util.files import PathLike, cannot_write, checksum, refuse_to_clobber


def layer_parts(output: Path) -> list[Path]:
    endings = (".shx", ".dbf", ".prj", ".cpg") if output.suffix.lower() == ".shp" else ()
    return [output, *map(output.with_suffix, endings)]


def staged_layer(output: Path, staging: Path) -> Path:
    """Where to write ``output`` first. The other layers of a GeoPackage are there already."""
    staging.mkdir(exist_ok=True)
    if geopackage.holds_more(output):
        geopackage.copy(output, staging / output.name)
    return staging / output.name


def swap(output: Path, staging: Path, stale: Iterable[Path] = ()) -> None:
    """Move the staged files beside ``output``. The layer's own name goes first and comes back last.

    A GeoPackage that holds the user's layers is never absent: it is replaced in one step, at the end.
    """
    staged = sorted(staging.iterdir(), key=lambda path: path.name == output.name)
    old = [*layer_parts(output), *stale, *(output.with_name(path.name) for path in staged)]
    if output.suffix.lower() == ".shp":  # indices that a GIS made of the old layer
        old += [
            output.with_suffix(s) for ending in (".qix", ".sbn", ".sbx") for s in (ending, ending.upper())
        ]
    shared, attic = geopackage.holds_more(output), staging / "replaced"
    logs = [Path(f"{output}-{ending}") for ending in ("wal", "shm")]
    moves = [(path, attic / path.name) for path in dict.fromkeys(old) if not (shared and path == output)]
    moves += [(path, output.with_name(path.name)) for path in staged]
    moves[-1:-1] = [(path, attic / path.name) for path in logs]
    attic.mkdir()
    done = []
    for source, target in moves:
        try:
            if source.exists():
                source.replace(target)
                done.append((source, target))
        except BaseException as error:
            for back, moved in reversed(done):
                moved.replace(back)
            if not isinstance(error, OSError):
                raise
            raise TreecrownError(
                f"{output.with_name(source.name)}: "
                f"cannot be replaced ({error.strerror or error}), so nothing was "
                "changed. Close it in Excel or your GIS, or check its permissions; "
                "then run the same command again."
            ) from error


def check_output(output: PathLike, inputs: Iterable[PathLike | None], overwrite: bool) -> Path:
    """Refuse, before any work, a layer that could or should not be written."""
    check_format(output)
    path, inputs = Path(output), list(inputs)
    path = path.with_suffix(".shp") if path.suffix.lower() == ".shp" else path
    for part in layer_parts(path):
        refuse_to_clobber(part, inputs)
        if part.is_dir() or (part.exists() and not overwrite):
            remedy = "Choose another name with -o" if part.is_dir() else "Pass --overwrite to replace it"
            raise TreecrownError(f"{part}: already exists. {remedy}.")
    return path


def _content(layer: Path) -> object:
    """Without the dates that the formats hold."""
    if layer.suffix.lower() == ".gpkg":
        return geopackage.layer_digest(layer)
    table = layer.with_suffix(".dbf")
    return checksum(layer), layer.suffix == ".shp" and table.exists() and table.read_bytes()[4:]


@contextmanager
def replacing_layer(output: Path, overwrite: bool = True) -> Iterator[Path]:
    """Yield a path to write the layer to. If the block succeeds, it and any file beside it are moved in.

    Without ``overwrite``, only a layer that is just the same may be there already.
    """
    try:
        output.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".", dir=output.parent) as folder:
            yield (staged := staged_layer(output, Path(folder)))
            if not overwrite and output.exists() and _content(output) != _content(staged):
                raise TreecrownError(
                    f"{output}: already exists. Pass --overwrite to replace it, or choose another -o."
                )
            swap(output, Path(folder))
    except OSError as error:
        raise cannot_write(output, error) from error

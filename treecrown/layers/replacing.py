"""Putting a new layer and its companions in the place of the old, all of them or none."""

import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from pathlib import Path

from treecrown.errors import TreecrownError
from treecrown.layers import geopackage
from treecrown.layers.transplant import transplanting
from treecrown.layers.writers import check_format, tell_caveats
from treecrown.util.files import (
    PathLike,
    cannot_write,
    checksum,
    inherit_access,
    layer_parts,
    refuse_to_clobber,
)
from treecrown.util.system import move_file, scratch_folder, spelt_as_on_disk

_INDICES = (".qix", ".sbn", ".sbx")  # that a GIS makes of a shapefile


def staged_layer(output: Path, staging: Path) -> Path:
    """Return where to write ``output`` first."""
    staging.mkdir(exist_ok=True)
    if geopackage.is_database(output):
        geopackage.copy_systems(output, staging / output.name)
    return staging / output.name


def swap(
    output: Path, staging: Path, check: Callable[[], None], stale: Iterable[Path] = ()
) -> None:
    """Move the staged files beside ``output``. The layer's own name goes first and comes back last.

    A GeoPackage that is there already stays, and commits the new layer when all else has been
    moved. ``check`` is called at the last moment before anything changes, and may refuse.
    """
    staged = {output.with_name(path.name): path for path in sorted(staging.iterdir())}
    old = [*layer_parts(output), *stale]
    if output.suffix.lower() == ".shp":
        old += spelt_as_on_disk(output, _INDICES)
    transaction: AbstractContextManager[None] = nullcontext()
    if geopackage.is_database(output):
        transaction = transplanting(staged.pop(output), output, check)
        old.remove(output)
    else:
        check()
        old += [Path(f"{os.path.realpath(output)}{ending}") for ending in geopackage.SIDE_FILES]
    (attic := staging / "replaced").mkdir()
    with ExitStack() as folders:
        moves = _moves(old, staged, attic, folders)
        with _undone_on_error(output) as move, transaction:
            for source, target in moves:
                move(source, target)


def _moves(
    old: list[Path], staged: dict[Path, Path], attic: Path, folders: ExitStack
) -> list[tuple[Path, Path]]:
    """List the moves that take the old files out, and bring the new ones in, in the reverse order.

    A link stays a link: the file behind it is replaced, from a folder on its own disk.
    """
    leaving = []
    arriving = []
    for path in dict.fromkeys([*old, *staged]):
        real = path
        new = staged.get(path)
        folder = attic
        if new and path.is_symlink():
            real = Path(os.path.realpath(path))
            folder = folders.enter_context(scratch_folder(real.parent))
            new = Path(shutil.move(new, folder))
        if real.exists():
            leaving.append((real, folder / f"{real.name}.old"))
        if new:
            inherit_access(new, real)
            arriving.append((new, real))
    return leaving + arriving[::-1]


@contextmanager
def _undone_on_error(output: Path) -> Iterator[Callable[[Path, Path], None]]:
    done: list[tuple[Path, Path]] = []

    def move(source: Path, target: Path) -> None:
        try:
            move_file(source, target)
        except OSError as error:
            raise TreecrownError(
                f"{output.with_name(source.name)}: cannot be replaced ({error.strerror or error}), "
                "so nothing was changed. Close it in Excel or your GIS, or check its permissions; "
                "then run the same command again."
            ) from error
        done.append((source, target))

    try:
        yield move
    except BaseException:
        for back, moved in reversed(done):
            move_file(moved, back)
        raise


def check_output(output: PathLike, inputs: Iterable[PathLike | None], overwrite: bool) -> Path:
    """Refuse, before any work, a layer that could or should not be written."""
    check_format(output)
    path = Path(output)
    inputs = list(inputs)
    if path.suffix.lower() == ".shp":
        path = path.with_suffix(".shp")
    for part in layer_parts(path):
        refuse_to_clobber(part, inputs)
        if part.is_dir() or (part.exists() and not overwrite):
            if part.is_dir():
                remedy = "Choose another name with -o"
            else:
                remedy = "Pass --overwrite to replace it"
            raise TreecrownError(f"{part}: already exists. {remedy}.")
    geopackage.refuse_clash(path)
    return path


def fields_of_own_layer(path: Path) -> list[str] | None:
    """List the fields of the layer that writing to ``path`` would replace, if there is one."""
    import fiona
    from fiona.errors import FionaError

    try:
        name = None
        if path.suffix.lower() == ".gpkg":
            name = geopackage.layer_name(path)
            if name not in fiona.listlayers(path):
                return None
        with fiona.open(path, layer=name) as layer:
            return list(layer.schema["properties"])
    except FionaError:
        return []


def _content(layer: Path) -> object:
    """Return what identifies a layer's content, without the dates that the formats hold."""
    if layer.suffix.lower() == ".gpkg":
        return geopackage.layer_digest(layer)
    table = layer.with_suffix(".dbf")
    return checksum(layer), layer.suffix == ".shp" and table.exists() and table.read_bytes()[4:]


@contextmanager
def replacing_layer(output: Path, crs: str | None, overwrite: bool = True) -> Iterator[Path]:
    """Yield a path to write the layer to.

    If the block succeeds, it and any file beside it are moved in.

    Without ``overwrite``, only a layer that is just the same may be there already.
    """
    check_format(output, crs)
    try:
        output.parent.mkdir(parents=True, exist_ok=True)
        with scratch_folder(output.parent) as folder:
            yield (staged := staged_layer(output, folder))

            def refuse_other() -> None:
                if not overwrite and output.exists() and _content(output) != _content(staged):
                    raise TreecrownError(
                        f"{output}: already exists. Pass --overwrite to replace it, or choose "
                        "another -o."
                    )

            swap(output, folder, refuse_other)
    except OSError as error:
        raise cannot_write(output, error) from error
    tell_caveats(output, crs)

"""``learn_params``: from a labels file and its imagery to a params file."""

import itertools
import logging
from collections.abc import Iterable, Sequence
from pathlib import Path

from treecrown.errors import TreecrownError
from treecrown.formats.paramfile import params_text
from treecrown.geo.raster import Reading, tell_layouts
from treecrown.geo.reader import closing_files
from treecrown.learn.course import Course, work_for
from treecrown.learn.fit import Learnt
from treecrown.learn.sources import open_sources
from treecrown.learn.teacher import Teacher
from treecrown.params import LIKELIHOODS, METHODS
from treecrown.util.files import PathLike, as_paths, cannot_write, refuse_to_clobber, write_text
from treecrown.util.progress import progress_bar
from treecrown.util.threads import learning_threads

log = logging.getLogger(__name__)


def learn_params(
    labels: PathLike,
    output: PathLike | None = None,
    *,
    images: PathLike | Iterable[PathLike] = (),
    area: PathLike | None = None,
    likelihood: str = "auto",
    method: str = "layered",
    radius: float | None = None,
    band: str | int | None = None,
    bands: str | Sequence[str] | None = None,
    crs: str | None = None,
    nodata: str | float | None = None,
    layer: str | None = None,
    progress: bool = False,
    model: PathLike | None = None,
    recursive: bool = False,
    prefer: str | None = None,
) -> Learnt:
    """Learn from polygons, boxes, points or checked plots.

    The options are those of ``treecrown learn-params``.
    """
    for value, choices in ((likelihood, LIKELIHOODS), (method, METHODS)):
        if value not in choices:
            raise TreecrownError(f"'{value}' is not known. Choose from {', '.join(choices)}.")
    _check_output(output, [labels, area, *as_paths(images)])
    reading = Reading(bands, None if band is None else str(band), crs, nodata, recursive, prefer)
    with closing_files():
        sources = open_sources(labels, layer, area, as_paths(images), reading)
        tell_layouts(sources.rasters)
        with (
            learning_threads() as threads,
            progress_bar(work_for(len(sources.trees.shapes)), "Learning", progress) as tick,
        ):
            course = Course(sources, lambda: Teacher.available(model, progress), threads, tick)
            learnt = course.learn(likelihood, method, radius, reading.band)
    if output:
        _save(learnt, Path(output))
    return learnt


def _check_output(output: PathLike | None, inputs: list[PathLike | None]) -> None:
    refuse_to_clobber(output, inputs)
    if output and Path(output).is_dir():
        raise TreecrownError(f"{output}: is a folder. Give -o a file name, such as params.toml.")


def _save(learnt: Learnt, path: Path) -> None:
    """An earlier file may hold hand-made changes, so it is kept under another name."""
    text = params_text(learnt.params, learnt.summary())
    try:
        if path.is_file() and path.read_bytes() != text.encode():
            names = (Path(f"{path}.bak{n or ''}") for n in itertools.count())
            kept = next(name for name in names if not name.exists() or name.read_bytes() == path.read_bytes())
            kept.write_bytes(path.read_bytes())
            log.info("The earlier %s is kept as %s.", path, kept)
    except OSError as error:
        raise cannot_write(path, error) from error
    write_text(path, text)

"""A run's lesson: learnt once, and kept while the imagery is largely the same."""

import logging
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from treecrown.batch.request import Request
from treecrown.batch.workspace import Workspace
from treecrown.errors import TreecrownError
from treecrown.evidence.download import available_teacher, backbone_for
from treecrown.evidence.maps import Resources
from treecrown.formats.paramfile import from_tables, load_params, params_text, to_tables
from treecrown.formats.record import Record, params_path
from treecrown.imagery.mosaic import Mosaic
from treecrown.learn.lesson import WORK, Learning, Lesson
from treecrown.params import Head, Params, Weights
from treecrown.util.files import checksum, digest
from treecrown.util.progress import progress_bar
from treecrown.util.threads import learning_threads

log = logging.getLogger(__name__)


def still_fits(then: Collection[str], now: Collection[str], treed: bool) -> bool:
    """Does what was learnt from the rasters marked ``then`` serve? "No trees" holds only for
    the very same.
    """
    shared = len(set(then) & set(now))
    return shared == len(then) == len(now) or (treed and 2 * shared >= len(then) and 4 * shared >= len(now))


@dataclass
class Teaching:
    request: Request
    space: Workspace
    crs: str | None
    resources: Resources
    progress: bool
    focus: str | None = None
    """A digest of the stands, if only their ground is learnt from."""
    entry: dict[str, Any] | None = None
    """The lesson, as the run record holds it."""
    lesson: Lesson | None = None

    def recall(self, previous: Record | None, output: Path) -> None:
        """From the workspace, or else from the files that the last run published."""
        with suppress(TreecrownError, OSError, KeyError, TypeError):
            if stored := self.space.recall("lesson"):
                entry, params = stored["entry"], stored["params"] and from_tables(stored["params"])
            elif (
                previous
                and previous.learnt
                and previous.files[params_path(output).name] == checksum(params_path(output))
            ):
                entry, params = previous.learnt, load_params(params_path(output))
            else:
                return
            if entry["asked"] == self._asked:
                self.entry, self.lesson = (
                    entry,
                    Lesson(params, entry["teacher"], entry["agreement"], entry["plots"]),
                )

    def params_for(self, mosaics: Sequence[Mosaic]) -> Params | None:
        """None if the teacher sees no trees."""
        marks = [raster.mark[:16] for mosaic in mosaics for raster in mosaic.rasters]
        if not (
            self.lesson and self.entry and still_fits(self.entry["inputs"], marks, bool(self.lesson.params))
        ):
            self.lesson = lesson = self._learn(mosaics)
            self.entry = {name: getattr(lesson, name) for name in ("teacher", "agreement", "plots")}
            self.entry |= {"asked": self._asked, "inputs": marks}
            self.space.remember(
                "lesson", {"entry": self.entry, "params": lesson.params and to_tables(lesson.params)}
            )
        return self.lesson.params and self.request.on(self.lesson.params)

    def text(self) -> str | None:
        """The params file."""
        lesson = self.lesson
        return params_text(lesson.params, lesson.summary()) if lesson and lesson.params else None

    @property
    def _asked(self) -> str:
        params = self.request.params
        more = [to_tables(params)] * isinstance(params.texture, Head) + [self.focus] * bool(self.focus)
        return digest(self.request.likelihood, params.radius, params.method, self.crs, *more)

    def _learn(self, mosaics: Sequence[Mosaic]) -> Lesson:
        asked, likelihood, model = self.request.params, str(self.request.likelihood), self.resources.model
        if not isinstance(asked.texture, Head):
            asked = Params(asked.radius, asked.unit, asked.method, weights=Weights().for_method(asked.method))
            log.info("Learning from a sample of the imagery.")
        if likelihood == "teacher":
            backbone_for(model)
        load = partial(available_teacher, model, self.progress)
        with (
            learning_threads(self.resources.jobs) as threads,
            progress_bar(WORK, "Learning", self.progress) as tick,
        ):
            return Learning(mosaics, asked, likelihood, load, self.resources, threads, tick).lesson()

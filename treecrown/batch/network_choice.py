"""Which network gives a run its evidence.

The default learns nothing: it is the teacher, or the packaged students where the model is missing.
Only ``--likelihood texture`` learns at run time. What a run has learnt is reused.
"""

import logging
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from treecrown.batch.request import Request
from treecrown.batch.workspace import Workspace
from treecrown.errors import TreecrownError
from treecrown.evidence.download import NAME, PACKAGED, backbone_for, teacher_is_available
from treecrown.evidence.likelihood import Resources
from treecrown.formats.record import Record, params_path
from treecrown.imagery.mosaic import Mosaic
from treecrown.learn.fine_tuning import distilled
from treecrown.params import Params, with_packaged_network
from treecrown.stored import from_tables, load_params, to_tables
from treecrown.util.files import checksum, digest

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Choice:
    """A run's parameters, and where they came from."""

    params: Params
    origin: dict[str, Any]
    """The run record's ``learnt``. It has ``inputs`` only if something was learnt from them."""

    def summary(self) -> list[str]:
        source = f"The teacher is {self.origin['teacher']}."
        if self.origin.get("agreement") is not None:
            source += (
                " On plots that were not learnt from, F1 against it is "
                f"{self.origin['agreement']:.3f}."
            )
        return [source, *self.params.describe()]


def can_reuse(then: Collection[str], now: Collection[str]) -> bool:
    """Return True if at least half of the rasters that were learnt from remain, and make up a
    quarter.
    """
    shared = len(set(then) & set(now))
    return 2 * shared >= len(then) and 4 * shared >= len(now)


def question_of(request: Request, crs: str | None, focus: str | None) -> str:
    """Return a digest of all that a run asks of learning.

    ``focus`` is that of the stands to keep to.
    """
    params = request.params
    parts: list[object] = [request.likelihood, params.radius, params.method, crs]
    if params.likelihood == "teacher":
        parts.append(to_tables(params))
    if focus:
        parts.append(focus)
    return digest(*parts)


def earlier_choice(
    question: str, space: Workspace, previous: Record | None, output: Path
) -> Choice | None:
    """Return what was learnt for ``question``: from the workspace, or else from the last run's
    files.
    """
    with suppress(TreecrownError, OSError, KeyError, TypeError):
        if (
            (stored := space.recall("lesson"))
            and stored["entry"]["asked"] == question
            and stored["params"]
        ):
            return Choice(from_tables(stored["params"]), stored["entry"])
        path = params_path(output)
        if previous and (learnt := previous.learnt) and learnt["asked"] == question:
            if previous.files[path.name] != checksum(path):
                return None
            return Choice(load_params(path), learnt)
    return None


def choose_network(
    request: Request,
    mosaics: Sequence[Mosaic],
    earlier: Choice | None,
    question: str,
    resources: Resources,
    progress: bool,
) -> Choice:
    """Reuse what was learnt; or else take the teacher, and teach a student if one was asked for."""
    marks = [raster.mark[:16] for mosaic in mosaics for raster in mosaic.rasters]
    if earlier and can_reuse(earlier.origin["inputs"], marks):
        return earlier
    teacher = request.params
    is_given = teacher.likelihood == "teacher"
    if is_given or request.likelihood == "teacher":
        backbone_for(resources.model, progress)
    elif not teacher_is_available(resources.model, progress):
        return Choice(with_packaged_network(request.params, teacher=False), {"teacher": PACKAGED})
    if not is_given:
        teacher = with_packaged_network(request.params, teacher=True)
    if request.likelihood != "texture":
        return Choice(teacher, {"teacher": NAME})
    log.info("Teaching a student on a sample of the imagery.")
    student, agreement = distilled(teacher, mosaics, resources, progress)
    return Choice(
        student, {"teacher": NAME, "agreement": agreement, "asked": question, "inputs": marks}
    )


def remember_choice(choice: Choice, space: Workspace) -> None:
    """Keep what was learnt, so that a run that is stopped need not learn it again."""
    if "inputs" in choice.origin:
        space.remember("lesson", {"entry": choice.origin, "params": to_tables(choice.params)})

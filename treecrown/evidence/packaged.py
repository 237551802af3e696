"""The networks that come with the package, ready to be a likelihood."""

from dataclasses import replace

from treecrown.evidence.ladder import USUAL_LADDERS
from treecrown.evidence.on_ladder import Student, Teacher
from treecrown.evidence.probe import Probe
from treecrown.evidence.top_down import LOWEST_STOP, TopDown
from treecrown.networks.unet import packaged, stored
from treecrown.settings import NETWORK_WEIGHTS

TEACHER_WEIGHTS = replace(
    NETWORK_WEIGHTS,
    lam=0.2,
    alpha=0.4,
    gradient=2.5,
    bias=0.0,
    seed_spacing=0.5,
    min_score=0.17,
    rim=1.25,
)
STUDENT_WEIGHTS = replace(NETWORK_WEIGHTS, min_score=0.22)
"""Untaught, the student sees faint crowns in grass and soil, so it needs a higher score."""
_STOP = (1.91, -2.26, -5.3)
"""From ``python -m training.stopping``. It stops a little sooner than a new fit would."""
_UNTAUGHT_STOP = (2.8, -1.2, -6.0)  # untaught, a student needs more of the canopy explained to stop
_TEACHER_OFFSET = 0.8
"""In an even stand the teacher keeps its distance, so that lobes stay together."""
_UNTAUGHT_OFFSET = -0.7  # the student sees less detail than the teacher, so it looks more closely


def packaged_teacher(unit: str) -> Teacher:
    probe = replace(packaged_probe(), even_offset=_TEACHER_OFFSET)
    return Teacher((), stored(packaged("head")), TopDown(_STOP), probe, ladder=USUAL_LADDERS[unit])


def stand_in(unit: str) -> Student:
    """Return what takes the teacher's place where its model is missing.

    Each of the two students looks at what it sees better: the primed one at large crowns.
    """
    return replace(
        plain_student(unit),
        weights=stored(packaged("primed")),
        top_down=TopDown(_UNTAUGHT_STOP),
        probe_under=LOWEST_STOP[unit],
    )


def plain_student(unit: str) -> Student:
    """Return the student that is also the probe. It knows small and middling crowns."""
    probe = replace(packaged_probe(), even_offset=_UNTAUGHT_OFFSET)
    return Student((), probe.network, probe, ladder=USUAL_LADDERS[unit])


def primed_student(unit: str) -> Student:
    """Return the student that the teacher starts from. It knows large crowns too.

    Untaught, it sees more trees in noise than the plain one, and fewer dead ones.
    """
    weights = stored(packaged("primed"))
    probe = replace(packaged_probe(), even_offset=_TEACHER_OFFSET)
    return Student((), weights, probe, TopDown(_STOP), ladder=USUAL_LADDERS[unit])


def packaged_probe() -> Probe:
    """Return the probe for the teacher, or for a student that it has taught."""
    return Probe(network=stored(packaged("student")))

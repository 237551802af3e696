"""The teacher's crowns on plots, as labels."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import NamedTuple

import numpy as np
import shapely

from treecrown.learn.sampling import plots
from treecrown.learn.scenes import Scene, paint
from treecrown.learn.survey import Survey
from treecrown.learn.teacher import Teacher, views_of
from treecrown.model import student
from treecrown.model.likelihood import network_maps
from treecrown.model.marks import Marks, marks_of
from treecrown.params import Student

_MOST_ROUNDS = 4
# A crown is sure if its score is this share of a good one's, within limits.
_CUT, _CUT_LIMITS = 0.45, (0.2, 0.35)
_STUDENTS_SAY = 0.5


class Marking(NamedTuple):
    scene: Scene
    outputs: np.ndarray
    """The teacher's."""
    marks: Marks


@dataclass
class Marker:
    """Marks ever more plots of a survey's imagery, on the grid of each radius in turn."""

    survey: Survey
    radii: Sequence[float]
    threads: Executor
    tick: Callable[[int], object]
    """Is told of each so many views."""
    markings: list[Marking] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._waiting = self._plots()

    def first(self, teacher: Teacher, count: int) -> list[Scene]:
        """A quick look at so many plots."""
        self.markings += self.threads.map(
            lambda scene: self._mark(teacher, scene, 1), islice(self._waiting, count)
        )
        return self.labelled()

    def all(self, teacher: Teacher, views: int) -> list[Scene]:
        """As many plots as ``views`` allow. What is left over goes into more looks at each."""
        scenes = [marking.scene for marking in self.markings]
        spent = sum(len(views_of(scene)) for scene in scenes)
        while spent < views and (scene := next(self._waiting, None)):
            scenes.append(scene)
            spent += len(views_of(scene))
        rounds = int(np.clip(views / max(spent, 1), 1, _MOST_ROUNDS))
        kept = self.markings if rounds == 1 else []
        self.markings = [
            *kept,
            *self.threads.map(lambda scene: self._mark(teacher, scene, rounds), scenes[len(kept) :]),
        ]
        return self.labelled()

    def labelled(self, wary: bool = False) -> list[Scene]:
        """The plots with their sure crowns. The ground in doubt is not known."""
        return self._labelled(self.markings, wary)

    def reconsidered(self, network: np.ndarray) -> list[Scene]:
        """The plots, labelled from the mean of the teacher's evidence and a half-trained student's.

        The student has finer pixels and has averaged over many trees, so it settles much of the doubt.
        """
        own = Student((), student.stored(network))

        def again(marking: Marking) -> Marking:
            scene = marking.scene
            mean = (1 - _STUDENTS_SAY) * marking.outputs
            mean += _STUDENTS_SAY * student.outputs(scene.bands, own, scene.scale)
            return marking._replace(marks=marks_of(network_maps(mean), scene.cover))

        return self._labelled(list(self.threads.map(again, self.markings)), wary=False)

    def _labelled(self, markings: Sequence[Marking], wary: bool) -> list[Scene]:
        scores = np.concatenate([[0], *(marking.marks.scores for marking in markings)])
        good = np.percentile(scores[scores >= min(_CUT_LIMITS[0], scores.max())], 75)
        cut = float(np.clip(_CUT * good, *_CUT_LIMITS))
        return list(
            self.threads.map(lambda m: _with_labels(m.scene, *m.marks.sorted_at(cut, wary)), markings)
        )

    def _plots(self) -> Iterator[Scene]:
        queues = {radius: plots(self.survey.spots_for(radius), radius) for radius in self.radii}
        while queues:
            for radius, queue in list(queues.items()):
                if scene := next(queue, None):
                    yield scene.on_grid(radius, self.radii)
                else:
                    del queues[radius]

    def _mark(self, teacher: Teacher, scene: Scene, rounds: int) -> Marking:
        views = views_of(scene, rounds)
        outputs = teacher.outputs(scene, views)
        self.tick(len(views))
        return Marking(scene, outputs, marks_of(network_maps(outputs), scene.cover))


def _with_labels(scene: Scene, sure: np.ndarray, doubtful: np.ndarray) -> Scene:
    shape = scene.cover.shape
    clear = (paint(doubtful, shape)[1] < 0.5) | (paint(sure, shape)[1] > 0.5)
    return replace(scene, labels=sure).within(clear)


def beside(plot: Scene, labelled: Sequence[Scene]) -> Scene:
    """``plot`` without the ground that a person labelled. Around points it still teaches outlines."""
    taken = plot.known_in(labelled)
    outlined = None
    if labelled[0].kind == "points":
        outlined = plot.known & taken & (paint(shapely.buffer(plot.labels, 2), taken.shape)[1] > 0)
    return replace(plot.within(~taken), outlined=outlined)

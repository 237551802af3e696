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
from treecrown.model.filters import blur
from treecrown.model.likelihood import network_maps
from treecrown.model.marks import Marks, marks_of
from treecrown.params import Student

_ROUNDS = (2, 4)
# The coarser grid that is tried, and the clear trees that both are credited with against chance.
_COARSER, _CHANCE = 1.45, 10
# If it keeps the first share of the clear trees, the grid stays; from the second on, it is taken.
_KEPT = (0.75, 1.1)
# A crown is sure if its score is this share of a good one's, within limits.
_CUT, _CUT_LIMITS = 0.45, (0.2, 0.35)
_STUDENTS_SAY = 0.5
# So many pixels from the end of the views, crowns may be cut.
_CUT_REACH = 6.5


class Marking(NamedTuple):
    scene: Scene
    outputs: np.ndarray
    """The teacher's."""
    marks: Marks


@dataclass
class Marker:
    """Marks plots of a survey's imagery, on the grid of each radius in turn."""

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
        self.markings = self._marked(teacher, list(islice(self._waiting, count)), 1)
        return self.labelled()

    def coarsening(self, teacher: Teacher) -> float:
        """By how much the grid should grow, after ``first``.

        On too fine a grid a ragged crown falls into lobes; on too coarse a one, neighbours join. So it grows
        as far as the teacher still tells as many trees clearly.
        """
        zoomed = list(self.threads.map(lambda marking: marking.scene.zoomed(_COARSER), self.markings))
        fine, coarse = (
            max(sum(marking.marks.clarity(marking.scene.known) for marking in markings), 0) + _CHANCE
            for markings in (self.markings, self._marked(teacher, zoomed, 1))
        )
        return float(np.interp(coarse / fine, _KEPT, (1, _COARSER)))

    def all(self, teacher: Teacher, views: int) -> None:
        """As many plots as ``views`` allow. What is left over goes into more looks at each."""
        scenes, spent = [], 0
        while spent * _ROUNDS[0] < views and (scene := next(self._waiting, None)):
            scenes.append(scene)
            spent += len(views_of(scene))
        self.markings = self._marked(teacher, scenes, int(np.clip(views / max(spent, 1), *_ROUNDS)))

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

    def _marked(self, teacher: Teacher, scenes: Sequence[Scene], rounds: int) -> list[Marking]:
        """Each plot is turned another way, so that what the teacher owes to the sun's side evens out."""

        def mark(number: int, scene: Scene) -> Marking:
            views = views_of(scene, rounds, number * rounds)
            outputs = teacher.outputs(scene, views)
            self.tick(len(views))
            unseen = scene.cover > 0
            for view in views:
                unseen[view.at] = False
            whole = blur(unseen, _CUT_REACH / 2) < 0.025
            return Marking(scene.within(whole), outputs, marks_of(network_maps(outputs), scene.cover))

        return list(self.threads.map(mark, range(len(scenes)), scenes))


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

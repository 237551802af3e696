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
from treecrown.model import scoring
from treecrown.model.detect import detect
from treecrown.params import Weights

WEIGHTS = replace(Weights().for_student(), seed_spacing=0.7, min_score=0.0)
"""For the contour on the teacher's evidence."""
_MOST_ROUNDS = 4
# A crown counts if its score is this share of a good one's, within limits. From the second share on it is in
# doubt.
_CUT, _CUT_LIMITS, _DOUBT = 0.45, (0.2, 0.5), 0.6


class Marking(NamedTuple):
    scene: Scene
    shapes: np.ndarray
    scores: np.ndarray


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

    def labelled(self) -> list[Scene]:
        """The plots with their sure crowns. The ground under doubtful ones is not known."""
        scores = np.concatenate([[0], *(m.scores[m.scores > _CUT_LIMITS[0]] for m in self.markings)])
        cut = float(np.clip(_CUT * np.percentile(scores, 75), *_CUT_LIMITS))
        return list(self.threads.map(lambda marking: _labelled(marking, cut), self.markings))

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
        found = detect(teacher.maps(scene, views), scene.cover, "layered", WEIGHTS)
        kept = scoring.accepted(found.traits, WEIGHTS)
        self.tick(len(views))
        return Marking(
            scene, found.rings.take(kept).polygons(), scoring.score(found.traits[kept], WEIGHTS.score)
        )


def _labelled(marking: Marking, cut: float) -> Scene:
    scene, shapes, scores = marking
    doubtful = shapes[(scores < cut) & (scores >= _DOUBT * cut)]
    sure = replace(scene, labels=shapes[scores >= cut])
    clear = paint(doubtful, scene.cover.shape)[1] < 0.5
    return sure.within(clear)


def beside(plot: Scene, labelled: Sequence[Scene]) -> Scene:
    """``plot`` without the ground that a person labelled. Around points it still teaches outlines."""
    taken = plot.known_in(labelled)
    outlined = None
    if labelled[0].kind == "points":
        outlined = plot.known & taken & (paint(shapely.buffer(plot.labels, 2), taken.shape)[1] > 0)
    return replace(plot.within(~taken), outlined=outlined)

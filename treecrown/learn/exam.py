"""How a student's crowns agree with the teacher's, plot by plot."""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from treecrown.learn.scenes import Scene
from treecrown.learn.trial import Trial
from treecrown.learn.tuning import candidates
from treecrown.params import Params


class Exam(NamedTuple):
    params: Params
    agreement: float | None
    """F1 on all the plots."""
    worst: float
    """F1 on the worst, where two slips are forgiven."""
    plots: list[list[float]]
    """For each plot: the map's x and y, the teacher's count, and the student's."""


def examined(plots: Sequence[Scene], params: Params, threads: Executor) -> Exam:
    tallies = list(
        threads.map(lambda plot: Trial([plot], [candidates(plot, params)]).tally(params.weights), plots)
    )
    matched, crowns, labels = np.array([(t.matched, t.crowns, t.labels) for t in tallies]).T
    rows = [
        [*plot.grid.polygon(plot.box).centroid.coords[0], tally.labels, tally.crowns]
        for plot, tally in zip(plots, tallies, strict=True)
    ]
    agreement = round(float(2 * matched.sum() / max(crowns.sum() + labels.sum(), 1)), 3)
    return Exam(params, agreement, float(((2 * matched + 2) / np.maximum(crowns + labels, 1)).min()), rows)

"""Teaching the student, who is some fifty times as quick as the teacher, and choosing between the two."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from itertools import islice

import numpy as np

from treecrown.evidence.maps import Resources, maps_for
from treecrown.evidence.views import LOOKS, view_count
from treecrown.imagery.mosaic import Mosaic
from treecrown.learn.labelling import Agreement, agreement, labelled_by_teacher
from treecrown.learn.sampling import Spot, plots
from treecrown.learn.scenes import Scene, known_pixels, label_count
from treecrown.learn.student import train
from treecrown.networks.unet import packaged, stored
from treecrown.params import WORKING_RADIUS, Head, Params, Student

STEPS = (250, 1200)
"""Of training: for no labels or a few, and for many."""
MOST_VIEWS = 1300
"""The teacher's own evidence is used as long as it takes no more views than this: about a minute."""
# The student's contour adds the bias itself, so its labels are drawn without, and drawn to the edges.
_LABEL_EDGES = 0.6
_PLOTS, _HELD_OUT_EVERY = 16, 5
# The student averages over many plots, so the teacher's dearest look adds nothing to its marks.
_MARKING_LOOKS = 2


def within_budget(params: Params, mosaics: Sequence[Mosaic]) -> Params | None:
    """``params`` with as many of their teacher's looks as ``MOST_VIEWS`` allow; None if not even one."""
    assert isinstance(params.texture, Head)
    views = sum(view_count(m.grid(radius / WORKING_RADIUS), m) for m in mosaics for radius in params.radii)
    costs = np.cumsum([views / ratio**2 for ratio in LOOKS[: params.texture.looks]])
    looks = int(np.sum(costs <= MOST_VIEWS))
    return replace(params, texture=replace(params.texture, looks=looks)) if looks else None


def marked_plots(
    params: Params, spots: Sequence[Spot], resources: Resources, tick: Callable[..., object]
) -> list[Scene]:
    """Plots on the grid of each radius in turn, labelled by the network of ``params``."""
    marked, weights = [], replace(params.weights, bias=0.0, gradient=_LABEL_EDGES)
    if isinstance(head := params.texture, Head):
        params = replace(params, texture=replace(head, looks=min(head.looks, _MARKING_LOOKS)))
    for plot in islice(_plots(spots, params.radii), _PLOTS):
        maps = maps_for(replace(plot, scale=0.0), params, resources)
        marked.append(labelled_by_teacher(replace(plot, guide=maps.outputs), weights))
        tick(16)
    return marked


def _plots(spots: Sequence[Spot], radii: Sequence[float]) -> Iterator[Scene]:
    queues = {radius: plots(spots, radius) for radius in radii}
    while queues:
        for radius, queue in list(queues.items()):
            if plot := next(queue, None):
                yield replace(plot, scale=float(np.log(radius / radii[0])))
            else:
                del queues[radius]


def distilled(
    params: Params,
    marked: Sequence[Scene],
    scenes: Sequence[Scene],
    threads: Executor,
    tick: Callable[..., object],
) -> tuple[Params, Agreement | None]:
    """``params`` with a student who learnt from the ``marked`` plots and a person's ``scenes``.

    Without such scenes, some plots are held out, and its agreement with the teacher is theirs.
    """
    assert params.texture
    held_out = [] if scenes else marked[_HELD_OUT_EVERY - 1 :: _HELD_OUT_EVERY]
    fitting = [plot for plot in marked if not any(plot is other for other in held_out)]
    fitting = [plot.within(~plot.known_in(scenes)) for plot in fitting]
    labels = label_count(scenes)
    # A person's labels get more than their share of the crops, and nearly all once they are many.
    own = np.clip(1 / (1 + known_pixels(fitting) / max(4 * known_pixels(scenes), 1)), 0.15, 0.9)
    steps = int(np.clip(labels, *STEPS))
    network = train(packaged("student"), [(scenes, own), (fitting, 1 - own)], steps, threads, tick)
    params = replace(params, texture=Student(params.texture.bands, stored(network)))
    if not label_count(held_out):
        return params, None
    return params, agreement(marked, params)._replace(f1=agreement(held_out, params).f1)

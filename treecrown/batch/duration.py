"""Saying at the start that the teacher will take long."""

import logging
import time
from collections.abc import Sequence

import numpy as np

from treecrown.batch.window import Window
from treecrown.evidence.download import backbone_for
from treecrown.evidence.views import VIEW_STRIDE
from treecrown.networks.teacher import SIDE, Network
from treecrown.networks.unet import packaged
from treecrown.util.threads import thread_count

log = logging.getLogger(__name__)
LONG_RUN = 1800  # seconds
_USUAL_RADIUS = {"m": 2.8, "px": 22.0}  # by unit: the scale that the estimate assumes
_VIEWS_PER_SQUARE = 2.0  # for each view at that scale; the others are on the neighbouring rungs
_SLOWEST_VIEW = 2.0  # seconds; a run that is short even at this pace is not timed


def warn_if_long(windows: Sequence[Window], jobs: int | None) -> None:
    """Time one view, and warn if all views of ``windows`` would take over ``LONG_RUN``."""
    taught = [
        window for window in windows if window.model and window.model.likelihood.name == "teacher"
    ]
    views_per_thread = sum(map(_views, taught)) / min(thread_count(jobs), thread_count(None))
    if views_per_thread * _SLOWEST_VIEW <= LONG_RUN:
        return
    teacher = Network(packaged("head"), backbone_for(taught[0].resources.model))
    blank = np.ones((SIDE, SIDE), np.float32)
    seconds = []
    for _ in range(2):  # the first look also sets things up
        start = time.perf_counter()
        teacher.outputs(teacher.inputs({"green": blank}, blank))
        seconds.append(time.perf_counter() - start)
    if (total := min(seconds) * views_per_thread) > LONG_RUN:
        log.warning(
            "This run will take roughly %s; longer if the trees are small. It resumes if it is "
            "stopped. The quick way is --likelihood texture, which is somewhat less accurate.",
            f"{total / 3600:.1f} hours" if total > 5400 else f"{total / 60:.0f} minutes",
        )


def _views(window: Window) -> float:
    finest = window.scales[0].radius
    coarsest = window.scales[-1].radius
    radius = min(max(_USUAL_RADIUS[window.grid.unit], finest), coarsest)
    return _VIEWS_PER_SQUARE * window.imaged_pixels * (finest / radius / VIEW_STRIDE) ** 2

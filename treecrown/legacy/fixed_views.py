"""The teacher of params formats 3 and 4, whose views stay where they are put."""

from collections.abc import Sequence

import numpy as np

from treecrown.evidence.views import Imagery, View, mean_of_views
from treecrown.imagery.mosaic import Box
from treecrown.networks.teacher import Network
from treecrown.util.threads import thread_count, threads


def teacher_outputs(
    teacher: Network, imagery: Imagery, views: Sequence[View], box: Box, jobs: int | None
) -> np.ndarray:
    """Return the weighted mean of the teacher's ``views`` over ``box``, as (outputs, rows,
    columns).
    """
    with threads(thread_count(jobs)) as pool:
        return mean_of_views(pool.map(lambda v: (v, v.outputs(teacher, imagery)), views), box)

"""The texture likelihood: the student network, run over an array of any size."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from treecrown.networks.planes import Bands, planes_of
from treecrown.networks.unet import STRIDE, STUDENT, STUDENT_OF_FORMAT_2, UNet, weights_of
from treecrown.params import Student

_ROWS = 400  # that are run at once, to bound memory
_RIM = 32  # rows that are run around them; the network can hardly see further


def shape_for(student: Student) -> UNet | None:
    """Return a student's architecture, going by the number of its weights; None if that fits none."""
    return next((net for net in (STUDENT, STUDENT_OF_FORMAT_2) if 2 * net.size == len(student.network)), None)


@lru_cache(maxsize=2)
def _compiled(student: Student) -> Callable[[np.ndarray], np.ndarray]:
    net = shape_for(student)
    assert net
    return net.compiled(weights_of(student.network))


def outputs(bands: Bands, cover: np.ndarray, student: Student, scale: float) -> np.ndarray:
    height, width = next(iter(bands.values())).shape
    if height % STRIDE or width % STRIDE:
        padding = (0, -height % STRIDE), (0, -width % STRIDE)
        bands = {name: np.pad(band, padding, "edge") for name, band in bands.items()}
        cover = np.pad(cover, padding, "edge")
    net, run = shape_for(student), _compiled(student)
    assert net
    planes = planes_of(bands, scale, cover if net is STUDENT else None)[: net.inputs]
    out = np.empty((net.outputs, *planes.shape[1:]), np.float32)
    step = -(-height // -(-height // _ROWS) // STRIDE) * STRIDE
    for top in range(0, height, step):
        start = max(top - _RIM, 0)
        strip = run(np.ascontiguousarray(planes[None, :, start : top + step + _RIM]))
        out[:, top : top + step] = strip[0, :, top - start :][:, :step]
    return out[:, :height, :width]

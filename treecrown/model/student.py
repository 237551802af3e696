"""The texture likelihood: the student network, run over an array of any size."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from treecrown.model.planes import Bands, planes_of
from treecrown.model.unet import OUTPUTS, STRIDE, STUDENT
from treecrown.params import Student

# Rows are taken so many at a time, to bound memory, with a rim that the network can hardly see across.
_ROWS, _RIM = 400, 32


def weights_of(student: Student) -> np.ndarray:
    return np.frombuffer(student.network, "<f2").astype(np.float32)


def stored(weights: np.ndarray) -> bytes:
    return weights.astype("<f2").tobytes()


@lru_cache(maxsize=1)
def _compiled(student: Student) -> Callable[[np.ndarray], np.ndarray]:
    return STUDENT.compiled(weights_of(student))


def outputs(bands: Bands, student: Student, scale: float) -> np.ndarray:
    height, width = next(iter(bands.values())).shape
    if height % STRIDE or width % STRIDE:
        bands = {
            n: np.pad(band, ((0, -height % STRIDE), (0, -width % STRIDE)), "edge")
            for n, band in bands.items()
        }
    planes, run = planes_of(bands, scale), _compiled(student)
    out = np.empty((OUTPUTS, *planes.shape[1:]), np.float32)
    step = -(-height // -(-height // _ROWS) // STRIDE) * STRIDE
    for top in range(0, height, step):
        start = max(top - _RIM, 0)
        strip = run(np.ascontiguousarray(planes[None, :, start : top + step + _RIM]))
        out[:, top : top + step] = strip[0, :, top - start :][:, :step]
    return out[:, :height, :width]

"""The texture likelihood: the student network, run over an array of any size."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from treecrown.networks.planes import Bands, planes_of
from treecrown.networks.unet import STRIDE, STUDENT, UNet, weights_of

_ROWS = 400  # that are run at once, to bound memory
_RIM = 32  # rows that are run around them; the network can hardly see further


def outputs(
    bands: Bands, cover: np.ndarray, weights: bytes, scale: float = 0.0, net: UNet = STUDENT
) -> np.ndarray:
    """Return a student's outputs, as (outputs, rows, columns).

    ``scale`` is that of ``planes_of``.
    """
    height, width = cover.shape
    if height % STRIDE or width % STRIDE:
        padding = (0, -height % STRIDE), (0, -width % STRIDE)
        bands = {name: np.pad(band, padding, "edge") for name, band in bands.items()}
        cover = np.pad(cover, padding, "edge")
    run = _compiled(net, weights)
    planes = planes_of(bands, scale, cover)[: net.inputs]
    out = np.empty((net.outputs, *planes.shape[1:]), np.float32)
    strips = -(-height // _ROWS)
    step = -(-height // strips // STRIDE) * STRIDE
    for top in range(0, height, step):
        start = max(top - _RIM, 0)
        strip = run(np.ascontiguousarray(planes[None, :, start : top + step + _RIM]))
        out[:, top : top + step] = strip[0, :, top - start :][:, :step]
    return out[:, :height, :width]


@lru_cache(maxsize=4)
def _compiled(net: UNet, weights: bytes) -> Callable[..., np.ndarray]:
    """Compile stored weights, which saves converting them for every square."""
    return net.compiled(weights_of(weights))

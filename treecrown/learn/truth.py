"""What a network should answer on a scene: its labels where they speak, and the teacher's word
elsewhere.
"""

import numpy as np
import shapely

from treecrown.learn.scenes import Scene, paint
from treecrown.networks.descent import answers
from treecrown.networks.unet import CANOPY, OUTPUTS, SIZE
from treecrown.settings import WORKING_RADIUS

f32 = np.float32
_AT_A_POINT = 0.4  # in crown radii: a labelled point tells that there is crown this near
_NEAR_A_POINT = 2.0  # and that there is none beyond this


def truth_of(scene: Scene) -> np.ndarray:
    """Return the target of each output, and then the weight of each.

    Labels tell canopy only where they have a crown.
    """
    shape = scene.cover.shape
    known = scene.known.astype(f32)
    if scene.kind == "points":
        owner, share = paint(
            shapely.buffer(scene.labels, _AT_A_POINT * WORKING_RADIUS, quad_segs=3), shape
        )
        near = paint(
            shapely.buffer(scene.labels, _NEAR_A_POINT * WORKING_RADIUS, quad_segs=3), shape
        )[1]
        weights = [known * np.where(near > 0, share > 0.9, f32(0.3)), known, 0 * known]
    else:
        owner, share = paint(scene.crowns, shape)
        weights = [known, known, known]
    said = answers(owner, share, share, scene.centres, scene.radii)
    return np.concatenate([said, [*weights, known * (share > 0.9)]], dtype=f32)


def guided(truth: np.ndarray, guide: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return ``truth``, with the outputs ``guide`` as the target wherever it has none.

    ``weight`` is how much they count at each pixel. On canopy they count fully: labels say little
    of it.
    """
    targets = f32(0.5) + f32(0.5) * np.tanh(guide / f32(2))
    targets[SIZE] = guide[SIZE]
    weights = np.stack(
        [weight > 0 if output == CANOPY else weight for output in range(OUTPUTS)], dtype=f32
    )
    return np.where(
        np.tile(truth[OUTPUTS:] == 0, (2, 1, 1)), np.concatenate([targets, weights]), truth
    )

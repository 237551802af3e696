"""What a network should answer on a scene: its labels where they speak, and the teacher's word elsewhere."""

import numpy as np
import shapely

from treecrown.learn.scenes import Scene, paint
from treecrown.networks.descent import answers
from treecrown.networks.unet import CANOPY, OUTPUTS, SIZE
from treecrown.params import WORKING_RADIUS

f32 = np.float32
_GUIDED = f32(0.3)
"""What the teacher's word counts for, beside a label."""
# A point tells that there is crown within the first of these, and none beyond the second; in crown radii.
_AT_A_POINT, _NEAR_A_POINT = 0.4, 2.0


def truth_of(scene: Scene) -> np.ndarray:
    """The answers, and then how much each counts. Labels tell canopy only where they have a crown."""
    shape, known = scene.cover.shape, scene.known.astype(f32)
    if scene.kind == "points":
        (owner, share), (_, near) = (
            paint(shapely.buffer(scene.labels, reach * WORKING_RADIUS, quad_segs=3), shape)
            for reach in (_AT_A_POINT, _NEAR_A_POINT)
        )
        weights = [known * np.where(near > 0, share > 0.9, f32(0.3)), known, 0 * known]
    else:
        owner, share = paint(scene.crowns, shape)
        weights = [known, known, known]
    said = answers(owner, share, share, scene.centres, scene.radii)
    return np.concatenate([said, [*weights, known * (share > 0.9)]], dtype=f32)


def guided(truth: np.ndarray, guide: np.ndarray, imaged: np.ndarray) -> np.ndarray:
    """``truth``, with the outputs ``guide`` as the answer wherever it has none."""
    chances = f32(0.5) + f32(0.5) * np.tanh(guide / f32(2))
    chances[SIZE] = guide[SIZE]
    silent = truth[OUTPUTS:] == 0
    trust = np.where(np.arange(OUTPUTS) == CANOPY, f32(1), _GUIDED)[:, None, None] * imaged
    return np.concatenate(
        [np.where(silent, chances, truth[:OUTPUTS]), np.where(silent, trust, truth[OUTPUTS:])]
    )

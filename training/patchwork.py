"""Small plots of one site, laid side by side.

From the top of the ladder a view is 100 m wide, and a plot fills little of it. Real inventories
fill it all, so the teacher must also have seen wide stretches of small crowns from far off.
"""

import re
from collections.abc import Mapping

import cv2
import numpy as np

from training.noise import Random
from training.scene import Scene

_SIDE = 1200  # of a patchwork, in the plots' pixels
_STEP = 2  # it is seen from far off, so it keeps one pixel in so many


def patchwork(rng: Random, name: str, scenes: Mapping[str, Scene]) -> Scene:
    """Lay out plots that are drawn at random from the site of the plot ``name``."""
    shape = scenes[name].owner.shape
    plots = [
        s for other, s in scenes.items() if _site(other) == _site(name) and s.owner.shape == shape
    ]
    across = _SIDE // shape[0]
    chosen = [plots[n] for n in rng.integers(len(plots), size=across**2)]
    firsts = np.cumsum([0, *(len(plot.radii) for plot in chosen)])

    def laid(pieces: list[np.ndarray]) -> np.ndarray:
        return np.vstack([np.hstack(pieces[n : n + across]) for n in range(0, len(pieces), across)])

    def thinned(array: np.ndarray) -> np.ndarray:
        return array[::_STEP, ::_STEP]

    size = thinned(chosen[0].owner).shape[::-1]
    owners = [thinned(plot.owner) for plot in chosen]
    return Scene(
        image=laid([cv2.resize(plot.image, size, interpolation=cv2.INTER_AREA) for plot in chosen]),
        owner=laid(
            [np.where(own > 0, own + first, 0) for own, first in zip(owners, firsts, strict=False)]
        ),
        radii=np.concatenate([plot.radii for plot in chosen]) / _STEP,
        weights=laid([thinned(plot.weights) for plot in chosen]),
        canopy=laid([thinned(plot.canopy) for plot in chosen]),
    )


def _site(name: str) -> str:
    """Return NEON's four letters for the site of a plot."""
    found = re.search("[A-Z]{4}", name)
    if found:
        return found[0]
    return name

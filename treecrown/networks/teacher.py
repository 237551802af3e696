"""The teacher: a head of ours on frozen DINOv2. It looks at one small square of imagery at a time.

Without DINOv2, the student's packaged weights stand in for it.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from treecrown.networks.backbone import PATCH, Backbone
from treecrown.networks.planes import Bands, Colouring, picture_of, planes_of
from treecrown.networks.unet import HEAD, STUDENT, UNet
from treecrown.util.files import digest
from treecrown.util.memo import ArrayCache

f32 = np.float32
VIEW = 64
"""The side of what the teacher sees at once, in working pixels."""
FINE = 3.5
"""DINOv2 is shown so many pixels to a working pixel."""
SIDE = int(VIEW * FINE)
_EDGES = np.arange(VIEW + 1)[:, None] * FINE - np.arange(SIDE)
_SHRINKING = (np.diff(_EDGES.clip(0, 1), axis=0) / FINE).astype(f32)
"""Takes the mean of the fine pixels in each working pixel, along one axis."""
_feature_cache = ArrayCache(160 * 2**20)


class Turn(NamedTuple):
    """One of the eight ways that a square can lie. It acts on the last two axes of an array."""

    quarters: int = 0
    mirrored: bool = False

    def of(self, array: np.ndarray) -> np.ndarray:
        return np.rot90(array, self.quarters, (-2, -1))[..., :: -1 if self.mirrored else 1, :]

    def undone(self, array: np.ndarray) -> np.ndarray:
        return np.rot90(array[..., :: -1 if self.mirrored else 1, :], -self.quarters, (-2, -1))


TURNS = tuple(Turn(quarters, mirrored) for mirrored in (False, True) for quarters in (0, 2, 1, 3))


@dataclass(frozen=True, eq=False)
class Network:
    """The teacher's head on its ``backbone``; or, without one, the student."""

    weights: np.ndarray
    backbone: Backbone | None = None
    colouring: Colouring = Colouring()
    keeps_features: bool = False
    """True if another head will look at the same views, so that DINOv2's features are worth their
    memory.
    """

    @property
    def net(self) -> UNet:
        if self.backbone:
            return HEAD
        return STUDENT

    @cached_property
    def mark(self) -> str:
        """A checksum that tells it from any other network."""
        return digest(self.weights.tobytes(), self.colouring)

    def inputs(
        self, fine: Bands, fine_cover: np.ndarray, key: Hashable = None
    ) -> tuple[np.ndarray, ...]:
        """Return what the network reads of a view, whose bands and cover have ``SIDE`` pixels a
        side.

        ``key`` tells these pixels from all others, so that their features can be kept.
        """
        cover = shrunk(fine_cover)
        planes = planes_of({name: shrunk(band) for name, band in fine.items()}, cover=cover)
        if self.backbone is None:
            return (planes,)
        compute = partial(features_of, self.backbone, fine, cover, self.colouring)
        keep = self.keeps_features and key is not None
        return planes, _feature_cache.get((key, self.backbone, self.colouring), compute, keep)

    def outputs(self, inputs: tuple[np.ndarray, ...]) -> np.ndarray:
        return self._compiled(*(np.ascontiguousarray(array[None], f32) for array in inputs))[0]

    @cached_property
    def _compiled(self) -> Callable[..., np.ndarray]:
        return self.net.compiled(self.weights)


def shrunk(fine: np.ndarray) -> np.ndarray:
    return _SHRINKING @ np.ascontiguousarray(fine, f32) @ _SHRINKING.T


def features_of(
    backbone: Backbone, fine: Bands, cover: np.ndarray, colouring: Colouring
) -> np.ndarray:
    """Return DINOv2's features of a view. ``cover`` is in working pixels."""
    imaged = cover >= 0.5
    patches = SIDE // PATCH
    nearest = ((np.arange(SIDE) + 0.5) / FINE).astype(int)
    picture = picture_of(fine, imaged[nearest][:, nearest], colouring)
    return backbone(picture, imaged.reshape(patches, -1, patches, VIEW // patches).max(axis=(1, 3)))

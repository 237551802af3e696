"""Standing dead trees in colour-infrared imagery, where they are grey among red neighbours.

A likelihood of living crowns misses many of them, so they get an evolution of their own. Its
evidence is *greyness*: how far a pixel's NDVI lies below that of the sunlit leaves around it.
Roads, rocks, roofs and bare ground are grey too. So a network must also see the top of a tree in
the middle of a grey patch.
"""

from dataclasses import replace

import numpy as np

from treecrown.contour.detect import Candidates, detect
from treecrown.contour.filters import blur, sample
from treecrown.contour.likelihood import Maps
from treecrown.networks.unet import CENTRE
from treecrown.settings import Weights

f32 = np.float32
PIXEL = {"m": 0.6, "px": 5.0}  # by unit: the side of the pixels that dead trees are sought on
HALO = 96  # pixels around a tree that have a say in its greyness
LEAST_SCORE = 0.5
_RADIUS = 4.0  # pixels: the prior's; seeds range from half to twice this
_SURROUNDINGS = 20.0  # pixels: the standard deviation of the window in which leaves are compared
_DARKNESS = 0.5
"""Of the local brightness, added to the NDVI's denominator so that shadows are not grey."""
_NOT_LEAF = 0.15  # a pixel whose NDVI lies this far below its surroundings' is left out of them
_EDGE_GREYNESS = 0.08  # a dead crown's outline lies at this greyness
_FULL_GREYNESS = 0.3  # and its middle has about this
_CENTRE_POWER = 1 / 4  # how much the probability of a tree's centre counts beside the greyness
_BORDERLINE = 0.216  # the product of those at which the score is 0.5
_WEIGHTS = replace(Weights(), seed_threshold=0.25, bias=0.0, gradient=0.5)


def grey_crowns(
    nir: np.ndarray, red: np.ndarray, cover: np.ndarray, outputs: np.ndarray
) -> tuple[Candidates, np.ndarray]:
    """Outline the round grey patches, and score each from 0 to 1 for being a dead tree.

    ``outputs`` are a network's, on the same pixels.
    """
    from scipy import ndimage
    from scipy.special import expit

    nir = np.maximum(nir, 0)
    red = np.maximum(red, 0)
    brightness = blur(nir + red, 16) + f32(1e-12)
    grey = _greyness(blur(nir, 0.7) / brightness, blur(red, 0.7) / brightness, cover)
    maps = Maps((grey / _FULL_GREYNESS).clip(-0.2, 1.5), (grey / _EDGE_GREYNESS - 1).clip(-1, 1))
    found = detect(maps, cover, "layered", _WEIGHTS, _RADIUS)
    if not len(found.centres):
        return found, np.empty(0)
    greyest = ndimage.maximum(grey, found.owner, np.arange(1, len(found.centres) + 1))
    strength = greyest * expit(sample(outputs[CENTRE], found.centres)) ** _CENTRE_POWER
    return found, strength**4 / (strength**4 + _BORDERLINE**4)


def _greyness(nir: np.ndarray, red: np.ndarray, cover: np.ndarray) -> np.ndarray:
    """Return how far each pixel's NDVI lies below that of the leaves around it.

    The bands are shares of the local brightness.
    """
    light = nir + red
    ndvi = (nir - red) / (light + f32(_DARKNESS))
    weight = light**2 * cover
    leaves = np.zeros_like(ndvi)
    for _ in range(2):  # the second time without what is grey
        leaves = blur(ndvi * weight, _SURROUNDINGS) / (blur(weight, _SURROUNDINGS) + f32(1e-9))
        weight = weight * (ndvi > leaves - _NOT_LEAF)
    return (leaves - ndvi) * np.sqrt(light.clip(0, 1))

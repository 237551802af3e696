"""What is wrong with a picture as a whole, judged from a sample of its pixels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_FEWEST_PIXELS = 500  # of a sample that can tell anything
_DARK = 0.5  # the percentile that stands for shade
_HAZY = 0.55
"""Where shade is brighter than this share of sunlit ground in every visible band, there is haze."""
_GREY = 0.65  # in haze, the shade's darkest band has at least this share of its brightest
_CLEAR = 0.4  # that share in clear imagery
_MOST_VEIL = 0.8  # of a band's brightness; taking off more would only enlarge its noise
_LIFT = 2.5  # negative shade is raised by so many times its depth
_LARGEST_BLOCK = 32  # pixels
_RAMP_GROWTH = 6.5
"""The colours of a ramp lie on a line. So a colour cube that is cut four times as finely has about
four times as many cells with any in them. A photograph's grow by ten or more.
"""
_FEWEST_RAMP_CELLS = 12  # of the coarser cube
_MOST_RAMP_CELLS = 450  # of the finer; a ramp has 256 colours, and compression adds some
_RAMP_BEND = 0.2  # a ramp's width over its length; grey and tinted pictures are straight lines


@dataclass(frozen=True)
class Faults:
    darks: tuple[float, ...] = ()
    """The level of shade in each band."""
    block: int = 1
    """If the picture was enlarged by repeating its pixels, how many times."""
    is_ramp: bool = False
    """True if it is one quantity shown in colours, and no photograph."""
    clipped: float = 0.0
    """The share of the imaged pixels in which some bands have the value that marks nodata."""


def faults_of(
    pixels: np.ndarray, colours: list[int], patch: np.ndarray, marks: Sequence[float]
) -> Faults:
    """Judge (bands, n) imaged ``pixels``, and one (rows, columns) ``patch`` at full resolution.

    ``colours`` are the bands other than alpha, and ``marks`` the values that mean nodata.
    """
    if pixels.shape[1] < _FEWEST_PIXELS:
        return Faults()
    darks = np.percentile(pixels, _DARK, axis=1)
    clipped = float(np.isin(pixels[colours], marks).any(axis=0).mean())
    return Faults(tuple(map(float, darks)), _block_side(patch), _is_ramp(pixels[colours]), clipped)


def veils(roles: Sequence[str], darks: Sequence[float], brights: Sequence[float]) -> np.ndarray:
    """Return what to take from each band, so that its shade is as dark as in clear imagery.

    ``brights`` are the levels of sunlit ground.
    The result is 0 for nearly all imagery. It is below 0 where reflectance was corrected too far.
    """
    taken = np.zeros(len(roles))
    if not darks:
        return taken
    dark = np.array(darks)
    bright = np.array(brights)
    to_clear = (dark - _CLEAR * bright) / (1 - _CLEAR)
    visible = [roles.index(name) for name in ("red", "green", "blue") if name in roles]
    if len(visible) < 2 or not (bright[visible] > 0).all():
        return taken
    if (dark[visible] < 0).any():
        return _LIFT * np.minimum(dark, 0)
    # Haze is grey or bluish in every band. Soil and grass have no shade either, but have a colour.
    shade = dark[[n for n, role in enumerate(roles) if role != "alpha"]]
    is_grey = shade.min() >= _GREY * shade.max()
    is_bluish = dark[visible[-1]] >= 0.97 * dark[visible[0]]
    if is_grey and is_bluish and (dark[visible] > _HAZY * bright[visible]).all():
        return np.clip(to_clear, 0, _MOST_VEIL * bright)
    return taken


def _block_side(patch: np.ndarray) -> int:
    """Return the distance between the rows, and the columns, that differ from the one before."""
    sides = []
    for lines in (patch, patch.T):
        steps = np.diff(np.flatnonzero((lines[1:] != lines[:-1]).any(axis=1)))
        if len(steps) < 2 or np.ptp(steps) > 1:
            return 1
        sides.append(round(steps.mean()))
    return min(*sides, _LARGEST_BLOCK)


def _is_ramp(pixels: np.ndarray) -> bool:
    if pixels.dtype != np.uint8 or len(pixels) != 3:
        return False
    coarse, fine = (len(np.unique((1, 256, 256**2) @ (pixels // side))) for side in (24, 6))
    if coarse < _FEWEST_RAMP_CELLS or fine > min(_RAMP_GROWTH * coarse, _MOST_RAMP_CELLS):
        return False
    spreads = np.sqrt(np.abs(np.linalg.eigvalsh(np.cov(pixels))))
    return bool(spreads[1] > _RAMP_BEND * spreads[2])

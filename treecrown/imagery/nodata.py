"""Which pixels are imagery: nodata values, NaN, masks and untagged collars."""

from dataclasses import dataclass, field

import numpy as np

# Gaps up to this many pixels are glints or dead pixels: filled in, and counted as imaged.
_SPECK = 12
# A patch of the collar's colour is collar if it is this large, or reaches the file's edge.
_COLLAR_PATCH = 2500
_LOSSY_LEVELS = 16  # grey levels by which lossy compression changes a collar
_LOSSY_FRINGE = 2  # pixels over which it smears the collar's edge
_MANY_OPENINGS = 12  # more patches of the colour within the picture may be openings, and no collar
_OPENINGS_SHARE = 0.2  # they are, if they hold this share of all the pixels of that colour
# The usual full scales; and 256, which a GIS fills with when it widens 8 bits to make room for
# nodata.
_WHITES = (1.0, 255.0, 256.0, 4095.0, 32767.0, 65535.0)
MARGIN = 52
"""Pixels to read around a window so that gaps are judged the same in every window."""


@dataclass(frozen=True)
class Nodata:
    """How a file marks what was not imaged."""

    value: float | None = None
    collars: tuple[float, ...] = ()
    mask_band: bool = False
    lossy: bool = False
    is_given: bool = field(default=False, repr=False)
    """True if the user has said what is nodata, so that nothing else is taken for it."""

    def needs_all_bands(self) -> bool:
        return self.value is not None or bool(self.collars)

    def describe(self) -> str:
        marks = []
        if self.value is not None:
            marks.append(f"value {self.value:g}")
        if self.mask_band:
            marks.append("mask band")
        marks += [f"untagged collar of {value:g}" for value in self.collars]
        return ", ".join(marks) or "none"


def tagged(pixels: np.ndarray, value: float | None) -> np.ndarray:
    """Return where (bands, ...) ``pixels`` hold NaN or the nodata ``value``."""
    missing = np.zeros(pixels.shape[1:], bool)
    if pixels.dtype.kind == "f":
        missing |= ~(np.abs(pixels) < 1e30).all(axis=0)
    if value is not None:
        # Black and white occur in real pixels too, but seldom in every band at once.
        hits = pixels == value
        missing |= hits.any(axis=0) if value < 0 else hits.all(axis=0)
    return missing


def _coloured(pixels: np.ndarray, value: float, lossy: bool) -> np.ndarray:
    slack = _LOSSY_LEVELS if lossy else 0
    return np.asarray(((pixels >= value - slack) & (pixels <= value + slack)).all(axis=0))


def collar_candidates(rim: list[np.ndarray], sample: np.ndarray, lossy: bool) -> set[float]:
    """Return the values that may be a collar's.

    Each fills a small block on the file's ``rim``, and is black, white or far from the picture's
    values.
    """
    brightest = float(sample.max(initial=0))
    values = {0.0} | {v for v in _WHITES if v >= brightest}
    firsts = [(block, float(block.flat[0])) for block in rim]
    values |= {first for first in {first for _, first in firsts} if _is_far(first, sample)}
    near = [
        (block, v)
        for block, first in firsts
        for v in values
        if abs(first - v) <= _LOSSY_LEVELS * lossy
    ]
    return {v for block, v in near if _coloured(block, v, lossy).all() and not (lossy and v == 1)}


def _is_far(value: float, sample: np.ndarray) -> bool:
    """Return True for a fill such as −10000, which lies beyond all other values by half of their
    range.
    """
    others = sample[sample != value].astype(float)
    if not others.size:
        return value < 0
    slack = np.ptp(others) / 2
    is_beyond = (
        abs(value) < 1e30 and slack and not others.min() - slack <= value <= others.max() + slack
    )
    return bool(is_beyond) or (value < min(others.min(), 0) and value.is_integer())


def is_collar(overview: np.ndarray, value: float, lossy: bool) -> bool:
    """Return True if the pixels of this value are a collar around the picture.

    A collar surrounds a few pieces of real picture; a flat background surrounds many, or flat ones.

    The openings in a height model are many too, and lie within the picture.
    """
    from scipy.ndimage import label

    picture = ~_coloured(overview, value, lossy)
    if not picture.any():
        return True
    patches = label(~picture)[0]
    areas = np.bincount(patches.ravel())
    areas[np.concatenate([[0], patches[0], patches[-1], patches[:, 0], patches[:, -1]])] = 0
    if np.count_nonzero(areas) > _MANY_OPENINGS and areas.sum() > _OPENINGS_SHARE * np.sum(
        ~picture
    ):
        return False
    sizes = np.bincount(label(picture)[0].ravel())[1:]
    commonest = np.unique(overview[0][picture], return_counts=True)[1].max()
    return bool(sizes.max() >= 0.25 * sizes.sum() and commonest < 0.5 * sizes.sum())


def classify(
    pixels: np.ndarray,
    masked: np.ndarray | None,
    nodata: Nodata,
    at_edge: tuple[bool, bool, bool, bool],
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return where a window's values can be used, and where the ground counts as imaged.

    Return None if both hold everywhere.

    ``at_edge`` says whether its top, bottom, left and right are the file's.
    """
    missing = tagged(pixels, nodata.value)
    if masked is not None:
        missing |= masked
    if not nodata.collars and not missing.any():
        return None
    from scipy import ndimage

    for value in nodata.collars:
        patches, _ = ndimage.label(_coloured(pixels, value, nodata.lossy))
        sizes = np.bincount(patches.ravel())
        collar = sizes >= _COLLAR_PATCH
        sides = patches[0], patches[-1], patches[:, 0], patches[:, -1]
        for side, is_edge in zip(sides, at_edge, strict=True):
            collar[side] |= is_edge
        collar[0] = False
        missing |= (collar & (sizes > _SPECK))[patches]
    gaps, _ = ndimage.label(missing, np.ones((3, 3)))
    imaged = np.bincount(gaps.ravel()) <= min(_SPECK, missing.size - 1)
    imaged[0] = True
    if nodata.lossy:
        missing |= ndimage.binary_dilation(~imaged[gaps], iterations=_LOSSY_FRINGE)
    return ~missing, imaged[gaps]

"""Bringing rasters of different bit depths into the one number range that parameters expect."""

import logging
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from treecrown.imagery.raster import Raster
from treecrown.settings import Radiometry

log = logging.getLogger(__name__)

# Full scale of the usual products: reflectance, percent, 8, 10, 11, 12, 14, 15, 16 bits,
# reflectance × 10⁴.
_FULL_SCALES = {
    "uint8": (255.0,),
    "integer": (255.0, 4095.0, 10000.0, 32767.0, 65535.0),
    "float": (1.0, 100.0, 255.0, 4095.0, 10000.0, 65535.0),
}
# In log: a ratio of levels this near to one of two full scales is taken to be that.
_USUAL_RATIO_SLACK = math.log(1.2)
_SAME_RANGE = math.log(2.0)
"""In log: levels within this of each other, in one pixel type, are not rescaled."""
_SAME_EXPOSURE = math.log(1.5)  # in log: beyond this, such levels earn a warning


def _level(rasters: Sequence[Raster], band: str) -> float:
    levels = [r.levels[n] * r.gain for r in rasters if (n := r.band_index(band)) is not None]
    levels = [level for level in levels if level > 0]
    if levels:
        return float(f"{np.median(levels):.5g}")
    return math.nan


def _by_type(rasters: Sequence[Raster]) -> dict[str, list[Raster]]:
    groups = defaultdict(list)
    for raster in rasters:
        groups[raster.dtype].append(raster)
    return groups


def measure(rasters: Sequence[Raster], band: str) -> Radiometry | None:
    """Return the range of ``band`` in the commonest pixel type; None if it is blank."""
    dtype, group = max(_by_type(rasters).items(), key=lambda item: len(item[1]))
    level = _level(group, band)
    if level > 0:
        return Radiometry(dtype, level)
    return None


def matched(rasters: Sequence[Raster], reference: Radiometry | None, band: str) -> list[Raster]:
    """Return the rasters, each with the gain that takes its pixel type to ``reference``."""
    gains = {}
    for dtype, group in _by_type(rasters).items():
        level = _level(group, band)
        if reference and level > 0:
            gains[dtype] = _gain(group[0], level, reference)
        else:
            gains[dtype] = 1.0
    return [replace(raster, gain=gains[raster.dtype]) for raster in rasters]


def alike(rasters: Sequence[Raster]) -> list[Raster]:
    """Return the rasters, with the gains that take the rarer pixel types to the commonest."""
    if len(_by_type(rasters)) == 1:
        return list(rasters)
    shared = [
        name for name in ("green", "nir") if all(r.band_index(name) is not None for r in rasters)
    ]
    band = shared[0] if shared else "band1"
    return matched(rasters, measure(rasters, band), band)


def _full_scales(dtype: str) -> tuple[float, ...]:
    return _FULL_SCALES.get(
        dtype, _FULL_SCALES["float" if dtype.startswith("float") else "integer"]
    )


def _gain(raster: Raster, level: float, reference: Radiometry) -> float:
    ratio = reference.level / level
    off = abs(math.log(ratio))
    if raster.dtype == reference.dtype and (raster.dtype == "uint8" or off < _SAME_RANGE):
        if off > _SAME_EXPOSURE:
            log.warning(
                "%s: is %.2g times as bright as the imagery that the parameters were made for. "
                "Check the result with --preview, or learn parameters on this imagery.",
                *(raster.path, 1 / ratio),
            )
        return 1.0
    # A ratio of two usual full scales is exact, and does not depend on what the picture shows.
    usual = [a / b for a in _full_scales(reference.dtype) for b in _full_scales(raster.dtype)]
    nearest = min(usual, key=lambda gain: abs(math.log(gain / ratio)))
    exact = abs(math.log(nearest / ratio)) < _USUAL_RATIO_SLACK
    if exact:
        gain = nearest
    else:
        gain = float(f"{ratio:.3g}")
    if gain != 1:
        log.log(
            logging.INFO if exact else logging.WARNING,
            "%s: its %s values are multiplied by %.4g to match the parameters' %s%s.",
            *(raster.path, raster.dtype, gain, reference.dtype),
            "" if exact else ", going by its brightness alone. Check the result with --preview",
        )
    return gain

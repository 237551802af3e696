"""What the networks are shown, made from any bands of any pixel type and exposure.

Everything is a ratio to the local mean or to another band, so a gain or a cloud's shadow changes
little.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from treecrown.contour.filters import blur, resampled

f32 = np.float32
Bands = Mapping[str, np.ndarray]
COLOURS = ("red", "green", "blue", "nir")
PLANES = 8
"""Brightness; red, blue and NIR against it; green and NIR against red; the grid's scale; unimaged
ground.
"""
BLUE_AND_NIR_PLANES = [2, 3, 5]  # the positions of the planes that need one of those bands
SCALE_PLANE = 6  # the position of the grid's scale among the planes
UNIMAGED_PLANE = 7  # that of the unimaged ground

_BLOCK = 8  # pixels: the local mean is taken over blocks of this side
_REACH = 1.5  # blocks: the standard deviation over which it is then smoothed
# Keeps the logarithm of a black pixel finite, as a share of the local mean.
_BLACK = f32(0.08)


class Colouring(NamedTuple):
    """How bands become the colours of the teacher's picture."""

    nir_share: float = 0.1
    """The share of NIR in its green. More enlarges crowns where NIR is blurred."""
    most_saturation: float = 0.2
    """The largest standard deviation of log(red / green).

    Stretched bands and palettes give more.
    """


def colour_bands(names: Sequence[str]) -> list[str]:
    """Return those of ``COLOURS`` that there are, if green is among them; else the first band."""
    if "green" in names:
        return [name for name in COLOURS if name in names]
    return list(names[:1])


def network_bands(names: Sequence[str]) -> list[str]:
    """Return the bands that a network on a ladder reads.

    Beside NIR it takes no blue, as if it were CIR.
    """
    return [name for name in colour_bands(names) if name != "blue" or "nir" not in names]


def readable(bands: Bands) -> dict[str, np.ndarray]:
    """Return the ``colour_bands``, with a lone one as green."""
    names = colour_bands(list(bands))
    if len(names) > 1:
        return {name: bands[name] for name in names}
    return {"green": bands[names[0]]}


def planes_of(bands: Bands, scale: float = 0.0, cover: np.ndarray | None = None) -> np.ndarray:
    """Return the network's input; 0 where a band is missing. Sides must be multiples of 8.

    ``scale`` is the log of this grid's pixel over that of the run's main grid. ``cover`` is the
    imaged share of each pixel. The networks know where the imagery ends, and see no further.
    """
    bands = readable(bands)
    out = np.zeros((PLANES, *bands["green"].shape), f32)
    centred = {}
    levels = {}
    for name, band in bands.items():
        band = np.maximum(band, f32(0))
        levels[name] = _coarse(band) + f32(1e-12)
        band /= _enlarged(levels[name])
        band += _BLACK
        centred[name] = np.log(band, out=band)
    np.multiply(centred["green"], f32(2.5), out=out[0])
    for plane, name in enumerate(("red", "blue", "nir"), 1):
        if name in bands:
            np.subtract(centred[name], centred["green"], out=out[plane])
            out[plane] *= f32(3 if name == "nir" else 7)
    for plane, name, gain in ((4, "green", f32(4)), (5, "nir", f32(1.5))):
        if name in bands and "red" in bands:
            np.subtract(centred[name], centred["red"], out=out[plane])
            out[plane] += _enlarged(np.log(levels[name] / levels["red"]))
            out[plane] *= gain
    out[SCALE_PLANE] = scale
    if cover is not None and cover.min() < 1:
        out *= cover >= 0.5
        out[UNIMAGED_PLANE] = cover < 0.5
    return np.clip(out, -5, 5, out=out)


def _coarse(image: np.ndarray) -> np.ndarray:
    rows = image.reshape(-1, _BLOCK, image.shape[1]).sum(axis=1)
    return blur(rows.reshape(len(rows), -1, _BLOCK).sum(axis=2) / f32(_BLOCK**2), _REACH)


def _enlarged(coarse: np.ndarray) -> np.ndarray:
    """Undo the reduction of ``_coarse``, by bilinear interpolation."""
    corner = np.full(2, 0.5 / _BLOCK - 0.5)
    (rows, columns) = coarse.shape
    return resampled(coarse[None], corner, 1 / _BLOCK, (rows * _BLOCK, columns * _BLOCK))[0]


def picture_of(bands: Bands, imaged: np.ndarray, colouring: Colouring) -> np.ndarray:
    """Return red, green and blue from 0 to 1, exposed like a photograph.

    Infrared makes leaves greener.
    """
    bands = {name: np.maximum(band, f32(0)) for name, band in readable(bands).items()}
    means = {name: float(band[imaged].mean(dtype=float)) + 1e-12 for name, band in bands.items()}
    logs = {name: np.log(band / f32(means[name]) + _BLACK) for name, band in bands.items()}
    green = logs["green"]
    red = logs.get("red", green)
    blue = logs.get("blue", red)
    if "nir" in logs:
        leafy = f32(colouring.nir_share) * (logs["nir"] - red)
        red = red + leafy * f32(0.6)
        green = green + leafy
        blue = blue + leafy * f32(0.4)
    picture = np.stack([red, green, blue])
    saturation = (red - green)[imaged].std()
    if saturation > colouring.most_saturation:
        picture = green + (picture - green) * f32(colouring.most_saturation / saturation)
    picture -= picture.mean(axis=0)[imaged].mean()
    # Flat and harsh imagery both come nearer to a usual contrast; noise on water is not blown up.
    picture *= f32(np.clip(0.4 / (picture[1][imaged].std() + 1e-6), 0.5, 3) ** 0.6)
    cast = [means.get("red", means["green"]), means["green"]]
    cast.append(means.get("blue", 0.9 * cast[0]))
    picture += (0.6 * np.log(np.array(cast) / means["green"]).clip(-0.4, 0.4)).astype(f32)[
        :, None, None
    ]
    return np.tanh(f32(0.43) * np.exp(picture * imaged))

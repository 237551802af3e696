"""The texture classifier that params files of format 1 hold.

Nothing trains it, and it must never change.

Arrays are (channels, rows, columns), with rows and columns multiples of ``STRIDE``. A convolution
treats the image as one long row, so the outer 28 pixels of a result are not to be trusted.
"""

from collections.abc import Sequence

import numpy as np

f32 = np.float32
STRIDE = 4
OUTPUTS = 4
"""Crown log-odds, centre log-odds, log of the radius over the typical one, and a spare to make
pairs.
"""

_FINE = 12  # channels at full resolution
_MIDDLE = 20  # at half of it
_COARSE = 28  # at a quarter
_LAYERS = (
    (0, _FINE),
    (_FINE, _MIDDLE),
    (_MIDDLE, _MIDDLE),
    (_MIDDLE, _COARSE),
    (_COARSE, _COARSE),
    (_COARSE, _MIDDLE),
    (_MIDDLE, _FINE),
    (_FINE, _FINE),
    (_FINE, OUTPUTS),
)
_HALVED_BEFORE = (1, 3)
# Before these layers the resolution doubles, and the output of an earlier layer is added.
_JOINED_BEFORE = {6: 2, 7: 0}
_LEAK = 0.1
# Keeps the logarithm of a black pixel finite, in units of the band's level.
_BLACK = 0.08


def weight_count(channels: int) -> int:
    """Return how many numbers a network for ``channels`` inputs has."""
    return sum((9 * (inputs or channels) + 1) * outputs for inputs, outputs in _LAYERS)


def _split(weights: np.ndarray, channels: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return views of each layer's taps (outputs, inputs, 9) and biases in the flat ``weights``."""
    layers = []
    at = 0
    for inputs, outputs in _LAYERS:
        end = at + 9 * (inputs or channels) * outputs
        layers.append((weights[at:end].reshape(outputs, -1, 9), weights[end : end + outputs]))
        at = end + outputs
    return layers


def forward(weights: np.ndarray, image: np.ndarray) -> np.ndarray:
    x = image
    kept: dict[int, np.ndarray] = {}
    for n, (taps, bias) in enumerate(_split(weights, len(image))):
        if n in _HALVED_BEFORE:
            x = (x[:, ::2, ::2] + x[:, ::2, 1::2] + x[:, 1::2, ::2] + x[:, 1::2, 1::2]) / f32(4)
        elif n in _JOINED_BEFORE:
            x = x.repeat(2, 1).repeat(2, 2) + kept.pop(_JOINED_BEFORE[n])
        y = _convolve(x, taps, bias, _LEAK if n < len(_LAYERS) - 1 else 1.0)
        if n in _JOINED_BEFORE.values():
            kept[n] = y
        x = y
    return x


def _convolve(image: np.ndarray, taps: np.ndarray, bias: np.ndarray, leak: float) -> np.ndarray:
    """Return bias + taps ∗ image, times ``leak`` where that is negative."""
    width = image.shape[2]
    flat = image.reshape(len(image), -1)
    out = np.zeros((len(taps), flat.shape[1]), f32)
    inner = out[:, width + 1 : -width - 1]
    inner += bias[:, None]
    for tap, (row, column) in enumerate(np.ndindex(3, 3)):
        inner += taps[:, :, tap].copy() @ flat[:, row * width + column :][:, : inner.shape[1]]
    return np.maximum(out, f32(leak) * out).reshape(len(taps), *image.shape[1:])


def _texture_input(scaled: np.ndarray) -> np.ndarray:
    """Log brightness and log colour ratios of bands that are already divided by their levels.

    A change of exposure shifts the first channel by a constant and leaves the others alone.
    """
    logs = np.log(np.maximum(scaled, 0) + f32(_BLACK))
    brightness = logs.mean(axis=0)
    logs[1:] = f32(6) * (logs[1:] - brightness)
    logs[0] = f32(2) * (brightness + f32(0.4))
    return logs


def outputs(
    bands: Sequence[np.ndarray], levels: Sequence[float], stored: Sequence[float]
) -> np.ndarray:
    """Return the mean output of the classifier's networks."""
    scaled = np.stack([band / f32(level) for band, level in zip(bands, levels, strict=True)])
    height, width = scaled.shape[1:]
    if height % STRIDE or width % STRIDE:
        scaled = np.pad(scaled, ((0, 0), (0, -height % STRIDE), (0, -width % STRIDE)), "edge")
    image = _texture_input(scaled)
    networks = np.asarray(stored, f32)
    networks = networks.reshape(-1, weight_count(len(image)))
    out = np.zeros((3, height, width), f32)
    for weights in networks:
        out += forward(weights, image)[:3, :height, :width] / f32(len(networks))
    return out

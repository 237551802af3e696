"""The texture classifier that params files of format 1 hold. Nothing trains it, and it must never change.

Arrays are (channels, rows, columns), with rows and columns multiples of ``STRIDE``. A convolution
treats the image as one long row, so the outer 28 pixels of a result are not to be trusted.
"""

import numpy as np

from treecrown.networks.planes import Bands
from treecrown.params import Texture
from treecrown.util.compiled import kernel

f32 = np.float32
STRIDE = 4
OUTPUTS = 4
"""Crown log-odds, centre log-odds, log of the radius over the typical one, and a spare to make pairs."""

# (inputs, outputs) of each 3 × 3 convolution; the first takes the image's channels.
_FINE, _MIDDLE, _COARSE = 12, 20, 28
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
_CHUNK = 1024


def weight_count(channels: int) -> int:
    """How many numbers a network for ``channels`` inputs has."""
    return sum((9 * (inputs or channels) + 1) * outputs for inputs, outputs in _LAYERS)


def _split(weights: np.ndarray, channels: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Views of each layer's taps (outputs, inputs, 9) and biases in the flat ``weights``."""
    layers, at = [], 0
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
            x = _halve(x, 0.25)
        elif n in _JOINED_BEFORE:
            x = _double_onto(x, kept.pop(_JOINED_BEFORE[n]), 1.0)
        y = _convolve(x, taps, bias, _LEAK if n < len(_LAYERS) - 1 else 1.0)
        if n in _JOINED_BEFORE.values():
            kept[n] = y
        x = y
    return x


@kernel
def _halve(x: np.ndarray, scale: float) -> np.ndarray:
    out = np.empty((x.shape[0], x.shape[1] // 2, x.shape[2] // 2), f32)
    for c in range(out.shape[0]):
        for j in range(out.shape[1]):
            for i in range(out.shape[2]):
                top = x[c, 2 * j, 2 * i] + x[c, 2 * j, 2 * i + 1]
                out[c, j, i] = f32(scale) * (top + x[c, 2 * j + 1, 2 * i] + x[c, 2 * j + 1, 2 * i + 1])
    return out


@kernel
def _double_onto(coarse: np.ndarray, fine: np.ndarray, scale: float) -> np.ndarray:
    out = np.empty_like(fine)
    for c in range(out.shape[0]):
        for j in range(out.shape[1]):
            for i in range(coarse.shape[2]):
                value = f32(scale) * coarse[c, j // 2, i]
                out[c, j, 2 * i] = fine[c, j, 2 * i] + value
                out[c, j, 2 * i + 1] = fine[c, j, 2 * i + 1] + value
    return out


@kernel
def _convolve(image: np.ndarray, taps: np.ndarray, bias: np.ndarray, leak: float) -> np.ndarray:
    """bias + taps ∗ image, times ``leak`` where negative. Two outputs at a time, in cache-sized chunks."""
    width, size = image.shape[2], image.shape[1] * image.shape[2]
    x, out = image.reshape(len(image), size), np.empty((len(taps), size), f32)
    out[:, : width + 1] = 0
    out[:, size - width - 1 :] = 0
    for start in range(width + 1, size - width - 1, _CHUNK):
        n = min(_CHUNK, size - width - 1 - start)
        for o in range(0, len(taps), 2):
            p, q = out[o, start:], out[o + 1, start:]
            for i in range(n):
                p[i], q[i] = bias[o], bias[o + 1]
            for c in range(len(x)):
                a, b, d = x[c, start - width - 1 :], x[c, start - 1 :], x[c, start + width - 1 :]
                s, t = taps[o, c], taps[o + 1, c]
                s0, s1, s2, s3, s4, s5, s6, s7, s8 = s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7], s[8]
                t0, t1, t2, t3, t4, t5, t6, t7, t8 = t[0], t[1], t[2], t[3], t[4], t[5], t[6], t[7], t[8]
                for i in range(n):
                    a0, a1, a2 = a[i], a[i + 1], a[i + 2]
                    b0, b1, b2 = b[i], b[i + 1], b[i + 2]
                    d0, d1, d2 = d[i], d[i + 1], d[i + 2]
                    p[i] += (
                        s0 * a0
                        + s1 * a1
                        + s2 * a2
                        + s3 * b0
                        + s4 * b1
                        + s5 * b2
                        + s6 * d0
                        + s7 * d1
                        + s8 * d2
                    )
                    q[i] += (
                        t0 * a0
                        + t1 * a1
                        + t2 * a2
                        + t3 * b0
                        + t4 * b1
                        + t5 * b2
                        + t6 * d0
                        + t7 * d1
                        + t8 * d2
                    )
            for i in range(n):
                p[i] = p[i] if p[i] > 0 else f32(leak) * p[i]
                q[i] = q[i] if q[i] > 0 else f32(leak) * q[i]
    return out.reshape(len(taps), image.shape[1], width)


def _texture_input(scaled: np.ndarray) -> np.ndarray:
    """Log brightness and log colour ratios of bands that are already divided by their levels.

    A change of exposure shifts the first channel by a constant and leaves the others alone.
    """
    logs = np.log(np.maximum(scaled, 0) + f32(_BLACK))
    brightness = logs.mean(axis=0)
    logs[1:] = f32(6) * (logs[1:] - brightness)
    logs[0] = f32(2) * (brightness + f32(0.4))
    return logs


def outputs(bands: Bands, texture: Texture) -> np.ndarray:
    """The mean of its networks."""
    scaled = np.stack([bands[b] / f32(v) for b, v in zip(texture.bands, texture.levels, strict=True)])
    height, width = scaled.shape[1:]
    if height % STRIDE or width % STRIDE:
        scaled = np.pad(scaled, ((0, 0), (0, -height % STRIDE), (0, -width % STRIDE)), "edge")
    image, networks = _texture_input(scaled), np.asarray(texture.weights, f32)
    networks = networks.reshape(-1, weight_count(len(image)))
    out = np.zeros((3, height, width), f32)
    for weights in networks:
        out += forward(weights, image)[:3, :height, :width] / f32(len(networks))
    return out

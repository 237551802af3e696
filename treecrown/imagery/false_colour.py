"""Whether three unnamed bands are NIR, red and green, or red, green and blue.

No single figure tells: reddish sand stands out in the first band as leaves do in infrared, and a
stretch evens out the levels of both. So a small classifier weighs how the bands vary together.
``training/false_colour.py`` fits it.
"""

from functools import cache

import numpy as np

from treecrown.networks.unet import packaged

HIDDEN = 32  # units in the classifier's one hidden layer
_TAIL = 0.1  # the share of the pixels that count as the most extreme in some respect


def log_odds(pixels: np.ndarray) -> float:
    """Return the log-odds that (3, n) pixels are colour-infrared."""
    hidden, last = _layers()
    return float(last @ np.append(np.tanh(hidden @ np.append(traits(pixels), 1)), 1))


def traits(pixels: np.ndarray) -> np.ndarray:
    """Return what the classifier reads of (3, n) pixels. None of it changes with the pixel type."""
    logs = np.log(pixels + 0.05 * pixels.mean() + 1e-12, dtype=float)
    spreads = logs.std(axis=1) + 1e-3
    first, second, third = (logs - logs.mean(axis=1, keepdims=True)) / spreads[:, None]
    pairs = (first, second), (first, third), (second, third)
    unlikeness = [np.log(np.mean((a - b) ** 2) / 2 + 1e-3) for a, b in pairs]
    colours = logs[[0, 2]] - logs[1]
    levels = np.quantile(colours, (0.03, 0.5, 0.97), axis=1).ravel()
    # What a stretch of each band leaves alone: how the outer bands depart from the middle one.
    departures = [_standardised(band - second * np.mean(band * second)) for band in (first, third)]
    shapes = [np.mean(departures[0] * departures[1])]
    for departure in departures:
        shapes.append(np.tanh(np.mean(departure**3) / 2))
        for tail in _tails(departure):
            shapes += [second[tail].mean() / 2, *colours[:, tail].mean(axis=1)]
    return np.array([*unlikeness, *np.log(spreads / spreads[1])[::2], *levels, *shapes]).clip(-8, 8)


def _standardised(values: np.ndarray) -> np.ndarray:
    return values / (values.std() + 1e-6)


def _tails(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.quantile(values, (_TAIL, 1 - _TAIL))
    return values <= low, values >= high


@cache
def _layers() -> tuple[np.ndarray, np.ndarray]:
    """Return the weights of both layers. The last column of each is its bias."""
    weights = packaged("false_colour")
    return weights[: -HIDDEN - 1].reshape(HIDDEN, -1), weights[-HIDDEN - 1 :]

"""Where crowns start, and how large. A seed is a row of (x, y, radius, strength)."""

import numpy as np

from treecrown.compiled import kernel
from treecrown.model.filters import blobness, blur, peaks, sample
from treecrown.model.likelihood import Maps
from treecrown.params import Weights

_SIZES = 2.0 ** (np.arange(-2, 3) / 2)
# −σ²∇² at the centre of a disc of height 1, smoothed at the best scale, σ = r/√2.
_DISC_RESPONSE = 2 / np.e
_SMALLEST, _LARGEST = 0.35, 2.4


def find_seeds(maps: Maps, cover: np.ndarray, weights: Weights, radius: float) -> np.ndarray:
    """Seeds for crowns of about ``radius`` pixels, strongest first."""
    if maps.centres is None or maps.log_sizes is None:
        seeds = _blobs(maps.signal, weights, radius)
    else:
        threshold = np.clip(weights.seed_threshold, 1e-6, 1 - 1e-6)
        found = peaks(blur(maps.centres, 0.5), np.log(threshold / (1 - threshold)))
        sizes = np.exp(sample(maps.log_sizes, found).clip(-2, 2))
        seeds = np.column_stack([found[:, :2], radius * sizes, 1 / (1 + np.exp(-found[:, 2]))])
    seeds = seeds[sample(cover, seeds) >= 0.5].astype(np.float32)
    seeds[:, 2] = seeds[:, 2].clip(_SMALLEST * radius, _LARGEST * radius)
    # Rounding lets position, which every window agrees on, decide between equals.
    seeds = seeds[np.lexsort((seeds[:, 0], seeds[:, 1].round(2), -seeds[:, 3].round(4)))]
    return seeds[_spaced(seeds, weights.seed_spacing, *cover.shape)]


def scale_space(signal: np.ndarray, radii: np.ndarray, roundness: float) -> list[np.ndarray]:
    """For each of the rising ``radii``, a map of the height of the disc that each pixel looks like."""
    levels, smooth, done = [], signal, 0.0
    for sigma in radii / np.sqrt(2):
        smooth, done = blur(smooth, np.sqrt(sigma**2 - done**2)), sigma
        levels.append(blobness(smooth, sigma**2 / _DISC_RESPONSE, roundness))
    return levels


def _blobs(signal: np.ndarray, weights: Weights, radius: float) -> np.ndarray:
    """Maxima of the scale space, the odd sizes handicapped."""
    levels = scale_space(signal, _SIZES * radius, weights.seed_roundness)
    seeds = []
    for n, level in enumerate(levels):
        found = peaks(level, weights.seed_threshold)
        size = np.full(len(found), _SIZES[n])
        if 0 < n < len(levels) - 1:
            below, above = sample(levels[n - 1], found), sample(levels[n + 1], found)
            shift = 0.5 * (below - above) / np.minimum(below + above - 2 * found[:, 2], -1e-6)
            size *= 2 ** (shift.clip(-0.5, 0.5) / 2)
        strength = found[:, 2] * np.exp(-0.5 * (np.log(_SIZES[n]) / weights.size_spread) ** 2)
        seeds.append(np.column_stack([found[:, :2], size * radius, strength]))
    return np.concatenate(seeds)


@kernel
def _spaced(seeds: np.ndarray, spacing: float, height: int, width: int) -> np.ndarray:
    """Keep each seed unless a kept one is within ``spacing`` times the sum of their radii."""
    keep = np.zeros(len(seeds), np.bool_)
    if len(seeds) == 0:
        return keep
    cell = max(2 * spacing * seeds[:, 2].max(), 2.0)
    newest = np.full((int(height / cell) + 3, int(width / cell) + 3), -1, np.int32)
    older = np.empty(len(seeds), np.int32)
    for i in range(len(seeds)):
        x, y = seeds[i, 0], seeds[i, 1]
        column, row = int(x / cell) + 1, int(y / cell) + 1
        free = True
        for near in range(9):
            j = newest[row + near // 3 - 1, column + near % 3 - 1]
            while free and j >= 0:
                least = max(spacing * (seeds[i, 2] + seeds[j, 2]), 1.0)
                free = (x - seeds[j, 0]) ** 2 + (y - seeds[j, 1]) ** 2 >= least**2
                j = older[j]
        if free:
            keep[i], older[i], newest[row, column] = True, newest[row, column], i
    return keep

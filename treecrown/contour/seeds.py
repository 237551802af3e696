"""Where crowns start, and how large. A seed is a row of (x, y, radius, strength)."""

import numpy as np
import shapely

from treecrown.contour.filters import blobness, blur, interpolate, peaks, sample, vertex
from treecrown.contour.likelihood import Maps
from treecrown.settings import Weights
from treecrown.util.compiled import kernel

_BLOB_SIZES = 2.0 ** (np.arange(-2, 3) / 2)  # in crown radii: the scales at which blobs are sought
# −σ²∇² at the centre of a disc of height 1, smoothed at the best scale, σ = r/√2.
_DISC_RESPONSE = 2 / np.e
_NEARBY = ((0, 0), (1, 0), (-1, 0), (0, 1), (0, -1))
_SMALLEST_SEED = 0.35  # in crown radii
_LARGEST_SEED = 2.4  # in crown radii
# Seeds may be lobes of one crown within this share of their summed radii.
_LINKED = 1.2
_ROUNDNESS = 0.2  # how much a blob loses for being long; see ``blobness``
_RIM_BLUR = 0.6  # pixels of smoothing before a rim is read
_RIDGE_RATIO = 0.09  # a peak is on a ridge if its principal curvatures have a ratio below this
_CIRCLE_STEP = 1.25  # the ratio between the radii of the circles that a rim is read on
_RIM_WIDTH = 2  # a rim's drop is taken between circles so many steps apart
_CIRCLES = (_CIRCLE_STEP ** np.arange(-2, 3)).astype(np.float32)
_COS = np.cos(np.arange(12) * np.pi / 6).astype(np.float32)
"""Of the directions in which a rim is read."""
_SIN = np.sin(np.arange(12) * np.pi / 6).astype(np.float32)


def find_seeds(maps: Maps, cover: np.ndarray, weights: Weights, radius: float) -> np.ndarray:
    """Return seeds for crowns of about ``radius`` pixels, strongest first."""
    if maps.centres is None or maps.log_sizes is None:
        seeds = _blobs(maps.signal, weights, radius)
    else:
        threshold = np.clip(weights.seed_threshold, 1e-6, 1 - 1e-6)
        found = peaks(blur(maps.centres, 0.5), np.log(threshold / (1 - threshold)))
        sizes = np.exp(sample(maps.log_sizes, found).clip(-2, 2))
        seeds = np.column_stack([found[:, :2], radius * sizes, 1 / (1 + np.exp(-found[:, 2]))])
    # A cut crown and its mirror image make one disc, whose centre is on the edge.
    nearby = np.max([sample(cover, seeds[:, :2] + step) for step in _NEARBY], axis=0)
    seeds = seeds[nearby >= 0.5].astype(np.float32)
    seeds[:, 2] = seeds[:, 2].clip(_SMALLEST_SEED * radius, _LARGEST_SEED * radius)
    # Rounding lets position, which every window agrees on, decide between equals.
    seeds = seeds[np.lexsort((seeds[:, 0], seeds[:, 1].round(2), -seeds[:, 3].round(4)))]
    seeds = seeds[_spaced(seeds, weights.seed_spacing, *cover.shape)]
    if maps.centres is None or weights.seed_link >= 1:
        return seeds
    return _joined(seeds, blur(maps.centres, 0.5), weights.seed_link)


def _joined(seeds: np.ndarray, log_odds: np.ndarray, share: float) -> np.ndarray:
    """Merge seeds on one ridge of the centre's probability, so that a whole crown wins over its
    lobes.
    """
    reach = _LINKED * seeds[:, 2:3]
    boxes = shapely.box(*np.hstack([seeds[:, :2] - reach, seeds[:, :2] + reach]).T)
    strong, weak = shapely.STRtree(boxes).query(boxes)
    steps = seeds[weak, :2] - seeds[strong, :2]
    near = (strong < weak) & (np.hypot(*steps.T) < reach[strong, 0] + reach[weak, 0])
    strong = strong[near]
    weak = weak[near]
    steps = steps[near]
    along = [sample(log_odds, seeds[strong, :2] + part * steps) for part in np.linspace(0, 1, 9)]
    probabilities = 1 / (1 + np.exp(-np.clip(along, -30, 30)))
    linked = probabilities.min(axis=0) > share * np.minimum(probabilities[0], probabilities[-1])
    seeds, kept = seeds.copy(), np.ones(len(seeds), bool)
    for first, second in sorted(zip(strong[linked].tolist(), weak[linked].tolist(), strict=True)):
        if kept[first] and kept[second]:
            pull = seeds[second, 3] / (seeds[first, 3] + seeds[second, 3])
            seeds[first, :2] += pull * (seeds[second, :2] - seeds[first, :2])
            kept[second] = False
    return seeds[kept]


def discs(signal: np.ndarray, radii: np.ndarray, threshold: float, evenness: float) -> np.ndarray:
    """Return bright discs of about the rising ``radii``, as rows of (x, y, radius, height, rim).

    Each peak of the scale space above ``threshold`` is one. Its *rim* is the mean drop across its
    best circle, less ``evenness`` times the drop's spread: high for a crown, low for a gap, a ridge
    or an edge.
    """
    found = []
    smooth = signal
    done = 0.0
    for radius in radii:
        sigma = radius / np.sqrt(2)
        smooth = blur(smooth, np.sqrt(sigma**2 - done**2))
        done = sigma
        tops = peaks(blobness(smooth, sigma**2 / _DISC_RESPONSE, _ROUNDNESS), threshold)
        found.append(np.insert(tops[~_on_ridge(smooth, tops)], 2, radius, axis=1))
    rows = np.concatenate(found)
    return _with_rims(rows, blur(signal, _RIM_BLUR), evenness)


def _blobs(signal: np.ndarray, weights: Weights, radius: float) -> np.ndarray:
    """Return the bright discs as seeds. Those of unusual size are made weaker."""
    rows = discs(signal, _BLOB_SIZES * radius, weights.seed_threshold, weights.seed_evenness)
    strength = rows[:, 3] + weights.seed_rim * (rows[:, 4] - rows[:, 3])
    rows[:, 3] = strength * np.exp(-0.5 * (np.log(rows[:, 2] / radius) / weights.size_spread) ** 2)
    return rows[rows[:, 3] > weights.seed_threshold / 2, :4]


@kernel
def _on_ridge(image: np.ndarray, tops: np.ndarray) -> np.ndarray:
    """Return which peaks lie on a ridge, like a road: one principal curvature dwarfs the other."""
    ridge = np.empty(len(tops), np.bool_)
    for n in range(len(tops)):
        x = int(tops[n, 0] + 0.5)
        y = int(tops[n, 1] + 0.5)
        xx = image[y, x - 1] + image[y, x + 1] - 2 * image[y, x]
        yy = image[y - 1, x] + image[y + 1, x] - 2 * image[y, x]
        xy = (
            image[y - 1, x - 1] + image[y + 1, x + 1] - image[y - 1, x + 1] - image[y + 1, x - 1]
        ) / 4
        ridge[n] = xx * yy - xy * xy < (xx + yy) ** 2 * _RIDGE_RATIO / (1 + _RIDGE_RATIO) ** 2
    return ridge


@kernel
def _with_rims(rows: np.ndarray, image: np.ndarray, evenness: float) -> np.ndarray:
    out = np.empty((len(rows), 5), np.float32)
    profile = np.empty((len(_CIRCLES), len(_COS)), np.float32)
    rims = np.empty(len(_CIRCLES) - _RIM_WIDTH)
    for n in range(len(rows)):
        x = rows[n, 0]
        y = rows[n, 1]
        radius = rows[n, 2]
        for c in range(len(_CIRCLES)):
            for k in range(len(_COS)):
                reach = radius * _CIRCLES[c]
                profile[c, k] = interpolate(image, x + reach * _COS[k], y + reach * _SIN[k])
        for c in range(len(rims)):
            total = squares = 0.0
            for k in range(len(_COS)):
                drop = profile[c, k] - profile[c + _RIM_WIDTH, k]
                total = total + drop / len(_COS)
                squares = squares + drop * drop / len(_COS)
            rims[c] = total - evenness * np.sqrt(max(squares - total * total, 0.0))
        best = np.argmax(rims)
        step = best - (len(rims) - 1) / 2
        if 0 < best < len(rims) - 1:
            step += vertex(rims[best - 1], rims[best], rims[best + 1])
        out[n, 0] = x
        out[n, 1] = y
        out[n, 2] = radius * _CIRCLE_STEP**step
        out[n, 3] = rows[n, 3]
        out[n, 4] = rims[best]
    return out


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
        x = seeds[i, 0]
        y = seeds[i, 1]
        column = int(x / cell) + 1
        row = int(y / cell) + 1
        free = True
        for near in range(9):
            j = newest[row + near // 3 - 1, column + near % 3 - 1]
            while free and j >= 0:
                # A large, weak seed would swallow a small, strong one, so it needs more room.
                least = max(
                    spacing * (seeds[i, 2] + max(seeds[j, 2], (seeds[i, 2] + seeds[j, 2]) / 2)), 1.0
                )
                free = (x - seeds[j, 0]) ** 2 + (y - seeds[j, 1]) ** 2 >= least**2
                j = older[j]
        if free:
            keep[i] = True
            older[i] = newest[row, column]
            newest[row, column] = i
    return keep

"""Where the true edge of plain, round crowns lies, from their mean profile.

An outline settles where the brightness falls fastest. Blur moves that place outwards, and a crown that
darkens towards its rim moves it inwards. A fit of both to many crowns' profile finds the step that lies
beneath.
"""

import math

import numpy as np

from treecrown.contour.detect import Candidates
from treecrown.contour.filters import sample
from treecrown.contour.outline import shape_of

# The profile runs from this share of the radius to so many pixels beyond the outline, in steps of so many.
_FROM, _BEYOND, _STEP = 0.2, 2.5, 0.125
_RAYS = np.exp(2j * np.pi * (np.arange(16) + 0.5) / 16)
# What is tried, in pixels: the blur, and the edge's distance from the outline.
_BLURS, _SHIFTS = np.arange(0.3, 2.0, 0.05), np.arange(-0.6, 0.61, 0.02)
# The model holds if it misses the profile by less than this share of the step.
_FITS = 0.02
# Nor does it hold for sunlit domes and their shadows, whose sides differ by more than this share of the step.
_SUNLESS = 0.06
_FEWEST = 5
"""Free rays in each direction."""
_ERF = np.vectorize(math.erf)


def profiles(signal: np.ndarray, found: Candidates, kept: np.ndarray, radius: float) -> np.ndarray:
    """Of the ``kept`` crowns, by ray and distance from the outline. NaN on a ray near another crown."""
    radii, centres = np.sqrt(shape_of(found.rings)[0][kept] / np.pi), found.centres[kept] @ (1, 1j)
    spots = centres[:, None, None] + _RAYS[:, None] * (radii[:, None] + _distances(radius))[:, None]
    x, y = spots.real.clip(0, signal.shape[1] - 1.001), spots.imag.clip(0, signal.shape[0] - 1.001)
    i, j = x.astype(int), y.astype(int)
    top, bottom = (signal[row, i] + (x - i) * (signal[row, i + 1] - signal[row, i]) for row in (j, j + 1))
    ends = (centres[:, None] + _RAYS * (radii[:, None] + 2 * _BEYOND)).reshape(-1, 1).view(float)
    crowded = sample(found.owner, ends).reshape(-1, len(_RAYS), 1) > 0
    return np.where(crowded, np.nan, top + (y - j) * (bottom - top))


def edge_shift(rays: np.ndarray, radius: float) -> float | None:
    """How far the edge lies beyond the outlines; None if the crowns are no plain discs."""
    at, free = _distances(radius), np.isfinite(rays[..., 0])
    if free.sum(axis=0).min() < _FEWEST:
        return None
    profile = np.median(rays[free], axis=0)
    lopsided = np.abs(2 * np.mean(_RAYS[:, None] * np.nanmean(rays, axis=0), axis=0)).mean()
    if lopsided > _SUNLESS * np.ptp(profile):
        return None
    blur, shift = _BLURS[:, None, None], _SHIFTS[:, None]
    edge = shift - blur**2 / (2 * radius)  # a blurred disc is half as bright a little within its edge
    z = (edge - at) / blur
    table = np.linspace(-6, 6, 481)
    step, bell = (
        np.interp(z, table, 0.5 + _ERF(table / 2**0.5) / 2),
        blur * np.exp(-0.5 * z**2) / (2 * np.pi) ** 0.5,
    )
    # The blur of a step; and that of the square of the distance from the middle, cut off at the step.
    away = radius + at
    darkening = (away**2 + blur**2) * step - (away + radius + edge) * bell
    terms = np.stack([np.ones_like(step), step, darkening / radius**2], axis=-1)
    fits = np.linalg.solve(terms.swapaxes(2, 3) @ terms, (profile @ terms)[..., None])
    misses = np.sqrt((((terms @ fits)[..., 0] - profile) ** 2).mean(axis=2))
    best = np.unravel_index(np.argmin(misses), misses.shape)
    plain = misses[best] < _FITS * np.ptp(profile) and 0 < best[1] < len(_SHIFTS) - 1
    return float(_SHIFTS[best[1]]) if plain else None


def _distances(radius: float) -> np.ndarray:
    return np.arange((_FROM - 1) * radius, _BEYOND, _STEP)

"""Round things in an unlabelled image: how large, how bright, and whether they are more than
chance.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from treecrown.contour.filters import blur, sample
from treecrown.contour.seeds import discs

_EVENNESS = 0.8  # how much an uneven rim counts against a disc
_SPOKES = np.exp(2j * np.pi * np.arange(12) / 12)
# Larger discs are sought in a halved image.
_LARGEST_DIRECT = 7.0
_RADIUS_SPREAD = 0.16
"""In log: the standard deviation over which a disc counts for radii near its own."""


@dataclass(frozen=True)
class Discs:
    """The discs of one tone in some images, and the pixels in and around each."""

    radii: np.ndarray
    energies: np.ndarray
    """The share of the images' variance that each disc's rim accounts for."""
    inside: np.ndarray
    outside: np.ndarray
    vegetation: np.ndarray
    """NDVI in each disc; NaN without it."""

    def near(self, radius: float) -> np.ndarray:
        """Return each disc's energy, fading with its distance from ``radius``."""
        return self.energies * np.exp(-0.5 * (np.log(self.radii / radius) / _RADIUS_SPREAD) ** 2)

    def clearest(self, radius: float) -> np.ndarray:
        """Return which discs hold most of the energy at ``radius``."""
        weights = self.near(radius)
        order = np.argsort(-weights)
        return order[: 1 + np.searchsorted(np.cumsum(weights[order]), 0.85 * weights.sum())]


def find_discs(
    images: Sequence[np.ndarray],
    covers: Sequence[np.ndarray],
    ndvi: Sequence[np.ndarray | None],
    radii: np.ndarray,
) -> Discs:
    """Find the bright discs of about the rising ``radii``, in pixels."""
    values = np.concatenate(
        [image[cover > 0.9] for image, cover in zip(images, covers, strict=True)]
    )
    spread = float(values.std(dtype=float))
    parts = []
    for image, cover, green in zip(images, covers, ndvi, strict=True):
        rows = _all_discs(image, radii, max(0.15 * spread, 1e-9))
        rows = rows[(rows[:, 4] > 0) & (_around(cover, rows, (0, 1)).min(axis=1) > 0.5)]
        energies = (rows[:, 4] / max(spread, 1e-30)) ** 2 * np.pi * rows[:, 2] ** 2 / values.size
        if green is None:
            greens = np.full(len(rows), np.nan)
        else:
            greens = _around(green, rows, (0.5,)).mean(axis=1)
        inside = _around(image, rows, (0.4, 0.7))
        outside = _around(image, rows, (1.25,))
        parts.append((rows[:, 2], energies, inside, outside, greens))
    return Discs(*map(np.concatenate, zip(*parts, strict=True)))


def _all_discs(image: np.ndarray, radii: np.ndarray, threshold: float) -> np.ndarray:
    direct = radii <= _LARGEST_DIRECT
    rows = [np.empty((0, 5), np.float32)]
    if direct.any():
        rows.append(discs(image, radii[direct], threshold, _EVENNESS))
    if not direct.all() and min(image.shape) >= 16:
        rows.append(_all_discs(blur(image, 0.7)[::2, ::2].copy(), radii[~direct] / 2, threshold))
        rows[-1][:, :3] *= 2
    return np.concatenate(rows)


def _around(image: np.ndarray, rows: np.ndarray, reaches: tuple[float, ...]) -> np.ndarray:
    """Return the pixels on circles around each (x, y, radius), at those multiples of its radius."""
    spots = (rows[:, 0] + 1j * rows[:, 1])[:, None] + rows[:, 2:3] * np.outer(
        reaches, _SPOKES
    ).ravel()
    return sample(image, spots.reshape(-1, 1).view(float)).reshape(spots.shape)

"""A synthetic colour-infrared plantation, with the true outline of every crown."""

from dataclasses import dataclass

import numpy as np
import shapely

from treecrown.contour.filters import blur

f32 = np.float32
_CROWN = (196, 62, 88)  # NIR, red and green, as are the next three
_GRASS = (112, 70, 76)
_SOIL = (98, 92, 82)
_TRACK = (150, 146, 132)
_SHADE = np.array([0.52, 0.6, 0.64], f32)[:, None, None]
_SUN = (-0.6, 0.8)
"""The direction of the sun in the image, as (x, y)."""
_ANGLES = np.linspace(0, 2 * np.pi, 32, endpoint=False)


@dataclass(frozen=True)
class Plantation:
    """Coordinates are in pixels from the image's top left corner."""

    image: np.ndarray
    """NIR, red and green, as bytes."""
    crowns: np.ndarray
    stands: dict[str, shapely.Polygon]
    felled: np.ndarray
    """The outlines that the felled trees would have had."""
    heights: np.ndarray
    """A canopy height model, in pixels."""


def plantation(
    size: int = 480,
    *,
    radius: float = 5.0,
    spacing: float = 2.5,
    spread: float = 0.14,
    seed: int = 0,
    felled: float = 0.0,
    growth: float = 1.0,
) -> Plantation:
    """Generate two stands, either side of a track. The eastern one is younger and denser.

    ``radius`` is in pixels, ``spacing`` in radii, and ``spread`` is that of the log radius. The
    same stand at another time has a share of its trees ``felled``, and their radii multiplied by
    ``growth``.
    """
    rng = np.random.default_rng(seed)
    top = 0.56 * size
    bottom = 0.46 * size
    stands = {
        "West": shapely.Polygon([(0, 0), (top, 0), (bottom, size), (0, size)]),
        "East": shapely.Polygon([(top, 0), (size, 0), (size, size), (bottom, size)]),
    }
    y, x = np.ogrid[:size, :size]
    from_track = np.abs(x - (top + (bottom - top) * y / size)).astype(f32) / f32(radius)
    grassy = np.clip(0.6 + 0.3 * _mottle(rng, size, 5 * radius), 0, 1)
    image = _mix(_SOIL, _GRASS, grassy)
    image += (np.reshape(_TRACK, (3, 1, 1)).astype(f32) - image) * np.clip(
        3 * (0.9 - from_track), 0, 1
    )
    image *= 1 + f32(0.04) * _mottle(rng, size, 0.3 * radius)

    gaps = _mottle(rng, size, 3 * radius)
    trees = []
    for stand, scale, turn in zip(stands.values(), (1.08, 0.92), (0.1, -0.3), strict=True):
        points = _rows(rng, size, spacing * radius * scale, turn)
        radii = radius * scale * np.exp(spread * rng.normal(size=len(points)).clip(-2.3, 2.3))
        within_image = np.abs(points - size / 2).max(axis=1) < size / 2 - radii
        alive = shapely.contains_xy(stand, *points.T) & within_image
        points = points[alive]
        radii = radii[alive]
        at = tuple(points.astype(int).T[::-1])
        alive = (from_track[at] > 1.9) & (gaps[at] < 1.9) & (rng.random(len(points)) > 0.03)
        trees.append(np.column_stack([points, radii])[alive])
    rows = np.concatenate(trees) * (1, 1, growth)
    gone = np.random.default_rng([seed, 1]).random(len(rows)) < felled
    crowns, heights = _draw_trees(image, rows, gone, rng, _mottle(rng, size, 0.14 * radius))
    for band in image:
        band[:] = blur(band, 0.5) + f32(2.5) * rng.standard_normal(band.shape, f32)
    return Plantation(
        image.clip(1, 254).astype(np.uint8), crowns[~gone], stands, crowns[gone], 5 * heights
    )


def _mottle(rng: np.random.Generator, size: int, sigma: float) -> np.ndarray:
    field = blur(rng.standard_normal((size + 2 * int(2 * sigma),) * 2, f32), sigma)
    field = field[int(2 * sigma) :, int(2 * sigma) :][:size, :size]
    return (field - field.mean()) / field.std()


def _mix(first: tuple[int, ...], second: tuple[int, ...], share: np.ndarray) -> np.ndarray:
    return np.stack([a + (b - a) * share for a, b in zip(first, second, strict=True)], dtype=f32)


def _rows(rng: np.random.Generator, size: int, step: float, turn: float) -> np.ndarray:
    along = np.arange(-0.7 * size, 0.7 * size, step)
    points = (along[:, None] + 1j * along).ravel() * np.exp(1j * turn) + (1 + 1j) * size / 2
    return np.column_stack([points.real, points.imag]) + rng.normal(
        0, 0.07 * step, (len(points), 2)
    )


def _reach(angle: np.ndarray, radius: float, lobes: np.ndarray) -> np.ndarray:
    """Return a crown's radius in each direction."""
    waves = [a * np.cos(m * angle + 100 * b) for m, (a, b) in enumerate(lobes, 2)]
    return radius * (1 + np.sum(waves, axis=0))


def _draw_trees(
    image: np.ndarray,
    trees: np.ndarray,
    gone: np.ndarray,
    rng: np.random.Generator,
    leaves: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Paint shadows, then lit domes, the taller over the lower.

    Returns the outlines and the domes.
    """
    size = image.shape[1]
    shadow, canopy, height = (np.zeros((size, size), f32) for _ in range(3))
    colour = np.zeros_like(image)
    outlines = np.empty((len(trees), len(_ANGLES), 2))
    for n, (x, y, radius) in enumerate(trees):
        lobes = rng.normal(0, 0.028, (4, 2))
        tint = rng.normal(1, 0.035, 3) * rng.normal(1, 0.04)
        ring = _reach(_ANGLES, radius, lobes) * np.exp(1j * _ANGLES)
        outlines[n] = np.column_stack([x + ring.real, y + ring.imag])
        if gone[n]:
            continue
        at = tuple(
            slice(max(int(v - 2 * radius), 0), min(int(v + 2 * radius) + 2, size)) for v in (y, x)
        )
        dy = np.arange(at[0].start, at[0].stop)[:, None] + 0.5 - y
        dx = np.arange(at[1].start, at[1].stop) + 0.5 - x
        cast = np.hypot(dx + 0.8 * radius * _SUN[0], dy + 0.8 * radius * _SUN[1])
        shadow[at] = np.maximum(shadow[at], np.clip((radius - cast) / 2 + 0.5, 0, 1))
        distance = np.hypot(dx, dy)
        reach = _reach(np.arctan2(dy, dx), radius, lobes)
        dome = np.sqrt(np.clip(1 - (distance / reach) ** 2, 0, 1))
        light = (
            0.74 + 0.28 * dome + 0.1 * (dx * _SUN[0] + dy * _SUN[1]) / radius + 0.04 * leaves[at]
        )
        share = np.clip(reach - distance + 0.5, 0, 1)
        on_top = radius * dome + share > height[at]
        height[at] = np.maximum(height[at], radius * dome + share)
        canopy[at] = np.maximum(canopy[at], share)
        colour[:, *at][:, on_top] = np.outer(tint * _CROWN, light[on_top])
    image *= 1 + (_SHADE - 1) * shadow
    image += (colour - image) * canopy
    return shapely.polygons(outlines), height

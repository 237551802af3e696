"""Closed canopy: large, lobed crowns of many species, pressed against each other over an
understorey.
"""

import numpy as np
from scipy.spatial import KDTree

from training.ground import leaf_colour, soil_colour
from training.noise import Random, field, log_uniform
from training.trees import Foliage, crowns, places

_KINDS = ("dome", "ragged", "cone", "palm", "bare")
_SHARES = (0.74, 0.13, 0.06, 0.03, 0.04)
_GROWN = 1.3
"""Crowns are drawn so much larger than their room, and then give way to their neighbours."""


def forest(rng: Random, room: np.ndarray, radius: float) -> Foliage:
    side = len(room)
    points, radii = places(rng, side, 0.95 * radius, planted=False, closed=True)
    room = room & (field(rng, side, radius * rng.uniform(1, 3)) > rng.uniform(-4, -1))
    kept = room[tuple(points.clip(0, side - 1).astype(int).T[::-1])]
    points = points[kept]
    radii = radii[kept]
    species = rng.integers(rng.integers(1, 12), size=len(radii))
    leaf = leaf_colour(rng)
    unlike = log_uniform(rng, 0.04, 0.3)
    uneven = rng.uniform(0.05, 0.5)
    balls = [np.empty((0, 6))]
    colours = np.empty((len(radii), 4))
    for number in np.unique(species):
        members = np.flatnonzero(species == number)
        if number:
            kind = str(rng.choice(_KINDS, p=_SHARES))
        else:
            kind = "dome"
        at, z, size, tone = crowns(rng, kind, len(members), 1.3 * radius)
        r = _GROWN * radii[members, None]
        z = z * r * rng.uniform(0.5, 1) + radius * np.maximum(3 + rng.normal(0, uneven, r.shape), 1)
        x = points[members, :1] + r * at.real
        y = points[members, 1:] + r * at.imag
        columns = np.broadcast_arrays(x, y, z, np.maximum(size * r, 0.7), members[:, None], tone)
        balls.append(np.stack(columns, axis=-1).reshape(-1, 6))
        if kind == "bare":
            own = soil_colour(rng) ** 0.5 * 0.35
        else:
            own = leaf * _tint(rng, unlike, 1)
        colours[members] = own * _tint(rng, 0.6 * unlike, len(members))
    return Foliage(_shy(rng, np.concatenate(balls), points, radii), colours, radii)


def understorey(rng: Random, side: int, radius: float) -> np.ndarray:
    """The colour between the crowns: lower trees, which are canopy but have no crown."""
    tone = sum(field(rng, side, size) * np.float32(0.25) for size in (1.5, max(radius / 5, 2)))
    return (np.exp(tone)[..., None] * leaf_colour(rng) * rng.uniform(0.5, 1)).astype(np.float32)


def _tint(rng: Random, spread: float, count: int) -> np.ndarray:
    return np.exp(rng.normal(0, spread, (count, 1)) + rng.normal(0, 0.4 * spread, (count, 4)))


def _shy(rng: Random, balls: np.ndarray, points: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Without the foliage that reaches far into a neighbour's room."""
    if len(radii) < 4:
        return balls
    distance, near = KDTree(points).query(balls[:, :2], 4)
    tree = balls[:, 4].astype(int)
    others = np.where(near == tree[:, None], np.inf, distance / radii[near]).min(axis=1)
    own = np.hypot(*(balls[:, :2] - points[tree]).T) / radii[tree]
    return balls[own < others + rng.uniform(-0.1, 0.5)]

"""Where rendered trees stand, and the balls of foliage that each is made of."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from training.ground import leaf_colour, soil_colour
from training.noise import Random, field, log_uniform
from training.palms import palms

KINDS = ("dome", "cone", "vase", "ragged", "palm", "bare")
# How common each is, in the wild and in plantations.
_SHARES = {False: (0.44, 0.3, 0.04, 0.08, 0.09, 0.05), True: (0.22, 0.1, 0.2, 0.22, 0.24, 0.02)}


class Foliage(NamedTuple):
    balls: np.ndarray
    """Rows of (x, y, z, radius, tree, tone)."""
    colours: np.ndarray
    """For each tree."""
    radii: np.ndarray
    """For each tree; 0 for clutter."""


def places(
    rng: Random, side: int, radius: float, planted: bool, closed: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The centres and radii of a planted or a natural stand."""
    if rng.random() < 0.6:
        gap = rng.uniform(1.7 if planted else 1.45, 2.4)
    else:
        gap = log_uniform(rng, 2.3, 5.5)
    if closed:
        gap = 0.7
    reach = side / 2 + 2 * radius
    if planted:
        steps = gap * radius * np.array([1, 1 if rng.random() < 0.5 else rng.uniform(1, 2)])
        i, j = np.mgrid[
            -1.5 * reach // steps[0] : 1.5 * reach // steps[0] + 1,
            -1.5 * reach // steps[1] : 1.5 * reach // steps[1] + 1,
        ]
        points = (
            (i + j % 2 * rng.choice([0, 0.5])) * steps[0] + 1j * j * steps[1]
        ).ravel() + rng.uniform(0, steps[0])
        points = (points * np.exp(1j * rng.uniform(0, np.pi))).view(float).reshape(-1, 2)
        points += rng.normal(0, rng.uniform(0.03, 0.3) * radius, points.shape)
        points = points[
            (np.abs(points) < reach).all(axis=1) & (rng.random(len(points)) > rng.uniform(0, 0.25))
        ]
        radii = radius * np.exp(rng.normal(0, rng.uniform(0.04, 0.22), len(points)))
        radii[rng.random(len(radii)) < rng.uniform(-0.2, 0.2)] *= rng.uniform(0.3, 0.6)  # replanted
        return points + side / 2, radii
    count = int(2.2 * (2 * reach / gap / radius) ** 2) + 2
    points = rng.uniform(-reach, reach, (count, 2))
    radii = radius * np.exp(rng.normal(0, rng.uniform(0.1, 0.5), count).clip(-1.1, 0.9))
    radii = radii[np.argsort(-np.log(radii) + rng.normal(0, 0.4, count))]
    pairs = KDTree(points).query_pairs(2 * radii.max(), output_type="ndarray")
    close = np.hypot(*(points[pairs[:, 0]] - points[pairs[:, 1]]).T) < rng.uniform(
        0.58, 0.85
    ) * radii[pairs].sum(axis=1)
    kept = np.ones(count, bool)
    for first, second in sorted(pairs[close].tolist()):
        kept[second] &= not kept[first]
    return points[kept] + side / 2, radii[kept]


def stand(rng: Random, room: np.ndarray, radius: float, planted_with: str | None = None) -> Foliage:
    """Plant ``room`` with trees of the kind ``planted_with``, or else of any one or two kinds."""
    side = len(room)
    planted = bool(planted_with) or rng.random() < 0.4
    points, radii = places(rng, side, radius, planted)
    if rng.random() < (0.15 if planted else 0.5):
        room = room & (field(rng, side, radius * rng.uniform(2, 6)) > rng.uniform(-1.2, 0.4))
    kept = room[tuple(points.clip(0, side - 1).astype(int).T[::-1])]
    points = points[kept]
    radii = radii[kept]
    second = rng.random(len(radii)) < rng.uniform(-0.5, 0.15 if planted else 0.5)
    balls = []
    colours = np.empty((len(radii), 4))
    lean = rng.normal(0, rng.uniform(0, 0.09), 2)
    if planted and rng.random() < 0.7:
        stem = log_uniform(rng, 0.1, 1.5)
    else:
        stem = log_uniform(rng, 0.3, 7)
    for members in (np.flatnonzero(~second), np.flatnonzero(second)):
        kind = planted_with or str(rng.choice(KINDS, p=_SHARES[planted]))
        at, z, size, tone = crowns(rng, kind, len(members), radius)
        # Fronds reach in between each other.
        r = radii[members, None] * (1.15 if kind == "palm" else 1)
        base = stem * np.sqrt(r * radius) * np.exp(rng.normal(0, rng.uniform(0.02, 0.15), r.shape))
        z = z * r + base
        x, y = (
            points[members, n, None] + r * part + lean[n] * (z - base) * 2
            for n, part in enumerate((at.real, at.imag))
        )
        columns = np.broadcast_arrays(x, y, z, np.maximum(size * r, 0.7), members[:, None], tone)
        balls.append(np.stack(columns, axis=-1).reshape(-1, 6))
        tint = rng.normal(0, rng.uniform(0.02, 0.22), r.shape) + rng.normal(
            0, rng.uniform(0, 0.07), (len(r), 4)
        )
        colours[members] = (
            soil_colour(rng) ** 0.5 * 0.4 if kind == "bare" else leaf_colour(rng)
        ) * np.exp(tint)
    return Foliage(np.concatenate(balls), colours, radii)


def with_dead_and_turning(rng: Random, foliage: Foliage) -> Foliage:
    """In some stands, make a few trees dead and grey, or many yellow and red as in autumn."""
    colours = foliage.colours.copy()
    count = len(foliage.radii)
    turning = (rng.random(count) < rng.uniform(-3, 0.6)) & (foliage.radii > 0)
    colours[turning] *= np.array([2.4, 1.5, 0.8, 1]) ** rng.uniform(0.3, 1.3, (turning.sum(), 1))
    dead = (rng.random(count) < rng.uniform(-0.3, 0.25)) & (foliage.radii > 0)
    grey = rng.uniform(0.1, 0.25, (dead.sum(), 1)) * (1, 0.95, 0.9, 1.15)
    colours[dead] = grey * np.exp(rng.normal(0, 0.07, grey.shape))
    return foliage._replace(colours=colours)


def dark_and_glinting(rng: Random, foliage: Foliage) -> Foliage:
    """Give a stand dull, dark leaves, a few of which catch the sun, as olives have."""
    balls = foliage.balls.copy()
    grey = foliage.colours[:, 1:2] * (0.95, 1, 0.95, 3.5)
    balls[:, 5] += rng.uniform(0.4, 1.3) * (rng.random(len(balls)) < rng.uniform(0, 0.08))
    return Foliage(balls, (foliage.colours + grey) * rng.uniform(0.2, 0.5), foliage.radii)


def crowns(rng: Random, kind: str, trees: int, radius: float) -> tuple[np.ndarray, ...]:
    """For crowns of radius 1: each ball's place as a complex number, its height, radius and tone.

    ``radius`` is the size in pixels that they will be drawn at.
    """
    if kind == "palm":
        return palms(rng, trees, radius)
    count = int(np.clip(radius * log_uniform(rng, 7, 20), 16, 2500))
    shape = (trees, count)
    size = np.sqrt(rng.uniform(1.8, 5) / count) * rng.uniform(0.7, 1.3, shape)
    lobes = int(rng.integers(4, 10) if rng.random() < 0.6 else rng.integers(10, 30))
    lobe = np.arange(count) % lobes
    turn = rng.uniform(0, 7, (trees, 1)) + rng.normal(0, 0.3, (trees, lobes))
    out = np.sqrt(rng.random(shape))
    cracks = 0.0
    if kind in ("dome", "vase", "ragged"):
        wide = min(rng.uniform(1, 1.6) / np.sqrt(lobes), 0.7) * rng.uniform(
            0.75, 1.25, (trees, lobes)
        )
        if kind != "vase":
            reach = np.sqrt((np.arange(lobes) + 0.3) / lobes)
            turn = turn + 2.4 * np.arange(lobes)
        else:  # pruned open in the middle
            reach = rng.uniform(0.7, 1, (trees, lobes))
            turn = turn + 2 * np.pi * np.arange(lobes) / lobes
            wide = np.maximum(wide, rng.uniform(0.3, 0.5))
        # The ground shows through.
        if kind == "ragged" or rng.random() < (0.6 if kind == "vase" else 0.1):
            wide = wide * rng.uniform(0.6, 0.95) * rng.uniform(0.7, 1.2, (trees, lobes))
            reach = reach * rng.uniform(0.85, 1.2, (trees, lobes))
            size = size * rng.uniform(0.6, 1)
        cracks = rng.uniform(-0.3, 0.9) * (0.5 - out**2)
        at = (reach * (1.05 - wide) * np.exp(1j * turn))[:, lobe]
        at = at + wide[:, lobe] * out * np.exp(1j * rng.uniform(0, 7, shape))
        bumps = (
            wide[:, lobe] * np.sqrt(1 - out**2)
            + rng.normal(0, rng.uniform(0.03, 0.3), (trees, lobes))[:, lobe]
        )
        z = (
            rng.uniform(0.3, 1.2)
            * np.sqrt(np.maximum(1.1 - np.abs(at) ** 2, 0))
            * (1 if kind == "dome" else 0.3)
        )
        z = z + bumps * rng.uniform(0.1, 1.1)
    else:  # branches from one stem
        arms = {"cone": rng.uniform(0.08, 0.5), "bare": rng.uniform(0.1, 0.3)}[kind]
        angle = (turn + 2.4 * np.arange(lobes))[:, lobe] + rng.normal(0, arms, shape)
        at = (
            out
            * rng.uniform(1 - rng.uniform(0, 0.4), 1.1, (trees, lobes))[:, lobe]
            * np.exp(1j * angle)
        )
        if kind == "cone":
            depth = rng.uniform(0.9, 3.5)
        else:
            depth = rng.uniform(0.3, 1)
        z = depth * (1 - out ** (rng.uniform(0.9, 1.8) if kind == "cone" else 2))
        size = size * {"cone": 1.0, "bare": 0.45}[kind]
    for waves in (2, 3):
        at = at * (
            1
            + rng.normal(0, rng.uniform(0.02, 0.11), (trees, 1))
            * np.cos(waves * np.angle(at) + rng.uniform(0, 7, (trees, 1)))
        )
    z = z + rng.normal(0, rng.uniform(0, 0.1), shape)
    tone = (
        cracks
        + rng.normal(0, rng.uniform(0, 0.35), shape)
        + rng.normal(0, rng.uniform(0, 0.22), (trees, lobes))[:, lobe]
    )
    return (
        at * (1 - 0.6 * size.clip(0, 0.5)),
        z,
        size,
        tone + rng.uniform(-0.2, 0.9) * (0.6 - np.abs(at)),
    )


def clutter(rng: Random, side: int, radius: float) -> Foliage:
    """Low things that are not trees: stones, bales, weeds or a crop."""
    stones = rng.random() < 0.4
    if stones:
        count = rng.integers(3, 40)
    else:
        count = rng.integers(300, 9000)
    points = rng.uniform(0, side, (count, 2))
    if not stones and rng.random() < 0.4:
        gap = rng.uniform(8, 30)
        rows = points[:, 0] * 1.5 + 1j * (
            points[:, 1] * 1.5 // gap * gap + rng.normal(0, gap / 10, count)
        )
        points = ((rows - 0.75 * side * (1 + 1j)) * np.exp(1j * rng.uniform(0, 7))).view(
            float
        ).reshape(-1, 2) + side / 2
    else:
        patchy = field(rng, side, radius * rng.uniform(1, 5))
        points = points[patchy[tuple(points.astype(int).T)] > rng.uniform(-1, 0.8)]
    size = (log_uniform(rng, 2, 9) if stones else rng.uniform(1, 3)) * np.exp(
        rng.normal(0, 0.35, len(points))
    )
    if stones:  # a few balls each, so that none is round
        size = size.repeat(4)
        points = points.repeat(4, axis=0) + rng.normal(0, 0.6, (len(size), 2)) * size[:, None]
        size = size * rng.uniform(0.4, 1, len(size))
    z = size * (-0.3 if stones else rng.uniform(0, 1, len(size)))
    balls = np.column_stack([points, z, size, np.zeros(len(size)), rng.normal(0, 0.15, len(size))])
    if stones:
        colour = np.full(4, rng.uniform(0.15, 0.5)) * (1, 0.95, 0.85, 1.1)
    else:
        colour = leaf_colour(rng) * rng.uniform(1, 1.8)
    return Foliage(balls, colour[None], np.zeros(1))

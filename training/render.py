"""Random stands seen from above, with every crown known."""

import cv2
import numba
import numpy as np

from training import trees
from training.barren import barren
from training.forest import forest, understorey
from training.ground import ground, half, soil_colour
from training.noise import Random, blurred, field, log_uniform
from training.plain import plain
from training.scene import FINE, Scene
from treecrown.settings import WORKING_RADIUS

f32 = np.float32
SIDE = 336
KINDS = ("open", "forest", "orchard", "saplings", "plain", "barren")
_SUN_DEGREES = {"saplings": (12, 35), "orchard": (35, 80)}
"""The range of its elevation, where not the usual."""


def render(kind: str, seed: int) -> Scene:
    """Render a scene of one of ``KINDS``."""
    rng = np.random.default_rng([5, KINDS.index(kind), seed])
    size = _size(rng, kind)
    radius = FINE * WORKING_RADIUS * size
    if kind in ("plain", "barren"):
        return (plain if kind == "plain" else barren)(rng, SIDE, radius)
    colour, height, taken = ground(rng, SIDE, radius)
    wooded = np.zeros((SIDE, SIDE), bool)
    if kind == "forest":
        if rng.random() < 0.2:
            wooded = half(rng, SIDE) & ~taken
        else:
            wooded = ~wooded
        foliage = forest(rng, wooded, radius)
        colour[wooded] = understorey(rng, SIDE, radius)[wooded]
        height[wooded] = radius * rng.uniform(0.5, 2.5)
    elif kind in ("saplings", "orchard"):
        if kind == "saplings":
            crown = "cone"
        else:
            crown = str(rng.choice(["dome", "dome", "vase", "ragged"]))
        foliage = trees.stand(rng, ~taken, radius, crown)
        # Sand, or dry soil.
        colour[~taken] = (0.3 * colour + 0.7 * soil_colour(rng) ** 0.6 * 0.6)[~taken]
        if kind == "orchard" and rng.random() < 0.6:
            foliage = trees.dark_and_glinting(rng, foliage)
            colour *= f32(rng.uniform(1, 1.8))
    else:
        foliage = _foliage(rng, ~taken, radius)
    foliage = trees.with_dead_and_turning(rng, foliage)
    sun = np.radians(rng.uniform(*_SUN_DEGREES.get(kind, (15, 75))))
    ball = np.full((SIDE, SIDE), -1, np.int32)
    slope = np.zeros((SIDE, SIDE, 2), f32)
    floor = height.copy()
    _draw(foliage.balls, height, ball, slope)
    leafy = ball >= 0
    tree = foliage.balls[:, 4].astype(int)
    colour[leafy] = (foliage.colours[tree] * np.exp(foliage.balls[:, 5:]))[ball[leafy]]
    image = colour * _light(rng, foliage.balls, height, floor, slope, leafy, radius, sun)
    owner = _owners(foliage, radius)
    seen = np.sqrt(np.bincount(owner.ravel(), minlength=len(foliage.radii) + 1)[1:] / np.pi)
    edge = np.isin(np.arange(len(seen)) + 1, [owner[0], owner[-1], owner[:, 0], owner[:, -1]])
    radii = np.where(edge, np.maximum(seen, 0.9 * foliage.radii), seen)
    doubt = np.concatenate([[False], seen < 0.6 * foliage.radii])[owner]
    known = (~doubt).astype(f32)
    sure = np.ones((SIDE, SIDE), f32)
    return Scene(image, owner, radii, np.dstack([sure, known, known, sure]), wooded | (owner > 0))


def _size(rng: Random, kind: str) -> float:
    """Draw a stand's crown radius, as a multiple of the working radius.

    Most are near 1. The others teach what a stand looks like from a rung that is too fine or too
    coarse.
    """
    if kind == "saplings":
        return rng.uniform(0.45, 1)
    if kind == "orchard":  # seen from too near, their lobes look most like trees
        return log_uniform(rng, 0.7, 4)
    if kind == "barren":
        return log_uniform(rng, 0.35, 2.3)
    draw = rng.random()
    if draw < 0.08:
        return log_uniform(rng, 0.2, 0.55)
    if draw < 0.2:
        return log_uniform(rng, 2, 5)
    return float(np.exp(rng.normal(0.03, 0.38)))


def _foliage(rng: Random, room: np.ndarray, radius: float) -> trees.Foliage:
    parts = [trees.Foliage(np.empty((0, 6)), np.zeros((1, 4)), np.zeros(1))]
    if rng.random() > 0.07:
        if rng.random() < 0.25:
            side = half(rng, SIDE)
        else:
            side = room
        parts.append(trees.stand(rng, room & side, radius))
        if side is not room:
            parts.append(
                trees.stand(rng, room & ~side, max(radius * np.exp(rng.normal(0, 0.5)), 4))
            )
    if rng.random() < 0.4:
        parts.append(trees.clutter(rng, SIDE, radius))
    before = 0
    for part in parts:
        part.balls[:, 4] += before
        before += len(part.radii)
    return trees.Foliage(*map(np.concatenate, zip(*parts, strict=True)))


def _owners(foliage: trees.Foliage, radius: float) -> np.ndarray:
    """Each pixel's crown, from 1, as someone would outline it: without its small holes and bays."""
    own = foliage.radii[foliage.balls[:, 4].astype(int)]
    balls = foliage.balls[own > 0]
    reach = int(np.clip(0.3 * radius, 1, 16))
    balls[:, 3] += reach
    ball = np.full((SIDE, SIDE), -1, np.int32)
    _draw(balls, np.zeros((SIDE, SIDE), f32), ball, np.zeros((SIDE, SIDE, 2), f32))
    owner = np.append(balls[:, 4] + 1, 0).astype(np.int32)[ball]
    inside = cv2.distanceTransform((owner > 0).view(np.uint8), cv2.DIST_L2, 5) > 0.88 * reach
    return owner * inside


def _light(
    rng: Random,
    balls: np.ndarray,
    height: np.ndarray,
    floor: np.ndarray,
    slope: np.ndarray,
    leafy: np.ndarray,
    radius: float,
    rise: float,
) -> np.ndarray:
    """Sun and sky on each pixel, in each band. ``rise`` is the sun's elevation in radians."""
    turn = rng.uniform(0, 2 * np.pi)
    towards = np.array([np.cos(turn), np.sin(turn)])
    through = rng.random(len(balls)) > rng.uniform(-0.5, 0.6)
    depth = blurred(_shade(balls[through], height, floor, *(towards / np.tan(rise))), 0.7)
    lit = blurred(np.exp(-depth / f32(radius * log_uniform(rng, 0.15, 1.2))), rng.uniform(0.5, 1.8))
    broad = blurred(height, max(radius * 0.2, 1))
    tilt = (
        slope * f32(rng.uniform(0, 0.8))
        - np.dstack(np.gradient(broad)[::-1]).clip(-2, 2) * leafy[..., None]
    )
    facing = (
        (np.sin(rise) + np.cos(rise) * tilt @ towards)
        / np.sqrt(1 + (tilt**2).sum(axis=2))
        / np.sin(rise)
    )
    even = rng.uniform(0.15, 0.9)
    sun = lit * (even + (1 - even) * facing.clip(0, 1.8)) * (0.15 if rng.random() < 0.1 else 1)
    if rng.random() < 0.2:  # the long shadows of trees that are out of sight
        streaks = field(rng, SIDE, log_uniform(rng, 3, 14), rng.uniform(3, 15)) + field(
            rng, SIDE, 5 * radius
        ) * f32(0.7)
        sun = sun * np.where(leafy, 1, 0.5 + 0.5 * np.tanh(2 * streaks - rng.uniform(0, 3)))
    small = cv2.resize(height, (SIDE // 4,) * 2, interpolation=cv2.INTER_AREA)
    around = cv2.resize(blurred(small, min(radius * 0.15, 8)), (SIDE, SIDE))
    sky = np.exp(-np.maximum(around - height, 0) / radius * rng.uniform(0.1, 1.2))
    ambient = log_uniform(rng, 0.07, 0.7) * np.array(
        [1, 1.08, rng.uniform(1.05, 1.5), rng.uniform(0.6, 1.5)]
    )
    scattered = np.where(leafy[..., None], np.array([1, 1, 1, rng.uniform(1, 2.5)], f32), f32(1))
    return sun.astype(f32)[..., None] + sky.astype(f32)[..., None] * ambient.astype(f32) * scattered


@numba.njit(cache=True, fastmath=True)
def _draw(balls: np.ndarray, height: np.ndarray, which: np.ndarray, slope: np.ndarray) -> None:
    """Keep the highest ball at each pixel."""
    for n in range(len(balls)):
        x = balls[n, 0]
        y = balls[n, 1]
        z = balls[n, 2]
        r = balls[n, 3]
        for j in range(max(int(y - r), 0), min(int(y + r) + 2, SIDE)):
            for i in range(max(int(x - r), 0), min(int(x + r) + 2, SIDE)):
                left = r * r - (i - x) ** 2 - (j - y) ** 2
                if left > 0 and z + r > height[j, i] and z + np.sqrt(left) > height[j, i]:
                    height[j, i] = z + np.sqrt(left)
                    which[j, i] = n
                    slope[j, i, 0] = (i - x) / r
                    slope[j, i, 1] = (j - y) / r


@numba.njit(cache=True, fastmath=True)
def _shade(
    balls: np.ndarray, height: np.ndarray, floor: np.ndarray, dx: float, dy: float
) -> np.ndarray:
    """How far each pixel lies below the highest thing on its ray to the sun.

    The scene wraps around.
    """
    tops = np.zeros((SIDE, SIDE), f32)
    long = np.sqrt(1 + dx * dx + dy * dy)
    for n in range(len(balls)):
        z = balls[n, 2]
        r = balls[n, 3]
        for step in range(int(long) + 1):
            along = z + r * (step - int(long) / 2) / long
            x = balls[n, 0] - dx * along
            y = balls[n, 1] - dy * along
            for j in range(int(y - r) - 1, int(y + r) + 2):
                for i in range(int(x - r) - 1, int(x + r) + 2):
                    if (i - x) ** 2 + (j - y) ** 2 < r * r:
                        tops[j % SIDE, i % SIDE] = max(tops[j % SIDE, i % SIDE], z)
    for j in range(SIDE):
        for i in range(SIDE):
            for z in range(int(floor[j, i] * long), 0, -1):
                u = int(i - dx * z / long) % SIDE
                v = int(j - dy * z / long) % SIDE
                tops[v, u] = max(tops[v, u], z / long - 2)
    depth = np.empty((SIDE, SIDE), f32)
    for j in range(SIDE):
        for i in range(SIDE):
            z = height[j, i]
            depth[j, i] = max(
                tops[int(np.floor(j - dy * z + 0.5)) % SIDE, int(np.floor(i - dx * z + 0.5)) % SIDE]
                - z,
                0,
            )
    return depth

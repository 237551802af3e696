"""Stands as plain as in the paper: smooth discs or domes on mottled ground.

Soft imagery can look so.
"""

import numpy as np

from training.ground import leaf_colour, soil_colour
from training.noise import Random, blurred, field, log_uniform
from training.scene import Scene
from training.trees import places

f32 = np.float32


def plain(rng: Random, side: int, radius: float) -> Scene:
    points, radii = places(rng, side, radius, rng.random() < 0.6)
    kept = field(rng, side, 5 * radius)[
        tuple(points.clip(0, side - 1).astype(int).T)
    ] > rng.uniform(-4, 0.3)
    kept &= rng.random() > 0.08  # the same mottle without trees
    points = points[kept]
    radii = radii[kept]
    owner = np.zeros((side, side), np.int32)
    height, tone, shadow = np.zeros((3, side, side), f32)
    sun = rng.normal(0, 0.55, 2)
    dome = rng.uniform(0, 0.6)
    ragged = rng.uniform(0, 0.06)
    rough = f32(rng.random() < 0.55)  # 0 for discs and ground without any texture
    dome = dome * (rng.random() < 0.7)
    ragged = ragged * rough
    for n, ((x, y), r) in enumerate(zip(points, radii, strict=True), 1):
        at = tuple(slice(*np.clip([v - 2.4 * r, v + 2.4 * r], 0, side).astype(int)) for v in (y, x))
        dy, dx = (
            np.arange(side, dtype=f32)[part] - f32(v) for part, v in zip(at, (y, x), strict=True)
        )
        dy, angle = dy[:, None], np.arctan2(dy[:, None], dx)
        reach = r * (
            1
            + sum(rng.normal(0, ragged) * np.cos(m * angle + rng.uniform(0, 7)) for m in (2, 3, 5))
        )
        rise = np.sqrt(np.maximum(1 - (dx**2 + dy**2) / reach**2, 0))
        top = rise * r > height[at]
        owner[at][top] = n
        height[at][top] = (rise * r)[top]
        tone[at][top] = (
            1 + dome * (rise - 0.7 + 0.4 * (dx * sun[0] + dy * sun[1]) / r) + rng.normal(0, 0.04)
        )[top]
        shadow[at] += np.hypot(dx + r * sun[0], dy + r * sun[1]) < r
    leaf = leaf_colour(rng)
    if rng.random() < 0.5:
        soil = soil_colour(rng)
    else:
        soil = leaf * rng.uniform(0.4, 1.3) * (1.1, 1, 1, 0.6)
    if rng.random() < 0.45:  # crowns that hardly differ from the ground but in NIR
        soil[:3] = leaf[1] * rng.uniform(0.65, 1.1) * np.exp(rng.normal(0, 0.1, 3))
        leaf[0], leaf[2] = soil[[0, 2]] * rng.uniform(0.55, 1, 2)
        soil[3] = leaf[3] * rng.uniform(0.2, 0.55)
    soil[3] = min(soil[3], leaf[3] * rng.uniform(0.25, 0.75))
    mottle = sum(
        field(rng, side, log_uniform(rng, 1.2, 2.5 * radius)) * f32(rng.uniform(0, 0.12))
        for _ in "ab"
    )
    mottle *= rough if len(radii) else f32(rng.uniform(1, 3))
    floor = np.exp(mottle) * (
        1 - max(rng.uniform(-0.5, 0.6), 0) * blurred(shadow.clip(0, 1), radius / 8)
    )
    tone *= 1 + field(rng, side, max(radius / 4, 1.2)) * f32(rng.uniform(0, 0.1)) * rough
    image = np.where(owner[..., None] > 0, tone[..., None] * leaf, floor[..., None] * soil).astype(
        f32
    )
    if rng.random() < 0.6:  # white noise in each of the camera's pixels
        grain = np.dstack([field(rng, side, size) for size in [rng.uniform(1.5, 4.5)] * 4])
        image = np.maximum(image + grain * soil.astype(f32) * f32(rng.uniform(0, 0.27)), f32(0.002))
    seen = np.sqrt(np.bincount(owner.ravel(), minlength=len(radii) + 1)[1:] / np.pi)
    return Scene.exact(image, owner, np.maximum(seen, 0.9 * radii))._replace(plain=True)

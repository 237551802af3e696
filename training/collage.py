"""Groves that are pasted together from real crowns.

All the real training imagery is of wild forest or towns, where a clump of lobes is several trees. A network
that has seen planted rows only as renders applies that rule to real groves too, and splits their crowns.
"""

from collections.abc import Sequence

import cv2
import numpy as np

from training.ground import ground, leaf_colour
from training.noise import Random, blurred, field, log_uniform
from training.render import SIDE
from training.scene import FINE, Scene
from training.trees import places
from treecrown.params import WORKING_RADIUS

f32 = np.float32
_LEAST_RADIUS = 14  # in a real scene's pixels: smaller crowns show too little foliage to be pasted


def donors(scenes: Sequence[Scene]) -> list[Scene]:
    """Return the real scenes that have enough large crowns to give."""
    return [scene for scene in scenes if len(_large_crowns(scene)) >= 3]


def grove(rng: Random, donor: Scene) -> Scene:
    """Plant the crowns of ``donor`` in rows, on rendered ground."""
    radius = FINE * WORKING_RADIUS * log_uniform(rng, 0.8, 3)
    points, radii = places(rng, SIDE, radius, planted=True)
    radii = radii * rng.uniform(0.95, 1.15)
    owner = _outlines(rng, points, radii, radius)
    foliage, crowns = np.zeros((SIDE, SIDE, 3), f32), _large_crowns(donor)
    zoom = log_uniform(rng, 0.65, 1.2)  # the share of a real crown's radius that fills a planted one
    for number in np.unique(owner[owner > 0]):
        centre, size = crowns[rng.integers(len(crowns))]
        step = zoom * size / radii[number - 1] * np.exp(1j * rng.uniform(0, 2 * np.pi))
        turn = np.array([[step.real, -step.imag], [step.imag, step.real]])
        place = np.column_stack([turn, centre - turn @ points[number - 1]])
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        pasted = cv2.warpAffine(donor.image, place, (SIDE, SIDE), None, flags, cv2.BORDER_REFLECT)
        pixels = pasted[owner == number] + 1
        foliage[owner == number] = pixels / pixels.mean(axis=0) * np.exp(rng.normal(0, 0.04))
    foliage = foliage ** f32(rng.uniform(0.7, 1.8)) * (leaf_colour(rng)[:3] ** 0.5 * rng.uniform(0.6, 1.1))
    soil = ground(rng, SIDE, radius)[0][..., :3] ** 0.5 * rng.uniform(1, 1.6)
    leafy = blurred((owner > 0).astype(f32), 0.03 * radius)
    shift = np.column_stack([np.eye(2), rng.normal(0, rng.uniform(0.05, 0.35) * radius, 2)])
    shadow = cv2.warpAffine(leafy, shift, (SIDE, SIDE), borderMode=cv2.BORDER_REFLECT)[..., None]
    soil *= 1 - shadow * rng.uniform(0.45, 0.8) * np.array([1, 0.98, 0.92])
    image = foliage + soil * (owner == 0)[..., None]
    image = blurred(255 * image.astype(f32), radius * log_uniform(rng, 0.025, 0.11))
    seen = np.sqrt(np.bincount(owner.ravel(), minlength=len(radii) + 1)[1:] / np.pi)
    return Scene.exact(image, owner, np.maximum(seen, 0.85 * radii))


def _large_crowns(scene: Scene) -> list[tuple[np.ndarray, float]]:
    """Return the centre and radius of each crown that is large enough to paste."""
    found = []
    for index in np.flatnonzero(scene.radii >= _LEAST_RADIUS):
        pixels = np.argwhere(scene.owner == index + 1)
        if len(pixels):
            found.append((pixels.mean(axis=0)[::-1], float(scene.radii[index])))
    return found


def _outlines(rng: Random, points: np.ndarray, radii: np.ndarray, radius: float) -> np.ndarray:
    """Return each pixel's crown, from 1. The outlines are lobed and ragged."""
    y, x = np.indices((SIDE, SIDE), f32)
    ragged = field(rng, SIDE, radius * rng.uniform(0.3, 0.6)) * f32(rng.uniform(0.03, 0.13))
    ragged += field(rng, SIDE, max(radius * 0.15, 2)) * f32(rng.uniform(0, 0.06))
    owner, nearest = np.zeros((SIDE, SIDE), np.int32), 1 + ragged
    for number, (point, size) in enumerate(zip(points.astype(f32), radii.astype(f32), strict=True), 1):
        out = np.hypot(x - point[0], y - point[1]) / size
        owner[out < nearest] = number
        nearest = np.minimum(nearest, out)
    return owner

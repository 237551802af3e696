"""Groves and woods that are pasted together from real crowns.

All the real training imagery is of wild forest or towns, where a clump of lobes is several trees. A
network that has seen planted rows only as renders applies that rule to real groves too, and splits
their crowns. It has also seen few large, lobed crowns that touch, as in parks and rainforest.
"""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np
from scipy import ndimage

from training.ground import ground, leaf_colour
from training.noise import Random, blurred, field, log_uniform
from training.render import SIDE
from training.scene import FINE, Scene
from training.trees import places
from treecrown.settings import WORKING_RADIUS

f32 = np.float32
_LEAST_RADIUS = 14  # in a real scene's pixels: smaller crowns show too little foliage to be pasted


class Donor(NamedTuple):
    """A real picture, with the centre and radius of each crown that is large enough to paste."""

    image: np.ndarray
    crowns: list[tuple[np.ndarray, float]]


def donors(scenes: Sequence[Scene]) -> list[Donor]:
    """Return the real scenes that have enough large crowns to give."""
    every = [Donor(scene.image, _large_crowns(scene)) for scene in scenes]
    return [donor for donor in every if len(donor.crowns) >= 3]


def grove(rng: Random, donor: Donor, planted: bool) -> Scene:
    """Put the crowns of ``donor`` on rendered ground: in rows, or as a wood of unlike trees."""
    radius = FINE * WORKING_RADIUS * log_uniform(rng, 0.55, 2.8)
    points, radii = places(rng, SIDE, radius, planted, closed=not planted)
    return _pasted(rng, donor, points, radii * rng.uniform(0.95, 1.15), radius, planted)


def pruned_grove(rng: Random, donor: Donor) -> Scene:
    """Plant trees that are pruned to a few boughs, as fruit trees are.

    Each bough is one crown of ``donor``.
    """
    radius = FINE * WORKING_RADIUS * log_uniform(rng, 0.8, 1.3)
    points, radii = places(rng, SIDE, radius, planted=True)
    tree_of = np.repeat(np.arange(len(radii)), rng.integers(3, 6, len(radii)))
    turns = np.arange(len(tree_of)) / np.bincount(tree_of)[tree_of] + rng.normal(
        0, 0.05, len(tree_of)
    )
    reach = rng.uniform(0.3, 0.5)  # from a tree's middle to a bough's, in its radii
    steps = reach * radii[tree_of] * np.exp(2j * np.pi * turns)
    middles = points[tree_of] + np.column_stack([steps.real, steps.imag])
    sizes = (1 - reach) * radii[tree_of] * rng.uniform(0.75, 1.1, len(tree_of))
    boughs = _pasted(rng, donor, middles, sizes, (1 - reach) * radius, planted=True)
    return Scene.exact(boughs.image, np.append(0, tree_of + 1)[boughs.owner], 0.9 * radii)


def _pasted(
    rng: Random, donor: Donor, points: np.ndarray, radii: np.ndarray, radius: float, planted: bool
) -> Scene:
    if planted:  # the spread of the crowns' log brightness
        unlike = 0.04
    else:
        unlike = rng.uniform(0.06, 0.2)
    owner = _outlines(rng, points, radii, radius)
    foliage = np.zeros((SIDE, SIDE, 3), f32)
    # The share of a real crown's radius that fills a planted one.
    zoom = log_uniform(rng, 0.65, 1.2)
    for number, at in enumerate(ndimage.find_objects(owner), 1):
        if at is None:
            continue
        own = owner[at] == number
        middle = points[number - 1] - (at[1].start, at[0].start)
        centre, size = donor.crowns[rng.integers(len(donor.crowns))]
        step = zoom * size / radii[number - 1] * np.exp(1j * rng.uniform(0, 2 * np.pi))
        turn = np.array([[step.real, -step.imag], [step.imag, step.real]])
        place = np.column_stack([turn, centre - turn @ middle])
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        pasted = cv2.warpAffine(
            donor.image, place, own.shape[::-1], None, flags, cv2.BORDER_REFLECT
        )
        pixels = pasted[own] + 1
        tint = np.exp(rng.normal(0, unlike) + rng.normal(0, unlike / 3, 3))
        foliage[at][own] = pixels / pixels.mean(axis=0) * tint
    if not planted:
        foliage *= _shading(rng, owner, radius)[..., None]
    foliage = foliage ** f32(rng.uniform(0.7, 1.8)) * (
        leaf_colour(rng)[:3] ** 0.5 * rng.uniform(0.6, 1.1)
    )
    soil = ground(rng, SIDE, radius)[0][..., :3] ** 0.5 * rng.uniform(1, 1.6)
    if not planted:  # the floor of a wood lies in shade
        soil *= rng.uniform(0.3, 0.8)
    leafy = blurred((owner > 0).astype(f32), 0.03 * radius)
    shift = np.column_stack([np.eye(2), rng.normal(0, rng.uniform(0.05, 0.35) * radius, 2)])
    shadow = cv2.warpAffine(leafy, shift, (SIDE, SIDE), borderMode=cv2.BORDER_REFLECT)[..., None]
    soil *= 1 - shadow * rng.uniform(0.45, 0.8) * np.array([1, 0.98, 0.92])
    image = foliage + soil * (owner == 0)[..., None]
    image = blurred(255 * image.astype(f32), radius * log_uniform(rng, 0.025, 0.11))
    seen = np.sqrt(np.bincount(owner.ravel(), minlength=len(radii) + 1)[1:] / np.pi)
    return Scene.exact(image, owner, np.maximum(seen, 0.85 * radii))


def _shading(rng: Random, owner: np.ndarray, radius: float) -> np.ndarray:
    """Return the light on crowns that touch: each is a dome, darker at its rim and away from the
    sun.
    """
    rims = (owner != np.roll(owner, 1, 0)) | (owner != np.roll(owner, 1, 1))
    depth = cv2.distanceTransform((~rims).astype(np.uint8), cv2.DIST_L2, 3)
    dome = blurred(np.tanh(depth / f32(radius * rng.uniform(0.15, 0.4))), 0.08 * radius)
    slope = np.tensordot(rng.normal(0, 0.1, 2), np.gradient(dome), 1) * radius
    return np.exp(rng.uniform(0.1, 0.5) * (dome - 1) + slope.clip(-0.6, 0.3)).astype(f32)


def _large_crowns(scene: Scene) -> list[tuple[np.ndarray, float]]:
    """Return the centre and radius of each crown that is large enough to paste."""
    large = np.intersect1d(np.flatnonzero(scene.radii >= _LEAST_RADIUS) + 1, scene.owner)
    centres = ndimage.center_of_mass(scene.owner > 0, scene.owner, large)
    return [
        (np.array(at[::-1]), float(scene.radii[n - 1]))
        for n, at in zip(large, centres, strict=True)
    ]


def _outlines(rng: Random, points: np.ndarray, radii: np.ndarray, radius: float) -> np.ndarray:
    """Return each pixel's crown, from 1. The outlines are lobed and ragged."""
    y, x = np.indices((SIDE, SIDE), f32)
    ragged = field(rng, SIDE, radius * rng.uniform(0.3, 0.6)) * f32(rng.uniform(0.03, 0.13))
    ragged += field(rng, SIDE, max(radius * 0.15, 2)) * f32(rng.uniform(0, 0.06))
    owner = np.zeros((SIDE, SIDE), np.int32)
    nearest = 1 + ragged
    for number, (point, size) in enumerate(
        zip(points.astype(f32), radii.astype(f32), strict=True), 1
    ):
        at = tuple(
            slice(max(int(v - 2 * size), 0), max(int(v + 2 * size) + 1, 0)) for v in point[::-1]
        )
        out = np.hypot(x[at] - point[0], y[at] - point[1]) / size
        owner[at][out < nearest[at]] = number
        nearest[at] = np.minimum(nearest[at], out)
    return owner

"""Imagery with known crowns, and the examples that are cut from it."""

from typing import NamedTuple

import cv2
import numpy as np

from training.noise import Random
from treecrown.networks.descent import answers
from treecrown.networks.unet import CENTRE, SIZE

f32 = np.float32
FINE = 3.5
"""The teacher's pixels to a working pixel."""
CROP = 64
"""The side of an example, in working pixels."""
_CUT_SHORT = 0.2
"""The share of the examples in which the imagery is made to end."""


class Scene(NamedTuple):
    """Arrays are (rows, columns, …), and lengths are in the scene's own pixels."""

    image: np.ndarray
    """Red, green, blue and perhaps NIR."""
    owner: np.ndarray
    """Each pixel's crown, from 1."""
    radii: np.ndarray
    weights: np.ndarray
    """How far the crown, centre, size and canopy at each pixel are to be trusted."""
    canopy: np.ndarray
    """Where any tree is overhead, also one that has no crown of its own."""
    centres: np.ndarray | None = None
    """Where they are not the middles of the crowns' pixels."""
    plain: bool = False
    """True for smooth discs and treeless patterns, which the camera often spoils only gently."""

    @classmethod
    def exact(cls, image: np.ndarray, owner: np.ndarray, radii: np.ndarray) -> "Scene":
        return cls(image, owner, radii, np.ones((*owner.shape, 4), f32), owner > 0)


class Example(NamedTuple):
    image: np.ndarray
    cover: np.ndarray
    """Which working pixels are imaged."""
    truth: np.ndarray


def cut(rng: Random, scene: Scene, pixel: float, side: int) -> Example:
    """A random square with working pixels of ``pixel``. Its image has ``side`` pixels."""
    if rng.random() < 0.5:
        angle = rng.uniform(0, 2 * np.pi)
    else:
        angle = rng.integers(4) * np.pi / 2
    mirror = np.array([rng.choice([-1, 1]), 1])
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) * mirror
    size = np.array(scene.owner.shape[::-1])
    room = np.maximum(np.abs(size - CROP * pixel), 4 * pixel)
    middle = (size - 1) / 2 + room * rng.uniform(-0.5, 0.5, 2)

    def view(
        array: np.ndarray, count: int, flags: int, border: int = cv2.BORDER_CONSTANT
    ) -> np.ndarray:
        steps = turn * CROP * pixel / count
        place = np.column_stack([steps, middle - steps.sum(axis=1) * (count - 1) / 2])
        flags |= cv2.WARP_INVERSE_MAP
        return cv2.warpAffine(
            array.astype(f32, copy=False), place, (count, count), None, flags, border
        )

    finer = int(np.clip(np.ceil(CROP * pixel / side), 1, 4))
    image = shrunk(view(scene.image, side * finer, cv2.INTER_LINEAR, cv2.BORDER_REFLECT), side)
    whole = view(np.ones(scene.owner.shape), CROP, cv2.INTER_NEAREST) > 0
    if rng.random() < _CUT_SHORT:
        cover = _cut_short(rng, whole)
    else:
        cover = whole
    owner = view(scene.owner, 2 * CROP, cv2.INTER_NEAREST).astype(int)
    in_view = _areas_and_centres(owner, len(scene.radii))[0]
    owner *= cover.repeat(2, 0).repeat(2, 1)
    areas, centres = _areas_and_centres(owner, len(scene.radii))
    # A crown that the imagery's edge cuts is labelled as what is left of it.
    radii = scene.radii / pixel * np.sqrt(np.maximum(areas / np.maximum(in_view, 1e-9), 0.3))
    shown = areas > 0.3 * np.pi * np.minimum(radii, 20) ** 2
    slivers = np.append(False, ~shown)[owner[::2, ::2]]
    if scene.centres is not None:
        centres = (scene.centres - middle) @ turn / pixel + (CROP - 1) / 2
        shown = (np.abs(centres - CROP / 2) < CROP / 2 + 2).all(axis=1)
        slivers = False
    share = shrunk((owner > 0).astype(f32), CROP)
    canopy = shrunk(view(scene.canopy, 2 * CROP, cv2.INTER_NEAREST), CROP)
    truth = answers(owner[::2, ::2], share, canopy, centres[shown], radii[shown])
    weights = view(scene.weights, CROP, cv2.INTER_NEAREST).transpose(2, 0, 1) * cover
    weights[[CENTRE, SIZE]] *= np.where(slivers, f32(0.2), f32(1))
    return Example(image, cover, np.concatenate([truth, weights]))


def _areas_and_centres(owner: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """In working pixels, from an ``owner`` of half their size."""
    y, x = np.indices(owner.shape).reshape(2, -1) / 2 - 0.25
    pixels, *sums = (np.bincount(owner.ravel(), values, count + 1)[1:] for values in (None, x, y))
    return pixels / 4, np.column_stack(sums) / np.maximum(pixels, 1)[:, None]


def _cut_short(rng: Random, cover: np.ndarray) -> np.ndarray:
    """``cover`` less what lies beyond one to three straight edges."""
    y, x = np.indices(cover.shape) - CROP / 2
    kept = cover.copy()
    first = rng.uniform(0, 2 * np.pi) * (rng.random() < 0.4)
    for angle in first + np.pi / 2 * rng.permutation(4)[: rng.integers(1, 4)]:
        kept &= x * np.cos(angle) + y * np.sin(angle) < rng.uniform(0, CROP / 2)
    if kept.sum() > 0.2 * cover.sum():
        return kept
    return cover


def shrunk(image: np.ndarray, side: int) -> np.ndarray:
    return cv2.resize(image, (side, side), interpolation=cv2.INTER_AREA)

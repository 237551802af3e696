"""Imagery with known crowns, and the examples that are cut from it."""

from typing import NamedTuple

import cv2
import numpy as np

from training.noise import Random
from treecrown.model.descent import answers

f32 = np.float32
FINE = 3.5
"""The teacher's pixels to a working pixel."""
CROP = 64
"""The side of an example, in working pixels."""


class Scene(NamedTuple):
    """Arrays are (rows, columns, …), and lengths are in the scene's own pixels."""

    image: np.ndarray
    """Red, green, blue and perhaps NIR."""
    owner: np.ndarray
    """Each pixel's crown, from 1."""
    radii: np.ndarray
    weights: np.ndarray
    """How far the crown, centre and size at each pixel are to be trusted."""
    centres: np.ndarray | None = None
    """Where they are not the middles of the crowns' pixels."""


def cut(rng: Random, scene: Scene, pixel: float, side: int, turned: bool) -> tuple[np.ndarray, np.ndarray]:
    """A random square with working pixels of ``pixel``: its image of ``side`` pixels, and what is true."""
    angle = rng.uniform(0, 2 * np.pi) if turned else rng.integers(4) * np.pi / 2
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) * (
        rng.choice([-1, 1]),
        1,
    )
    size = np.array(scene.owner.shape[::-1])
    room = np.maximum(size - CROP * pixel * rng.choice([1, 1, 0.7]), 0)
    middle = (size - 1) / 2 + room * rng.uniform(-0.5, 0.5, 2)

    def view(array: np.ndarray, count: int, flags: int, border: int) -> np.ndarray:
        steps = turn * CROP * pixel / count
        place = np.column_stack([steps, middle - steps.sum(axis=1) * (count - 1) / 2])
        return cv2.warpAffine(
            array, place, (count, count), flags=flags | cv2.WARP_INVERSE_MAP, borderMode=border
        )

    finer = int(np.clip(np.ceil(CROP * pixel / side), 1, 4))
    image = _shrunk(view(scene.image, side * finer, cv2.INTER_LINEAR, cv2.BORDER_REFLECT), side)
    owner = view(scene.owner.astype(f32), 2 * CROP, cv2.INTER_NEAREST, cv2.BORDER_CONSTANT).astype(int)
    weights = view(scene.weights, CROP, cv2.INTER_NEAREST, cv2.BORDER_CONSTANT).transpose(2, 0, 1)
    y, x = np.indices(owner.shape).reshape(2, -1) / 2 - 0.25
    area, *sums = (np.bincount(owner.ravel(), v, len(scene.radii) + 1)[1:] for v in (None, x, y))
    radii, centres = scene.radii / pixel, np.column_stack(sums) / np.maximum(area, 1)[:, None]
    shown = area / 4 > 0.3 * np.pi * np.minimum(radii, 20) ** 2
    slivers = np.concatenate([[False], ~shown])[owner[::2, ::2]]
    if scene.centres is not None:
        centres = (scene.centres - middle) @ turn / pixel + (CROP - 1) / 2
        shown, slivers = (np.abs(centres - CROP / 2) < CROP / 2 + 2).all(axis=1), False
    truth = answers(owner[::2, ::2], _shrunk((owner > 0).astype(f32), CROP), centres[shown], radii[shown])
    weights[1:] *= np.where(slivers, f32(0.2), f32(1))
    return image, np.concatenate([truth, weights])


def _shrunk(image: np.ndarray, side: int) -> np.ndarray:
    return cv2.resize(image, (side, side), interpolation=cv2.INTER_AREA)

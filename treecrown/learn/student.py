"""Training the student on small, randomly turned, zoomed and re-exposed crops of labelled scenes."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial

import numpy as np

from treecrown.learn.scenes import Scene
from treecrown.learn.truth import guided, truth_of
from treecrown.networks import descent
from treecrown.networks.descent import Batch, Descent
from treecrown.networks.planes import PLANES, SCALE_PLANE, planes_of
from treecrown.networks.unet import OUTPUTS, SIZE, STUDENT
from treecrown.util.compiled import kernel

f32 = np.float32
Groups = Sequence[tuple[Sequence[Scene], float]]
"""Scenes, each group with its share of the crops."""
RATE = 1.2e-3
_CROP, _CROPS_A_PART, _PARTS, _DECAY = 48, 4, 2, 0.1
# How far crops are changed, as logarithms.
_ZOOM, _CONTRAST, _COLOUR = 0.2, 0.15, 0.1
# Only this share of the crops is turned freely: the side that shadows fall on is worth learning.
_TURNED = 0.3
# This share is zoomed much further, for trees of sizes that the labels lack.
_WIDE, _WIDE_ZOOM = 0.2, (-0.7, 0.5)


def _example(scene: Scene) -> np.ndarray:
    truth = truth_of(scene)
    if scene.guide is not None:
        truth = guided(truth, scene.guide, scene.cover >= 0.5)
    return np.stack([*planes_of(scene.bands, scene.scale, scene.cover), *truth], axis=-1)


def train(
    start: np.ndarray,
    groups: Groups,
    steps: int,
    threads: Executor,
    tick: Callable[[], object] = lambda: None,
) -> np.ndarray:
    """The student's weights after ``steps`` from ``start``. Beyond a step for each tree, it learns them by
    heart.
    """
    way, batch = Descent(STUDENT, start, _DECAY), _batches(groups, steps, threads)
    for step in range(steps):
        parts = [partial(batch, step, part) for part in range(_PARTS)]
        way.step(parts, RATE * descent.rate_at(step, steps), threads)
        tick()
    return way.weights


def _batches(groups: Groups, steps: int, threads: Executor) -> Callable[[int, int], Batch]:
    groups = [(scenes, share) for scenes, share in groups if any(scene.known.any() for scene in scenes)]
    rng, count = np.random.default_rng(steps), steps * _PARTS * _CROPS_A_PART
    odds = np.array([share for _, share in groups])
    drawn, spots = rng.choice(len(groups), count, p=odds / odds.sum()), np.empty((count, 3))
    examples: list[np.ndarray] = []
    for n, (scenes, _) in enumerate(groups):
        spots[drawn == n] = _spots(scenes, rng, int(np.sum(drawn == n))) + np.array([len(examples), 0, 0])
        examples += threads.map(_example, scenes)

    def batch(step: int, part: int) -> Batch:
        own = np.random.default_rng([steps, step, part])
        chosen = spots.reshape(-1, _PARTS, _CROPS_A_PART, 3)[step, part]
        crops = np.stack([_crop(examples[int(n)], x, y, own) for n, x, y in chosen], axis=1)
        return crops[:PLANES], crops[PLANES:]

    return batch


def _spots(scenes: Sequence[Scene], rng: np.random.Generator, count: int) -> np.ndarray:
    """Rows of (scene, x, y) to crop at: half near a tree, half anywhere on known ground."""
    trees, ground = [], []
    for n, scene in enumerate(scenes):
        trees.append(np.insert(scene.centres[scene.counted], 0, n, axis=1))
        ground.append(np.insert(np.argwhere(scene.known)[::13, ::-1] * 1.0, 0, n, axis=1))
    anywhere = np.concatenate(ground + trees)
    pools = np.concatenate([*trees, anywhere[:1]]), anywhere
    spots = np.where(rng.random((count, 1)) < 0.5, *(rng.choice(pool, count) for pool in pools))
    spots[:, 1:] += rng.uniform(-10, 10, (count, 2))
    return spots


def _crop(example: np.ndarray, x: float, y: float, rng: np.random.Generator) -> np.ndarray:
    zoom = rng.uniform(*(_WIDE_ZOOM if rng.random() < _WIDE else (-_ZOOM, _ZOOM)))
    angle = rng.uniform(-np.pi, np.pi) * (1 if rng.random() < _TURNED else 0.08)
    cos, sin = np.exp(-zoom) * np.cos(angle), np.exp(-zoom) * np.sin(angle)
    mirror = -1.0 if abs(angle) > 0.26 and rng.random() < 0.5 else 1.0
    crop = _warp(example, x, y, (mirror * cos, -sin, mirror * sin, cos), _CROP)
    crop[PLANES + SIZE] += f32(zoom)
    gains = rng.normal(0, _CONTRAST) + rng.normal(0, _COLOUR, (SCALE_PLANE, 1, 1))
    crop[:SCALE_PLANE] *= np.exp(gains).astype(f32)
    return crop


@kernel
def _warp(planes: np.ndarray, x0: float, y0: float, turn: tuple[float, ...], side: int) -> np.ndarray:
    """A square around (x0, y0), through the 2 × 2 matrix ``turn``. Beyond the scene nothing is known."""
    height, width, count = planes.shape
    out = np.empty((count, side, side), f32)
    for j in range(side):
        for i in range(side):
            u, v = i - side / 2, j - side / 2
            x, y = x0 + turn[0] * u + turn[1] * v, y0 + turn[2] * u + turn[3] * v
            cx, cy = min(max(x, 0.0), width - 1.001), min(max(y, 0.0), height - 1.001)
            column, row = int(cx), int(cy)
            fx, fy = f32(cx - column), f32(cy - row)
            for c in range(count):
                a, b = planes[row, column, c], planes[row + 1, column, c]
                a += fx * (planes[row, column + 1, c] - a)
                b += fx * (planes[row + 1, column + 1, c] - b)
                out[c, j, i] = 0 if c >= count - OUTPUTS and (cx != x or cy != y) else a + fy * (b - a)
    return out

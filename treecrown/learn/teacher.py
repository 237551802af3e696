"""The teacher: a head of ours on frozen DINOv2, which marks crowns on a few plots as a person would.

Without DINOv2, the student's packaged weights stand in for it.
"""

import logging
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from treecrown.geo.mosaic import Box, Grid
from treecrown.geo.reader import read_block
from treecrown.learn.download import NAME, ModelUnavailableError, model_file
from treecrown.learn.scenes import Scene
from treecrown.learn.training import truth_of
from treecrown.model.backbone import Backbone
from treecrown.model.descent import CENTRE_WEIGHT, CROWN_WEIGHT, Batch, Descent, rate_at
from treecrown.model.planes import denoised, picture_of, planes_of
from treecrown.model.unet import HEAD, OUTPUTS, STUDENT, UNet, packaged
from treecrown.util.files import PathLike

log = logging.getLogger(__name__)

f32 = np.float32
PACKAGED = "packaged"
VIEW = 64
"""The side of what the teacher sees at once, in working pixels."""
_FINE = 3.5
_OVERLAP, _RIM = 12, 4
_TENT = np.outer(*[np.minimum(np.minimum(np.arange(VIEW), np.arange(VIEW)[::-1]) + 0.5, 12)] * 2).astype(f32)
# How far each round of views is moved, so that no crown is always on a patch's edge.
_NUDGES = ((0, 0), (2, -2), (-2, -2), (2, 2), (-2, 2), (0, 2), (2, 0), (0, -2))
_ADAPTING_RATE = 4e-4


class View(NamedTuple):
    """A square of a scene, from an even pixel, turned in one of the eight ways that a square can be."""

    left: int
    top: int
    turn: int = 0

    @property
    def at(self) -> tuple[slice, slice]:
        return np.s_[self.top : self.top + VIEW, self.left : self.left + VIEW]

    def turned(self, array: np.ndarray) -> np.ndarray:
        return np.rot90(array, _QUARTERS[self.turn % 8], (1, 2))[:, :: -1 if self.turn % 8 > 3 else 1]

    def turned_back(self, array: np.ndarray) -> np.ndarray:
        return np.rot90(array[:, :: -1 if self.turn % 8 > 3 else 1], -_QUARTERS[self.turn % 8], (1, 2))


_QUARTERS = (0, 2, 1, 3, 0, 2, 1, 3)


def views_of(scene: Scene, rounds: int = 1, first_turn: int = 0) -> list[View]:
    """Overlapping views of the known ground, so many times over."""
    if not scene.known.any():
        return []
    views = []
    for turn, nudge in enumerate(_NUDGES[:rounds], first_turn):
        starts = []
        for axis, side in zip((0, 1), scene.cover.shape[::-1], strict=True):
            known = np.flatnonzero(scene.known.any(axis=axis))
            excess = known[-1] + 1 - known[0] - VIEW
            count = int(np.ceil(max(excess - _RIM, 0) / (VIEW - _OVERLAP))) + 1
            rim = np.clip(((count - 1) * (VIEW - _OVERLAP) - excess) / 2, 0, _RIM)
            low, high = known[0] - rim, known[0] + excess + rim
            places = np.linspace(low, high, count) if count > 1 else np.array([(low + high) / 2])
            starts.append((2 * np.rint(places / 2).astype(int) + nudge[axis]).clip(0, side - VIEW).tolist())
        views += [View(left, top, turn) for top in starts[1] for left in starts[0]]
    return [view for view in views if scene.known[view.at].any()]


@dataclass(frozen=True)
class Teacher:
    weights: np.ndarray
    backbone: Backbone | None = None

    @classmethod
    def packaged(cls) -> "Teacher":
        return cls(packaged("student"))

    @classmethod
    def available(cls, folder: PathLike | None, progress: bool) -> "Teacher":
        """The real one, or else its stand-in."""
        try:
            return cls(packaged("head"), backbone_of(model_file(folder, progress)))
        except ModelUnavailableError as error:
            log.warning("%s cannot be downloaded (%s).", NAME, error)
            return cls.packaged()

    @property
    def name(self) -> str:
        return NAME if self.backbone else PACKAGED

    @property
    def _net(self) -> UNet:
        return HEAD if self.backbone else STUDENT

    def outputs(self, scene: Scene, views: Sequence[View]) -> np.ndarray:
        """The mean of what it sees in ``views``."""
        total = np.zeros((OUTPUTS + 1, *scene.cover.shape), f32)
        total[:2], total[-1] = -1e-5, 1e-6  # what no view reaches is background
        fine = self._fine(scene)
        for view in views:
            out = self._net.forward(self.weights, self._inputs(scene, fine, view)[:, None])
            total[:-1, *view.at] += view.turned_back(out[:, 0]) * _TENT
            total[-1, *view.at] += _TENT
        return total[:-1] / total[-1]

    def adapted(self, scenes: Sequence[Scene], count: int, steps: int, threads: Executor) -> "Teacher":
        """After ``steps`` on ``count`` views of labelled trees."""
        rng = np.random.default_rng(0)
        trees = [(n, centre) for n, scene in enumerate(scenes) for centre in scene.centres[scene.counted]]
        views: dict[int, list[View]] = {}
        for turn in range(count):
            n, centre = trees[rng.integers(len(trees))]
            corner = (centre - VIEW / 2 + rng.uniform(-16, 16, 2)).clip(
                0, np.subtract(scenes[n].cover.shape[::-1], VIEW)
            )
            views.setdefault(n, []).append(View(int(corner[0]) // 2 * 2, int(corner[1]) // 2 * 2, turn))
        examples: list[Batch] = []
        for n, some in views.items():
            inputs, truth = (
                threads.map(partial(self._inputs, scenes[n], self._fine(scenes[n])), some),
                truth_of(scenes[n]),
            )
            examples += zip(inputs, (view.turned(truth[:, *view.at]) for view in some), strict=True)
        known = max(np.mean([truth[CENTRE_WEIGHT].mean() for _, truth in examples]), 0.05)

        def batch(step: int, part: int) -> Batch:
            chosen = [
                examples[n] for n in np.random.default_rng([step, part]).integers(len(examples), size=2)
            ]
            inputs, truth = (np.stack(arrays, axis=1) for arrays in zip(*chosen, strict=True))
            truth[CROWN_WEIGHT:] /= known
            return inputs, truth

        descent = Descent(self._net, self.weights)
        for step in range(steps):
            descent.step(
                [partial(batch, step, part) for part in (0, 1)],
                _ADAPTING_RATE * rate_at(step, steps),
                threads,
            )
        return replace(self, weights=descent.weights)

    def _fine(self, scene: Scene) -> dict[str, np.ndarray]:
        """The scene's bands at the size that DINOv2 is shown."""
        if self.backbone is None:
            return {}
        grid = Grid(scene.grid.crs, scene.grid.dx / _FINE, scene.grid.dy / _FINE)
        return read_block(
            scene.rasters, grid, Box(*(int(v * _FINE) for v in scene.box)), list(scene.bands)
        ).bands

    def _inputs(self, scene: Scene, fine: dict[str, np.ndarray], view: View) -> np.ndarray:
        if self.backbone is None:
            return view.turned(planes_of({name: band[view.at] for name, band in scene.bands.items()}))
        at = tuple(slice(int(part.start * _FINE), int(part.stop * _FINE)) for part in view.at)
        return self.backbone(
            view.turned(picture_of(denoised({name: band[at] for name, band in fine.items()})))
        )


def backbone_of(path: Path) -> Backbone:
    from safetensors import safe_open

    with safe_open(path, "numpy") as tensors:
        return Backbone(tensors.get_tensor, int(VIEW * _FINE))

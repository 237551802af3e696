"""Pools of examples on disk, in seeded shards that are each made once."""

from functools import cache
from pathlib import Path

import cv2
import numpy as np
from safetensors.numpy import load_file

from training import real
from training.camera import photograph
from training.noise import Random, log_uniform
from training.render import render
from training.scene import CROP, FINE, Scene, cut
from treecrown.model.backbone import Backbone
from treecrown.model.planes import picture_of, planes_of
from treecrown.util.files import replacing

SOURCES = ("rendered", *real.SETS)
SCENES = 100
"""Rendered for a shard. Each gives the head four examples and the student twelve."""
FEATURE_STEP = np.float32(1 / 16)
"""Features are stored as bytes, in steps of this."""
_EACH = {"head": 4, "student": 12}
# A working pixel in each source's own pixels: the usual size, its spread, and the extremes.
_PIXELS = {
    "rendered": (FINE, 0.12, FINE, FINE),
    "neon": (4.3, 0.3, 1.0, 14.0),
    "urban": (1.0, 0.25, 0.4, 5.0),
}
_real_scenes = cache(real.scenes)


@cache
def _backbone(model: Path) -> Backbone:
    return Backbone(load_file(model).__getitem__, int(CROP * FINE))


def shard_path(work: Path, source: str, number: int, part: str) -> Path:
    return work / f"{source}-{number}-{part}.npy"


def make_shard(data: Path, model: Path, work: Path, source: str, number: int) -> None:
    if shard_path(work, source, number, "student").exists():
        return
    cv2.setNumThreads(1)
    rng = np.random.default_rng([2, SOURCES.index(source), number])
    parts: dict[str, list[np.ndarray]] = {"features": [], "head": [], "student": []}
    for n in range(SCENES):
        if source == "rendered":
            scene = render(number * SCENES + n)
        else:
            scenes = _real_scenes(data, source)
            odds = np.sqrt([len(scene.radii) + 2 for scene in scenes])
            scene = scenes[rng.choice(len(scenes), p=odds / odds.sum())]
        for _ in range(_EACH["head"]):
            bands, truth = _example(rng, scene, source, int(CROP * FINE))
            features = _backbone(model)(picture_of(bands, rng.uniform(0.1, 0.7)))
            parts["features"].append(np.rint(features / FEATURE_STEP).clip(-127, 127).astype(np.int8))
            parts["head"].append(truth.astype(np.float16))
        parts["student"] += [
            _with_planes(*_example(rng, scene, source, 2 * CROP)) for _ in range(_EACH["student"])
        ]
    for part, arrays in parts.items():
        with replacing(shard_path(work, source, number, part)) as partial:
            np.save(partial, np.stack(arrays))


def _example(rng: Random, scene: Scene, source: str, side: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    usual, spread, least, most = _PIXELS[source]
    pixel = log_uniform(rng, least, most) if rng.random() < 0.2 else usual * np.exp(rng.normal(0, spread))
    image, truth = cut(rng, scene, pixel, side, turned=rng.random() < 0.6)
    return photograph(rng, image, source == "rendered"), truth


def _with_planes(bands: dict[str, np.ndarray], truth: np.ndarray) -> np.ndarray:
    small = {
        name: cv2.resize(band, (CROP, CROP), interpolation=cv2.INTER_AREA) for name, band in bands.items()
    }
    return np.concatenate([planes_of(small), truth]).astype(np.float16)

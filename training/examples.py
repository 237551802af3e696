"""Pools of examples on disk, in seeded shards that are each made once."""

import re
from collections.abc import Iterator
from functools import cache, lru_cache
from pathlib import Path

import cv2
import numpy as np
from safetensors.numpy import load_file

from training import collage, real
from training.camera import photograph
from training.clutter import with_round_things
from training.noise import Random
from training.patchwork import patchwork
from training.render import KINDS, render
from training.scene import CROP, FINE, Example, Scene, cut, shrunk
from treecrown.networks.backbone import Backbone
from treecrown.networks.planes import Bands, Colouring, planes_of
from treecrown.networks.teacher import features_of
from treecrown.settings import WORKING_RADIUS
from treecrown.util.files import replacing

SOURCES = (KINDS[0], *real.FOLDERS, *KINDS[1:], "grove")  # the position of each seeds its shards
SCENES = 100
"""Drawn for a shard."""
FEATURE_STEP = np.float32(1 / 16)
"""Features are stored as bytes, in steps of this."""
_HEAD_EXAMPLES = 3  # from each scene; the student gets these too
_STUDENT_EXAMPLES = 6  # further ones from each scene, which need no features and so cost little
_USUAL_ZOOM = 0.33  # the standard deviation of a real crop's log zoom from its crowns' own size
_WIDE_ZOOM = 0.75  # the same for crops that teach what a stand looks like from the wrong rung
_WIDE_SHARE = 0.5  # of the real crops
_FAR_OFF = 0.25
"""Their mean log zoom, since the descent sees every stand from above before it stops."""
_AFAR = (1.3, 3.0)  # the least and greatest further zoom of a made scene, for a student
_AFAR_SHARE = 0.5
"""Of a student's further examples. Without them, it takes a few close crowns for one large one."""
_PATCHWORKS = 0.3  # the share of the scenes of small plots that are several of them side by side
_CLUTTERED = {"open": 0.25, "orchard": 0.3, "grove": 0.25, "barren": 0.3, "neon_more": 0.06}
"""By source, the share of the scenes that get round things which are no trees."""
_PLANTED = 0.7  # the share of the groves that stand in rows
_PALM_GROVES = 0.15  # the share of the groves whose crowns are palms
_FINEST_PIXEL = 0.4  # a working pixel spans at least so many of the scene's
# In each source's pixels, for scenes with too few trees to tell.
_USUAL_RADIUS = {
    "neon": 30,
    "urban": 5,
    "idtrees": 25,
    "neon_wide": 25,
    "neon_more": 25,
    "oil_palm": 17,
}
_real_scenes = lru_cache(maxsize=2)(real.scenes)


@cache
def _backbone(model: Path) -> Backbone:
    return Backbone(load_file(model).__getitem__, int(CROP * FINE))


def shard_path(work: Path, source: str, number: int, part: str) -> Path:
    return work / f"{source}-{number}-{part}.npy"


def make_shard(
    data: Path, model: Path, work: Path, source: str, number: int, held_out: str = ""
) -> None:
    """``held_out`` is a regular expression for the names of rasters that take no part."""
    if shard_path(work, source, number, "student").exists():
        return
    cv2.setNumThreads(1)
    rng = np.random.default_rng([4, SOURCES.index(source), number])
    parts: dict[str, list[np.ndarray]] = {"features": [], "head": [], "student": []}
    for scene in _scenes(rng, data, work, source, number, held_out):
        if rng.random() < _CLUTTERED.get(source, 0):
            scene = with_round_things(rng, scene, _usual_radius(scene, source))
        for _ in range(_HEAD_EXAMPLES):
            bands, example = _example(rng, scene, source, int(CROP * FINE))
            features = features_of(
                _backbone(model), bands, example.cover, Colouring(rng.uniform(0.0, 0.4))
            )
            parts["features"].append(
                np.rint(features / FEATURE_STEP).clip(-127, 127).astype(np.int8)
            )
            parts["head"].append(_planes_and_truth(bands, example))
            parts["student"].append(parts["head"][-1])
        for _ in range(_STUDENT_EXAMPLES):
            from_afar = rng.random() < _AFAR_SHARE
            further = _example(rng, scene, source, 2 * CROP, from_afar)
            parts["student"].append(_planes_and_truth(*further))
    for part, arrays in parts.items():
        with replacing(shard_path(work, source, number, part)) as partial:
            np.save(partial, np.stack(arrays))


def _scenes(
    rng: Random, data: Path, work: Path, source: str, number: int, held_out: str
) -> Iterator[Scene]:
    if source in KINDS:
        yield from (render(source, number * SCENES + n) for n in range(SCENES))
        return

    def kept(source: str) -> dict[str, Scene]:
        named = _real_scenes(data, work, source)
        return {name: scene for name, scene in named.items() if not re.fullmatch(held_out, name)}

    if source == "grove":
        trees = collage.donors(list(kept("neon_more").values()))
        palms = collage.donors(list(kept("oil_palm").values()))
        for _ in range(SCENES):
            if rng.random() < _PALM_GROVES:
                donors = palms
            else:
                donors = trees
            yield collage.grove(rng, donors[rng.integers(len(donors))], rng.random() < _PLANTED)
        return
    scenes = kept(source)
    odds = np.sqrt([len(scene.radii) + 2 for scene in scenes.values()])
    are_small = source not in ("urban", "oil_palm")
    for name in rng.choice(list(scenes), SCENES, p=odds / odds.sum()):
        if are_small and rng.random() < _PATCHWORKS:
            yield patchwork(rng, name, scenes)
        else:
            yield scenes[name]


def _usual_radius(scene: Scene, source: str) -> float:
    """Return the radius of a scene's crowns, in its own pixels."""
    if len(scene.radii) > 2:
        return float(np.median(scene.radii))
    return _USUAL_RADIUS.get(source, FINE * WORKING_RADIUS)


def _example(
    rng: Random, scene: Scene, source: str, side: int, from_afar: bool = False
) -> tuple[Bands, Example]:
    if source not in real.FOLDERS:  # it was made at a random size
        pixel = FINE * np.exp(rng.normal(0, 0.15))
        if from_afar:
            pixel *= rng.uniform(*_AFAR)
    else:
        is_wide = rng.random() < _WIDE_SHARE
        zoom = np.exp(rng.normal(_FAR_OFF, _WIDE_ZOOM) if is_wide else rng.normal(0, _USUAL_ZOOM))
        pixel = max(_usual_radius(scene, source) / WORKING_RADIUS * zoom, _FINEST_PIXEL)
    example = cut(rng, scene, pixel, side)
    gentle = source not in KINDS or (scene.plain and rng.random() < 0.6)
    return photograph(rng, example.image, not gentle, 0.18 if scene.plain else 0.07), example


def _planes_and_truth(bands: Bands, example: Example) -> np.ndarray:
    planes = planes_of(
        {name: shrunk(band, CROP) for name, band in bands.items()}, cover=example.cover
    )
    return np.concatenate([planes, example.truth]).astype(np.float16)

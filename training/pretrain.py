"""Training one network on the pools of examples, with a checkpoint to resume from."""

from pathlib import Path

import numpy as np

from training.examples import FEATURE_STEP, shard_path
from training.render import KINDS
from treecrown.learn.truth import guided
from treecrown.networks.descent import Batch, Descent, rate_at
from treecrown.networks.planes import BLUE_AND_NIR_PLANES, PLANES, SCALE_PLANE, UNIMAGED_PLANE
from treecrown.networks.unet import HEAD, STUDENT, UNet
from treecrown.util.files import replacing

f32 = np.float32
NETS = {"head": HEAD, "student": STUDENT, "primed": STUDENT}
_PARTS = 2
_CROPS_A_PART = 4
MIX = {
    "neon_more": 0.18,
    "neon_wide": 0.06,
    "neon": 0.08,
    "urban": 0.17,
    "idtrees": 0.18,
    "oil_palm": 0.1,
}
"""Each source's weight among the crops. Only the rendered ones, below, teach a true outline."""
MIX |= {
    "open": 0.14,
    "forest": 0.09,
    "orchard": 0.12,
    "saplings": 0.02,
    "plain": 0.12,
    "barren": 0.13,
}
MIX |= {"grove": 0.22}
_FROM_NOTHING = (1.5e-3, 0.15)  # the learning rate, and the weights' decay
_GOING_ON = (2.5e-4, 0.05)  # at the higher rate, a trained head forgets more than it learns
_TAUGHT_SHARE = 0.65
"""In so many of a student's real examples, the teacher's outputs replace the labels."""
_SAVED_EVERY = 250
_DROPPED = 0.3
"""The share of the features that each example loses."""
_RED_AND_GREEN_ONLY = 0.45
"""The share of the examples whose planes lose blue and NIR. The student is a probe without them."""
_BLIND = 0.2
"""The share of the head's examples that lose the image's planes.

DINOv2 carries over better than they do.
"""


def pretrain(
    work: Path,
    name: str,
    shards: dict[str, int],
    steps: int,
    start: np.ndarray | None = None,
    head: np.ndarray | None = None,
) -> np.ndarray:
    """Return the weights of the network ``name`` after ``steps``, from ``start`` or from random
    ones.

    A student that is given the teacher's ``head`` learns to answer as that does, too.
    """
    net = NETS[name]
    saved = work / f"{name}-{steps}.npz"
    pools = {
        (source, part): [
            np.load(shard_path(work, source, n, part), mmap_mode="r") for n in range(count)
        ]
        for source, count in shards.items()
        for part in ("head", "features", "student")
    }
    rate, decay = _FROM_NOTHING
    if start is None:
        start = _initial(net)
    elif net.features:
        rate, decay = _GOING_ON
    descent = Descent(net, start, decay)
    if saved.exists():
        with np.load(saved) as state:
            descent.weights = state["weights"]
            descent.moments = state["moments"]
            descent.steps = int(state["steps"])
    teacher = None
    if head is not None:
        teacher = HEAD.compiled(head)

    def example(rng: np.random.Generator, source: str) -> Batch:
        shard = rng.integers(shards[source])
        is_taught = teacher is not None and source not in KINDS and rng.random() < _TAUGHT_SHARE
        if not (net.features or is_taught):
            crops = pools[source, "student"][shard]
            return _varied(rng, crops[rng.integers(len(crops))].astype(f32), None)
        n = rng.integers(len(pools[source, "head"][shard]))
        crop = pools[source, "head"][shard][n].astype(f32)
        features = pools[source, "features"][shard][n]
        if teacher is None:
            return _varied(rng, crop, features)
        outputs = teacher(crop[None, :PLANES], features[None] * FEATURE_STEP)[0]
        crop[PLANES:] = guided(np.zeros_like(crop[PLANES:]), outputs, 1 - crop[UNIMAGED_PLANE])
        return _varied(rng, crop, None)

    def batch(step: int, part: int) -> Batch:
        rng = np.random.default_rng([3, step, part])
        odds = np.array([MIX[source] for source in shards])
        sources = rng.choice(list(shards), _CROPS_A_PART, p=odds / odds.sum())
        examples = [example(rng, source) for source in sources]
        return tuple(np.stack(arrays, axis=1) for arrays in zip(*examples, strict=True))

    for step in range(descent.steps, steps):
        descent.step(
            [lambda s=step, p=part: batch(s, p) for part in range(_PARTS)],
            rate * rate_at(step, steps),
        )
        if descent.steps % _SAVED_EVERY == 0 or descent.steps == steps:
            with replacing(saved) as partial:
                np.savez(
                    partial, weights=descent.weights, moments=descent.moments, steps=descent.steps
                )
            print(f"{name}: step {descent.steps} of {steps}", flush=True)
    return descent.weights


def _varied(rng: np.random.Generator, crop: np.ndarray, features: np.ndarray | None) -> Batch:
    gains = np.exp(rng.normal(0, 0.15) + rng.normal(0, 0.1, (SCALE_PLANE, 1, 1)))
    crop[:SCALE_PLANE] *= gains.astype(f32)
    if rng.random() < _RED_AND_GREEN_ONLY:
        crop[BLUE_AND_NIR_PLANES] = 0
    if features is None:
        crop = np.rot90(crop, rng.integers(4), (1, 2))[:, :: rng.choice([1, -1])]
        return crop[:PLANES], crop[PLANES:]
    crop[:SCALE_PLANE] *= rng.random() > _BLIND
    kept = (rng.random((len(features), 1, 1)) > _DROPPED) * FEATURE_STEP / f32(1 - _DROPPED)
    return crop[:PLANES], features * kept, crop[PLANES:]


def _initial(net: UNet) -> np.ndarray:
    rng = np.random.default_rng(0)
    weights = np.zeros(net.size, f32)
    layers = net.layers(weights)
    for name, (taps, _) in layers.items():
        if name == "last":
            gain = 0.1
        elif name.startswith("narrow"):
            gain = 0.7
        else:
            gain = 1.7
        taps[:] = rng.normal(0, np.sqrt(gain * taps.shape[1] / taps.size), taps.shape)
    layers["last"][1][:2] = -1, -3
    return weights

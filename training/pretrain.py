"""Training one network on the pools of examples, with a checkpoint to resume from."""

from pathlib import Path

import numpy as np

from training.examples import FEATURE_STEP, shard_path
from treecrown.model.descent import TRUTHS, Batch, Descent, rate_at
from treecrown.model.planes import PLANES
from treecrown.model.unet import HEAD, STUDENT, UNet
from treecrown.util.files import replacing

f32 = np.float32
NETS = {"head": HEAD, "student": STUDENT}
# The sources of the crops of one step.
_MIX = (("rendered", "rendered", "neon", "urban"), ("rendered", "rendered", "rendered", "neon"))
_RATE, _DECAY, _SAVED_EVERY = 2.5e-3, 0.15, 250
_DROPPED = 0.3
"""The share of the features that each example loses."""


def pretrain(work: Path, name: str, shards: dict[str, int], steps: int) -> np.ndarray:
    net, saved = NETS[name], work / f"{name}-{steps}.npz"
    pools = {
        (source, part): [np.load(shard_path(work, source, n, part), mmap_mode="r") for n in range(count)]
        for source, count in shards.items()
        for part in (name, "features")
    }
    descent = Descent(net, _initial(net), _DECAY)
    if saved.exists():
        with np.load(saved) as state:
            descent.weights, descent.moments, descent.steps = (
                state["weights"],
                state["moments"],
                int(state["steps"]),
            )

    def batch(step: int, part: int) -> Batch:
        rng, inputs, truths = np.random.default_rng([3, step, part]), [], []
        for source in _MIX[part]:
            shard = rng.integers(shards[source])
            n = rng.integers(len(pools[source, name][shard]))
            crop = pools[source, name][shard][n].astype(f32)
            if net is HEAD:
                kept = (rng.random((net.inputs, 1, 1)) > _DROPPED) * FEATURE_STEP / f32(1 - _DROPPED)
                inputs.append(pools[source, "features"][shard][n] * kept)
            else:
                crop = np.rot90(crop, rng.integers(4), (1, 2))[:, :: rng.choice([1, -1])]
                gains = np.exp(rng.normal(0, 0.15) + rng.normal(0, 0.1, (PLANES, 1, 1)))
                inputs.append(crop[:PLANES] * gains.astype(f32))
            truths.append(crop[-TRUTHS:])
        return np.stack(inputs, axis=1), np.stack(truths, axis=1)

    for step in range(descent.steps, steps):
        descent.step(
            [lambda s=step, p=part: batch(s, p) for part in range(len(_MIX))], _RATE * rate_at(step, steps)
        )
        if descent.steps % _SAVED_EVERY == 0 or descent.steps == steps:
            with replacing(saved) as partial:
                np.savez(partial, weights=descent.weights, moments=descent.moments, steps=descent.steps)
            print(f"{name}: step {descent.steps} of {steps}", flush=True)
    return descent.weights


def _initial(net: UNet) -> np.ndarray:
    rng, weights = np.random.default_rng(0), np.zeros(net.size, f32)
    layers = net.layers(weights)
    for name, (taps, _) in layers.items():
        gain = 0.1 if name == "last" else 0.7 if name.startswith("narrow") else 1.7
        taps[:] = rng.normal(0, np.sqrt(gain * taps.shape[1] / taps.size), taps.shape)
    layers["last"][1][:2] = -1, -3
    return weights

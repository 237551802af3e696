"""What trees in general look like to DINOv2. ``evidence/likeness.py`` compares with it."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from training import real
from training.examples import FEATURE_STEP, shard_path
from treecrown.networks.planes import PLANES, UNIMAGED_PLANE
from treecrown.networks.unet import CANOPY

_LEAST_CANOPY = 20  # patches of an example


def general_look(work: Path, shards: Mapping[str, int]) -> np.ndarray:
    """Return the mean and standard deviation of each feature, averaged over an example's canopy.

    Each real source counts the same.
    """
    sources = []
    for source in real.FOLDERS:
        looks = [_looks(work, source, number) for number in range(shards[source])]
        sources.append(np.concatenate(looks))
    mean = np.mean([looks.mean(axis=0) for looks in sources], axis=0)
    variance = np.mean([((looks - mean) ** 2).mean(axis=0) for looks in sources], axis=0)
    return np.stack([mean, np.sqrt(variance)])


def _looks(work: Path, source: str, number: int) -> np.ndarray:
    crops = np.load(shard_path(work, source, number, "head"))
    features = np.load(shard_path(work, source, number, "features"))
    canopy = crops[:, PLANES + CANOPY].astype(np.float32) * (crops[:, UNIMAGED_PLANE] == 0)
    side = features.shape[-1]
    canopy = canopy.reshape(len(crops), side, -1, side, crops.shape[-1] // side).mean(axis=(2, 4))
    totals = canopy.sum(axis=(1, 2))
    looks = (
        FEATURE_STEP * np.einsum("nfyx,nyx->nf", features, canopy) / np.maximum(totals, 1)[:, None]
    )
    return looks[totals >= _LEAST_CANOPY]

"""Palms: arching fronds from one bud, like a star from above."""

import numpy as np

from training.noise import Random


def palms(rng: Random, trees: int, radius: float) -> tuple[np.ndarray, ...]:
    """As ``trees.crowns`` gives them. Coconuts have few fronds; oil and date palms have many."""
    fronds = int(rng.integers(12, 48))
    along = int(np.clip(radius * 1.6, 6, 90))
    shape = (trees, fronds, along)
    age = (np.arange(fronds)[:, None] + rng.random((trees, fronds, 1))) / fronds
    out = (np.arange(along) + rng.random(shape)) / along
    # The young fronds stand upright, and so look short. They are paler too.
    length = (0.4 + 0.68 * age ** rng.uniform(0.3, 0.8)) * rng.uniform(0.85, 1.1, age.shape)
    angle = (
        rng.uniform(0, 7, (trees, 1, 1))
        + 2.4 * np.arange(fronds)[:, None]
        + rng.normal(0, 0.12, age.shape)
    )
    angle = angle + rng.normal(0, rng.uniform(0, 0.2), age.shape) * out**2
    width = rng.uniform(0.06, 0.15) * (20 / fronds) ** 0.3 * np.sin(np.pi * (0.12 + 0.8 * out))
    across = rng.uniform(-1, 1, shape)
    at = (out * length + 1j * across * width * 0.7) * np.exp(1j * angle)
    z = (1.1 - age) * out * rng.uniform(0.6, 1.3) - rng.uniform(0.2, 0.7) * out**2
    z = z + rng.uniform(-0.6, 0.3) * np.abs(across) * width
    tone = rng.uniform(0, 0.8) * (0.5 - age) + rng.normal(0, rng.uniform(0.05, 0.3), age.shape)
    tone = tone + rng.uniform(0, 0.5) * (0.5 - np.abs(across)) + rng.normal(0, 0.08, shape)
    tone = tone + rng.uniform(-0.7, 0.7) * np.exp(-((np.abs(at) / 0.15) ** 2))
    return tuple(part.reshape(trees, fronds * along) for part in (at, z, width * 0.6, tone))

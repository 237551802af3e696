"""Treeless scenes with patterns of a crown's size: noise, roofs, crops, vines, grass and water."""

import numpy as np

from training.ground import leaf_colour, soil_colour
from training.noise import Random, blurred, field, log_uniform
from training.scene import Scene

f32 = np.float32


def barren(rng: Random, side: int, radius: float) -> Scene:
    base = (soil_colour(rng) if rng.random() < 0.5 else leaf_colour(rng)).astype(f32)
    image = (
        base
        * np.exp(field(rng, side, log_uniform(rng, 1.5, 40)) * f32(rng.uniform(0, 0.1)))[..., None]
    )
    kinds = (*[_noise] * 5, *[_roofs] * 3, _crop, _vines, _vines, _sward, _sward, _water)
    kinds[rng.integers(len(kinds))](rng, image, min(radius, 40))
    if rng.random() < 0.4:  # a sensor's noise, magnified as on a fine rung
        grain = np.dstack([field(rng, side, size) for size in [log_uniform(rng, 1.5, 10)] * 4])
        image *= np.exp(
            grain * log_uniform(rng, 0.01, 0.15) * np.exp(rng.normal(0, 0.5, 4)).astype(f32)
        )
    return Scene.exact(image, np.zeros((side, side), np.int32), np.empty(0))._replace(plain=True)


def _noise(rng: Random, image: np.ndarray, radius: float) -> None:
    side = len(image)
    size = max(radius * rng.uniform(0.2, 0.9), 1.5)
    apart = rng.random() < 0.2
    grain = [
        blurred(rng.standard_normal((side, side), f32), size) for _ in range(4 if apart else 1)
    ]
    image *= np.maximum(
        1 + np.dstack(grain) / np.std(grain) * f32(log_uniform(rng, 0.04, 0.4)), f32(0.02)
    )


def _roofs(rng: Random, image: np.ndarray, radius: float) -> None:
    side = len(image)
    angle = rng.uniform(0, np.pi) * (rng.random() < 0.6)
    y, x = np.indices((side, side), f32) - side / 2
    u = x * np.cos(angle) + y * np.sin(angle)
    v = y * np.cos(angle) - x * np.sin(angle)
    step = radius * rng.uniform(2.2, 4.5)
    (du, dv) = rng.normal(0, 0.3 * radius, 2)
    shade = rng.uniform(0.3, 1)
    paint = rng.uniform(0.05, 0.5) * np.exp(rng.normal(0, 0.25, 4))
    varied = rng.uniform(0, 0.5)
    pitch = rng.uniform(-0.3, 0.4)
    places = np.arange(-0.7 * side, 0.7 * side, max(step, 18))
    for a, b in (np.array([a, b]) + rng.normal(0, 0.06 * step, 2) for a in places for b in places):
        wide, long = radius * rng.uniform(0.55, 1.15, 2)
        image[(np.abs(u - a - du) < wide) & (np.abs(v - b - dv) < long)] *= shade
        roof = (np.abs(u - a) < wide) & (np.abs(v - b) < long)
        image[roof] = paint * np.exp(rng.normal(0, varied) + rng.normal(0, varied / 3, 4))
        image[roof & (u > a)] *= 1 - max(pitch, 0)


def _crop(rng: Random, image: np.ndarray, radius: float) -> None:
    side = len(image)
    angle = rng.uniform(0, np.pi)
    y, x = np.indices((side, side), f32)
    rows = np.sin(
        (x * np.cos(angle) + y * np.sin(angle)) / max(radius * rng.uniform(0.06, 0.6), 0.8)
    )
    rows += field(rng, side, log_uniform(rng, 2, 12)) * f32(rng.uniform(0, 0.4)) + rng.uniform(
        -0.5, 0.5
    )
    image += (leaf_colour(rng) * rng.uniform(1, 1.8) - image) * (0.5 + 0.5 * np.tanh(3 * rows))[
        ..., None
    ]


def _vines(rng: Random, image: np.ndarray, radius: float) -> None:
    """Narrow, lumpy rows on a trellis, each with its shadow beside it."""
    side = len(image)
    angle = rng.uniform(0, np.pi)
    y, x = np.indices((side, side), f32)
    across = x * np.cos(angle) + y * np.sin(angle)
    along = y * np.cos(angle) - x * np.sin(angle)
    spacing = log_uniform(rng, 9, 60)
    lumps = field(rng, side, max(spacing * rng.uniform(0.12, 0.4), 1.5)) * rng.uniform(0.05, 0.3)
    lumps += rng.uniform(0, 0.2) * np.sin(
        along / spacing * rng.uniform(10, 20) + (across // spacing) ** 2
    )
    half_width = spacing * rng.uniform(0.1, 0.24) * (1 + lumps)

    def rows(shift: float) -> np.ndarray:
        return np.clip(half_width - np.abs((across + shift) % spacing - spacing / 2), 0, 1)[
            ..., None
        ]

    image *= 1 - rng.uniform(0, 0.7) * rows(spacing * rng.uniform(0.05, 0.3))
    leaves = np.exp(field(rng, side, 2) * rng.uniform(0, 0.25) + lumps)[..., None] * leaf_colour(
        rng
    )
    image += (leaves * rng.uniform(1, 1.6) - image) * rows(0)


def _water(rng: Random, image: np.ndarray, radius: float) -> None:
    ripples = field(rng, len(image), log_uniform(rng, 1.5, radius + 2), log_uniform(rng, 1, 6))
    colour = np.array([0.025, 0.045, 0.05, 0.012]) * np.exp(rng.normal(0, 0.25, 4))
    image[:] = colour * np.exp(ripples * rng.uniform(0.02, 0.25))[..., None]


def _sward(rng: Random, image: np.ndarray, radius: float) -> None:
    """A lawn, a meadow or a closed crop: as green as a forest, but flat."""
    side = len(image)
    image[:] = leaf_colour(rng) * rng.uniform(1, 2)
    for size in (1.2, log_uniform(rng, 2, 8), log_uniform(rng, 8, 3 * radius + 9)):
        if rng.random() < 0.3:
            stretch = rng.uniform(2, 30)
        else:
            stretch = 1
        tint = (rng.uniform(0, 0.13) * rng.normal(1, 0.3, 4)).astype(f32)
        image *= np.exp(field(rng, side, size, stretch)[..., None] * tint)

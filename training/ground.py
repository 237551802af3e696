"""What lies beneath and between rendered trees.

Colours are reflectances of red, green, blue and NIR.
"""

import numpy as np

from training.noise import Random, field, log_uniform

f32 = np.float32


def leaf_colour(rng: Random) -> np.ndarray:
    green = rng.uniform(0.035, 0.14)
    return np.array(
        [
            green * rng.uniform(0.5, 1.05),
            green,
            green * rng.uniform(0.4, 1),
            rng.uniform(0.22, 0.55),
        ]
    )


def soil_colour(rng: Random) -> np.ndarray:
    red = log_uniform(rng, 0.06, 0.42)
    return red * np.array([1, rng.uniform(0.68, 1), rng.uniform(0.48, 0.88), rng.uniform(1, 1.7)])


def _surface(rng: Random, side: int, radius: float) -> np.ndarray:
    """Soil or grass, mottled, streaked or ploughed."""
    grass = (
        leaf_colour(rng)
        * rng.uniform(0.9, 2.1)
        * (rng.uniform(1, 1.4), 1, 1, rng.uniform(0.45, 0.9))
    )
    tone = sum(
        field(rng, side, size) * f32(rng.uniform(0, most))
        for size, most in (
            (1.5, 0.2),
            (log_uniform(rng, 3, 9), 0.16),
            (log_uniform(rng, 10, 60), 0.16),
        )
    )
    if rng.random() < 0.4:
        tone += field(rng, side, log_uniform(rng, 1.5, 9), rng.uniform(4, 40)) * f32(
            rng.uniform(0, 0.3)
        )
    if rng.random() < 0.15:
        tone += np.sin(_ramp(rng, side) / f32(radius * rng.uniform(0.05, 0.5))) * f32(
            rng.uniform(0, 0.3)
        )
    return np.exp(tone)[..., None] * (soil_colour(rng) if rng.random() < 0.6 else grass).astype(f32)


def _ramp(rng: Random, side: int, angle: float | None = None) -> np.ndarray:
    """The signed distance from a random line."""
    if angle is None:
        angle = rng.uniform(0, 2 * np.pi)
    x, y = (np.arange(side, dtype=f32) - f32(rng.uniform(0, side)) for _ in "xy")
    return x * f32(np.cos(angle)) + y[:, None] * f32(np.sin(angle))


def half(rng: Random, side: int) -> np.ndarray:
    return _ramp(rng, side) > 0


def ground(rng: Random, side: int, radius: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Colour as (rows, columns, bands), the height of buildings, and where no tree stands."""
    patches = field(rng, side, radius * log_uniform(rng, 0.7, 8)) + f32(rng.normal(0, 1))
    patches += field(rng, side, max(radius / 4, 1.5)) * f32(rng.uniform(0, 0.7))
    share = (f32(0.5) + f32(0.5) * np.tanh(patches * f32(log_uniform(rng, 0.3, 4))))[..., None]
    colour = _surface(rng, side, radius) * share + _surface(rng, side, radius) * (1 - share)
    height = np.zeros((side, side), f32)
    taken = np.zeros((side, side), bool)
    angle = rng.uniform(0, np.pi)
    if rng.random() < 0.35:  # a track, a field or water
        strip = np.abs(_ramp(rng, side, angle)) < radius * log_uniform(rng, 0.3, 6)
        water = (
            np.array([0.02, 0.04, 0.05, 0.01], f32)
            * np.exp(field(rng, side, 2, 3) * f32(0.1))[..., None]
        )
        colour[strip] = (water if rng.random() < 0.15 else _surface(rng, side, radius))[strip]
        taken |= strip
    for _ in range(rng.integers(1, 10) if rng.random() < 0.2 else 0):  # roofs, cars and lawns
        along, across = (np.abs(_ramp(rng, side, angle + turn)) for turn in (0, np.pi / 2))
        wide, long = (radius * log_uniform(rng, 0.3, 3) for _ in "xy")
        inside = (along < wide) & (across < long)
        lawn = rng.random() < 0.25
        if lawn:
            paint = leaf_colour(rng) * 1.4
        else:
            paint = rng.uniform(0.05, 0.5) * np.exp(rng.normal(0, 0.25, 4))
        colour[inside] = paint
        if lawn:
            height[inside] = 0
        else:
            height[inside] = (wide * rng.uniform(0.3, 1.2) - along * rng.uniform(0, 0.25))[inside]
        taken |= inside
    return colour, height, taken

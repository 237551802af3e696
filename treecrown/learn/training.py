"""Training the texture classifier on small, randomly turned, zoomed and re-exposed crops.

The hidden layers' taps follow Muon, which needs fewer steps here than Adam; the rest follow Adam.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import ndimage

from treecrown.learn.scenes import Scene, paint
from treecrown.model import network
from treecrown.model.likelihood import texture_input
from treecrown.params import WORKING_RADIUS, Texture
from treecrown.util.compiled import kernel

f32 = np.float32
_CROP, _CROPS_A_STEP, _RIM = 48, 6, 3
_INNER = np.pad(np.ones((_CROP - 2 * _RIM,) * 2, f32), _RIM)
_RATE, _DECAY, _MUON_SCALE = 3e-3, 0.1, 0.3
# The losses for centres and sizes, beside that for crown pixels; and a centre's width, in radii.
_CENTRE_WEIGHT, _SIZE_WEIGHT = 8.0, 3.0
_CENTRE_SPREAD = 0.35
# How far crops are changed, as logarithms.
_ZOOM, _GAIN, _TINT, _GAMMA = 0.25, 0.35, 0.03, 0.15
# Only this share of the crops is turned freely: the side that shadows fall on is worth learning.
_TURNED = 0.3
# This share is zoomed much further, for trees of sizes that the labels lack.
_WIDE, _WIDE_ZOOM = 0.25, (-0.9, 0.6)

# The planes that follow a scene's bands.
_CROWN, _CENTRE, _SIZE, _CROWN_KNOWN, _KNOWN = range(-5, 0)


def untrained(scenes: Sequence[Scene], bands: Sequence[str]) -> Texture:
    """A classifier for ``bands`` at their levels in ``scenes``, with no network yet."""
    pixels = [np.concatenate([s.bands[name][s.known][::3] for s in scenes]) for name in bands]
    levels = tuple(float(f"{max(np.percentile(values, 95), 1e-6):.5g}") for values in pixels)
    return Texture(tuple(bands), levels, ())


def train(
    scenes: Sequence[Scene], blank: Texture, steps: int, tick: Callable[[], object], seed: int = 0
) -> Texture:
    """``blank`` with a network fitted to the known ground of ``scenes``. ``tick`` follows every step."""
    rng, bands, levels = np.random.default_rng(seed), blank.bands, blank.levels
    # A scene that is listed several times, to be drawn more often, is prepared once.
    distinct = {id(scene): scene for scene in scenes}
    prepared = {key: _planes(scene, bands, levels) for key, scene in distinct.items()}
    planes = [prepared[id(scene)] for scene in scenes]
    spots = _spots(scenes, rng, steps * _CROPS_A_STEP).reshape(steps, _CROPS_A_STEP, 3)
    weights = _initial(len(bands), rng)
    mean, square = np.zeros_like(weights), np.zeros_like(weights)
    for step in range(1, steps + 1):
        crops = [_crop(planes[int(n)], x, y, rng) for n, x, y in spots[step - 1]]
        batch = np.concatenate(crops, axis=1)
        tape: list[tuple[np.ndarray, np.ndarray]] = []
        out = network.forward(weights, texture_input(batch[:_CROWN]), tape)
        gradient = network.backward(weights, tape, _error(out, batch))
        gradient /= max(np.sqrt(np.square(gradient).sum()), f32(1))
        mean += f32(0.1) * (gradient - mean)
        square += f32(0.01) * (gradient**2 - square)
        rate = f32(_RATE * min(step / 40, 1, 1.5 * (1 - step / steps) + 0.01))
        update = mean / (np.sqrt(square / f32(1 - 0.99**step)) + f32(1e-7))
        ahead = network.split(mean + f32(0.1) * gradient, len(bands))
        for (taps, _), (source, _) in zip(network.split(update, len(bands))[:-1], ahead, strict=False):
            taps[:] = _MUON_SCALE * _whitened(source.reshape(len(source), -1)).reshape(taps.shape)
        weights -= rate * (update + f32(_DECAY) * weights)
        tick()
    return Texture(bands, levels, tuple(round(w, 4) for w in weights.tolist()))


def _whitened(matrix: np.ndarray) -> np.ndarray:
    """``matrix`` with every singular value near the same, scaled to a root mean square of about 1."""
    x = matrix / (np.sqrt(np.square(matrix).sum()) + f32(1e-12))
    for _ in range(5):  # the Newton–Schulz iteration of Muon (Jordan et al., 2024)
        gram = x @ x.T
        x = f32(3.4445) * x + (f32(-4.775) * gram + f32(2.0315) * gram @ gram) @ x
    return x * f32(np.sqrt(max(matrix.shape)))


def _initial(channels: int, rng: np.random.Generator) -> np.ndarray:
    weights = np.zeros(network.weight_count(channels), f32)
    layers = network.split(weights, channels)
    for taps, _ in layers:
        taps[:] = rng.normal(0, np.sqrt(1.5 / taps[0].size), taps.shape)
    layers[-1][0][:] *= 0.2
    layers[-1][1][:2] = -1, -3
    return weights


def _planes(scene: Scene, bands: Sequence[str], levels: Sequence[float]) -> np.ndarray:
    """The scaled bands and what the network should make of them, as (rows, columns, planes)."""
    owner, crown = paint(scene.crowns, scene.cover.shape)
    highest = ndimage.maximum_filter(owner, footprint=ndimage.generate_binary_structure(2, 1))
    others = np.where(owner > 0, owner, owner.max() + 1)
    lowest = ndimage.minimum_filter(others, footprint=ndimage.generate_binary_structure(2, 1))
    crown[(owner > 0) & (highest != lowest)] *= 0.3  # a valley between touching crowns
    centre, size = np.zeros_like(crown), np.zeros_like(crown)
    for (x, y), radius in zip(scene.centres, scene.radii, strict=True):
        spread = _CENTRE_SPREAD * np.sqrt(radius * WORKING_RADIUS)
        at = tuple(slice(max(int(v - 3 * spread), 0), max(int(v + 3 * spread) + 2, 0)) for v in (y, x))
        rows, columns = (np.arange(n)[part] for n, part in zip(crown.shape, at, strict=True))
        bump = np.exp(-((rows[:, None] - y) ** 2 + (columns - x) ** 2) / (2 * spread**2))
        size[at][bump > centre[at]] = np.log(max(radius, 0.5) / WORKING_RADIUS)
        centre[at] = np.maximum(centre[at], bump)
    crown_known = scene.known.astype(f32)
    if scene.kind == "points":  # nobody said where these crowns end
        crown_known *= np.where(np.abs(ndimage.gaussian_filter(crown, 2.0) - 0.45) < 0.35, 0.2, 1)
    scaled = [scene.bands[name] / f32(level) for name, level in zip(bands, levels, strict=True)]
    return np.stack([*scaled, crown, centre, size, crown_known, scene.known], axis=-1, dtype=f32)


def _spots(scenes: Sequence[Scene], rng: np.random.Generator, count: int) -> np.ndarray:
    """Rows of (scene, x, y) to crop at: half near a tree, half anywhere on known ground."""
    trees, ground = [], []
    for n, scene in enumerate(scenes):
        trees.append(np.insert(scene.centres[scene.counted], 0, n, axis=1))
        ground.append(np.insert(np.argwhere(scene.known[::4, ::4])[:, ::-1] * 4.0, 0, n, axis=1))
    pools = np.concatenate(trees), np.concatenate(ground + trees)
    spots = np.where(rng.random((count, 1)) < 0.5, *(rng.choice(pool, count) for pool in pools))
    spots[:, 1:] += rng.uniform(-10, 10, (count, 2))
    return spots


def _crop(planes: np.ndarray, x: float, y: float, rng: np.random.Generator) -> np.ndarray:
    zoom = rng.uniform(*(_WIDE_ZOOM if rng.random() < _WIDE else (-_ZOOM, _ZOOM)))
    angle = rng.uniform(-np.pi, np.pi) * (1 if rng.random() < _TURNED else 0.08)
    cos, sin = np.exp(-zoom) * np.cos(angle), np.exp(-zoom) * np.sin(angle)
    mirror = -1.0 if abs(angle) > 0.26 and rng.random() < 0.5 else 1.0
    crop = _warp(planes, x, y, (mirror * cos, -sin, mirror * sin, cos), _CROP)
    crop[_SIZE] += f32(zoom)
    crop[_CROWN_KNOWN:] *= _INNER
    image = crop[:_CROWN]
    gains = np.exp(rng.uniform(-_GAIN, _GAIN) + rng.normal(0, _TINT, (len(image), 1, 1))).astype(f32)
    image[:] = gains * np.maximum(image, f32(1e-4)) ** f32(np.exp(rng.uniform(-_GAMMA, _GAMMA)))
    return crop


def _error(out: np.ndarray, batch: np.ndarray) -> np.ndarray:
    """The gradient of cross-entropy for crown and centre, and of a robust error for size."""
    error = np.zeros_like(out)
    chance = f32(0.5) + f32(0.5) * np.tanh(out[:2] / f32(2))
    error[0] = (chance[0] - batch[_CROWN]) * batch[_CROWN_KNOWN]
    error[1] = f32(_CENTRE_WEIGHT) * (chance[1] - batch[_CENTRE]) * batch[_KNOWN]
    miss = np.clip(f32(4) * (out[2] - batch[_SIZE]), -1, 1)
    error[2] = f32(_SIZE_WEIGHT) * miss * batch[_CENTRE] * batch[_KNOWN]
    return error / f32(out[0].size)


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
                a, b = (
                    a + fx * (planes[row, column + 1, c] - a),
                    b + fx * (planes[row + 1, column + 1, c] - b),
                )
                out[c, j, i] = a + fy * (b - a)
            if cx != x or cy != y:
                out[_KNOWN, j, i] = out[_CROWN_KNOWN, j, i] = 0
    return out

"""Fitting the classifier that tells colour-infrared from RGB: `python -m training.false_colour
DATA`.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from training import real
from training.camera import exposed
from training.noise import Random, log_uniform
from training.render import render
from training.scene import Scene
from treecrown.imagery.false_colour import HIDDEN, traits
from treecrown.networks.unet import WEIGHTS

PICTURES = {"urban": 2500, "neon_wide": 900, "neon_more": 400, "idtrees": 300, "oil_palm": 200}
"""Of each real source. Only the urban tiles have a true NIR band; the others get a guessed one."""
RENDERS = {"open": 100, "forest": 60, "orchard": 120, "plain": 150, "barren": 150}
"""Scenes of each kind. Each is photographed several times."""
_SHOTS = 5
_SIDE = 64  # pixels of a picture, about as many as a raster's sample has
_RIDGE = 3e-4


def fit(data: Path) -> np.ndarray:
    """Return the classifier's weights, in the order that ``treecrown.imagery.false_colour`` reads
    them.
    """
    rng = np.random.default_rng(6)
    rows = []
    for picture in _pictures(rng, data):
        for bands in ((0, 1, 2), (3, 0, 1)):
            rows.append(traits(_delivered(rng, picture[..., bands])))
    table = np.array(rows)
    mean = table.mean(axis=0)
    spread = table.std(axis=0)
    hidden, last = _descend((table - mean) / spread, np.arange(len(table)) % 2, rng)
    taps = hidden[:, :-1] / spread
    return np.concatenate([np.column_stack([taps, hidden[:, -1] - taps @ mean]).ravel(), last])


def _pictures(rng: Random, data: Path) -> Iterator[np.ndarray]:
    """Yield small pictures with red, green, blue and NIR."""
    for source, count in PICTURES.items():
        scenes = list(real.scenes(data, None, source).values())
        for n in rng.integers(len(scenes), size=count):
            scene = scenes[n]
            image = _crop(rng, _on_red_sand(rng, scene) if rng.random() < 0.15 else scene.image)
            is_whole = image.shape[2] == 4 and rng.random() < 0.5
            yield image if is_whole else exposed(rng, image, False, 0.02)
    for kind, count in RENDERS.items():
        for seed in range(count):
            image = render(kind, seed).image
            yield from (exposed(rng, _crop(rng, image), True, 0.02) for _ in range(_SHOTS))


def _on_red_sand(rng: Random, scene: Scene) -> np.ndarray:
    """Tint the ground between the trees, as deserts and laterite do."""
    redness = rng.uniform(0.15, 0.6)
    tint = np.exp(redness * np.array([1, 0, -rng.uniform(0.3, 1), 1])) * rng.uniform(1, 1.6)
    return np.where(
        scene.canopy[..., None], scene.image, scene.image * tint[: scene.image.shape[2]]
    )


def _crop(rng: Random, image: np.ndarray) -> np.ndarray:
    side = int(min(image.shape[:2]) * rng.uniform(0.35, 1))
    top, left = (rng.integers(length - side + 1) for length in image.shape[:2])
    square = image[top : top + side, left : left + side].astype(np.float32)
    return cv2.resize(square, (_SIDE, _SIDE), interpolation=cv2.INTER_NEAREST)


def _delivered(rng: Random, picture: np.ndarray) -> np.ndarray:
    """Return a picture's (3, n) pixels, perhaps stretched or rebalanced as it was exported."""
    pixels = picture.reshape(-1, 3).T.clip(0)
    if rng.random() < 0.3:
        cut = rng.uniform(0, 3)
        low, high = np.percentile(pixels, (cut, 100 - cut), axis=1)[..., None]
        return ((pixels - low) / (high - low + 1e-9)).clip(0, 1) ** log_uniform(rng, 0.7, 1.3)
    return pixels * np.exp(rng.normal(0, 0.06, (3, 1)))


def _descend(table: np.ndarray, truth: np.ndarray, rng: Random) -> tuple[np.ndarray, np.ndarray]:
    """Fit a perceptron with one hidden layer, by cross-entropy and a ridge."""
    inputs = np.column_stack([table, np.ones(len(table))])

    def layers(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return weights[: -HIDDEN - 1].reshape(HIDDEN, -1), weights[-HIDDEN - 1 :]

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        hidden, last = layers(weights)
        active = np.tanh(inputs @ hidden.T)
        odds = active @ last[:-1] + last[-1]
        error = (expit(odds) - truth) / len(truth)
        inner = (error[:, None] * last[:-1] * (1 - active**2)).T @ inputs
        gradient = np.concatenate([inner.ravel(), error @ active, [error.sum()]])
        entropy = np.mean(np.logaddexp(0, odds) - truth * odds)
        return entropy + _RIDGE * weights @ weights, gradient + 2 * _RIDGE * weights

    start = rng.normal(0, 0.2, HIDDEN * (inputs.shape[1] + 1) + 1)
    return layers(minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": 400}).x)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the training sets")
    options = parser.parse_args()
    np.save(WEIGHTS / "false_colour.npy", fit(options.data).astype(np.float32))

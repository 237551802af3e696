"""Round things that are no trees: bales, tanks, pools and boulders, each with its shadow."""

import cv2
import numpy as np

from training.noise import Random, blurred, field, log_uniform
from training.scene import Scene

f32 = np.float32
# Red, green, blue and NIR, each against green.
_PAINTS = {
    "straw": (1.2, 1.0, 0.55, 1.5),
    "white wrapping": (1.0, 1.0, 1.02, 0.95),
    "stone": (1.1, 1.0, 0.88, 1.15),
    "water": (0.45, 1.0, 1.35, 0.25),
    "rust": (1.7, 1.0, 0.75, 1.8),
}
_ODDS = (0.4, 0.2, 0.2, 0.1, 0.1)


def with_round_things(rng: Random, scene: Scene, radius: float) -> Scene:
    """Scatter things of one kind over the open ground. ``radius`` is that of the scene's crowns."""
    size = max(radius * log_uniform(rng, 0.25, 1.1), 2.5)
    things, shade = _shapes(rng, scene, size)
    if not things.any():
        return scene
    bands = scene.image.shape[2]
    paint = np.array(list(_PAINTS.values()))[rng.choice(len(_PAINTS), p=_ODDS)]
    paint = paint * np.exp(rng.normal(0, 0.07, len(paint)))
    level = np.median(scene.image[~scene.canopy, 1]) * log_uniform(rng, 0.9, 2.4)
    shift = np.column_stack([np.eye(2), rng.normal(0, 0.4 * size, 2)])
    shadow = cv2.warpAffine(things, shift, things.shape[::-1]) * ~scene.canopy
    image = scene.image * (1 - f32(rng.uniform(0.2, 0.75)) * blurred(shadow, 0.8))[..., None]
    colours = (shade[..., None] * level * paint[:bands]).astype(f32)
    image += (colours - image) * blurred(things, rng.uniform(0.3, 1))[..., None]
    weights = np.where(things[..., None] > 0, f32(1), scene.weights)
    return scene._replace(image=image.astype(f32), weights=weights)


def _shapes(rng: Random, scene: Scene, size: float) -> tuple[np.ndarray, np.ndarray]:
    """Return 1 where a thing lies, and the light that falls on each pixel."""
    rows, columns = scene.canopy.shape
    room = cv2.distanceTransform((~scene.canopy).astype(np.uint8), cv2.DIST_L2, 3)
    things = np.zeros((rows, columns), f32)
    length = rng.choice([1, rng.uniform(1, 1.5)])
    for _ in range(int(rows * columns / size**2 * log_uniform(rng, 0.004, 0.04)) + 1):
        x = int(rng.integers(columns))
        y = int(rng.integers(rows))
        own = size * rng.uniform(0.9, 1.1)
        if room[y, x] > 1.1 * own:
            cv2.ellipse(things, ((x, y), (2 * own * length, 2 * own), rng.uniform(0, 180)), 1, -1)
            cv2.circle(room, (x, y), int(2.2 * own), 0, -1)
    slope = np.gradient(blurred(things, 0.4 * size), axis=int(rng.integers(2))) * size
    grain = field(rng, max(rows, columns), 2)[:rows, :columns]
    return things, np.exp(slope * rng.normal(0, 0.3) + grain * rng.uniform(0, 0.06))

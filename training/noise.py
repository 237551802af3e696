"""Smooth random fields."""

import cv2
import numpy as np

Random = np.random.Generator


def field(rng: Random, side: int, size: float, stretch: float = 1.0) -> np.ndarray:
    """Noise of unit spread, with blotches ``size`` pixels wide and ``stretch`` times as long."""
    if stretch > 1:
        cells = int(1.5 * side / size) + 4
    else:
        cells = int(side / size) + 4
    angle = rng.uniform(0, np.pi) * (stretch > 1)
    cos = np.cos(angle) / size
    sin = np.sin(angle) / size
    turn = np.array([[cos / stretch, sin / stretch], [-sin, cos]])
    place = np.column_stack(
        [turn, (cells - 1) / 2 - turn @ (side / 2, side / 2) + rng.uniform(-0.5, 0.5, 2)]
    )
    if size > 2.5:
        cubic = cv2.INTER_CUBIC
    else:
        cubic = cv2.INTER_LINEAR
    grain = rng.standard_normal((cells, cells), np.float32)
    return cv2.warpAffine(
        grain, place, (side, side), flags=cubic | cv2.WARP_INVERSE_MAP
    ) * np.float32(1.2)


def blurred(image: np.ndarray, sigma: float) -> np.ndarray:
    return cv2.GaussianBlur(image, (0, 0), max(sigma, 0.1))


def log_uniform(rng: Random, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))

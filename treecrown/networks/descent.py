"""Fitting a U-Net: what it should answer, the loss, and the steps.

The hidden layers' taps follow Muon (Jordan et al., 2024), which needs fewer steps here than Adam;
the rest follow Adam.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from treecrown.networks.unet import CANOPY, CENTRE, CROWN, OUTPUTS, SIZE, UNet
from treecrown.settings import WORKING_RADIUS

f32 = np.float32
TRUTHS = 2 * OUTPUTS
"""The planes of what is true: an answer for each output, and then how much each counts."""
Batch = tuple[np.ndarray, ...]
"""A network's inputs and, last, what is true of them; each as (planes, crops, rows, columns)."""

_CENTRE_LOSS = f32(8)  # the weight of the loss for centres, beside that for crown pixels
_SIZE_LOSS = f32(3)  # the same for sizes
_CANOPY_LOSS = f32(0.6)  # the same for canopy
_CENTRE_SPREAD = 0.35
"""The standard deviation of a centre's target, in crown radii at the working radius."""
# A grid finds crowns between the middle two of these radii, in pixels, and none beyond the outer
# two.
_FINDABLE = np.log(np.array([1.5, 2.6, 13.0, 19.0]) / WORKING_RADIUS)


def answers(
    owner: np.ndarray, share: np.ndarray, canopy: np.ndarray, centres: np.ndarray, radii: np.ndarray
) -> np.ndarray:
    """Return the target of each output.

    ``owner`` is each pixel's crown, counted from 1. ``share`` and ``canopy`` are its shares of
    each.
    """
    padded = np.pad(owner, 1)
    beside = np.stack([padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]])
    touching = (owner > 0) & ((beside != owner) & (beside > 0)).any(axis=0)
    centre, size = np.zeros((2, *owner.shape), f32)
    for (x, y), radius in zip(centres.tolist(), np.maximum(radii, 0.5).tolist(), strict=True):
        spread = _CENTRE_SPREAD * (radius * WORKING_RADIUS) ** 0.5
        at = tuple(
            slice(max(int(v - 3 * spread), 0), max(int(v + 3 * spread) + 2, 0)) for v in (y, x)
        )
        rows, columns = (np.arange(n)[part] for n, part in zip(owner.shape, at, strict=True))
        bump = np.exp(-((rows[:, None] - y) ** 2 + (columns - x) ** 2) / (2 * spread**2))
        size[at][bump > centre[at]] = np.log(radius / WORKING_RADIUS)
        centre[at] = np.maximum(centre[at], bump)
    return np.stack([np.where(touching, f32(0.3), f32(1)) * share, centre, size, canopy], dtype=f32)


def error(out: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Return the gradient of a robust error for size, and of cross-entropy for the rest."""
    probability = f32(0.5) + f32(0.5) * np.tanh(out / f32(2))
    centre = truth[CENTRE] * np.interp(truth[SIZE], _FINDABLE, (0, 1, 1, 0)).astype(f32)
    miss = np.clip(f32(4) * (out[SIZE] - truth[SIZE]), -1, 1)
    # The whole crown learns its size, so that a false centre on one of its lobes claims the rest
    # too.
    sized = np.maximum(truth[CENTRE], f32(0.25) * truth[CROWN] * (truth[CENTRE] > 0.01))
    errors = (
        probability[CROWN] - truth[CROWN],
        _CENTRE_LOSS * (probability[CENTRE] - centre),
        _SIZE_LOSS * miss * sized,
        _CANOPY_LOSS * (probability[CANOPY] - truth[CANOPY]),
    )
    return np.stack(errors) * truth[OUTPUTS:] / f32(out[0].size)


@dataclass
class Descent:
    """A network's weights on their way down."""

    net: UNet
    weights: np.ndarray
    decay: float = 0.0

    def __post_init__(self) -> None:
        self.weights = self.weights.astype(f32)
        self.moments = np.zeros((2, self.net.size), f32)
        self.steps = 0

    def step(
        self, batches: Sequence[Callable[[], Batch]], rate: float, threads: Executor | None = None
    ) -> None:
        """Take one step on all ``batches``. ``threads`` share them, and never change the result."""
        gradient = np.sum(list((threads.map if threads else map)(self._gradient, batches)), axis=0)
        gradient /= max(np.linalg.norm(gradient), f32(len(batches)))
        self.steps += 1
        mean, square = self.moments
        mean += f32(0.1) * (gradient - mean)
        square += f32(0.01) * (gradient**2 - square)
        update = mean / (np.sqrt(square / f32(1 - 0.99**self.steps)) + f32(1e-7))
        ahead = self.net.layers(mean + f32(0.1) * gradient)
        updates = self.net.layers(update)
        for name in ahead.keys() - {"last"}:
            taps = updates[name][0].swapaxes(0, 1)
            matrix = ahead[name][0].swapaxes(0, 1).reshape(len(taps), -1)
            taps[:] = f32(0.3) * _whitened(matrix).reshape(taps.shape)
        self.weights -= f32(rate) * (update + f32(self.decay) * self.weights)

    def _gradient(self, make: Callable[[], Batch]) -> np.ndarray:
        *inputs, truth = make()
        out, backward = self.net.traced(self.weights, *inputs)
        return backward(error(out, truth))


def rate_at(step: int, steps: int) -> float:
    """Return the share of the full learning rate: a short warm-up, a plateau, and a long decay."""
    return min((step + 1) / min(steps / 10, 40), 1, 1.4 * (1 - step / steps) + 0.01)


def _whitened(matrix: np.ndarray) -> np.ndarray:
    """Return ``matrix`` with every singular value near the same, scaled to a root mean square of
    about 1.
    """
    if matrix.shape[0] > matrix.shape[1]:
        return _whitened(matrix.T).T
    x = matrix / (np.linalg.norm(matrix) + f32(1e-12))
    # Newton–Schulz. Each step multiplies x by a small square, so only the squares are multiplied.
    gram = x @ x.T
    identity = np.eye(len(x), dtype=f32)
    product = identity
    for _ in range(5):
        step = f32(3.4445) * identity + f32(-4.775) * gram + f32(2.0315) * gram @ gram
        product = step @ product
        gram = step @ gram @ step
    return f32(np.sqrt(max(matrix.shape))) * product @ x

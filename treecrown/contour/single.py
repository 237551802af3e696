"""The paper's solver: one level set for the whole window.

outward speed = D − λκ − α + β (K ∗ χ)
"""

import numpy as np

from treecrown.contour.front import (
    FAR,
    ROWS,
    add_field,
    describe,
    f32,
    find_active,
    indicator,
    move,
)
from treecrown.contour.prior import Prior
from treecrown.util.compiled import kernel

_SETTLED_SPEED = 2e-4
# A pixel's contribution to K ∗ χ is refreshed once its χ has changed by this much.
_STALE = f32(0.004)


def evolve_single(
    start: np.ndarray, evidence: np.ndarray, prior: Prior, duration: float
) -> np.ndarray:
    """Descend the energy from the level set ``start`` (positive inside); returns the final one.

    Beyond the array the evidence is that of plain background.
    """
    if prior.beta:
        k = prior.beta * prior.interaction.pixel_kernel()
    else:
        k = np.zeros((1, 1), f32)
    margin = k.shape[0] // 2 + 3
    phi = np.pad(np.clip(start, -FAR, FAR).astype(f32), margin, constant_values=-1)
    drive = np.pad((evidence - prior.area).astype(f32), margin, constant_values=-1 - prior.area)
    dt = prior.time_step()
    _descend(
        phi.ravel(), drive.ravel(), phi.shape[1], k, prior.length, dt, int(np.ceil(duration / dt))
    )
    return phi[margin:-margin, margin:-margin]


def rounded_rectangle(shape: tuple[int, int], corner: float) -> np.ndarray:
    """Return the paper's starting region: a level set that all but fills an array of ``shape``."""
    y, x = (np.abs(np.arange(n) - (n - 1) / 2) - (n - 1) / 2 + corner for n in shape)
    return corner - np.hypot(np.maximum(y, 0)[:, None], np.maximum(x, 0))


@kernel
def add_nonlocal(
    phi: np.ndarray, chi: np.ndarray, field: np.ndarray, width: int, k: np.ndarray
) -> None:
    """Bring ``field``, which holds k ∗ ``chi``, and ``chi`` itself up to date with ``phi``."""
    reach = k.shape[0] // 2
    for y in range(reach, phi.size // width - reach):
        row = phi[y * width + reach :]
        counted = chi[y * width + reach :]
        for x in range(width - 2 * reach):
            change = indicator(row[x]) - counted[x]
            if abs(change) > _STALE:
                counted[x] += change
                for j in range(k.shape[0]):
                    corner = np.uint64((y - reach + j) * width + x)
                    for i in range(k.shape[1]):
                        field[corner + np.uint64(i)] += change * k[j, i]


@kernel
def _descend(
    phi: np.ndarray,
    drive: np.ndarray,
    width: int,
    k: np.ndarray,
    length: float,
    dt: float,
    steps: int,
) -> None:
    chi = np.zeros_like(phi)
    scratch = np.empty_like(phi)
    flags = np.empty(phi.size, np.uint8)
    active = np.empty(phi.size, np.int32)
    front = np.empty((ROWS, phi.size), f32)
    for _ in range(steps):
        if k.size > 1:
            add_nonlocal(phi, chi, drive, width, k)
        count = find_active(phi, width, flags, active)
        describe(phi, width, active, count, front)
        add_field(drive, width, count, front)
        if move(phi, width, active, count, front, length, dt, scratch) < _SETTLED_SPEED * dt:
            break

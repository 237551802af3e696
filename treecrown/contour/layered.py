"""The default solver: one small level set for each crown, and a penalty where they overlap.

    outward speed of crown i = D − λκ − α + β (K ∗ χᵢ) − overlap · ∑ χⱼ  (j ≠ i)

The layers are the idea of Molnár, Jermyn and Kato. Each crown's prior is the common one rescaled to
its seed's radius: λ, d and ε grow in proportion, which leaves α, β and the stability unchanged.
"""

import numpy as np

from treecrown.contour.front import (
    FAR,
    NX,
    NY,
    ROWS,
    SPEED,
    X,
    Y,
    add_field,
    describe,
    f32,
    find_active,
    indicator,
    move,
)
from treecrown.contour.prior import Prior
from treecrown.util.compiled import kernel

REACH = 1.7
"""A crown can grow to this many times its seed's radius."""
_START_RADIUS = 0.9  # a crown starts at this share of its seed's radius
_STEPS_A_TURN = 2  # that one crown takes before its neighbours move
_LANES = 8  # the numbers that a processor works on at once


def evolve_layered(
    seeds: np.ndarray,
    evidence: np.ndarray,
    prior: Prior,
    *,
    overlap: float,
    duration: float,
    rest: float = 0.25,
) -> tuple[np.ndarray, np.ndarray]:
    """Grow a crown from each seed, a row of (x, y, radius).

    One that moves slower than ``rest`` stops.

    Returns each pixel's owner (the seed's row + 1, or 0) and its distance from the nearest outline.
    """
    seeds = np.ascontiguousarray(seeds[:, :3], f32)
    halves = np.ceil(REACH * seeds[:, 2] + 1.5).astype(np.int64)
    starts = np.concatenate([[0], np.cumsum((2 * halves + 1) ** 2)])
    margin = int(halves.max(initial=0)) + 1
    drive = np.pad((evidence - prior.area).astype(f32), margin, mode="edge")
    corners = np.rint(seeds[:, :2]).astype(np.int64) - halves[:, None] + margin
    layers = np.empty(starts[-1], f32)
    shape = prior.length / prior.radius, prior.interaction.d, prior.interaction.epsilon
    weights = (
        shape[0],
        prior.beta,
        shape[1] / prior.radius,
        shape[2] / prior.radius,
        float(overlap),
    )
    timing = prior.time_step(), float(duration), float(rest)
    _descend(layers, starts, corners, halves, seeds, drive, weights, *timing)
    owner, depth = _flatten(layers, starts, corners, halves, drive.shape)
    inner = np.s_[margin:-margin, margin:-margin]
    return owner[inner], depth[inner]


@kernel
def add_contour_force(front: np.ndarray, count: int, beta: float, d: float, epsilon: float) -> None:
    """Add β (K ∗ χ) to the front's speed, as the contour integral β ∮ R̂·n' Φ'(R).

    On one small crown this is cheaper than the convolution, and it serves any radius.
    """
    padded = (count + _LANES - 1) // _LANES * _LANES  # whole vectors; the spare columns are unused
    scale = f32(1 / epsilon)
    centre = f32(d / epsilon)
    gain = f32(-beta / epsilon)
    xs = front[X]
    ys = front[Y]
    speeds = front[SPEED]
    for k in range(count, padded):
        xs[k] = ys[k] = speeds[k] = 0
    # Each point pushes all the others. This way round, the inner loop sums nothing across a vector.
    for j in range(count):
        x = xs[j]
        y = ys[j]
        nx = gain * front[NX, j]
        ny = gain * front[NY, j]
        for k in range(padded):
            dx = xs[k] - x
            dy = ys[k] - y
            z = np.sqrt(dx * dx + dy * dy + f32(1e-6))
            u = z * scale - centre
            v = f32(1) - u * u
            v = v if v > 0 else f32(0)
            # Cos(πu/2), to 1e-4.
            cosine = v * (f32(0.785398) + v * (f32(0.195) + v * f32(0.019602)))
            speeds[k] += cosine * cosine * (dx * nx + dy * ny) / z


@kernel
def _descend(
    layers: np.ndarray,
    starts: np.ndarray,
    corners: np.ndarray,
    halves: np.ndarray,
    seeds: np.ndarray,
    drive: np.ndarray,
    weights: tuple[float, float, float, float, float],
    dt: float,
    duration: float,
    rest: float,
) -> None:
    """Evolve the crowns in turns.

    ``drive`` always holds D − α less the overlap penalty of every crown.
    """
    length, beta, d, epsilon, overlap = weights
    largest = 0
    for c in range(len(seeds)):
        phi = layers[starts[c] : starts[c + 1]]
        width = 2 * halves[c] + 1
        largest = max(largest, phi.size)
        x0 = halves[c] + seeds[c, 0] - np.rint(seeds[c, 0])
        y0 = halves[c] + seeds[c, 1] - np.rint(seeds[c, 1])
        for y in range(width):
            row = phi[y * width :]
            for x in range(width):
                row[x] = max(
                    _START_RADIUS * seeds[c, 2] - np.sqrt((x - x0) ** 2 + (y - y0) ** 2), -FAR
                )
        _claim(phi, width, drive, corners[c, 0], corners[c, 1], -overlap)

    local = np.empty(largest, f32)
    scratch = np.empty(largest, f32)
    flags = np.empty(largest, np.uint8)
    active = np.empty(largest, np.int32)
    front = np.empty((ROWS, largest + _LANES), f32)
    settled = np.zeros(len(seeds), np.bool_)
    for _ in range(int(np.ceil(duration / dt / _STEPS_A_TURN))):
        for c in range(len(seeds)):
            if settled[c]:
                continue
            phi = layers[starts[c] : starts[c + 1]]
            width = 2 * halves[c] + 1
            radius = float(seeds[c, 2])
            left = corners[c, 0]
            top = corners[c, 1]
            _claim(phi, width, drive, left, top, overlap)
            for y in range(width):
                source = drive[top + y, left:]
                target = local[y * width :]
                for x in range(width):
                    target[x] = source[x]
            own_dt = min(dt, 0.3 / (length * radius + 1e-9))
            for _ in range(_STEPS_A_TURN):
                count = find_active(phi, width, flags, active)
                describe(phi, width, active, count, front)
                add_field(local[: phi.size], width, count, front)
                add_contour_force(front, count, beta, d * radius, epsilon * radius)
                moved = move(phi, width, active, count, front, length * radius, own_dt, scratch)
                settled[c] = moved < rest * own_dt
            _claim(phi, width, drive, left, top, -overlap)


@kernel
def _claim(
    phi: np.ndarray, width: int, drive: np.ndarray, left: int, top: int, weight: float
) -> None:
    """Add ``weight`` · χ of one crown to ``drive``."""
    for y in range(width):
        source = phi[y * width :]
        target = drive[top + y, left:]
        for x in range(width):
            target[x] += f32(weight) * indicator(source[x])


@kernel
def _flatten(
    layers: np.ndarray,
    starts: np.ndarray,
    corners: np.ndarray,
    halves: np.ndarray,
    shape: tuple[int, int],
) -> tuple[np.ndarray, np.ndarray]:
    """Give each pixel to the crown that it lies deepest in; two crowns meet halfway.

    Where two tie, the one with the stronger seed comes first, and wins.
    """
    owner = np.zeros(shape, np.int32)
    best = np.full(shape, -FAR, f32)
    second = np.full(shape, -FAR, f32)
    for c in range(len(halves)):
        width = 2 * halves[c] + 1
        number = np.int32(c + 1)
        for y in range(1, width - 1):
            row = corners[c, 1] + y
            left = corners[c, 0] + 1
            phi = layers[starts[c] + y * width + 1 :]
            owners = owner[row, left:]
            firsts = best[row, left:]
            seconds = second[row, left:]
            for x in range(width - 2):
                own = phi[x]
                first = firsts[x]
                wins = own > first
                loser = first if wins else own
                firsts[x] = own if wins else first
                seconds[x] = loser if loser > seconds[x] else seconds[x]
                owners[x] = number if wins & (own > 0) else owners[x]
    for y in range(shape[0]):
        for x in range(shape[1]):
            top = best[y, x]
            halfway = f32(0.5) * (top - second[y, x])
            inside = halfway if halfway < top else top
            best[y, x] = inside if top > 0 else -top
    return owner, best

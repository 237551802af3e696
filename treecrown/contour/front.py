"""One step of a sparse-field level set, shared by both solvers.

φ is a signed distance in pixels, positive inside, stored flat with rows of ``width``. Only the
*active* pixels, those beside a change of sign, move: each by the speed at its nearest point of the
front. The pixels around them are then rebuilt as distances. The outermost pixels stay outside.
"""

import numpy as np

from treecrown.contour.filters import interpolate
from treecrown.util.compiled import kernel

f32 = np.float32
FAR = f32(3.0)
"""φ is clipped to ±FAR."""
MAX_MOVE = f32(0.6)

# Rows of the table that describes the front; it has a column for each active pixel.
X, Y, NX, NY, DISTANCE, CURVATURE, SPEED = range(7)
ROWS = 7


@kernel
def indicator(phi: np.float32) -> np.float32:
    """Return χ, the share of a pixel that lies inside the region."""
    return min(max(phi + f32(0.5), f32(0)), f32(1))


@kernel
def find_active(phi: np.ndarray, width: int, flags: np.ndarray, active: np.ndarray) -> int:
    """List the active pixels in ``active`` and return their number. ``flags`` is scratch space."""
    n = phi.size - 2 * width
    up = phi
    left = phi[width - 1 :]
    here = phi[width:]
    right = phi[width + 1 :]
    down = phi[2 * width :]
    for i in range(n):
        inside = here[i] > 0
        down_or_up = (inside != (up[i] > 0)) | (inside != (down[i] > 0))
        flags[i] = down_or_up | (inside != (left[i] > 0)) | (inside != (right[i] > 0))
    for i in range(0, n, width):
        flags[i] = flags[i + width - 1] = 0
    count = np.uint64(0)
    for i in range(n):
        active[count] = i + width
        count += np.uint64(flags[i])
    return int(count)


@kernel
def describe(
    phi: np.ndarray, width: int, active: np.ndarray, count: int, front: np.ndarray
) -> None:
    """Fill ``front`` for each active pixel: its nearest point of the front, and the shape there.

    NX and NY are the outward normal times the length of front that the pixel stands for.
    """
    w = np.uint32(width)
    one = np.uint32(1)
    for k in range(count):
        i = np.uint32(active[k])
        c = phi[i]
        left = phi[i - one]
        right = phi[i + one]
        up = phi[i - w]
        down = phi[i + w]
        gx = f32(0.5) * (right - left)
        gy = f32(0.5) * (down - up)
        gxx = right + left - c - c
        gyy = down + up - c - c
        # Of the two diagonals take the one along the front: across it lie the less exact, rebuilt
        # distances.
        if gx * gy < 0:
            gxy = f32(0.5) * (phi[i + w + one] + phi[i - w - one] - c - c - gxx - gyy)
        else:
            gxy = f32(-0.5) * (phi[i + w - one] + phi[i - w + one] - c - c - gxx - gyy)
        slope = np.sqrt(gx * gx + gy * gy)
        inverse = f32(1) / (slope + f32(1e-6))
        nx = -gx * inverse
        ny = -gy * inverse
        if slope > f32(0.6):
            bend = -(gxx * ny * ny - f32(2) * gxy * nx * ny + gyy * nx * nx)
        else:  # a ridge or a speck, where central differences cancel
            across = max(abs(right - c), abs(c - left))
            along = max(abs(down - c), abs(c - up))
            inverse = f32(1) / (max(across, along) + f32(1e-6))
            bend = f32(-0.5) * (gxx + gyy)
        distance = min(max(c * inverse, f32(-1)), f32(1))
        curvature = min(max(bend * inverse, f32(-1.5)), f32(1.5))
        major = max(abs(nx), abs(ny), f32(0.5))
        share = max(major - abs(distance), f32(0)) / (major * major)
        row = i // w
        front[X, k] = f32(i - row * w) + distance * nx
        front[Y, k] = f32(row) + distance * ny
        front[NX, k] = nx * share
        front[NY, k] = ny * share
        # Rescaling to a slope of exactly 1 at every step would nudge a curved front outwards.
        front[DISTANCE, k] = distance * min(max(f32(1) / inverse, f32(0.88)), f32(1.12))
        front[CURVATURE, k] = curvature / max(f32(1) + distance * curvature, f32(0.6))
        front[SPEED, k] = 0


@kernel
def add_field(field: np.ndarray, width: int, count: int, front: np.ndarray) -> None:
    """Add ``field``, interpolated at the front, to the front's speed."""
    image = field.reshape(-1, width)
    for k in range(count):
        front[SPEED, k] += interpolate(image, front[X, k], front[Y, k])


@kernel
def move(
    phi: np.ndarray,
    width: int,
    active: np.ndarray,
    count: int,
    front: np.ndarray,
    length: float,
    dt: float,
    scratch: np.ndarray,
) -> float:
    """Advance by ``dt`` at speed SPEED − λκ. Return the furthest that the front went."""
    furthest = f32(0)
    for k in range(count):
        step = f32(dt) * (front[SPEED, k] - f32(length) * front[CURVATURE, k])
        value = front[DISTANCE, k] + min(max(step, -MAX_MOVE), MAX_MOVE)
        i = np.uint32(active[k])
        if abs(value) < f32(0.6):
            furthest = max(furthest, abs(value - phi[i]))
        phi[i] = front[DISTANCE, k] = value
    _redistance(phi, scratch, width, active, count, front)
    _redistance(scratch[: phi.size], phi, width, active, count, front)
    return float(furthest)


@kernel
def _redistance(
    phi: np.ndarray, out: np.ndarray, width: int, active: np.ndarray, count: int, front: np.ndarray
) -> None:
    """Do one Jacobi pass of |∇φ| = 1. The active pixels stay as they are."""
    n = phi.size - 2 * width
    up = phi
    left = phi[width - 1 :]
    here = phi[width:]
    right = phi[width + 1 :]
    down = phi[2 * width :]
    inner = out[width:]
    last = out[n + width :]
    for i in range(n):
        sign = f32(1) if here[i] > 0 else f32(-1)
        a = sign * left[i]
        b = sign * right[i]
        c = sign * up[i]
        d = sign * down[i]
        a = a if a < b else b
        c = c if c < d else d
        gap = abs(a - c)
        gap = gap if gap < f32(1) else f32(1)
        value = (a if a < c else c) + f32(0.5) * (gap + np.sqrt(f32(2) - gap * gap))
        inner[i] = sign * (value if value < FAR else FAR)
    for i in range(0, n, width):
        inner[i] = inner[i + width - 1] = f32(-1)
    for i in range(width):
        out[i] = last[i] = f32(-1)
    for k in range(count):
        out[np.uint32(active[k])] = front[DISTANCE, k]

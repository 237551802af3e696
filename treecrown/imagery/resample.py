"""Kernels that bring pixels onto the working grid."""

import numpy as np

from treecrown.util.compiled import kernel

f32 = np.float32
CONTROL_STEP = 64
"""Positions are computed exactly every so many pixels, and interpolated between."""


@kernel
def gather(
    planes: np.ndarray, control: np.ndarray, span: tuple[float, float], height: int, width: int
) -> np.ndarray:
    """Average ``planes`` over a box of ``span`` source pixels around each output pixel.

    ``control`` holds the source (x, y) of every ``CONTROL_STEP``-th output pixel. A span of 1 is
    bilinear interpolation. Beyond the planes everything is 0.
    """
    count, rows, columns = planes.shape
    out = np.zeros((count, height, width), f32)
    half_x = span[0] / 2
    half_y = span[1] / 2
    norm = f32(1 / (span[0] * span[1]))
    taps = int(np.ceil(span[0])) + 1
    first = np.zeros(width, np.uint32)
    shares = np.zeros((width, taps), f32)
    ys = np.empty(width)
    line = np.zeros(columns + taps, f32)
    upright = (
        max(abs(control[-1, 0, 0] - control[0, 0, 0]), abs(control[0, -1, 1] - control[0, 0, 1]))
        < 1e-6
    )
    for j in range(height):
        b = j // CONTROL_STEP
        fy = j % CONTROL_STEP / CONTROL_STEP
        for i in range(0 if upright and j else width):
            a = i // CONTROL_STEP
            fx = i % CONTROL_STEP / CONTROL_STEP
            x = _between(control, b, a, fy, fx, 0)
            ys[i] = _between(control, b, a, fy, fx, 1)
            first[i] = min(max(int(x - half_x), 0), columns)
            for t in range(taps):
                if first[i] + t < columns:
                    shares[i, t] = _share(first[i] + t, x, half_x) * norm
                else:
                    shares[i, t] = 0
        if upright:  # every row has the same columns, so rows and columns can be averaged in turn
            y = _between(control, b, 0, fy, 0.0, 1)
            for c in range(count):
                line[:] = 0
                for row in range(max(int(y - half_y), 0), min(int(y + half_y) + 1, rows)):
                    share = _share(row, y, half_y)
                    source = planes[c, row]
                    for i in range(columns):
                        line[i] += share * source[i]
                for t in range(taps):
                    for i in range(width):
                        out[c, j, i] += shares[i, t] * line[first[i] + np.uint32(t)]
            continue
        for i in range(width):
            for row in range(max(int(ys[i] - half_y), 0), min(int(ys[i] + half_y) + 1, rows)):
                share = _share(row, ys[i], half_y)
                for t in range(min(taps, columns - first[i])):
                    for c in range(count):
                        out[c, j, i] += share * shares[i, t] * planes[c, row, first[i] + t]
    return out


@kernel
def _between(control: np.ndarray, b: int, a: int, fy: float, fx: float, axis: int) -> float:
    """Interpolate between control points.

    Positions need the double precision that ``interpolate`` lacks.
    """
    top = control[b, a, axis] + fx * (control[b, a + 1, axis] - control[b, a, axis])
    bottom = control[b + 1, a, axis] + fx * (control[b + 1, a + 1, axis] - control[b + 1, a, axis])
    return top + fy * (bottom - top)


@kernel
def _share(pixel: int, middle: float, half: float) -> np.float32:
    return f32(max(min(pixel + 1.0, middle + half) - max(float(pixel), middle - half), 0.0))


@kernel
def finish(sums: np.ndarray, weight: np.ndarray) -> None:
    """Divide by ``weight``, in place.

    Gaps get a mirror image, so that a cut crown still looks round.
    """
    height, width = weight.shape
    gaps = 0
    for y in range(height):
        for c in range(len(sums)):
            for x in range(width):
                sums[c, y, x] /= max(weight[y, x], f32(0.01))
        for x in range(width):
            gaps += weight[y, x] < f32(0.01)
    if gaps == 0:
        return
    nearest = _nearest_known(weight)
    for y in range(height):
        for x in range(width):
            dx = nearest[y + 1, x + 1, 0]
            dy = nearest[y + 1, x + 1, 1]
            if dx == dy == 0 or max(abs(dx), abs(dy)) > width + height:
                continue
            i = x + 2 * dx - np.sign(dx)
            j = y + 2 * dy - np.sign(dy)
            if not (0 <= i < width and 0 <= j < height and weight[j, i] >= f32(0.01)):
                i = x + dx
                j = y + dy
            for c in range(len(sums)):
                sums[c, y, x] = sums[c, j, i]


@kernel
def _nearest_known(weight: np.ndarray) -> np.ndarray:
    """Return the step (dx, dy) from each pixel to the nearest with weight, padded by one pixel."""
    height, width = weight.shape
    steps = np.full((height + 2, width + 2, 2), 1 << 24, np.int32)
    for y in range(height):
        for x in range(width):
            if weight[y, x] >= f32(0.01):
                steps[y + 1, x + 1, 0] = steps[y + 1, x + 1, 1] = 0
    for way in (1, -1):
        for y in range(1 if way > 0 else height, height + 1 if way > 0 else 0, way):
            for x in range(1 if way > 0 else width, width + 1 if way > 0 else 0, way):
                if weight[y - 1, x - 1] >= f32(0.01):
                    continue
                best = int(steps[y, x, 0]) ** 2 + int(steps[y, x, 1]) ** 2
                for i, j in ((-way, 0), (0, -way), (-1, -way), (1, -way)):
                    dx = steps[y + j, x + i, 0] + i
                    dy = steps[y + j, x + i, 1] + j
                    if dx * dx + dy * dy < best:
                        best = dx * dx + dy * dy
                        steps[y, x, 0] = dx
                        steps[y, x, 1] = dy
    return steps

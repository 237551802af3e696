"""Small image filters.

They are compiled here because importing scipy's takes longer than running them.
"""

import numpy as np

from treecrown.util.compiled import kernel

f32 = np.float32


def blur(image: np.ndarray, sigma: float) -> np.ndarray:
    """Smooth an image with a Gaussian that is cut at 3σ. The border pixels are repeated."""
    image = np.ascontiguousarray(image, f32)
    if sigma < 0.25:
        return image
    taps = np.exp(-0.5 * (np.arange(int(3 * sigma + 0.5) + 1) / sigma) ** 2)
    return _separable(image, (taps / (2 * taps.sum() - 1)).astype(f32))


@kernel
def _separable(image: np.ndarray, taps: np.ndarray) -> np.ndarray:
    height, width = image.shape
    reach = len(taps) - 1
    out = np.empty_like(image)
    line = np.empty(width + 2 * reach, f32)
    middle = line[reach:]
    for y in range(height):
        for x in range(width):
            middle[x] = taps[0] * image[y, x]
        for k in range(1, reach + 1):
            above = image[max(y - k, 0)]
            below = image[min(y + k, height - 1)]
            tap = taps[k]
            for x in range(width):
                middle[x] += tap * (above[x] + below[x])
        for k in range(reach):
            line[k] = middle[0]
            middle[width + k] = middle[width - 1]
        row = out[y]
        for x in range(width):
            row[x] = taps[0] * middle[x]
        for k in range(1, reach + 1):
            left = line[reach - k :]
            right = line[reach + k :]
            tap = taps[k]
            for x in range(width):
                row[x] += tap * (left[x] + right[x])
    return out


@kernel
def blobness(image: np.ndarray, scale: float, roundness: float) -> np.ndarray:
    """Return ``scale`` · (−∇² − ``roundness`` · the difference of the two principal curvatures).

    With ``roundness`` 0 this is the negative Laplacian; with 1, ridges and edges give nothing.
    """
    out = np.zeros_like(image)
    for y in range(1, image.shape[0] - 1):
        up = image[y - 1]
        here = image[y]
        down = image[y + 1]
        row = out[y, 1:]
        for x in range(image.shape[1] - 2):
            twice = here[x + 1] + here[x + 1]
            xx = here[x] + here[x + 2] - twice
            yy = up[x + 1] + down[x + 1] - twice
            xy = f32(0.5) * (up[x] + down[x + 2] - up[x + 2] - down[x])
            row[x] = f32(-scale) * (xx + yy + f32(roundness) * np.sqrt((xx - yy) ** 2 + xy * xy))
    return out


@kernel
def peaks(image: np.ndarray, threshold: float) -> np.ndarray:
    """Return local maxima above ``threshold``, as rows of sub-pixel (x, y) and height."""
    height, width = image.shape
    found = np.empty((image.size // 4 + 1, 3), f32)
    count = 0
    flags = np.empty(width, np.bool_)
    for y in range(1, height - 1):
        up = image[y - 1]
        here = image[y]
        down = image[y + 1]
        for x in range(width - 2):
            v = here[x + 1]
            before = (v > up[x]) & (v > up[x + 1]) & (v > up[x + 2]) & (v > here[x])
            after = (v >= here[x + 2]) & (v >= down[x]) & (v >= down[x + 1]) & (v >= down[x + 2])
            flags[x] = before & after & (v > f32(threshold))
        for x in range(width - 2):
            if flags[x]:
                v = here[x + 1]
                found[count, 0] = x + 1 + vertex(here[x], v, here[x + 2])
                found[count, 1] = y + vertex(up[x + 1], v, down[x + 1])
                found[count, 2] = v
                count += 1
    return found[:count].copy()


@kernel
def vertex(before: float, peak: float, after: float) -> float:
    """Return how far from the middle one of three samples their parabola peaks."""
    return min(max(0.5 * (before - after) / min(before + after - 2 * peak, -1e-12), -0.499), 0.499)


def resampled(
    planes: np.ndarray, corner: np.ndarray, step: float, shape: tuple[int, int]
) -> np.ndarray:
    """Interpolate (planes, rows, columns) on a lattice of ``shape`` that begins at ``corner``."""
    # One axis at a time, which is some ten times as fast as scipy's map_coordinates.
    for axis, start, count in ((2, corner[0], shape[1]), (1, corner[1], shape[0])):
        at = (start + step * np.arange(count)).clip(0, planes.shape[axis] - 1)
        before = at.astype(int)
        share = (at % 1).astype(f32).reshape((-1,) + (1,) * (2 - axis))
        planes = (
            planes.take(before, axis) * (1 - share)
            + planes.take(before + 1, axis, mode="clip") * share
        )
    return planes


def dilated(mask: np.ndarray, pixels: int) -> np.ndarray:
    """Grow a mask by so many pixels along both axes."""
    from scipy.ndimage import maximum_filter

    return maximum_filter(mask, 2 * pixels + 1)


def sample(image: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the pixels nearest to rows that begin (x, y)."""
    x = np.rint(points[:, 0]).astype(np.intp).clip(0, image.shape[1] - 1)
    y = np.rint(points[:, 1]).astype(np.intp).clip(0, image.shape[0] - 1)
    return image[y, x]


@kernel
def interpolate(image: np.ndarray, x: float, y: float) -> float:
    """Return the bilinear value at one point; beyond the image, that of its border.

    Compiled kernels cannot call scipy, so they share this.
    """
    u = min(max(f32(x), f32(0)), f32(image.shape[1] - 1.01))
    v = min(max(f32(y), f32(0)), f32(image.shape[0] - 1.01))
    i = np.uint32(u)
    j = np.uint32(v)
    one = np.uint32(1)
    top = image[j, i] + (u - f32(i)) * (image[j, i + one] - image[j, i])
    bottom = image[j + one, i] + (u - f32(i)) * (image[j + one, i + one] - image[j + one, i])
    return top + (v - f32(j)) * (bottom - top)

"""The steps that a U-Net is made of, in numpy.

Each returns its result, and the way back for an error.

Arrays are (channels, crops, rows, columns). A 3 × 3 convolution is one matrix product between three
column shifts of its input and three row shifts of its output, which copies a third of what the
usual unfolding does.
"""

from collections.abc import Callable

import numpy as np

f32 = np.float32
Undo = Callable[[np.ndarray], tuple[np.ndarray, ...]]
"""Takes the error of a step's result to that of each of its inputs."""


def convolve(
    x: np.ndarray,
    layer: tuple[np.ndarray, np.ndarray],
    gradients: tuple[np.ndarray, np.ndarray],
    rectified: bool,
    is_input: bool,
) -> tuple[np.ndarray, Undo]:
    """Apply one layer.

    Also return the function that takes an error back through it and fills ``gradients``.
    """
    taps, bias = layer
    side, outputs, _, inputs = taps.shape
    matrix = taps.reshape(side * outputs, side * inputs)
    size = x.shape[1:]
    wide = (_shifts(x, 3) if side > 1 else x).reshape(side * inputs, -1)
    y = matrix @ wide
    if side > 1:
        y = _unshifted(y.reshape(3, outputs, *size), 2)
    else:
        y = y.reshape(outputs, *size)
    y += bias[:, None, None, None]
    if rectified:
        np.maximum(y, f32(0), out=y)

    def backward(error: np.ndarray) -> tuple[np.ndarray]:
        if rectified:
            error = error * (y > 0)
        tall = (_shifts(error, 2) if side > 1 else error).reshape(side * outputs, -1)
        gradients[0][:] = (tall @ wide.T).reshape(taps.shape)
        gradients[1][:] = error.reshape(outputs, -1).sum(axis=1)
        if is_input:
            return (error,)
        back = matrix.T @ tall
        if side == 1:
            return (back.reshape(x.shape),)
        return (_unshifted(back.reshape(3, inputs, *size), 3),)

    return y, backward


def _halve(x: np.ndarray) -> tuple[np.ndarray, Undo]:
    return _summed(x) * f32(0.25), lambda error: (
        _doubled_onto(error * f32(0.25), np.zeros_like(x)),
    )


def _add(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, Undo]:
    return first + second, lambda error: (error, error)


def _double_onto(coarse: np.ndarray, fine: np.ndarray) -> tuple[np.ndarray, Undo]:
    return _doubled_onto(coarse, fine), lambda error: (_summed(error), error)


def _unfold_onto(quarters: np.ndarray, fine: np.ndarray) -> tuple[np.ndarray, Undo]:
    return _unquartered(quarters) + fine, lambda error: (_quarters(error), error)


WITHOUT_WEIGHTS: dict[str, Callable[..., tuple[np.ndarray, Undo]]] = {
    "halve": _halve,
    "add": _add,
    "double onto": _double_onto,
    "unfold onto": _unfold_onto,
}


def _shifts(x: np.ndarray, axis: int) -> np.ndarray:
    """Return three padded copies, a pixel apart along ``axis``: the adjoint of ``_unshifted``."""
    out = np.empty((3, *x.shape), f32)
    if axis == 3:
        late = out[0]
        early = out[2]
        step = 1
    else:
        late = out[2]
        early = out[0]
        step = x.shape[3]
    flat = x.reshape(-1)
    out[1] = x
    late.reshape(-1)[step:] = flat[:-step]
    early.reshape(-1)[:-step] = flat[step:]
    late.swapaxes(axis, 0)[0] = early.swapaxes(axis, 0)[-1] = 0
    return out


def _unshifted(three: np.ndarray, axis: int) -> np.ndarray:
    """Return the sum of three arrays that lie a pixel apart along ``axis``. It spoils ``three``."""
    if axis == 3:
        late = three[0]
        early = three[2]
        step = 1
    else:
        late = three[2]
        early = three[0]
        step = three.shape[4]
    late.swapaxes(axis, 0)[0] = early.swapaxes(axis, 0)[-1] = 0
    flat = three[1].reshape(-1)
    flat[:-step] += late.reshape(-1)[step:]
    flat[step:] += early.reshape(-1)[:-step]
    return three[1]


def _summed(x: np.ndarray) -> np.ndarray:
    """Return the sums of squares of four pixels."""
    rows = x[:, :, ::2] + x[:, :, 1::2]
    pairs = rows.reshape(-1)
    return (pairs[::2] + pairs[1::2]).reshape(*rows.shape[:3], -1)


def _quarters(x: np.ndarray) -> np.ndarray:
    """Return the four pixels of each square, as four times the channels."""
    return np.concatenate([x[:, :, j::2, i::2] for j in (0, 1) for i in (0, 1)])


def _unquartered(quarters: np.ndarray) -> np.ndarray:
    channels, crops, rows, columns = quarters.shape
    out = np.empty((channels // 4, crops, 2 * rows, 2 * columns), f32)
    for part, (j, i) in zip(np.split(quarters, 4), np.ndindex(2, 2), strict=True):
        out[:, :, j::2, i::2] = part
    return out


def _doubled_onto(coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """Return ``fine`` plus ``coarse`` at twice its size."""
    doubled = np.empty((coarse.size, 2), f32)
    columns = fine.shape[3]
    doubled[:, 0] = doubled[:, 1] = coarse.reshape(-1)
    return (fine.reshape(-1, 2, columns) + doubled.reshape(-1, 1, columns)).reshape(fine.shape)

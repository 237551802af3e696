"""A small U-Net on four scales: the student on the image's planes, and the teacher's head on DINOv2's
features.

Arrays are (channels, crops, rows, columns), with rows and columns multiples of ``STRIDE``. All weights lie in
one flat array. A 3 × 3 convolution is one matrix product between three column shifts of its input and three
row shifts of its output, which copies a third of what the usual unfolding does.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from treecrown.model.graph import Graph
from treecrown.model.planes import PLANES

f32 = np.float32
WEIGHTS = Path(__file__).parents[1] / "weights"
STRIDE = 8
OUTPUTS = 3
"""Crown log-odds, centre log-odds, and the log of the radius over the working radius."""
Layers = dict[str, tuple[np.ndarray, np.ndarray]]
Backward = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class UNet:
    """The shape of a network.

    A params file's weights mean nothing without it, so the student's never changes.
    """

    inputs: int
    widths: tuple[int, int, int, int]
    entry: int = 0
    """The scale of the input, whose pixels are 2 ** ``entry`` working pixels. Finer scales only go up."""

    @cached_property
    def _shapes(self) -> dict[str, tuple[int, int, int]]:
        """Each layer's (outputs, inputs, side of the kernel)."""
        shapes = {"first": (self.widths[self.entry], self.inputs, 1 if self.entry else 3)}
        for n, (fine, coarse) in enumerate(zip(self.widths, self.widths[1:], strict=False), 1):
            if n > self.entry:
                shapes[f"down{n}"] = coarse, fine, 3
            if n >= self.entry:
                shapes[f"deep{n}"] = coarse, coarse, 3
            # With no finer input to add, each of the four finer pixels gets a share of its own.
            shapes[f"narrow{n}"], shapes[f"up{n}"] = (
                (fine * (1 if n > self.entry else 4), coarse, 1),
                (fine, fine, 3),
            )
        return shapes | {"last": (OUTPUTS, self.widths[0], 1)}

    @cached_property
    def size(self) -> int:
        return sum(outputs * (inputs * side * side + 1) for outputs, inputs, side in self._shapes.values())

    def layers(self, weights: np.ndarray) -> Layers:
        """Views of each layer's taps, as (kernel row, output, kernel column, input), and biases."""
        layers, at = {}, 0
        for name, (outputs, inputs, side) in self._shapes.items():
            end = at + outputs * inputs * side * side
            layers[name] = weights[at:end].reshape(side, outputs, side, inputs), weights[end : end + outputs]
            at = end + outputs
        return layers

    def forward(self, weights: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        return self.traced(weights, inputs)[0]

    def traced(self, weights: np.ndarray, inputs: np.ndarray) -> tuple[np.ndarray, Backward]:
        """The output, and a function from a loss's gradient by it to that by ``weights``."""
        gradient = np.zeros_like(weights)
        layers, gradients, undo = self.layers(weights), self.layers(gradient), {}
        below = range(self.entry + 1, len(self.widths))

        def apply(name: str, x: np.ndarray, rectified: bool = True) -> np.ndarray:
            y, undo[name] = _convolve(x, layers[name], gradients[name], rectified, name == "first")
            return y

        x = apply("first", inputs)
        skips = [apply(f"deep{self.entry}", x) if self.entry else x]
        for n in below:
            skips.append(apply(f"deep{n}", apply(f"down{n}", _summed(skips[-1]) * f32(0.25))))
        x = skips.pop()
        for n in (3, 2, 1):
            x = apply(f"narrow{n}", x, False)
            x = apply(f"up{n}", _doubled_onto(x, skips.pop()) if skips else _unquartered(x))

        def backward(error: np.ndarray) -> np.ndarray:
            error, skipped = undo["last"](error), []
            for n in (1, 2, 3):
                skipped.append(undo[f"up{n}"](error))
                error = undo[f"narrow{n}"]((_summed if n in below else _quarters)(skipped[-1]))
            for n in reversed(below):
                error = _doubled_onto(undo[f"down{n}"](undo[f"deep{n}"](error)) * f32(0.25), skipped.pop())
            undo["first"](undo[f"deep{self.entry}"](error) if self.entry else error)
            return gradient

        return apply("last", x, False), backward

    def compiled(self, weights: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """``forward`` for an ``entry`` of 0, under onnxruntime, for arrays of (1, channels,
        rows, columns).
        """
        graph, layers = Graph(), self.layers(weights)

        def apply(name: str, x: str, rectified: bool = True) -> str:
            taps, bias = layers[name]
            y = graph.add("Conv", x, taps.transpose(1, 3, 0, 2), bias, pads=[len(taps) // 2] * 4)
            return graph.add("Relu", y) if rectified else y

        skips = [apply("first", Graph.INPUT)]
        for n in (1, 2, 3):
            halved = graph.add("AveragePool", skips[-1], kernel_shape=[2, 2], strides=[2, 2])
            skips.append(apply(f"deep{n}", apply(f"down{n}", halved)))
        x = skips.pop()
        for n in (3, 2, 1):
            doubled = graph.add(
                "Resize",
                *(apply(f"narrow{n}", x, False), "", np.array([1, 1, 2, 2], f32)),
                coordinate_transformation_mode="asymmetric",
                nearest_mode="floor",
            )
            x = apply(f"up{n}", graph.add("Add", doubled, skips.pop()))
        apply("last", x, False)
        return graph.compiled((1, PLANES, "rows", "columns"))


STUDENT = UNet(PLANES, (16, 24, 40, 56))
HEAD = UNet(1152, (12, 24, 80, 80), entry=2)


def packaged(name: str) -> np.ndarray:
    """The weights of the "head" or the "student" that come with the package."""
    return np.load(WEIGHTS / f"{name}.npy").astype(f32)


def _convolve(
    x: np.ndarray,
    layer: tuple[np.ndarray, np.ndarray],
    gradients: tuple[np.ndarray, np.ndarray],
    rectified: bool,
    is_input: bool,
) -> tuple[np.ndarray, Backward]:
    """One layer, and the function that takes an error back through it and fills ``gradients``."""
    taps, bias = layer
    side, outputs, _, inputs = taps.shape
    matrix, size = taps.reshape(side * outputs, side * inputs), x.shape[1:]
    wide = (_shifts(x, 3) if side > 1 else x).reshape(side * inputs, -1)
    y = matrix @ wide
    y = _unshifted(y.reshape(3, outputs, *size), 2) if side > 1 else y.reshape(outputs, *size)
    y += bias[:, None, None, None]
    if rectified:
        np.maximum(y, f32(0), out=y)

    def backward(error: np.ndarray) -> np.ndarray:
        error = error * (y > 0) if rectified else error
        tall = (_shifts(error, 2) if side > 1 else error).reshape(side * outputs, -1)
        gradients[0][:] = (tall @ wide.T).reshape(taps.shape)
        gradients[1][:] = error.reshape(outputs, -1).sum(axis=1)
        if is_input:
            return error
        back = matrix.T @ tall
        return _unshifted(back.reshape(3, inputs, *size), 3) if side > 1 else back.reshape(x.shape)

    return y, backward


def _shifts(x: np.ndarray, axis: int) -> np.ndarray:
    """Three copies, a pixel apart along ``axis`` and filled with zeros: the adjoint of ``_unshifted``."""
    out = np.empty((3, *x.shape), f32)
    late, early, step = (out[0], out[2], 1) if axis == 3 else (out[2], out[0], x.shape[3])
    flat, out[1] = x.reshape(-1), x
    late.reshape(-1)[step:], early.reshape(-1)[:-step] = flat[:-step], flat[step:]
    late.swapaxes(axis, 0)[0] = early.swapaxes(axis, 0)[-1] = 0
    return out


def _unshifted(three: np.ndarray, axis: int) -> np.ndarray:
    """The sum of three arrays that lie a pixel apart along ``axis``. It spoils ``three``."""
    late, early, step = (three[0], three[2], 1) if axis == 3 else (three[2], three[0], three.shape[4])
    late.swapaxes(axis, 0)[0] = early.swapaxes(axis, 0)[-1] = 0
    flat = three[1].reshape(-1)
    flat[:-step] += late.reshape(-1)[step:]
    flat[step:] += early.reshape(-1)[:-step]
    return three[1]


def _summed(x: np.ndarray) -> np.ndarray:
    """The sums of squares of four pixels."""
    rows = x[:, :, ::2] + x[:, :, 1::2]
    pairs = rows.reshape(-1)
    return (pairs[::2] + pairs[1::2]).reshape(*rows.shape[:3], -1)


def _quarters(x: np.ndarray) -> np.ndarray:
    """The four pixels of each square, as four times the channels."""
    return np.concatenate([x[:, :, j::2, i::2] for j in (0, 1) for i in (0, 1)])


def _unquartered(quarters: np.ndarray) -> np.ndarray:
    channels, crops, rows, columns = quarters.shape
    out = np.empty((channels // 4, crops, 2 * rows, 2 * columns), f32)
    for part, (j, i) in zip(np.split(quarters, 4), np.ndindex(2, 2), strict=True):
        out[:, :, j::2, i::2] = part
    return out


def _doubled_onto(coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """``fine`` plus ``coarse`` at twice its size."""
    doubled, columns = np.empty((coarse.size, 2), f32), fine.shape[3]
    doubled[:, 0] = doubled[:, 1] = coarse.reshape(-1)
    return (fine.reshape(-1, 2, columns) + doubled.reshape(-1, 1, columns)).reshape(fine.shape)

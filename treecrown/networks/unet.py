"""A small U-Net on four scales. The student reads the image; the teacher's head, DINOv2's features too.

It trains in numpy: a forester's machine has no torch, and fitting the last layer alone costs 0.09 of F1.
A test holds its gradients to torch's.
Arrays are (channels, crops, rows, columns), with rows and columns multiples of ``STRIDE``. All weights lie in
one flat array. A 3 × 3 convolution is one matrix product between three column shifts of its input and three
row shifts of its output, which copies a third of what the usual unfolding does.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from treecrown.networks.graph import Graph
from treecrown.networks.planes import PLANES

f32 = np.float32
WEIGHTS = Path(__file__).parents[1] / "weights"
STRIDE = 8
CROWN, CENTRE, SIZE, CANOPY = range(4)
OUTPUTS = 4
"""The log-odds of crown, and of a crown's centre; the log of the radius over the working radius; and the
log-odds of canopy."""
_FEATURE_SCALE = 2
"""A patch of DINOv2 is 2 ** this working pixels wide."""

Layers = dict[str, tuple[np.ndarray, np.ndarray]]
Backward = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class UNet:
    """The shape of a network.

    A params file's weights mean nothing without it, so a shape that was released never changes.
    """

    inputs: int
    widths: tuple[int, int, int, int]
    outputs: int = OUTPUTS
    features: int = 0

    def _unfolds(self, n: int) -> bool:
        """Return True if scale ``n`` gives each of its four finer pixels its own channels.

        DINOv2's features tell them apart.
        """
        return bool(self.features) and n <= _FEATURE_SCALE

    @cached_property
    def _shapes(self) -> dict[str, tuple[int, int, int]]:
        """Each layer's (outputs, inputs, side of the kernel)."""
        shapes = {"first": (self.widths[0], self.inputs, 3)}
        for n, (fine, coarse) in enumerate(zip(self.widths, self.widths[1:], strict=False), 1):
            shapes[f"down{n}"] = coarse, fine, 3
            shapes[f"deep{n}"] = coarse, coarse, 3
            shapes[f"narrow{n}"] = fine * (4 if self._unfolds(n) else 1), coarse, 1
            shapes[f"up{n}"] = fine, fine, 3
        if self.features:
            shapes["features"] = self.widths[_FEATURE_SCALE], self.features, 1
        return shapes | {"last": (self.outputs, self.widths[0], 1)}

    @cached_property
    def size(self) -> int:
        return sum(outputs * (inputs * side * side + 1) for outputs, inputs, side in self._shapes.values())

    def layers(self, weights: np.ndarray) -> Layers:
        """Return views of each layer's taps, as (kernel row, output, kernel column, input), and biases."""
        layers, at = {}, 0
        for name, (outputs, inputs, side) in self._shapes.items():
            end = at + outputs * inputs * side * side
            layers[name] = weights[at:end].reshape(side, outputs, side, inputs), weights[end : end + outputs]
            at = end + outputs
        return layers

    def forward(self, weights: np.ndarray, *inputs: np.ndarray) -> np.ndarray:
        return self.traced(weights, *inputs)[0]

    def traced(
        self, weights: np.ndarray, planes: np.ndarray, features: np.ndarray | None = None
    ) -> tuple[np.ndarray, Backward]:
        """Return the output, and the function that backpropagates a loss's gradient to ``weights``."""
        gradient = np.zeros_like(weights)
        layers, gradients, undo = self.layers(weights), self.layers(gradient), {}

        def apply(name: str, x: np.ndarray, rectified: bool = True) -> np.ndarray:
            is_input = name in ("first", "features")
            y, undo[name] = _convolve(x, layers[name], gradients[name], rectified, is_input)
            return y

        skips = [apply("first", planes)]
        for n in (1, 2, 3):
            x = apply(f"down{n}", _summed(skips[-1]) * f32(0.25))
            if features is not None and n == _FEATURE_SCALE:
                x = x + apply("features", features)
            skips.append(apply(f"deep{n}", x))
        x = skips.pop()
        for n in (3, 2, 1):
            x = apply(f"narrow{n}", x, False)
            x = _unquartered(x) + skips.pop() if self._unfolds(n) else _doubled_onto(x, skips.pop())
            x = apply(f"up{n}", x)

        def backward(error: np.ndarray) -> np.ndarray:
            error, skipped = undo["last"](error), []
            for n in (1, 2, 3):
                skipped.append(undo[f"up{n}"](error))
                error = undo[f"narrow{n}"]((_quarters if self._unfolds(n) else _summed)(skipped[-1]))
            for n in (3, 2, 1):
                error = undo[f"deep{n}"](error)
                if features is not None and n == _FEATURE_SCALE:
                    undo["features"](error)
                error = _doubled_onto(undo[f"down{n}"](error) * f32(0.25), skipped.pop())
            undo["first"](error)
            return gradient

        return apply("last", x, False), backward

    def compiled(self, weights: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return a student's ``forward`` under onnxruntime, for arrays of (1, channels, rows, columns)."""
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
            inputs = apply(f"narrow{n}", x, False), "", np.array([1, 1, 2, 2], f32)
            doubled = graph.add(
                "Resize", *inputs, coordinate_transformation_mode="asymmetric", nearest_mode="floor"
            )
            x = apply(f"up{n}", graph.add("Add", doubled, skips.pop()))
        apply("last", x, False)
        return graph.compiled((1, self.inputs, "rows", "columns"))


STUDENT = UNet(PLANES, (16, 24, 40, 56))
STUDENT_OF_FORMAT_2 = UNet(PLANES - 1, STUDENT.widths, outputs=3)
"""It knows neither canopy nor where the imagery ends."""
HEAD = UNet(PLANES, (12, 24, 96, 96), features=1152)


def packaged(name: str) -> np.ndarray:
    """Return the weights of the "head" or the "student" that come with the package."""
    return np.load(WEIGHTS / f"{name}.npy").astype(f32)


def stored(weights: np.ndarray) -> bytes:
    """Return the weights as a params file holds them, in half precision."""
    return weights.astype("<f2").tobytes()


def weights_of(network: bytes) -> np.ndarray:
    return np.frombuffer(network, "<f2").astype(f32)


def _convolve(
    x: np.ndarray,
    layer: tuple[np.ndarray, np.ndarray],
    gradients: tuple[np.ndarray, np.ndarray],
    rectified: bool,
    is_input: bool,
) -> tuple[np.ndarray, Backward]:
    """Apply one layer.

    Also return the function that takes an error back through it and fills ``gradients``.
    """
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
    """Return three zero-padded copies, a pixel apart along ``axis``: the adjoint of ``_unshifted``."""
    out = np.empty((3, *x.shape), f32)
    late, early, step = (out[0], out[2], 1) if axis == 3 else (out[2], out[0], x.shape[3])
    flat, out[1] = x.reshape(-1), x
    late.reshape(-1)[step:], early.reshape(-1)[:-step] = flat[:-step], flat[step:]
    late.swapaxes(axis, 0)[0] = early.swapaxes(axis, 0)[-1] = 0
    return out


def _unshifted(three: np.ndarray, axis: int) -> np.ndarray:
    """Return the sum of three arrays that lie a pixel apart along ``axis``. It spoils ``three``."""
    late, early, step = (three[0], three[2], 1) if axis == 3 else (three[2], three[0], three.shape[4])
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
    doubled, columns = np.empty((coarse.size, 2), f32), fine.shape[3]
    doubled[:, 0] = doubled[:, 1] = coarse.reshape(-1)
    return (fine.reshape(-1, 2, columns) + doubled.reshape(-1, 1, columns)).reshape(fine.shape)

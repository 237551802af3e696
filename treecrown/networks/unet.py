"""A small U-Net on four scales.

The student reads the image; the teacher's head, DINOv2's features too.

It trains in numpy: a forester's machine has no torch, and fitting the last layer alone costs 0.09
of F1. A test holds its gradients to torch's. Arrays are (channels, crops, rows, columns), with rows
and columns multiples of ``STRIDE``. All weights lie in one flat array.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from treecrown.networks.graph import Graph
from treecrown.networks.operations import WITHOUT_WEIGHTS, Undo, convolve
from treecrown.networks.planes import PLANES

f32 = np.float32
WEIGHTS = Path(__file__).parents[1] / "weights"
STRIDE = 8
CROWN, CENTRE, SIZE, CANOPY = range(4)
OUTPUTS = 4
"""The log-odds of crown, and of a crown's centre; the log of the radius over the working radius;
and the log-odds of canopy.
"""
_FEATURE_SCALE = 2
"""A patch of DINOv2 is 2 ** this working pixels wide."""

Layers = dict[str, tuple[np.ndarray, np.ndarray]]
Backward = Callable[[np.ndarray], np.ndarray]
Shape = tuple[int, int, int]
"""A layer's outputs, its inputs, and the side of its kernel."""
_STORED_ORDER = (
    "first",
    *(f"{name}{n}" for n in (1, 2, 3) for name in ("down", "deep", "narrow", "up")),
    "features",
    "last",
)


class Step(NamedTuple):
    name: str
    kind: str
    """A layer that is rectified ("convolve") or not ("project"), or one of
    ``operations.WITHOUT_WEIGHTS``.
    """
    inputs: tuple[str, ...]
    shape: Shape


@dataclass(frozen=True)
class UNet:
    """The shape of a network.

    A params file's weights mean nothing without it, so a shape that was released never changes.
    """

    inputs: int
    widths: tuple[int, int, int, int]
    outputs: int = OUTPUTS
    features: int = 0

    @cached_property
    def steps(self) -> list[Step]:
        """The network's topology, which its weights, its gradient and its ONNX graph all follow."""
        steps = [Step("first", "convolve", ("planes",), (self.widths[0], self.inputs, 3))]
        skips = ["first"]

        def add(name: str, kind: str, *others: str, shape: Shape = (0, 0, 0)) -> None:
            steps.append(Step(name, kind, (steps[-1].name, *others), shape))

        for n in (1, 2, 3):
            fine, coarse = self.widths[n - 1 : n + 1]
            add(f"halved{n}", "halve")
            add(f"down{n}", "convolve", shape=(coarse, fine, 3))
            if self.features and n == _FEATURE_SCALE:
                steps.append(Step("features", "convolve", ("dinov2",), (coarse, self.features, 1)))
                add("informed", "add", f"down{n}")
            add(f"deep{n}", "convolve", shape=(coarse, coarse, 3))
            skips.append(f"deep{n}")
        for n in (3, 2, 1):
            fine, coarse = self.widths[n - 1 : n + 1]
            # DINOv2's features tell four finer pixels apart, so there each gets its own channels.
            if self.features and n <= _FEATURE_SCALE:
                add(f"narrow{n}", "project", shape=(4 * fine, coarse, 1))
                add(f"joined{n}", "unfold onto", skips[n - 1])
            else:
                add(f"narrow{n}", "project", shape=(fine, coarse, 1))
                add(f"joined{n}", "double onto", skips[n - 1])
            add(f"up{n}", "convolve", shape=(fine, fine, 3))
        add("last", "project", shape=(self.outputs, self.widths[0], 1))
        return steps

    @cached_property
    def _shapes(self) -> dict[str, Shape]:
        """The shape of each layer, in the order in which their weights are stored."""
        shapes = {step.name: step.shape for step in self.steps}
        return {name: shapes[name] for name in _STORED_ORDER if name in shapes}

    @cached_property
    def size(self) -> int:
        return sum(
            outputs * (inputs * side * side + 1) for outputs, inputs, side in self._shapes.values()
        )

    def layers(self, weights: np.ndarray) -> Layers:
        """Return views of each layer's taps, as (kernel row, output, kernel column, input), and
        biases.
        """
        layers = {}
        at = 0
        for name, (outputs, inputs, side) in self._shapes.items():
            end = at + outputs * inputs * side * side
            layers[name] = (
                weights[at:end].reshape(side, outputs, side, inputs),
                weights[end : end + outputs],
            )
            at = end + outputs
        return layers

    def forward(self, weights: np.ndarray, *inputs: np.ndarray) -> np.ndarray:
        return self.traced(weights, *inputs)[0]

    def traced(
        self, weights: np.ndarray, planes: np.ndarray, features: np.ndarray | None = None
    ) -> tuple[np.ndarray, Backward]:
        """Return the output, and the function that takes a loss's gradient back to ``weights``."""
        gradient = np.zeros_like(weights)
        layers = self.layers(weights)
        gradients = self.layers(gradient)
        values = {"planes": planes}
        if features is not None:
            values["dinov2"] = features
        undo: dict[str, Undo] = {}
        for name, kind, inputs, _ in self.steps:
            arrays = [values[source] for source in inputs]
            if name in layers:
                is_first = inputs[0] not in undo
                done = convolve(
                    arrays[0], layers[name], gradients[name], kind == "convolve", is_first
                )
            else:
                done = WITHOUT_WEIGHTS[kind](*arrays)
            values[name], undo[name] = done

        def backward(error: np.ndarray) -> np.ndarray:
            errors = {"last": error}
            for step in reversed(self.steps):
                for source, own in zip(
                    step.inputs, undo[step.name](errors.pop(step.name)), strict=True
                ):
                    if source in errors:
                        errors[source] = errors[source] + own
                    else:
                        errors[source] = own
            return gradient

        return values["last"], backward

    def compiled(self, weights: np.ndarray) -> Callable[..., np.ndarray]:
        """Return ``forward`` under onnxruntime, for arrays of (1, channels, rows, columns)."""
        return _compiled(self, weights.astype(f32, copy=False).tobytes())

    def graph(self, weights: np.ndarray) -> Graph:
        graph = Graph()
        layers = self.layers(weights)
        nodes = {"planes": graph.input(1, self.inputs, "rows", "columns")}
        if self.features:
            nodes["dinov2"] = graph.input(1, self.features, "patch rows", "patch columns")
        for name, kind, inputs, _ in self.steps:
            x = nodes[inputs[0]]
            if name in layers:
                taps, bias = layers[name]
                x = graph.add(
                    "Conv", x, taps.transpose(1, 3, 0, 2), bias, pads=[len(taps) // 2] * 4
                )
            if kind == "convolve":
                x = graph.add("Relu", x)
            elif kind == "halve":
                x = graph.add("AveragePool", x, kernel_shape=[2, 2], strides=[2, 2])
            elif kind == "double onto":
                twice = np.array([1, 1, 2, 2], f32)
                x = graph.add(
                    "Resize",
                    x,
                    "",
                    twice,
                    coordinate_transformation_mode="asymmetric",
                    nearest_mode="floor",
                )
            elif kind == "unfold onto":
                x = graph.add("DepthToSpace", x, blocksize=2)
            if len(inputs) > 1:
                x = graph.add("Add", x, nodes[inputs[1]])
            nodes[name] = x
        return graph


@lru_cache(maxsize=6)
def _compiled(net: UNet, weights: bytes) -> Callable[..., np.ndarray]:
    return net.graph(np.frombuffer(weights, f32)).compiled()


STUDENT = UNet(PLANES, (16, 24, 40, 56))
HEAD = UNet(PLANES, (12, 24, 96, 96), features=1152)


def packaged(name: str) -> np.ndarray:
    """Return weights that come with the package, such as those of the "head" or the "student"."""
    return np.load(WEIGHTS / f"{name}.npy").astype(f32)


def stored(weights: np.ndarray) -> bytes:
    """Return the weights as a params file holds them, in half precision."""
    return weights.astype("<f2").tobytes()


def weights_of(network: bytes) -> np.ndarray:
    return np.frombuffer(network, "<f2").astype(f32)

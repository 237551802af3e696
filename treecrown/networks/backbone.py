"""The first nine layers of DINOv2 (Oquab et al., 2023), frozen, as an ONNX graph.

The large matrix products run in 8-bit integers. The weights keep to 7 bits, so that no sum
saturates on a processor without VNNI instructions.
"""

from collections.abc import Callable

import numpy as np

from treecrown.networks.graph import Graph

f32 = np.float32
PATCH = 14
TAPS = (3, 6, 9)
"""The layers whose outputs are joined."""
Tensors = Callable[[str], np.ndarray]
"""Gives a tensor by its name in the hub's safetensors file."""

_HEAD_WIDTH = 64  # channels of each attention head
_EPSILON = 1e-6  # of DINOv2's layer normalisation
_MEAN = np.array([0.485, 0.456, 0.406], f32)[:, None, None]  # of ImageNet's red, green and blue
_SPREAD = np.array([0.229, 0.224, 0.225], f32)[:, None, None]  # their standard deviations


def standardised(picture: np.ndarray) -> np.ndarray:
    """Return planes of red, green and blue from 0 to 1 as a model of ImageNet expects them."""
    return (picture - _MEAN) / _SPREAD


class Backbone:
    """Features of square pictures of ``side`` pixels.

    ``exact`` keeps every product in floating point.
    """

    def __init__(self, tensors: Tensors, side: int, *, exact: bool = False) -> None:
        self._tensors = tensors
        self._graph = Graph()
        self._exact = exact
        self._count = count = side // PATCH
        taps = tensors("embeddings.patch_embeddings.projection.weight")
        self._width = len(taps)
        add = self._graph.add
        places = tensors("embeddings.position_embeddings")[0]
        self._embedding = np.ascontiguousarray(taps.reshape(len(taps), -1).T)
        self._places = _resized(places[1:], count) + tensors(
            "embeddings.patch_embeddings.projection.bias"
        )
        patches = self._graph.input("patches", self._width)
        x = add("Concat", tensors("embeddings.cls_token")[0] + places[:1], patches, axis=0)
        tapped = []
        for layer in range(1, TAPS[-1] + 1):
            x = self._layer(x, f"encoder.layer.{layer - 1}.")
            if layer in TAPS:
                tapped.append(add("LayerNormalization", x, np.ones(self._width, f32), epsilon=1e-5))
        add("Concat", *tapped, axis=1)
        self._run = self._graph.compiled()
        del self._graph, self._tensors

    def __call__(self, picture: np.ndarray, imaged: np.ndarray | None = None) -> np.ndarray:
        """Return the features of a picture's patches, as (features, rows, columns).

        The picture is red, green and blue from 0 to 1.

        Patches that are not ``imaged`` are left out. They cost nothing, and their features are 0.
        """
        n = self._count
        if imaged is None:
            shown = np.ones(n * n, bool)
        else:
            shown = imaged.ravel()
        patches = standardised(picture).reshape(3, n, PATCH, n, PATCH).transpose(1, 3, 0, 2, 4)
        tokens = patches.reshape(n * n, -1)[shown].astype(f32, copy=False) @ self._embedding
        features = np.zeros((n * n, len(TAPS) * self._width), f32)
        features[shown] = self._run(tokens + self._places[shown])[1:]
        return np.ascontiguousarray(features.T).reshape(-1, n, n)

    def _layer(self, x: str, name: str) -> str:
        add = self._graph.add
        tensors = self._tensors

        def normalised(part: str) -> str:
            scale = tensors(f"{name}{part}.weight")
            shift = tensors(f"{name}{part}.bias")
            return add("LayerNormalization", x, scale, shift, epsilon=_EPSILON)

        def heads(part: str, order: list[int], gain: float = 1) -> str:
            flat = self._linear(y, f"{name}attention.attention.{part}", gain)
            shape = np.array([-1, self._width // _HEAD_WIDTH, _HEAD_WIDTH])
            return add("Transpose", add("Reshape", flat, shape), perm=order)

        y = normalised("norm1")
        likeness = add(
            "MatMul", heads("query", [1, 0, 2], _HEAD_WIDTH**-0.5), heads("key", [1, 2, 0])
        )
        mixed = add("MatMul", add("Softmax", likeness, axis=-1), heads("value", [1, 0, 2]))
        mixed = add("Reshape", add("Transpose", mixed, perm=[1, 0, 2]), np.array([-1, self._width]))
        gain = tensors(f"{name}layer_scale1.lambda1")
        x = add("Add", x, self._linear(mixed, f"{name}attention.output.dense", gain))
        hidden = add(
            "Gelu", self._linear(normalised("norm2"), f"{name}mlp.fc1"), domain="com.microsoft"
        )
        return add(
            "Add", x, self._linear(hidden, f"{name}mlp.fc2", tensors(f"{name}layer_scale2.lambda1"))
        )

    def _linear(self, x: str, name: str, gain: float | np.ndarray = 1) -> str:
        add = self._graph.add
        matrix = self._tensors(f"{name}.weight").T * f32(gain)
        bias = self._tensors(f"{name}.bias") * f32(gain)
        if self._exact:
            return add("Add", add("MatMul", x, matrix), bias)
        step = np.maximum(np.abs(matrix).max(axis=0), f32(1e-20)) / f32(63)
        whole = np.rint(matrix / step).astype(np.int8)
        return add("DynamicQuantizeMatMul", x, whole, step, "", bias, domain="com.microsoft")


def _resized(places: np.ndarray, count: int) -> np.ndarray:
    """Resize the position embeddings to ``count`` patches a side.

    This is bicubic, as in DINOv2's training.
    """
    side = round(len(places) ** 0.5)
    at = (np.arange(count) + 0.5) * side / count - 0.5
    taps = np.floor(at)[:, None] + np.arange(-1, 3)
    d = np.abs(at[:, None] - taps)
    a = -0.75
    shares = np.where(d <= 1, ((a + 2) * d - a - 3) * d * d + 1, a * (((d - 5) * d + 8) * d - 4))
    matrix = np.zeros((count, side), f32)
    np.add.at(matrix, (np.arange(count)[:, None], taps.clip(0, side - 1).astype(int)), shares)
    return (matrix @ (matrix @ places.reshape(side, -1)).reshape(count, side, -1)).reshape(
        count * count, -1
    )

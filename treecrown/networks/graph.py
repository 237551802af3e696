"""Building small ONNX graphs in memory, and running them on the calling thread.

The few messages needed are encoded here, by the field numbers of onnx.proto, because importing the
onnx package takes longer than segmenting a tile.
"""

import os
import struct
from collections.abc import Callable

import numpy as np

from treecrown.errors import TreecrownError
from treecrown.util.system import library_fault

_TENSOR_TYPES = {"float32": 1, "int8": 3, "int64": 7}
_OPERATOR_SETS = {"": 17, "com.microsoft": 1}  # the version of each
_ATTRIBUTE_TYPES = {float: 1, int: 2, str: 3, list: 7}


class Graph:
    """A graph whose inputs and nodes are each known by the name that is returned for them."""

    def __init__(self) -> None:
        self._parts: list[bytes] = []
        self._inputs: list[str] = []
        self._last = ""

    def input(self, *shape: int | str) -> str:
        """Declare the next input. A side whose length may vary has a name in its place."""
        name = f"i{len(self._inputs)}"
        sides = (_field(1, _field(1 if isinstance(side, int) else 2, side)) for side in shape)
        kind = _field(1, _field(1, _TENSOR_TYPES["float32"]), _field(2, *sides))
        self._parts.append(_field(11, _field(1, name), _field(2, kind)))
        self._inputs.append(name)
        return name

    def add(
        self,
        operator: str,
        *inputs: str | np.ndarray,
        domain: str = "",
        **attributes: float | str | list[int],
    ) -> str:
        """Append a node. An array among the inputs becomes a constant."""
        names = [
            _field(1, item if isinstance(item, str) else self._constant(item)) for item in inputs
        ]
        settings = [
            _field(5, _field(1, name), _attribute(value)) for name, value in attributes.items()
        ]
        self._last = f"n{len(self._parts)}"
        node = _field(
            1, *names, _field(2, self._last), _field(4, operator), *settings, _field(7, domain)
        )
        self._parts.append(node)
        return self._last

    def _constant(self, array: np.ndarray) -> str:
        name = f"c{len(self._parts)}"
        kind = _field(2, _TENSOR_TYPES[array.dtype.name])
        sides = [_field(1, side) for side in array.shape]
        self._parts.append(_field(5, *sides, kind, _field(8, name), _field(9, array.tobytes())))
        return name

    def compiled(self) -> Callable[..., np.ndarray]:
        """Return the last node as a function of the inputs.

        Threads may call it side by side.
        """
        # Telemetry starts on import, so switching it off later is too late.
        os.environ["ORT_DISABLE_TELEMETRY"] = "1"
        try:
            import onnxruntime
        except ImportError as error:
            raise TreecrownError(
                f"{library_fault('onnxruntime', error)}; or take --likelihood gaussian, which "
                "does without it."
            ) from error

        single = _field(1, _TENSOR_TYPES["float32"])
        last = _field(12, _field(1, self._last), _field(2, _field(1, single)))
        versions = [
            _field(8, _field(1, domain), _field(2, n)) for domain, n in _OPERATOR_SETS.items()
        ]
        graph = _field(7, *self._parts, _field(2, "treecrown"), last)
        model = b"".join([_field(1, 8), graph, *versions])
        onnxruntime.disable_telemetry_events()
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        options.log_severity_level = 3
        options.enable_mem_pattern = False
        session = onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"])
        names = self._inputs
        return lambda *arrays: session.run(None, dict(zip(names, arrays, strict=True)))[0]


def _attribute(value: float | str | list[int]) -> bytes:
    kind = _field(20, _ATTRIBUTE_TYPES[type(value)])
    if isinstance(value, float):
        return _whole(2 << 3 | 5) + struct.pack("<f", value) + kind
    if isinstance(value, list):
        return b"".join(_field(8, item) for item in value) + kind
    return _field(4 if isinstance(value, str) else 3, value) + kind


def _field(number: int, *parts: int | str | bytes) -> bytes:
    """Encode one field of a protocol buffer: a whole number, a text, or a message made of
    ``parts``.
    """
    if isinstance(parts[0], int):
        return _whole(number << 3) + _whole(parts[0])
    body = b"".join(part if isinstance(part, bytes) else str(part).encode() for part in parts)
    return _whole(number << 3 | 2) + _whole(len(body)) + body


def _whole(value: int) -> bytes:
    value %= 2**64
    if value < 128:
        return bytes([value])
    return bytes([value & 127 | 128]) + _whole(value >> 7)

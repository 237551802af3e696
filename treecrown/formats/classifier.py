"""The classifier file: what ``classify`` learnt, kept as JSON so that it can be applied to new
crowns.
"""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from treecrown.errors import TreecrownError, refuse_newer
from treecrown.util.files import PathLike, decode, write_text

FORMAT_VERSION = 1
_KIND = "treecrown classifier"
_MOST_BYTES = 64 * 2**20


@dataclass(frozen=True)
class Classifier:
    """``docs/formats.md`` describes each field."""

    classes: list[str]
    bands: list[str]
    uses_model: bool
    accuracy: float
    mean: np.ndarray
    taps: np.ndarray
    bias: np.ndarray


def write_classifier(path: PathLike, classifier: Classifier) -> None:
    entries = {"kind": _KIND, "format_version": FORMAT_VERSION, **vars(classifier)}
    lines = [
        f'"{name}": {json.dumps(value, default=np.ndarray.tolist)}'
        for name, value in entries.items()
    ]
    write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")


def is_classifier(path: PathLike) -> bool:
    try:
        with open(path, "rb") as file:
            return _KIND in decode(file.read(400))
    except OSError:
        return False


def read_classifier(path: PathLike) -> Classifier:
    remedy = "Give a file that classify --save wrote."
    try:
        if Path(path).stat().st_size > _MOST_BYTES or not is_classifier(path):
            raise TreecrownError(f"{path}: is no classifier. {remedy}")
        entries = json.loads(decode(Path(path).read_bytes()))
        refuse_newer(Path(path), entries["format_version"], FORMAT_VERSION)
        mean, taps, bias = (np.array(entries[name], float) for name in ("mean", "taps", "bias"))
        classes, bands = ([str(name) for name in entries[key]] for key in ("classes", "bands"))
        is_whole = (
            taps.shape == (len(mean), len(classes)) and bias.shape == (len(classes),) and bands
        )
        if not (is_whole and np.isfinite([mean.sum(), taps.sum(), bias.sum()]).all()):
            raise ValueError("its numbers do not fit its classes")
        return Classifier(
            classes,
            bands,
            bool(entries["uses_model"]),
            float(entries["accuracy"]),
            mean,
            taps,
            bias,
        )
    except OSError as error:
        raise TreecrownError(f"{path}: cannot be read ({error.strerror}). {remedy}") from error
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise TreecrownError(
            f"{path}: is cut short or damaged ({error}). Copy it again, or learn it anew."
        ) from error

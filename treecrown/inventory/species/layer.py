"""The fields ``species`` and ``species_p`` of a crown layer: reading them, and writing a copy that
has them.
"""

import logging
import shutil
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from treecrown.formats.canopy import canopy_path
from treecrown.formats.record import folder_of, record_path
from treecrown.inventory import hand_over
from treecrown.inventory.crowns import CLASS_FIELDS, Crowns, open_crowns
from treecrown.inventory.cruise.table import text_of
from treecrown.layers.enclosures import enclosed
from treecrown.layers.layer import Layer
from treecrown.layers.replacing import replacing_layer
from treecrown.layers.shapefile import Field
from treecrown.layers.store import Store
from treecrown.layers.writers import write_shapes
from treecrown.util.files import is_there, is_url, write_text

SPECIES, PROBABILITY = CLASS_FIELDS


def classes_of(trees: Store) -> np.ndarray:
    """Return each crown's class; "" where it has none.

    Spellings that differ only by case are one.
    """
    if SPECIES not in trees.columns:
        return np.full(len(trees), "", object)
    spelling: dict[str, str] = {}
    names = map(text_of, trees.columns[SPECIES])
    return np.array([spelling.setdefault(name.casefold(), name) for name in names], object)


def class_shares(trees: Store) -> tuple[list[str], np.ndarray]:
    """Return the crowns' classes, and each crown's share in each: (crowns, classes).

    A crown counts wholly for its own class: sharing out its doubt would make all stands alike.
    One without a class is shared out as the classes are over the whole layer.
    """
    own = classes_of(trees)
    classes = sorted(set(own) - {""})
    shares = (own[:, None] == np.array(classes, object)).astype(float)
    if classes:
        shares[own == ""] = shares[own != ""].mean(axis=0)
    return classes, shares


def write_classified(
    crowns: Crowns,
    layer: str | None,
    target: Path,
    classes: np.ndarray,
    probabilities: np.ndarray,
    overwrite: bool,
) -> None:
    """Copy the layer with each crown's class, and its run record and canopy beside it."""
    trees = crowns.trees
    order = np.argsort(trees.areas)  # of a feature that is several trees, the largest names it
    crown_of = np.full(trees.features.max(initial=-1) + 2, -1)
    crown_of[trees.features[order]] = order
    before = logging.root.manager.disable
    logging.disable(max(before, logging.WARNING))  # all was said when the layer was first read
    try:
        with open_crowns(trees.path, layer, label_class="all") as (source, _):
            names = [name for name in source.fields if name.lower() not in CLASS_FIELDS]
            fields, kind = _schema(source, names)
            fields += [Field(SPECIES, str, 254), Field(PROBABILITY, float, 5, 3)]

            def rows() -> Iterator[list[Any]]:
                for feature, (_, values) in enumerate(_features(source, names)):
                    row = [
                        _as(field.kind, value) for field, value in zip(fields, values, strict=False)
                    ]
                    crown = crown_of[min(feature, len(crown_of) - 1)]
                    if crown >= 0 and classes[crown]:
                        yield [*row, classes[crown], round(float(probabilities[crown]), 3)]
                    else:
                        yield [*row, None, None]

            with (
                open_crowns(trees.path, layer, label_class="all") as (again, _),
                replacing_layer(target, source.crs, overwrite) as staged,
            ):
                shapes = (shape for shape, _ in _features(again, []))
                write_shapes(staged, source.crs, fields, shapes, rows(), kind)
                _copy_record(crowns, staged, target, kind == "Point")
    finally:
        logging.disable(before)


def _features(source: Layer, names: list[str]) -> Iterator[tuple[shapely.Geometry, list[Any]]]:
    for shapes, columns in source.batches(*names):
        for n, shape in enumerate(shapes):
            yield shape, [column[n] for column in columns]


def _schema(source: Layer, names: list[str]) -> tuple[list[Field], str]:
    """Return the layer's fields with the types of their values, and its kind of geometry."""
    types: list[set[type]] = [set() for _ in names]
    kinds = set()
    for shapes, columns in source.batches(*names):
        kinds.update(shapely.get_type_id(shapes).tolist())
        for seen, column in zip(types, columns, strict=True):
            seen.update(type(value) for value in column if value is not None and value == value)
    fields = []
    for name, seen in zip(names, types, strict=True):
        kind: type = str
        if seen and seen <= {int, bool}:
            kind = int
        elif seen and seen <= {int, float}:
            kind = float
        fields.append(Field(name, kind, 254))
    if kinds == {shapely.GeometryType.POINT}:
        return fields, "Point"
    return fields, "MultiPolygon" if shapely.GeometryType.MULTIPOLYGON in kinds else "Polygon"


def _as(kind: type, value: Any) -> Any:
    if value is None or value != value:
        return None
    return kind(value)


def _copy_record(crowns: Crowns, staged: Path, target: Path, are_points: bool) -> None:
    """Give the copy the imaged area and the canopy. No run of ``segment`` takes it for its own."""
    record = crowns.record
    layer = crowns.trees.path
    if record is None:
        return
    suffix = canopy_path(layer).suffix
    files = {
        canopy_path(target).name: mark
        for name, mark in record.files.items()
        if name.endswith(suffix)
    }
    if canopy_path(layer).is_file():
        shutil.copyfile(canopy_path(layer), canopy_path(staged))
    elif content := enclosed(Path(layer), suffix):
        canopy_path(staged).write_bytes(content)

    def found(path: str) -> str:
        if is_url(path):
            return path
        return next(filter(is_there, record.places_of(path, layer)), path)

    inputs = [
        entry
        | {"path": found(entry["path"]), "parts": [found(part) for part in entry.get("parts", ())]}
        for entry in record.inputs
    ]
    copy = replace(record, files=files, inputs=inputs, folder=folder_of(target), layer_digest=None)
    write_text(record_path(staged), copy.to_json())
    if staged.suffix.lower() == ".gpkg":
        hand_over.complete(staged, copy, None, are_points)

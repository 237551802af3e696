"""Keeping only the labels whose class is a tree."""

import logging
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Any

from treecrown.errors import TreecrownError
from treecrown.layers.layer import Layer, Raw
from treecrown.util.alerts import alert

log = logging.getLogger(__name__)
CLASS_FIELD = "class"
_FIELDS = re.compile(r"class( ?name)?|label|category", re.I)
_TREE = re.compile(
    r"\b(trees?|(tree)?crowns?|baum|bäume|kronen?|arbres?|[aá]rbol(es)?|alber[oi]|[aá]rvores?)\b"
)
_NOT_TREE = re.compile(r"\b(no|non|not|shadows?|stumps?|gaps?|rows?)\b")


def keep_trees(layer: Layer, wanted: str | None, *, must_choose: bool) -> None:
    """Make ``layer`` give only the features of the ``wanted`` classes, or else of the one that is a
    tree.

    ``wanted`` is a list with commas, or "all". Where several classes or none could be the tree, a
    layer from a labelling tool ``must_choose``. Any other layer may mean something else by the
    field, and stays whole.
    """
    field = next((name for name in layer.fields if _FIELDS.fullmatch(name.replace("_", " "))), None)
    if field is None and wanted not in (None, "all"):
        raise TreecrownError(
            f"{layer.path}: has no field called class, label or category. Leave --class out."
        )
    if field is None or wanted == "all":
        return
    read = layer.read
    counts = Counter(_name(value) for _, (values,) in read([field]) for value in values)
    listed = ", ".join(f"{name or '(none)'} ({count})" for name, count in counts.most_common(20))
    if wanted:
        if _name(wanted) in counts:
            kept = {_name(wanted)}
        else:
            kept = set(map(_name, wanted.split(",")))
        if unknown := kept - counts.keys():
            raise TreecrownError(
                f"{layer.path}: has no class '{min(unknown)}'. Give --class from: {listed}."
            )
    elif len(counts.keys() - {""}) < 2:
        return
    else:
        kept = {name for name in counts if _is_tree(name)}
        if len(kept) != 1:
            if must_choose or (kept and len(counts.keys() - kept - {""}) > 0):
                raise TreecrownError(
                    f"{layer.path}: has several classes: {listed}. Name those that are trees with "
                    "--class, with commas between them, or give --class all."
                )
            return
        message = "%s: has the classes %s. Only '%s' is read; --class chooses others."
        alert(log, message, layer.path, listed, min(kept))

    def read_kept(names: Sequence[str]) -> Iterator[Raw]:
        for shapes, (classes, *columns) in read([field, *names]):
            chosen = [_name(value) in kept for value in classes]
            yield shapes[chosen], [list(compress(column, chosen)) for column in columns]

    layer.read = read_kept


def _name(value: Any) -> str:
    if value is None:
        return ""
    return str(value).strip().lower()


def _is_tree(name: str) -> bool:
    words = re.sub(r"[\W_\d]+", " ", name)
    return bool(_TREE.search(words)) and not _NOT_TREE.search(words)

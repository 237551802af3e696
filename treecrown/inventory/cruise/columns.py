"""What the columns of a field sheet mean, and in which unit, going by their names."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from treecrown.errors import TreecrownError
from treecrown.util.files import PathLike

METRES = {"mm": 0.001, "cm": 0.01, "dm": 0.1, "m": 1.0, "in": 0.0254, "ft": 0.3048}
"""The length of each unit."""
PLOT = (
    r"(sample |field )?(plot|plt|placette|parcela|probekreis|probeflache|point)"
    r"( ?(id|no|nr|num\w*|name|code|cn))?"
)
SPECIES = (
    r"(tree )?(species|spp?|spec|spcd|taxon|baumart|art|essence|especie|specie)"
    r"( ?(code|name|id))?|(scientific|common) name"
)
HEIGHT = r"(tree |total |measured )?(h|ht|hgt|height|ho?e?he|baumho?e?he|hauteur|altura)( total)?"
_SPELLINGS = {
    "mm": r"mm|millimet\w*",
    "cm": r"cm|centimet\w*|zentimeter",
    "dm": r"dm|decimet\w*",
    "m": r"m|met(er|re)s?",
    "in": r"in|ins|inch|inches|zoll",
    "ft": r"ft|feet|foot",
}
_BREAST_HEIGHT = r"dbh|d b h|bhd|dap|dhp|dbhob|d ?1 ?3 ?0?"
_DIAMETER = r"dia|diam\w*|durchmesser"
_GIRTH = r"girth|circ\w*|gbh|cbh|c ?1 ?3 ?0?|\w*umfang|perimet\w*"
_ASIDES = r"\b(stem|trunk|tree|at|breast|height|1 ?30?( ?m)?|4 5 ?ft)\b"
"""Words that change no meaning."""


class StemColumn(NamedTuple):
    """The column that says how thick the stems are."""

    name: str
    unit: str | None
    """A key of ``METRES``, if the name gives one."""
    is_girth: bool


def words_of(name: str) -> str:
    """Return a column's name as plain words in lower case: "DiameterInches" gives "diameter
    inches".
    """
    spaced = re.sub(
        r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{3})(?=[a-z]{2})", " ", name.replace('"', " in")
    )
    bare = "".join(c for c in unicodedata.normalize("NFKD", spaced) if not unicodedata.combining(c))
    return re.sub(r"[\W_]+", " ", bare.lower()).strip()


def unit_spelt(text: str) -> str | None:
    return next(
        (unit for unit, spelling in _SPELLINGS.items() if re.fullmatch(spelling, text)), None
    )


def split_unit(name: str) -> tuple[str, str | None]:
    """Return a column's words without the unit at their end, and that unit."""
    words = re.sub(r"\b(dbh|bhd|diam|diameter)(?=(mm|cm|in|inch|inches)$)", r"\1 ", words_of(name))
    rest, _, last = words.rpartition(" ")
    unit = None
    if rest:
        unit = unit_spelt(last)
    if unit:
        return (rest.removesuffix(" in"), unit)
    return (words, None)


def column_named(fields: Sequence[str], pattern: str) -> str | None:
    """Return the first column whose words, less any unit, match ``pattern``."""
    return next((name for name in fields if re.fullmatch(pattern, split_unit(name)[0])), None)


def stem_column(path: PathLike, fields: Sequence[str]) -> StemColumn:
    """Find the column of diameters, or else of girths. A name that says breast height wins."""
    for kind in (_BREAST_HEIGHT, _DIAMETER, _GIRTH):
        found = []
        numbered = []
        for name in fields:
            words, unit = split_unit(name)
            if (
                re.search(r"\b1 ?30?$", words)
                and unit == "m"
                and not words.startswith(("d1", "d 1", "c1"))
            ):
                unit = None  # that is the height at which it was measured
            bare = " ".join(re.sub(_ASIDES, " ", words).split())
            if re.fullmatch(kind, words) or re.fullmatch(kind, bare) or (words == "stem" and unit):
                found.append(StemColumn(name, unit, kind == _GIRTH))
            elif re.fullmatch(rf"({kind}) ?\d+", bare):
                numbered.append(StemColumn(name, unit, kind == _GIRTH))
        if len(numbered) + bool(found) > 1:
            raise TreecrownError(
                f"{path}: has the columns {', '.join(column.name for column in found + numbered)}, "
                "which may be several stems of a tree, or one stem measured again. "
                "Give each stem a row, in one column dbh_cm."
            )
        if found or numbered:
            return min(found or numbered, key=lambda column: column.unit is None)
    raise TreecrownError(
        f"{path}: has no column of stem diameters among {', '.join(fields) or 'its fields'}. Call "
        "it dbh_cm."
    )

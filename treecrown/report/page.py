"""The report: one HTML page, with no script and nothing to fetch."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from treecrown.errors import TreecrownError
from treecrown.formats.record import Record
from treecrown.ground import Ground, radii_of, unit_of
from treecrown.imagery.mosaic import Mosaic
from treecrown.imagery.reader import closing_files
from treecrown.layers.stands import Stands, rows_by_stand
from treecrown.layers.store import Store
from treecrown.report.charts import histograms, stand_tables
from treecrown.report.maps import Atlas
from treecrown.report.pictures import picture, svg_path
from treecrown.report.tables import cells

log = logging.getLogger(__name__)

_SOURCES = {
    "imaged": "Areas are the imaged part of each stand.",
    "stand": "The imaged area is unknown, so each stand counts whole.",
    "convex_hull": "The imaged area is unknown, so the convex hull of the crowns stands in for it.",
}
# Each table's first column, its title, what it means, and the marks on its map.
_TABLES = {
    "count": ("Stands", "Cover is the ground under the crowns. Canopy is that under any tree.", ()),
    "mean_height_m": ("Height", "Top height is the mean of the 100 tallest trees a hectare.", ()),
    "ndvi_mean": (
        "Vitality",
        "A weak tree lives, with an NDVI far below its neighbours'. A dead one is grey. "
        "That diagnoses nothing.",
        ("dead",),
    ),
    "dbh_mean_cm": (
        "Stems",
        "Basal area and volume are for a hectare, each with its 95 % interval.",
        (),
    ),
    "count_checked": ("Checked count", "A random sample of plots was checked.", ()),
    "standing": (
        "Change",
        "A tree is felled or new only where the imagery of both flights shows it.",
        ("felled", "new"),
    ),
    "pattern": (
        "Planting and survival",
        "Survival is the share of the pattern's places that hold a tree.",
        ("gaps",),
    ),
}
# Each of these columns comes late in the table, and is shown beside its kin.
_BESIDE = {"canopy_pct": "cover_pct", "dead_count": "weak_count"}
_BY_SPECIES = (
    "stand",
    "species",
    "count",
    "cover_pct",
    "stems_per_ha",
    "dbh_mean_cm",
    "basal_m2_ha",
    "volume_m3_ha",
)
_MOST_COLUMNS = 8  # beside the stand's name; so many fit the width of A4
_PICTURES = 3  # of crowns on the imagery
_PICTURE_SIDE = 24  # in crown radii
_MOST_WARNINGS = 30  # that are listed


@dataclass(frozen=True)
class Contents:
    """All that the page shows."""

    title: str
    rows: Sequence[Any]
    """The statistics of each stand, and then of all together if ``with_total``."""
    with_total: bool
    stands: Stands | None
    outline: shapely.Geometry
    """The imaged ground, or else the crowns' hull."""
    ground: Ground
    diameters: np.ndarray
    """Each stand's count in each bin."""
    verdicts: Mapping[str, str]
    """A sentence for a table, by its first column."""
    marks: Mapping[str, np.ndarray]
    record: Record | None
    crowns: tuple[Store, Callable[[], Mosaic]] | None
    """For the pictures: the crowns, and what opens their imagery."""
    by_species: Sequence[Any]
    """A row for each stand and species, if any are known."""
    stand_table: Sequence[Any]


def page(made: Contents) -> str:
    with closing_files():
        try:
            return _page(made, made.crowns[1]() if made.crowns else None)
        except TreecrownError as error:
            log.warning("%s So the report has no pictures.", error)
            return _page(made, None)


def _page(made: Contents, imagery: Mosaic | None) -> str:
    title = escape(made.title)
    ground = made.ground
    rows = made.rows
    if made.with_total:
        rows = made.rows[:-1]
    shapes = np.array([made.outline])
    if made.stands:
        shapes = made.stands.shapes
    atlas = Atlas(rows, shapes, ground, imagery)
    sources = {row.area_source.removesuffix("_pixels") for row in rows}
    notes = [text for source, text in _SOURCES.items() if source in sources]
    mapped = "Visible crowns a hectare"
    if not ground.crs:
        mapped = "Visible crowns"
        notes.append("There is no georeferencing: all measures are in pixels.")
    views = ""
    if made.crowns and imagery:
        views = _views(made, made.crowns[0], imagery)
    style = Path(__file__).with_suffix(".css").read_text("utf-8")
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Tree crowns: {title}</title><style>{style}</style></head><body>
<h1>Tree crowns: {title}</h1>
<p>A tree counts in the stand that holds its centre. {" ".join(notes)}</p>
<h2>{mapped}</h2>
<p>These are the trees that show from above. Stems under the canopy are not among them.</p>
{atlas.of_density()}
{_warnings(made)}
{"".join(_sections(made, atlas))}
{_species(made.by_species)}
{_stand_tables(made.stand_table)}
{views}
<h2>Crown diameter ({unit_of(ground.crs)})</h2>
<div class="charts">{histograms(rows, made.diameters) or "<p>There are no crowns.</p>"}</div>
</body></html>
"""


def _sections(made: Contents, atlas: Atlas) -> Iterator[str]:
    """Yield a heading, a table and perhaps a map for each group of columns."""
    table = np.array(cells(made.rows), object)
    header = table[0].tolist()
    names = list(header)
    for late, before in _BESIDE.items():
        if late in names and before in names:
            names.remove(late)
            names.insert(names.index(before) + 1, late)
    sources = table[1:, header.index("area_source")]
    sources[:] = [source.replace("_", " ") for source in sources]
    table = table[:, [header.index(name) for name in names]]
    firsts = [n for n, name in enumerate(names) if name in _TABLES]
    for first, columns in zip(firsts, np.split(table, firsts, axis=1)[1:], strict=True):
        title, meaning, marked = _TABLES[names[first]]
        verdict = escape(made.verdicts.get(names[first], ""))
        yield f"<h2>{title}</h2>\n<p>{meaning} {verdict}</p>\n"
        for some in _printable(columns):
            yield _table(np.hstack([table[:, :1], some]).tolist(), made.with_total)
        marks = {kind: made.marks[kind] for kind in marked if kind in made.marks}
        if any(map(len, marks.values())):
            yield atlas.of_marks(marks)


def _printable(columns: np.ndarray) -> list[np.ndarray]:
    """Split columns into tables that fit a page. An interval stays beside its figure."""
    starts = [0]
    figures = [n for n, name in enumerate(columns[0]) if not name.endswith(("_low", "_high"))]
    tables = math.ceil(columns.shape[1] / _MOST_COLUMNS)
    even = columns.shape[1] / tables
    for start, end in pairwise([*figures, columns.shape[1]]):
        if end - starts[-1] > _MOST_COLUMNS or start - starts[-1] >= even:
            starts.append(start)
    return np.split(columns, starts[1:], axis=1)


def _species(rows: Sequence[Any]) -> str:
    if not rows:
        return ""
    table = np.array(cells(rows), object)
    names = table[0].tolist()
    shown = [
        names.index(name)
        for name in _BY_SPECIES
        if name in names and any(table[1:, names.index(name)])
    ]
    meaning = (
        "Count and cover are of the visible crowns. Stems, basal area and volume are from the "
        "field plots."
    )
    if "stems_per_ha" not in names:
        meaning = "These are the classes of the visible crowns."
    return (
        f"<h2>Species</h2>\n<p>{meaning}</p>\n{_table(table[:, shown].tolist(), False, named=True)}"
    )


def _stand_tables(rows: Sequence[Any]) -> str:
    if not rows:
        return ""
    return (
        "<h2>Stand table</h2>\n<p>Stems a hectare, by species and diameter in "
        f"cm.</p>\n{stand_tables(rows)}"
    )


def _table(table: Sequence[Sequence[str]], with_total: bool, named: bool = False) -> str:
    """Return HTML. A last row "all" is called Total, unless the rows are ``named`` by more than
    their stand.
    """
    header, *body = table
    names = (
        name.replace("_", " ").replace("pct", "%").replace("2", "²").replace("3", "³")
        for name in header
    )
    lines = ["".join(f"<td>{escape(cell)}</td>" for cell in row) for row in body]
    if with_total or (body[-1][0] == "all" and not named):
        lines[-1] = lines[-1].replace(f"<td>{escape(body[-1][0])}</td>", "<td>Total</td>", 1)
    rows = "".join(f"<tr>{line}</tr>" for line in lines[:-1])
    if with_total:
        last = "<tr class=total>"
    else:
        last = "<tr>"
    rows += f"{last}{lines[-1]}</tr>"
    head = "".join(f"<th scope=col>{name}</th>" for name in names)
    return f'<div class="scroll"><table><thead><tr>{head}</tr></thead>{rows}</table></div>'


def _warnings(made: Contents) -> str:
    """List the run's warnings. A client needs a tile's name, and not the folder where it lay."""
    if made.record is None:
        return ""
    found = [
        (e["path"], f"{e['cause']} It is left out, and so is its area.") for e in made.record.failed
    ]
    found += [(entry["place"], entry["text"]) for entry in made.record.warnings]
    lines = [
        f"{place if place.startswith('stand ') else Path(place).name or 'The run'}: {text}"
        for place, text in found
    ]
    if len(lines) > _MOST_WARNINGS:
        lines[_MOST_WARNINGS:] = [f"{len(lines) - _MOST_WARNINGS} more are in the run record."]
    items = "".join(f"<li>{escape(line)}</li>" for line in lines)
    if lines:
        return f'<h2>Warnings</h2>\n<ul class="warnings">{items}</ul>'
    return ""


def _views(made: Contents, trees: Store, imagery: Mosaic) -> str:
    """Show the imagery around some crowns of the largest stands.

    They are drawn at random, so that none is chosen for its looks.
    """
    rng = np.random.default_rng(0)
    stands = [(name, rows) for name, rows in rows_by_stand(made.stands, trees.centres) if len(rows)]
    stands.sort(key=lambda stand: -len(stand[1]))
    figures = []
    for name, rows in (stands * _PICTURES)[:_PICTURES]:
        side = _PICTURE_SIDE * float(radii_of(np.median(trees.areas[rows]), imagery.scale))
        title = f"{escape(name)}: " if made.stands else ""
        figures.append(_view(title, trees, imagery, trees.centres[rng.choice(rows)], side))
    heading = "<h2>Crowns on the imagery</h2>\n<p>The places are drawn at random.</p>"
    return f'{heading}\n<div class="charts views">{"".join(figures)}</div>'


def _view(title: str, trees: Store, imagery: Mosaic, middle: np.ndarray, side: float) -> str:
    shown = picture(imagery, middle, side, (360, 480))
    size = shown.box.shape[0]
    way, image = next(iter(shown.images.items()))
    outlines = "".join(map(svg_path, shown.pixels(trees.shapes(trees.near(shown.bounds)))))
    spots = shown.grid.to_pixels(trees.centres[trees.dead], shown.box) + 0.5
    spots = spots[((spots > 0) & (spots < size)).all(axis=1)]
    rings = "".join(f'<circle class="dead" cx="{x:.0f}" cy="{y:.0f}" r="6"/>' for x, y in spots)
    caption = f"{title}{side:.0f} {unit_of(trees.crs)} across, in {way}"
    if rings:
        caption += "; the dead are ringed"
    return (
        '<figure class="view">'
        f'<svg role="img" aria-label="Crowns on the imagery" viewBox="0 0 {size} {size}">'
        f'<image width="{size}" height="{size}" href="{image}"/><path d="{outlines}"/>{rings}</svg>'
        f"<figcaption>{caption}</figcaption></figure>"
    )

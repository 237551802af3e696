"""The report: one HTML page, with no script and nothing to fetch."""

import logging
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from treecrown.errors import TreecrownError
from treecrown.geo.reader import closing_files
from treecrown.geo.stands import rows_by_stand
from treecrown.inventory.layers import Crowns
from treecrown.report.charts import histograms, stand_map
from treecrown.report.pictures import picture, svg_path
from treecrown.report.tables import cells

if TYPE_CHECKING:
    from treecrown.inventory.stats import Statistics

log = logging.getLogger(__name__)

_SOURCES = {
    "imaged": "Areas are the imaged part of each stand.",
    "stand": "The imaged area is unknown, so each stand counts whole.",
    "convex_hull": "The imaged area is unknown, so the convex hull of the crowns stands in for it.",
}
# Each table's first column, its title, what it means, and the marks on its map.
_TABLES = {
    "count": ("Stands", "", ()),
    "mean_height_m": ("Height", "Top height is the mean of the 100 tallest trees a hectare.", ()),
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
_VIEWS, _VIEW_RADII, _MOST_WARNINGS = 3, 24, 30


def page(title: str, made: "Statistics", crowns: Crowns | None) -> str:
    census, rows = made.census, made.rows[:-1] if made.total else made.rows
    ground, shapes = census.ground, census.stands.shapes if census.stands else np.array([made.outline])
    notes = [
        text for source, text in _SOURCES.items() if any(row.area_source.startswith(source) for row in rows)
    ]
    notes += [] if ground.crs else ["There is no georeferencing: all measures are in pixels."]
    tables, table = [], np.array(cells(made.rows), object)
    firsts = [n for n, name in enumerate(table[0]) if name in _TABLES]
    for first, columns in zip(firsts, np.split(table, firsts, axis=1)[1:], strict=True):
        name, meaning, marked = _TABLES[table[0, first]]
        meaning += f" {escape(made.verdict)}" * (table[0, first] == "count_checked")
        chart = stand_map(rows, shapes, ground, {kind: made.marks[kind] for kind in marked}) if marked else ""
        figures = _table(np.hstack([table[:, :1], columns]).tolist(), bool(made.total))
        tables.append(f"<h2>{name}</h2>\n<p>{meaning}</p>\n{figures}\n{chart}")
    style = Path(__file__).with_suffix(".css").read_text("utf-8")
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Tree crowns: {escape(title)}</title><style>{style}</style></head><body>
<h1>Tree crowns: {escape(title)}</h1>
<p>A tree counts in the stand that holds its centre. {" ".join(notes)}</p>
{_warnings(made)}
<h2>{"Trees per hectare" if ground.crs else "Trees"}</h2>
{stand_map(rows, shapes, ground, {})}
{"".join(tables)}
{_views(made, crowns) if crowns and made.record and len(crowns.trees) else ""}
<h2>Crown diameter ({"m" if ground.crs else "px"})</h2>
<div class="charts">{histograms(rows, census.diameters) or "<p>There are no crowns.</p>"}</div>
</body></html>
"""


def _table(table: Sequence[Sequence[str]], with_total: bool) -> str:
    header, *body = table
    names = (name.replace("_", " ").replace("pct", "%").replace("2", "²") for name in header)
    lines = ["".join(f"<td>{escape(cell)}</td>" for cell in row) for row in body]
    lines[-1] = lines[-1].replace(
        f"<td>{escape(body[-1][0])}</td>", "<td>Total</td>", int(with_total or body[-1][0] == "all")
    )
    rows = (
        "".join(f"<tr>{line}</tr>" for line in lines[:-1])
        + f"<tr{' class=total' * with_total}>{lines[-1]}</tr>"
    )
    head = "".join(f"<th scope=col>{name}</th>" for name in names)
    return f'<div class="scroll"><table><tr>{head}</tr>{rows}</table></div>'


def _warnings(made: "Statistics") -> str:
    """A client needs a tile's name, not where it lay."""
    if made.record is None:
        return ""
    found = [
        (entry["path"], f"{entry['cause']} It is left out, and so is its area.")
        for entry in made.record.failed
    ]
    found += [(entry["place"], entry["text"]) for entry in made.record.warnings]
    lines = [
        f"{place if place.startswith('stand ') else Path(place).name or 'The run'}: {text}"
        for place, text in found
    ]
    lines[_MOST_WARNINGS:] = [f"{len(lines) - _MOST_WARNINGS} more are in the run record."] * (
        len(lines) > _MOST_WARNINGS
    )
    return (
        "<h2>Warnings</h2>\n<ul "
        f'class="warnings">{"".join(f"<li>{escape(line)}</li>" for line in lines)}</ul>'
        if lines
        else ""
    )


def _views(made: "Statistics", crowns: Crowns) -> str:
    """Around crowns that are drawn at random from the largest stands, so that none is chosen
    for its looks.
    """
    trees, rng, figures = crowns.trees, np.random.default_rng(0), []
    stands = sorted(
        (stand for stand in rows_by_stand(made.census.stands, trees.centres) if len(stand[1])),
        key=lambda stand: -len(stand[1]),
    )
    try:
        with closing_files():
            imagery = crowns.imagery()
            for name, rows in (stands * _VIEWS)[:_VIEWS]:
                side = _VIEW_RADII * float(
                    np.sqrt(np.median(trees.areas[rows]) * np.prod(imagery.scale) / np.pi)
                )
                shown = picture(imagery, trees.centres[rng.choice(rows)], side, (360, 480))
                outlines = "".join(
                    map(
                        svg_path,
                        shown.pixels(
                            trees.shapes(trees.near(np.array(shown.grid.polygon(shown.box).bounds)))
                        ),
                    )
                )
                (way, image), size = next(iter(shown.images.items())), shown.box.shape[0]
                caption = (
                    f"{f'{escape(name)}: ' * bool(made.census.stands)}{side:.0f} "
                    f"{'m' if trees.crs else 'px'} across, in {way}"
                )
                figures.append(
                    '<figure class="view"><svg role="img" aria-label="Crowns on the imagery" viewBox="0 0 '
                    f'{size} {size}">'
                    f'<image width="{size}" height="{size}" href="{image}"/><path '
                    f'd="{outlines}"/></svg><figcaption>{caption}</figcaption></figure>'
                )
    except TreecrownError as error:
        log.warning("%s So the report has no pictures.", error)
        return ""
    return (
        '<h2>Crowns on the imagery</h2>\n<p>The places are drawn at random.</p>\n<div class="charts '
        f'views">{"".join(figures)}</div>'
    )

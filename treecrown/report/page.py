"""The report: one HTML page, with no script and nothing to fetch."""

from collections.abc import Sequence
from html import escape

import numpy as np
import shapely

from treecrown.geo.ground import Ground, extent
from treecrown.inventory.census import DIAMETER_EDGES, StandStats
from treecrown.report.preview import round_length
from treecrown.report.tables import cells

_MAP_WIDTH, _MAP_HEIGHT, _MOST_LABELS = 900, 520, 60
_GREENS, _GREY = ("#eef6df", "#c5e3a5", "#8cc87c", "#4da35c", "#1d7240"), "#d9d9d9"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c241e; background: #fff; max-width: 1150px;
  margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.5rem; overflow-wrap: anywhere } h2 { font-size: 1.15rem; margin-top: 2rem }
svg { max-width: 100%; height: auto } svg text { font-size: 12px; fill: #1c241e }
.map path { stroke: #33402f; fill-rule: evenodd }
.map text { font-size: 14px; paint-order: stroke; stroke: #fff; stroke-width: 3px; stroke-linejoin: round }
.key span { display: inline-block; margin-right: 1rem; white-space: nowrap }
.key i { display: inline-block; width: 1em; height: 1em; margin-right: .35em; vertical-align: -.15em;
  border: 1px solid #888 }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; width: 100% }
th, td { padding: .35rem .5rem; border-bottom: 1px solid #ddd; text-align: right }
th { font-size: .85rem; vertical-align: bottom } tr > :first-child { text-align: left; min-width: 7rem }
.charts { display: grid; grid-template-columns: repeat(auto-fill, minmax(260px, 1fr)); gap: 1rem }
figure { margin: 0; break-inside: avoid } figcaption { font-weight: 600; overflow-wrap: anywhere }
"""
_SOURCES = {
    "imaged": "Areas are the imaged part of each stand.",
    "stand": "The imaged area is unknown, so each stand counts whole.",
    "convex_hull": "The imaged area is unknown, so the convex hull of the crowns stands in for it.",
}


def page(
    title: str, rows: Sequence[StandStats], diameters: np.ndarray, shapes: np.ndarray, ground: Ground
) -> str:
    """``diameters`` and ``shapes`` hold a histogram and an outline for each of ``rows``."""
    header, *body = cells(rows)
    table = "".join(
        f'<th scope="col">{name.replace("_", " ").replace("pct", "%").replace("2", "²")}</th>'
        for name in header
    )
    table = f"<tr>{table}</tr>" + "".join(
        f"<tr>{''.join(f'<td>{escape(c)}</td>' for c in row)}</tr>" for row in body
    )
    unit = "m" if ground.crs else "px"
    notes = [
        text for source, text in _SOURCES.items() if any(row.area_source.startswith(source) for row in rows)
    ]
    notes += [] if ground.crs else ["There is no georeferencing: all measures are in pixels."]
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Tree crowns: {escape(title)}</title><style>{_STYLE}</style></head><body>
<h1>Tree crowns: {escape(title)}</h1>
<p>A tree counts in the stand that holds its centre. {" ".join(notes)}</p>
<h2>{"Trees per hectare" if ground.crs else "Trees"}</h2>
{_map(rows, shapes, ground, unit)}
<h2>Stands</h2>
<div class="scroll"><table>{table}</table></div>
<h2>Crown diameter ({unit})</h2>
<div class="charts">{_histograms(rows, diameters) or "<p>There are no crowns.</p>"}</div>
</body></html>
"""


def _map(rows: Sequence[StandStats], shapes: np.ndarray, ground: Ground, unit: str) -> str:
    if not shapely.area(shapes).any():
        return "<p>There is no area to draw.</p>"
    low, high = extent(shapes).reshape(2, 2)
    metres = np.array(ground.scale(*(low + high) / 2))
    zoom = min((_MAP_WIDTH, _MAP_HEIGHT) / ((high - low) * metres))
    width, height = (high - low) * metres * zoom + 4
    corner, flip = ((low[0], high[1]), (1, -1)) if ground.crs else (low, (1, 1))
    drawn = shapely.simplify(
        shapely.transform(shapes, lambda p: (p - corner) * metres * flip * zoom + 2), 0.3
    )
    values = [row.density_per_ha if ground.crs else row.count for row in rows]
    step = round_length(max(*(v or 0 for v in values), 1) / len(_GREENS) * 2.5)
    paths, labels = [], []
    for row, shape, value in zip(rows, drawn, values, strict=True):
        rings = shapely.get_rings(shapely.get_parts(shape))
        outline = "".join("M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in ring.coords) + "Z" for ring in rings)
        colour = _GREY if value is None else _GREENS[min(int(value / step), len(_GREENS) - 1)]
        hint = f"{escape(row.stand)}: {'not imaged' if value is None else f'{value:,.0f}'}"
        paths.append(f'<path d="{outline}" fill="{colour}"><title>{hint}</title></path>')
        if len(rows) <= _MOST_LABELS and shape.area > 900:
            spot, name = shape.point_on_surface(), row.stand if len(row.stand) <= 22 else row.stand[:21] + "…"
            labels.append(
                f'<text x="{spot.x:.0f}" y="{spot.y:.0f}" text-anchor="middle">{escape(name)}</text>'
            )
    bar, full = round_length(max(width, 200) / zoom / 4), max(width, 200)
    classes = int(min(max(v or 0 for v in values) / step + 1, len(_GREENS)))
    key = [(_GREENS[n], f"{n * step:,g} to {(n + 1) * step:,g}") for n in range(classes)]
    key += [(_GREY, "not imaged")] * (None in values)
    return (
        f'<svg class="map" role="img" aria-label="Map of the stands" width="{full:.0f}" '
        f'viewBox="0 0 {full:.0f} {height + 28:.0f}">{"".join(paths + labels)}'
        f'<rect x="2" y="{height + 14:.0f}" width="{bar * zoom:.1f}" height="4"/>'
        f'<text x="{bar * zoom + 10:.0f}" y="{height + 21:.0f}">{bar:,g} {unit}</text></svg><p class="key">'
        + "".join(f'<span><i style="background:{colour}"></i>{text}</span>' for colour, text in key)
        + "</p>"
    )


def _histograms(rows: Sequence[StandStats], diameters: np.ndarray) -> str:
    """One chart for each stand with trees, all on one diameter axis; the last bar takes the largest."""
    total = diameters.sum(axis=0).cumsum()
    if not total[-1]:
        return ""
    largest = DIAMETER_EDGES[np.searchsorted(total, 0.998 * total[-1])] + 0.25
    step = max(round_length(largest / 10), 0.5)
    bars = int(largest / step) + 1
    charts = []
    for row, fine in zip(rows, diameters, strict=True):
        if not row.count:
            continue
        counts = np.bincount(np.minimum(DIAMETER_EDGES // step, bars - 1).astype(int), fine, bars)
        wide, marks = 220 / bars, []
        for n, count in enumerate(counts):
            x, high = 40 + n * wide, 100 * count / counts.max()
            marks.append(
                f'<rect x="{x:.1f}" y="{112 - high:.1f}" width="{wide - 1:.1f}" height="{high:.1f}" '
                f'fill="{_GREENS[3]}"><title>from {n * step:g}: {count:,.0f} trees</title></rect>'
            )
            if n % (2 if bars <= 14 else 4) == 0:
                marks.append(f'<text x="{x:.1f}" y="128" text-anchor="middle">{n * step:g}</text>')
        charts.append(
            f"<figure><figcaption>{escape(row.stand)} ({row.count:,} trees)</figcaption>"
            f'<svg role="img" aria-label="Histogram of crown diameter" viewBox="0 0 270 134">{"".join(marks)}'
            f'<path d="M39 12V112.5H260" fill="none" stroke="#888"/>'
            f'<text x="35" y="18" text-anchor="end">{counts.max():.0f}</text></svg></figure>'
        )
    return "".join(charts)

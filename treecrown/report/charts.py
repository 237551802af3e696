"""The report's map and histograms, as SVG."""

from collections import Counter
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
import shapely

from treecrown.ground import Ground, extent, unit_of
from treecrown.report.pictures import round_length, svg_path
from treecrown.report.tables import DIAMETER_EDGES

_MAP_WIDTH = 900  # pixels
_MAP_HEIGHT = 520  # pixels
_MOST_LABELS = 60  # with more stands, their names are not drawn
_MOST_MARKS = 4000  # dots of one kind
# From the sparsest class of density to the densest.
_GREENS = ("#eef6df", "#c5e3a5", "#8cc87c", "#4da35c", "#1d7240")
_GREY = "#d9d9d9"  # for a stand that is not imaged
_SPECIES = ("#009e73", "#e69f00", "#0072b2", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442", "#555555")
_MARKS = {"felled": "#d7301f", "new": "#2166ac", "gaps": "#6a3d9a", "dead": "#333333"}


def stand_map(
    rows: Sequence[Any], shapes: np.ndarray, ground: Ground, marks: Mapping[str, np.ndarray]
) -> str:
    """Draw the stands, coloured by density; or plain, under points of the kinds in ``marks``."""
    unit = unit_of(ground.crs)
    if not shapely.area(shapes).any():
        return "<p>There is no area to draw.</p>"
    low, high = extent(shapes).reshape(2, 2)
    metres = np.array(ground.scale(*(low + high) / 2))
    zoom = min((_MAP_WIDTH, _MAP_HEIGHT) / ((high - low) * metres))
    width, height = (high - low) * metres * zoom + 4
    if ground.crs:
        corner = (low[0], high[1])
        flip = (1, -1)
    else:
        corner = low
        flip = (1, 1)
    placed = shapely.transform(shapes, lambda points: (points - corner) * metres * flip * zoom + 2)
    drawn = shapely.simplify(placed, 0.3)
    values = [row.density_per_ha if ground.crs else row.count for row in rows]
    step = round_length(max(*(v or 0 for v in values), 1) / len(_GREENS) * 2.5)
    paths = []
    labels = []
    for row, shape, value in zip(rows, drawn, values, strict=True):
        if value is None:
            colour = _GREY
        else:
            colour = _GREENS[0 if marks else min(int(value / step), len(_GREENS) - 1)]
        hint = f"{escape(row.stand)}: {'not imaged' if value is None else f'{value:,.0f}'}"
        paths.append(f'<path d="{svg_path(shape)}" fill="{colour}"><title>{hint}</title></path>')
        if len(rows) <= _MOST_LABELS and shape.area > 900:
            spot = shape.point_on_surface()
            if len(row.stand) <= 22:
                name = row.stand
            else:
                name = row.stand[:21] + "…"
            place = f'x="{spot.x:.0f}" y="{spot.y:.0f}"'
            labels.append(f'<text {place} text-anchor="middle">{escape(name)}</text>')
    bar = round_length(max(width, 200) / zoom / 4)
    full = max(width, 200)
    classes = int(min(max(v or 0 for v in values) / step + 1, len(_GREENS)))
    key = [(_GREENS[n], f"{n * step:,g} to {(n + 1) * step:,g}") for n in range(classes)]
    key = [(_MARKS[name], name) for name in marks] or key
    for name, spots in marks.items():  # one dot for each few pixels, so that the page stays small
        dots = np.unique(np.rint((spots - corner) * metres * flip * zoom + 2), axis=0)
        dots = dots[:: len(dots) // _MOST_MARKS + 1]
        radius = 3 if len(dots) < 500 else 1.5
        paths += [
            f'<circle cx="{x:.0f}" cy="{y:.0f}" r="{radius}" fill="{_MARKS[name]}"/>'
            for x, y in dots
        ]
    if None in values:
        key.append((_GREY, "not imaged"))
    return (
        f'<svg class="map" role="img" aria-label="Map of the stands" width="{full:.0f}" '
        f'viewBox="0 0 {full:.0f} {height + 28:.0f}">{"".join(paths + labels)}'
        f'<rect x="2" y="{height + 14:.0f}" width="{bar * zoom:.1f}" height="4"/>'
        f'<text x="{bar * zoom + 10:.0f}" y="{height + 21:.0f}">{bar:,g} {unit}</text></svg>'
        f"{_key(key)}"
    )


def histograms(rows: Sequence[Any], diameters: np.ndarray) -> str:
    """Draw a chart for each stand with trees, all on one diameter axis.

    The last bar takes the largest crowns.
    """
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
        wide = 220 / bars
        marks = []
        for n, count in enumerate(counts):
            x = 40 + n * wide
            high = 100 * count / counts.max()
            marks.append(
                f'<rect x="{x:.1f}" y="{112 - high:.1f}" width="{wide - 1:.1f}" '
                f'height="{high:.1f}" '
                f'fill="{_GREENS[3]}"><title>from {n * step:g}: {count:,.0f} trees</title></rect>'
            )
            if n % (2 if bars <= 14 else 4) == 0:
                marks.append(f'<text x="{x:.1f}" y="128" text-anchor="middle">{n * step:g}</text>')
        caption = f"{escape(row.stand)} ({row.count:,} trees)"
        charts.append(_figure(caption, "Histogram of crown diameter", marks, counts.max()))
    return "".join(charts)


def stand_tables(rows: Sequence[Any]) -> str:
    """Draw each stand's stems as bars over the diameter classes, stacked by species, and give their
    key.
    """
    totals: Counter[str] = Counter()
    by_stand: dict[str, list[Any]] = {}
    for row in rows:
        totals[row.species] += row.basal_m2_ha
        by_stand.setdefault(row.stand, []).append(row)
    colours = dict(zip((name for name, _ in totals.most_common()), _SPECIES, strict=False))
    sizes = sorted({row.dbh_class_cm for row in rows})
    step = int(np.gcd.reduce(np.diff(sizes))) or 1
    classes = list(range(sizes[0], sizes[-1] + 1, step))
    charts = [_stacked_bars(name, own, classes, colours) for name, own in by_stand.items()]
    key = [(colour, escape(name)) for name, colour in colours.items()]
    if len(totals) > len(colours):
        key.append((_GREY, "others"))
    return f'{_key(key)}<div class="charts">{"".join(charts)}</div>'


def _stacked_bars(
    stand: str, rows: Sequence[Any], classes: list[int], colours: Mapping[str, str]
) -> str:
    wide = 220 / len(classes)
    stems: Counter[int] = Counter()
    for row in rows:
        stems[row.dbh_class_cm] += row.stems_per_ha
    most = max(stems.values())
    tops = dict.fromkeys(classes, 112.0)
    marks = []
    for row in rows:
        size = row.dbh_class_cm
        high = 100 * row.stems_per_ha / most
        tops[size] -= high
        place = f'x="{40 + classes.index(size) * wide:.1f}" y="{tops[size]:.1f}"'
        hint = (
            f"{escape(row.species)}, {size} cm: {row.stems_per_ha:,.0f} stems, "
            f"{row.basal_m2_ha:.1f} m²"
        )
        colour = colours.get(row.species, _GREY)
        marks.append(
            f'<rect {place} width="{wide - 1:.1f}" height="{high:.1f}" fill="{colour}">'
            f"<title>{hint}</title></rect>"
        )
    for n in range(0, len(classes), len(classes) // 8 + 1):
        marks.append(
            f'<text x="{40 + (n + 0.5) * wide:.1f}" y="128" text-anchor="middle">'
            f"{classes[n]}</text>"
        )
    return _figure(escape(stand), "Stems by diameter class", marks, most)


def _figure(caption: str, label: str, marks: Sequence[str], most: float) -> str:
    """Return a bar chart with its axes. ``most`` is the value of the highest bar."""
    return (
        f"<figure><figcaption>{caption}</figcaption>"
        f'<svg role="img" aria-label="{label}" viewBox="0 0 270 134">{"".join(marks)}'
        f'<path d="M39 12V112.5H260" fill="none" stroke="#888"/>'
        f'<text x="35" y="18" text-anchor="end">{most:.0f}</text></svg></figure>'
    )


def _key(entries: Sequence[tuple[str, str]]) -> str:
    """Return the key to some colours."""
    spans = "".join(
        f'<span><i style="background:{colour}"></i>{text}</span>' for colour, text in entries
    )
    return f'<p class="key">{spans}</p>'

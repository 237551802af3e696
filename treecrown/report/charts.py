"""The report's histograms and stand tables, as SVG."""

from collections import Counter
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

from treecrown.report.pictures import round_length
from treecrown.report.tables import DIAMETER_EDGES

# From the sparsest class of density to the densest.
GREENS = ("#eef6df", "#c5e3a5", "#8cc87c", "#4da35c", "#1d7240")
GREY = "#d9d9d9"  # for a stand that is not imaged
_SPECIES = ("#009e73", "#e69f00", "#0072b2", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442", "#555555")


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
                f'fill="{GREENS[3]}"><title>from {n * step:g}: {count:,.0f} trees</title></rect>'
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
        key.append((GREY, "others"))
    return f'{key_of(key)}<div class="charts">{"".join(charts)}</div>'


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
        colour = colours.get(row.species, GREY)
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


def key_of(entries: Sequence[tuple[str, str]]) -> str:
    """Return the key to some colours."""
    spans = "".join(
        f'<span><i style="background:{colour}"></i>{text}</span>' for colour, text in entries
    )
    return f'<p class="key">{spans}</p>'

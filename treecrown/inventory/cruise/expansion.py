"""The door for every design of plot: each stem gets a plot, and the stems a hectare that it stands
for.

Whatever the design, a stem is taken if it stands on a certain piece of ground: the plot, the circle
for its diameter, or an angle count's limiting circle. It stands for a hectare over the part of that
ground which was searched.
"""

import logging
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import shapely

from treecrown.errors import TreecrownError
from treecrown.ground import Ground
from treecrown.inventory.crowns import Crowns, inside
from treecrown.inventory.cruise import designs
from treecrown.inventory.cruise.columns import words_of
from treecrown.inventory.cruise.designs import Plot, circle, read_plots
from treecrown.inventory.cruise.membership import plot_of_each_row
from treecrown.inventory.cruise.sheet import Sheet, basal_areas
from treecrown.inventory.cruise.table import Table, listed
from treecrown.inventory.cruise.visits import not_pasted_twice, of_last_visit
from treecrown.layers.stands import Stands
from treecrown.util.alerts import alert
from treecrown.util.files import PathLike

log = logging.getLogger(__name__)
_PER_AREA = (
    r"(n|stems?|trees?|density)( per)? (ha|ac|acre)|tph|sph|tpa( unadj)?|(expansion|exp)"
    r"( factor)?( (per )?(ha|ac|acre))?"
)
_WHOLE = 0.98  # a plot with this share in one stand is not cut by its edge
_LEAST_IMAGED = 0.9  # the share of a plot that must be imaged


class Piece(NamedTuple):
    """A plot, or the part of one that lies in one stand."""

    called: str
    shape: shapely.Geometry
    stand: int
    """The stand's position, or −1."""
    hectares: float
    """The ground that was searched; for stems of the mean basal area, where that depends on the
    diameter.
    """
    was_visited: bool


@dataclass(frozen=True)
class Sample:
    """The living stems on the plots."""

    sheet: Sheet
    pieces: list[Piece]
    piece_of: np.ndarray
    """The position of each stem's piece."""
    per_ha: np.ndarray
    """The stems a hectare that each row stands for."""

    def keeping(self, kept: np.ndarray) -> "Sample":
        """Return the sample with only some of its pieces."""
        rows = kept[self.piece_of]
        pieces = [piece for piece, stays in zip(self.pieces, kept, strict=True) if stays]
        return Sample(
            self.sheet.take(rows),
            pieces,
            np.cumsum(kept)[self.piece_of[rows]] - 1,
            self.per_ha[rows],
        )

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Return each piece's sum a hectare of a value that each stem has."""
        return np.bincount(self.piece_of, self.per_ha * values, len(self.pieces))


class _Visit(NamedTuple):
    """A plot's living stems."""

    plot: Plot
    rows: np.ndarray
    places: np.ndarray | None
    """None if they do not tell where on the plot each stem stands."""
    was_visited: bool


def sample_of(sheet: Sheet, path: PathLike, crowns: Crowns, stands: Stands | None) -> Sample:
    """Lay the sheet's rows on the plots of the file ``path``."""
    ground = crowns.ground
    plots = read_plots(path, crowns, sheet.is_imperial, np.isnan(sheet.places).all())
    sheet, plot_of, visited = _living_stems(sheet, plots, ground)
    areas, is_given = _areas_searched(sheet, plots, plot_of, str(path))
    counts = sheet.counts
    order = np.argsort(plot_of, kind="stable")
    visits = []
    for n, rows in enumerate(
        np.split(order, np.cumsum(np.bincount(plot_of, None, len(plots)))[:-1])
    ):
        has_places = (
            len(set(sheet.trees[rows]) - {-1}) > min(len(rows) / 2, 2)
            and (sheet.trees[rows] >= 0).all()
        )
        visits.append(
            _Visit(plots[n], rows, sheet.places[rows] if has_places else None, visited[n])
        )
    basal = counts * basal_areas(sheet.diameters)
    stops_at_edges = _stops_at_edges(visits, basal / areas, stands, str(path))

    pieces: list[Piece] = []
    piece_of = np.full(len(plot_of), -1)
    for visit in visits:
        for stand, clip, rows in _parts(visit, stands, stops_at_edges):
            shape = visit.plot.shape
            if clip is not None:
                shape &= clip
                own = rows[~is_given[rows]]
                areas[own] *= _shares_within(clip, visit.plot, areas[own], ground)
            hectares = ground.area(shape) / 1e4
            if basal[rows].any():
                hectares = basal[rows].sum() / np.sum(basal[rows] / areas[rows]) / 1e4
            piece_of[rows] = len(pieces)
            pieces.append(Piece(visit.plot.called, shape, stand, hectares, visit.was_visited))
    kept = piece_of >= 0
    sample = Sample(sheet.take(kept), pieces, piece_of[kept], (1e4 * counts / areas)[kept])
    return _imaged(sample, crowns, stands, str(path))


def _living_stems(
    sheet: Sheet, plots: list[Plot], ground: Ground
) -> tuple[Sheet, np.ndarray, np.ndarray]:
    """Return the living stems of each plot's last visit, each one's plot, and which plots have any
    row.
    """
    sheet = sheet.take(not_pasted_twice(sheet.table))
    plot_of = plot_of_each_row(sheet.table, plots, ground)
    sheet = sheet.take(plot_of >= 0)
    plot_of = plot_of[plot_of >= 0]
    rows_on_plot = np.bincount(plot_of, None, len(plots))
    if len(set(sheet.trees)) > 2 * len(plots):
        trees = sheet.trees
    else:
        trees = np.full(len(plot_of), -1)
    kept = of_last_visit(sheet.table, plot_of, trees, "plot")
    kept[kept] = sheet.take(kept).alive()
    marks_empty_plot = (rows_on_plot[plot_of] == 1) & np.isnan(sheet.diameters)
    kept &= (sheet.counts > 0) & ~marks_empty_plot
    return (
        sheet.take(kept).with_credible_diameters().with_all_diameters(),
        plot_of[kept],
        rows_on_plot > 0,
    )


def _areas_searched(
    sheet: Sheet, plots: list[Plot], plot_of: np.ndarray, path: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return the m² on which each stem would have been taken, and where the sheet itself gives its
    weight.
    """
    table = sheet.table
    areas = np.full(len(table), np.nan)
    for row, (n, diameter) in enumerate(
        zip(plot_of.tolist(), sheet.diameters.tolist(), strict=True)
    ):
        rings = plots[n].rings
        areas[row] = next(
            (ring for ring in reversed(rings) if diameter >= ring.least_dbh), rings[0]
        ).area
    own, understood = designs.areas_in(table, only_of_plots=True)
    factors = designs.factors_in(table, sheet.is_imperial)
    if np.isnan(factors).all():
        factors = np.where(np.isnan(own), np.array([plot.baf for plot in plots])[plot_of], np.nan)
    given = _given_areas(table, sheet.is_imperial)
    for source in (own, 1e4 * basal_areas(sheet.diameters) / factors, given):
        areas = np.where(np.isfinite(source), source, areas)
    understood |= {table.named(designs.BAF), table.named(_PER_AREA)}
    if (
        np.isfinite(own).any()
        or np.isfinite(given).any()
        or any(len(plot.rings) > 1 for plot in plots)
    ):
        understood.add(table.named(r"(ring|circle|sub ?plot)( (no|id))?"))
    designs.refuse_unknown_weights(table, understood)
    if np.isnan(areas).any():
        raise TreecrownError(
            f"{path}: {plots[plot_of[np.isnan(areas)][0]].called} is no polygon, and has no size. "
            "Give the centres a column radius_m or area_m2; for an angle count, give a column baf."
        )
    return areas, np.isfinite(given)


def _given_areas(table: Table, is_imperial: bool) -> np.ndarray:
    """Return the m² for each stem, going by a column of stems a hectare or an acre; else NaN."""
    name = table.named(_PER_AREA)
    if name is None:
        return np.full(len(table), np.nan)
    words = words_of(name)
    in_acres = re.search(r"ac|tpa", words.replace("factor", "")) or (
        is_imperial and not re.search("ha|ph", words)
    )
    values = table.numbers(name)
    return (designs.ACRE if in_acres else 1e4) / np.where(values > 0, values, np.nan)


def _shares_of_stands(plot: Plot, stands: Stands) -> dict[int, float]:
    """Return the share of the plot that lies in each stand, the largest first."""
    near = stands.index.query(plot.shape, "intersects")
    shares = shapely.area(shapely.intersection(stands.shapes[near], plot.shape)) / plot.shape.area
    return {int(near[n]): float(shares[n]) for n in np.argsort(-shares) if shares[n] > 1 - _WHOLE}


def _stops_at_edges(
    visits: list[_Visit], densities: np.ndarray, stands: Stands | None, path: str
) -> bool:
    """Return True if the crew stopped at the stand's edge, on plots whose stems have no places.

    That is so if it makes the cut plots more like the whole ones.
    """
    whole = []
    cut = []
    shares = []
    for visit in visits:
        if stands:
            share = max(_shares_of_stands(visit.plot, stands).values(), default=1.0)
        else:
            share = 1.0
        if share >= _WHOLE and visit.was_visited:
            whole.append(densities[visit.rows].sum())
        elif visit.places is None and len(visit.rows):
            cut.append(densities[visit.rows].sum())
            shares.append(share)
    if not cut:
        return False
    stops = not whole or np.mean(cut) < np.mean(whole) * np.sqrt(np.mean(shares))
    alert(
        log,
        "%s: %d plots are cut by a stand's edge, and their stems have no places. They are taken "
        "as measured %s. If that is wrong, give the measured ground as polygons, or each row's "
        "stems_per_ha.",
        path,
        len(cut),
        "up to the edge" if stops else "whole",
    )
    return bool(stops)


def _parts(
    visit: _Visit, stands: Stands | None, stops_at_edges: bool
) -> list[tuple[int, shapely.Geometry | None, np.ndarray]]:
    """List a plot's parts: each one's stand, the shape that cuts it if any, and its rows."""
    if stands is None:
        return [(0, None, visit.rows)]
    shares = _shares_of_stands(visit.plot, stands)
    home, share = next(iter(shares.items()), (-1, 1.0))
    if share >= _WHOLE or (visit.places is None and len(visit.rows) and not stops_at_edges):
        return [(home, None, visit.rows)]
    if visit.places is None:
        return [(home, stands.shapes[home], visit.rows)]
    within = {stand: inside(visit.places, stands.shapes[stand]) for stand in shares}
    home = max(within, key=lambda stand: within[stand].sum())
    # The few stems beyond the edge are errors of place.
    if np.mean(~within[home]) < (1 - shares[home]) / 2:
        return [(home, stands.shapes[home], visit.rows)]
    return [(stand, stands.shapes[stand], visit.rows[own]) for stand, own in within.items()]


def _shares_within(
    clip: shapely.Geometry, plot: Plot, areas: np.ndarray, ground: Ground
) -> np.ndarray:
    """Return the share of each stem's ground that lies within ``clip``."""
    drawn = {ring.area: ring.shape for ring in plot.rings}
    sizes, which = np.unique(areas, return_inverse=True)
    shapes = [drawn.get(size) or circle(plot.centre, size, ground) for size in sizes]
    shares = shapely.area(shapely.intersection(shapes, clip)) / shapely.area(shapes)
    return np.maximum(shares, 1 - _WHOLE)[which]


def _imaged(sample: Sample, crowns: Crowns, stands: Stands | None, path: str) -> Sample:
    """Leave out the plots that the imagery does not show, and name them."""
    shapes = np.array([piece.shape for piece in sample.pieces], object)
    # Then stands count as imaged, and so does the ground around the crowns.
    if crowns.footprint is None:
        in_a_stand = np.array([stands is not None and piece.stand >= 0 for piece in sample.pieces])
        unseen = ~in_a_stand & shapely.disjoint(shapes, crowns.known_ground or shapely.Polygon())
    else:
        shapely.prepare(crowns.footprint)
        unseen = ~shapely.contains(crowns.footprint, shapes)
        imaged = shapely.area(shapely.intersection(shapes[unseen], crowns.footprint))
        unseen[unseen] = imaged < _LEAST_IMAGED * shapely.area(shapes[unseen])
    return without_plots(sample, unseen, path, "not wholly imaged")


def without_plots(sample: Sample, left_out: np.ndarray, path: str, why: str) -> Sample:
    if left_out.any():
        names = dict.fromkeys(
            piece.called for piece, out in zip(sample.pieces, left_out, strict=True) if out
        )
        alert(log, "%s: left out as %s: %s.", path, why, listed(list(names)))
    return sample.keeping(~left_out)

"""``gaps``: the planting pattern, its empty places, and the share of planted trees that live."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely
from scipy.spatial import KDTree

from treecrown.ground import middle_of, radii_of
from treecrown.inventory.crowns import Crowns, StandsFile, inside, read_crowns
from treecrown.inventory.gaps.lattice import patterns_of
from treecrown.inventory.gaps.vacancies import vacancies
from treecrown.layers.replacing import check_output, replacing_layer
from treecrown.layers.shapefile import Field
from treecrown.layers.stands import Stands, rows_by_stand, stand_names
from treecrown.layers.writers import write_shapes
from treecrown.util.files import PathLike

log = logging.getLogger(__name__)

NO_PATTERN = "no pattern"
_PLANTED_SHARE = 0.3  # a stand is planted if this share of its trees are on a pattern
_FEWEST_PLANTED = 10  # and at least so many
_CHUNK = 10_000


@dataclass(frozen=True)
class StandGaps:
    """The planting pattern of one stand. Without a pattern, its figures are None.

    Attributes
    ----------
    stand : str
        The stand's name, or "all".
    pattern : str
        "square", "rectangular", "triangular", "rows" or "no pattern". Of several blocks, it is the
        largest's.
    row_direction_deg : float or None
        The bearing of the rows, in degrees clockwise from the map's north.
    tree_spacing_m : float or None
        The distance between trees in a row, in metres.
    row_spacing_m : float or None
        The distance between rows, in metres.
    places : int or None
        The number of trees on a pattern, plus the empty places.
    gaps : int or None
        The number of empty places.
    survival_pct : float or None
        The share of the places that hold a tree, in percent.
    """

    stand: str
    pattern: str
    row_direction_deg: float | None = None
    tree_spacing_m: float | None = None
    row_spacing_m: float | None = None
    places: int | None = None
    gaps: int | None = None
    survival_pct: float | None = None


@dataclass(frozen=True)
class Gaps:
    """What ``gaps`` found.

    Attributes
    ----------
    output : Path or None
        The layer that was written, if any.
    rows : list[StandGaps]
        The figures of each stand, or one row called "all".
    """

    output: Path | None
    rows: list[StandGaps]


def gaps(
    crowns: PathLike,
    output: PathLike | None = "gaps.gpkg",
    *,
    stands: PathLike | None = None,
    stand_id: str | None = None,
    layer: str | None = None,
    encoding: str | None = None,
    crowns_layer: str | None = None,
    overwrite: bool = False,
) -> Gaps:
    """Find the planting pattern of each stand, its empty places, and the share of the trees that
    live.

    Parameters
    ----------
    crowns : str or path
        A layer of crowns, from ``segment`` or from another tool.
    output : str or path or None
        The layer to write, with a point for each empty place. None writes nothing.
    stands : str or path, optional
        A layer of stand polygons. The figures are then given for each stand.
    stand_id : str, optional
        The field that names the stands. By default it is one such as stand, name or id.
    layer : str, optional
        The stands' layer, in a file with several.
    encoding : str, optional
        The code page of the stands' names, such as "cp1250".
    crowns_layer : str, optional
        The crowns' layer, in a file with several.
    overwrite : bool
        Replace the output if it exists.

    Returns
    -------
    Gaps
        The layer, and the figures of each stand.

    Raises
    ------
    TreecrownError
        If a layer cannot be read, or the output exists.
    """
    target = None
    if output:
        target = check_output(output, [crowns, stands], overwrite=True)
    found = read_crowns(crowns, crowns_layer)
    areas = StandsFile(stands, stand_id, layer, encoding).read(found.trees.crs)
    planting = Planting(found, areas)
    if found.footprint is None:
        message = (
            "%s: has no run record, so all the ground between its trees is taken to be imaged."
        )
        log.warning(message, crowns)
    if target:
        with replacing_layer(target, found.trees.crs, overwrite) as staged:
            planting.write(staged, areas)
    return Gaps(target, planting.rows(areas))


class Planting:
    """``spots`` are the empty places, on the map.

    There are none outside the stands that have a pattern.
    """

    def __init__(self, crowns: Crowns, stands: Stands | None) -> None:
        self._trees = trees = crowns.trees
        if len(trees):
            middle = middle_of(trees.extent)
        else:
            middle = np.zeros(2)
        scale = np.array(crowns.ground.scale(*middle)) * (1, 1 if trees.crs else -1)
        points = (trees.centres - middle) * scale
        index = KDTree(points)
        self._patterns = patterns_of(points, index)
        places = vacancies(points @ (1, 1j), radii_of(trees.areas, scale), index, self._patterns)
        spots = np.column_stack([places.real, places.imag]) / scale + middle
        kept = np.zeros(len(spots), bool)
        pairs = zip(rows_by_stand(stands, trees.centres), rows_by_stand(stands, spots), strict=True)
        for (_, rows), (_, empty) in pairs:
            kept[empty] |= self._is_planted(rows)
        self.spots = spots[kept & inside(spots, crowns.footprint)]

    def _is_planted(self, rows: np.ndarray) -> bool:
        on_pattern = int(np.count_nonzero(self._patterns.along[rows]))
        return on_pattern >= max(_PLANTED_SHARE * len(rows), _FEWEST_PLANTED)

    def rows(self, stands: Stands | None) -> list[StandGaps]:
        trees = rows_by_stand(stands, self._trees.centres)
        spots = rows_by_stand(stands, self.spots)
        pairs = zip(trees, spots, strict=True)
        return [self._row(name, rows, len(empty)) for (name, rows), (_, empty) in pairs]

    def _row(self, name: str, rows: np.ndarray, empty: int) -> StandGaps:
        """Describe one stand. If it has several blocks, the largest gives the pattern."""
        if not self._is_planted(rows):
            return StandGaps(name, NO_PATTERN)
        planted = rows[self._patterns.along[rows] != 0]
        some = planted[:: len(planted) // 400 + 1]
        kind, direction, spacing, between = _described(*(column[some] for column in self._patterns))
        places = len(planted) + empty
        return StandGaps(
            name, kind, direction, spacing, between, places, empty, 100 * len(planted) / places
        )

    def write(self, path: Path, stands: Stands | None) -> None:
        parts = np.array_split(self.spots, len(self.spots) // _CHUNK + 1)
        fields = [Field("id", int, 9)]
        columns = [list(range(1, len(self.spots) + 1))]
        if stands:
            fields.append(Field("stand", str, 254))
            columns.append(stand_names(stands, self.spots).tolist())
        points = (point for part in parts for point in shapely.points(part))
        write_shapes(path, self._trees.crs, fields, points, zip(*columns, strict=True), "Point")


def _described(
    along: np.ndarray, across: np.ndarray, in_step: np.ndarray
) -> tuple[str, float, float, float]:
    """Return the commonest pattern's kind, its rows' bearing from north, and its two spacings."""
    # On a square or triangular grid, patches differ over which of the equal steps is the row.
    steps = np.stack(
        [along, across * in_step, (across + along) * in_step, (across - along) * in_step]
    )
    apart = np.minimum(np.abs(steps[..., None] - along), np.abs(steps[..., None] + along)) / np.abs(
        along
    )
    best = int(np.argmax((apart.min(axis=0) < 0.1).sum(axis=0)))
    same = apart[..., best].min(axis=0) < 0.1
    own = steps[apart[..., best].argmin(axis=0), np.arange(len(along))][same]
    step = np.mean(own * np.sign((own / along[best]).real))
    between = float(np.median(np.abs((across * np.conj(along)).imag)[same]) / abs(step))
    slant = np.median(np.abs((across / along).real)[same])
    ratio = between / abs(step)
    kind = "rows"
    if in_step[same].mean() > 0.5 and slant < 0.17:
        if abs(ratio - 1) < 0.1:
            kind = "square"
        else:
            kind = "rectangular"
    elif in_step[same].mean() > 0.5 and slant > 0.35:
        kind = "triangular"
    bearing = round(float(90 - np.degrees(np.angle(step))), 1) % 180
    return kind, bearing, round(float(abs(step)), 3), round(between, 3)

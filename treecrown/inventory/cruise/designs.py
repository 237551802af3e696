"""Reading the plots: where each lies, and on which ground it takes a stem of each diameter."""

import logging
import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import shapely

from treecrown.errors import TreecrownError
from treecrown.ground import Ground
from treecrown.inventory.crowns import Crowns
from treecrown.inventory.cruise.columns import METRES, PLOT, split_unit, words_of
from treecrown.inventory.cruise.table import Table, read_table
from treecrown.util.alerts import alert
from treecrown.util.files import PathLike

log = logging.getLogger(__name__)
ACRE = 4046.856  # m²
BAF = (
    r"(baf|basal area factor|(prism|relascope|angle count|count)( factor)?|za?e?hlfaktor|zbf)( .*)?"
)
STAND = r"(stand|compartment|bestand)( ?(id|no|nr|name))?"
_RADIUS = r"(plot |(horiz\w*|slope) )?(r|rad|radius|radio|rayon)( (horiz\w*|on slope))?"
_AREA = r"(plot |horiz\w* )?(area|size|flache|surface) (m2|sq ?m|ha|ac|acres?|ft2|sq ?ft)"
_SQUARE_METRES = {
    "ha": 1e4,
    "ac": ACRE,
    "acre": ACRE,
    "acres": ACRE,
    "ft2": 0.0929,
    "ft": 0.0929,
    "sqft": 0.0929,
}
_SLOPE = r"(slope|incl\w*|\w*neigung|pente)( (deg\w*|grad|pct|percent|angle))?"
_LEAST_DBH = (
    r"(min\w* (dbh|bhd|diam\w*)|(dbh|bhd|diam\w*) (min\w*|limit|threshold|from)|kluppschwelle)"
)
_GREATEST_DBH = r"max\w* (dbh|bhd|diam\w*)|(dbh|bhd|diam\w*) (max\w*|to)"
_WEIGHTY = re.compile(
    r"weight|\bwt\b|factor|faktor|expan|\bexp\b|\bef\b|multipl|prob|fraction|sampl\w* "
    r"(rate|ratio|int)"
    r"|per (ha|ac)|\b(sub|micro|macro) ?plot|\b"
    r"(ring|circle|nest\w*|mirage|borderline|radius|slope corr\w*)\b"
)
_HARMLESS = re.compile(
    r"^(ba|basal|g|vol\w*|biomass|carbon|crown|form|taper|dry|green)\b|\b(kg|t|lbs?)$"
)
_RADIUS_LIMITS = (0.5, 100.0)  # metres, of a credible plot
_SEEN_RADIUS = 12.6  # metres: the crowns around an angle count are taken from a circle of 500 m²
_LEVEL = 0.98  # the cosine of a slope that changes no area enough to matter
_ROUND_AREAS = np.array(
    [50, 100, 200, 250, 300, 400, 500, 600, 800, 1000, 2000, ACRE / 10, ACRE / 5]
)
"""M²."""


class Ring(NamedTuple):
    least_dbh: float
    """In centimetres. Thinner stems are taken on a smaller ring, if there is one."""
    area: float
    """In m² on the map; NaN where the plot has no size."""
    shape: shapely.Geometry


@dataclass
class Plot:
    name: str
    """As its file spells it, or ""."""
    called: str
    """What it is called in a message."""
    stand: str
    """The name of its stand, if its file has one."""
    centre: np.ndarray
    baf: float
    """The m² a hectare that each stem of an angle count stands for; else NaN."""
    rings: list[Ring] = field(default_factory=list)
    """The one for the thinnest stems first."""

    @property
    def shape(self) -> shapely.Geometry:
        return max(self.rings, key=lambda ring: ring.shape.area).shape


def key_of(name: str) -> str:
    """Return a plot's name as it is compared: "Plot 01" is "1"."""
    words = re.sub(r"^plot ?", "", words_of(name))
    return re.sub(r"(?<!\d)0+(?=\d)", "", words).replace(" ", "-")


def circle(centre: np.ndarray, area: float, ground: Ground) -> shapely.Polygon:
    """Return a circle of so many m²."""
    outline = shapely.get_coordinates(
        shapely.Point(0, 0).buffer(np.sqrt(area / np.pi), quad_segs=32)
    )
    return shapely.Polygon(centre + outline / ground.scale(*centre))


def refuse_unknown_weights(table: Table, understood: set[str | None]) -> None:
    """Stop at a column that looks as if it changes what a row stands for, unless it was
    ``understood``.
    """
    for name in table.columns:
        words = words_of(name)
        if name in understood or not _WEIGHTY.search(words) or _HARMLESS.search(words):
            continue
        if set(table.texts(name)) - {"", "0", "1"}:
            raise TreecrownError(
                f"{table.path}: the column '{name}' looks as if it changes how many stems a row "
                "stands for, and is not understood. If it does, give n_stems, baf or "
                "stems_per_ha in the sheet, or min_dbh_cm for each circle of the plots. If not, "
                "rename or remove it."
            )


def factors_in(table: Table, is_imperial: bool) -> np.ndarray:
    """Return each row's basal area factor in m² a hectare; NaN where it has none."""
    name = table.named(BAF)
    if name is None:
        return np.full(len(table), np.nan)
    factors = table.numbers(name)
    words = words_of(name)
    if re.search(r"ft|ac|english", words) or (
        is_imperial and not re.search(r"m2|ha|metric", words)
    ):
        log.info("%s: '%s' is read in ft² an acre.", table.path, name)
        factors = factors * METRES["ft"] ** 2 / ACRE * 1e4
    elif np.nanmax(factors, initial=0) >= 10 and not re.search(r"m2|ha|metric", words):
        raise TreecrownError(
            f"{table.path}: '{name}' reaches {np.nanmax(factors):g}, which is usual in ft² an "
            "acre but not in m² a hectare. Call it baf_ft2_ac or baf_m2_ha."
        )
    return np.where(factors > 0, factors, np.nan)


def areas_in(table: Table, only_of_plots: bool = False) -> tuple[np.ndarray, set[str | None]]:
    """Return each row's plot size in m² on the map, NaN where it has none; and the columns that
    were read.

    In a sheet of stems, a bare area may be a crown's, so ``only_of_plots`` asks for names that say
    plot.
    """
    area = table.named(_AREA)
    radius = table.named(_RADIUS)
    width = table.named(r"(plot )?(side|width|side length)")
    across = table.named(r"(plot )?diam\w*")
    if only_of_plots:
        area, width, across = (
            n if n and "plot" in words_of(n) else None for n in (area, width, across)
        )
    areas = np.full(len(table), np.nan)
    if width:
        areas = _metres(table, width) * _metres(table, table.named(r"(plot )?length") or width)
    elif across:
        areas = np.pi / 4 * _metres(table, across) ** 2
    if area:
        areas = table.numbers(area) * _SQUARE_METRES.get(words_of(area).rpartition(" ")[2], 1.0)
    if radius and np.isnan(areas).any():
        areas = np.where(np.isnan(areas), _on_the_map(table, radius), areas)
    radii = np.sqrt(areas.clip(0) / np.pi)
    wrong = (radii < _RADIUS_LIMITS[0]) | (radii > _RADIUS_LIMITS[1])
    wrong &= shapely.get_dimensions(table.shapes) < 2
    if wrong.any():
        raise TreecrownError(
            f"{table.path}: {table.rows[wrong][0]} has no credible radius in the column "
            f"'{area or radius or width or across}'. "
            f"Give {_RADIUS_LIMITS[0]:g} to {_RADIUS_LIMITS[1]:g} m, in a column radius_m."
        )
    return areas, {area, radius}


def _metres(table: Table, name: str) -> np.ndarray:
    unit = split_unit(name)[1]
    if unit is None:
        alert(
            log,
            "%s: '%s' is assumed to be in metres. End its name with _m or _ft.",
            table.path,
            name,
        )
    return table.numbers(name) * METRES[unit or "m"]


def _on_the_map(table: Table, radius: str) -> np.ndarray:
    """Return the area of each circle.

    One that was laid out along a slope covers less of the map.
    """
    areas = np.pi * _metres(table, radius).clip(0) ** 2
    slope = table.named(_SLOPE)
    if slope is None or "horiz" in words_of(radius):
        return areas
    slopes = np.nan_to_num(table.numbers(slope))
    if re.search(r"%|pct|percent", slope.lower()):
        cosines = np.cos(np.arctan(slopes / 100))
    else:
        cosines = np.cos(np.radians(slopes))
    if cosines.min() > _LEVEL:
        return areas
    if "slope" in words_of(radius) or _are_round(areas * cosines):
        log.info("%s: '%s' is read as measured along the slope.", table.path, radius)
        return areas * cosines
    if _are_round(areas):
        log.info("%s: '%s' is read as horizontal.", table.path, radius)
        return areas
    raise TreecrownError(
        f"{table.path}: has the column '{slope}', and it is not clear whether '{radius}' was "
        "measured along the slope. Call it horizontal_radius_m or slope_radius_m, or give each "
        "plot's area_m2 on the map."
    )


def _are_round(areas: np.ndarray) -> bool:
    """Return True if every area is one that crews aim at."""
    return bool(
        (np.abs(areas[np.isfinite(areas), None] / _ROUND_AREAS - 1).min(axis=1) < 0.01).all()
    )


def read_plots(
    path: PathLike, crowns: Crowns, is_imperial: bool, by_name_alone: bool
) -> list[Plot]:
    """Read polygons, or centres with a size. Rows with one centre are the rings of one plot.

    ``by_name_alone`` is True if the stems have no places, so that even a column such as id must
    name the plots.
    """
    table = read_table(path, crowns)
    if not len(table) or np.isnan(table.places).any():
        raise TreecrownError(
            f"{path}: holds no plots, or some without coordinates. "
            "Give polygons, or centres with a column radius_m."
        )
    is_drawn = shapely.get_dimensions(table.shapes) == 2
    areas = np.full(len(table), np.nan)
    understood = {table.named(_RADIUS)}
    if not is_drawn.all():
        areas, understood = areas_in(table)
    areas[is_drawn] = crowns.ground.areas(table.shapes[is_drawn])
    limits = _limits(table)
    understood.add(table.named(BAF))
    if limits:
        understood.add(table.named(r"ring|circle|sub ?plot"))
    refuse_unknown_weights(table, understood)
    column = table.named(PLOT) or (table.named(r"name|id|no|nr|number") if by_name_alone else None)
    names = _texts(table, column)
    stands = _texts(table, table.named(STAND))
    factors = factors_in(table, is_imperial)
    plots: dict[tuple, Plot] = {}
    places = table.places
    for n, cell in enumerate(np.rint(crowns.ground.positions(places)).tolist()):
        called = f"plot {names[n] or len(plots) + 1}"
        plot = plots.setdefault(
            tuple(cell), Plot(names[n], called, stands[n], places[n], factors[n])
        )
        shape = table.shapes[n]
        if not is_drawn[n]:
            shape = circle(
                plot.centre, np.nan_to_num(areas[n], nan=np.pi * _SEEN_RADIUS**2), crowns.ground
            )
        _add_ring(plot, Ring(limits[n] if limits else 0.0, areas[n], shape), str(path))
    for plot in plots.values():
        _sort_rings(plot, by_greatest=not table.named(_LEAST_DBH))
    return list(plots.values())


def _texts(table: Table, name: str | None) -> list[str]:
    if name is None:
        return [""] * len(table)
    return list(table.texts(name))


def _limits(table: Table) -> list[float]:
    """Return each row's least diameter in centimetres, or else its greatest; none without such a
    column.
    """
    name = table.named(_LEAST_DBH) or table.named(_GREATEST_DBH)
    if name is None:
        return []
    limits = table.numbers(name) * 100 * METRES[split_unit(name)[1] or "cm"]
    return list(np.nan_to_num(limits, nan=0 if table.named(_LEAST_DBH) else 1e9))


def _add_ring(plot: Plot, ring: Ring, path: str) -> None:
    """Add a ring, unless the plot has it already."""
    same_stems = next((other for other in plot.rings if other.least_dbh == ring.least_dbh), None)
    if same_stems is None:
        plot.rings.append(ring)
    elif not np.isclose(same_stems.area, ring.area, rtol=0.01, equal_nan=True):
        raise TreecrownError(
            f"{path}: {plot.called} has circles of {same_stems.area:.0f} and {ring.area:.0f} m² "
            "around one centre. Say from which diameter each takes stems, in a column min_dbh_cm."
        )


def _sort_rings(plot: Plot, by_greatest: bool) -> None:
    """Put the rings in order.

    Where each gave its greatest diameter, that is the least of the next.
    """
    plot.rings.sort(key=lambda ring: ring.least_dbh)
    if by_greatest:
        limits = [0.0, *(ring.least_dbh for ring in plot.rings)]
        plot.rings = [
            ring._replace(least_dbh=least) for ring, least in zip(plot.rings, limits, strict=False)
        ]

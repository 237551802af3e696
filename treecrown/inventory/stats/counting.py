"""Counting a crown layer: the rows that every further column is added to."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import shapely

from treecrown.formats.record import Record
from treecrown.ground import Ground, crs_name, parse_crs
from treecrown.inventory.canopy import stored_percents
from treecrown.inventory.census import Census, StandStats, stand_stats
from treecrown.inventory.crowns import (
    StandsFile,
    footprint_of,
    open_crowns,
    tell_warnings,
)
from treecrown.inventory.stats.streaming import count_layer
from treecrown.layers.stands import Stands
from treecrown.util.files import PathLike

log = logging.getLogger(__name__)


@dataclass
class Statistics:
    """All that the table and the report are made from."""

    record: Record | None
    census: Census
    total: Stands | None
    """The stands together, if a row for that was asked for."""
    outline: shapely.Geometry
    """The imaged ground, or else the crowns' hull."""
    rows: list[StandStats]
    """One for each stand; the last is that of ``total``."""
    verdicts: dict[str, str] = field(default_factory=dict)
    """What the checked plots and the measured stems say, by their first column."""
    marks: dict[str, np.ndarray] = field(default_factory=dict)
    """Where the "felled" and "new" trees and the "gaps" are."""
    by_species: list[StandStats] = field(default_factory=list)
    stand_table: Sequence[Any] = ()

    @property
    def groups(self) -> list[Stands | None]:
        if self.total:
            return [self.census.stands, self.total]
        return [self.census.stands]

    def add(self, columns: list[dict]) -> None:
        pairs = zip(self.rows, columns, strict=True)
        self.rows = [stand_stats(vars(row) | more | {"stand": row.stand}) for row, more in pairs]


def counted(
    crowns: PathLike,
    layer: str | None,
    label_class: str | None,
    stands: StandsFile,
    crs: str | None,
    with_total: bool,
) -> Statistics:
    if stands.path:
        option = "--crowns-layer"
    else:
        option = "--layer"
    with open_crowns(crowns, layer, option, label_class) as (source, record):
        known_crs = source.crs or (parse_crs(crs) if crs and not record else None)
        areas = stands.read(known_crs)
        if known_crs is None and not record and areas and areas.crs:
            known_crs = areas.crs
            message = "%s: declares no CRS; taken to be in %s, like the stands."
            log.warning(message, crowns, crs_name(known_crs))
        if known_crs is None:
            if record:
                advice = ""
            else:
                advice = " If it has a CRS, name it with --crs."
            message = (
                "%s: has no CRS, so lengths and areas are in pixels and there are no hectares.%s"
            )
            log.warning(message, crowns, advice)
        footprint = footprint_of(crowns, record, known_crs, source.bounds)
        ground = Ground(known_crs, footprint.bounds if footprint else source.bounds)
        total = None
        if areas and with_total:
            total = areas.together()
        if "circ" in source.fields:  # another tool's may mean something else
            fields: Sequence[str] = source.fields
        else:
            fields = ()
        censuses = [Census(ground, areas, fields)]
        if total:
            censuses.append(Census(ground, total, fields))
        hull = count_layer(source, censuses, foreign=footprint is None)
    own = None
    if footprint is not None:
        own = record
    rows = []
    for census in censuses:
        rows += census.rows(footprint, hull, canopy=stored_percents(crowns, own, census.stands))
    if footprint is None:
        if areas:
            taken = "each stand is taken as wholly imaged"
        else:
            taken = "the area is the crowns' convex hull"
        log.warning("%s: has no run record, so %s.", crowns, taken)
    elif record:
        tell_warnings(crowns, record.warnings)
        if record.failed:
            message = "%s: its run left out %d raster(s); their area is not counted."
            log.warning(message, crowns, len(record.failed))
    if areas and censuses[0].outside:
        if any(row.count for row in rows):
            level = logging.INFO
        else:
            level = logging.WARNING
        log.log(
            level,
            "%d crowns of %s are in no stand of %s.",
            censuses[0].outside,
            crowns,
            stands.path,
        )
    return Statistics(own, censuses[0], total, hull if footprint is None else footprint, rows)

"""``stats``: count, area and density from a crown layer, ours or another tool's."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from treecrown.errors import TreecrownError
from treecrown.formats.record import record_path
from treecrown.inventory.census import StandStats
from treecrown.inventory.crowns import (
    Crowns,
    StandsFile,
    read_crowns,
)
from treecrown.inventory.stats.counting import Statistics, counted
from treecrown.inventory.stats.stand_layer import check_stand_layer, write_stand_layer
from treecrown.layers.stands import rows_by_stand
from treecrown.report.tables import csv_text
from treecrown.settings import DBH_UNITS
from treecrown.util.files import PathLike, refuse_to_clobber, write_text

if TYPE_CHECKING:
    from treecrown.inventory.stats.by_species import Figures

log = logging.getLogger(__name__)
_FORM_FACTORS = (0.1, 1.0)


@dataclass(frozen=True)
class Cruise:
    """The options about measured stems."""

    trees: PathLike | None
    plots: PathLike | None
    dbh_unit: str | None
    form_factor: float | None
    stand_table: PathLike | None

    def __post_init__(self) -> None:
        if (self.plots or self.dbh_unit) and not self.trees:
            raise TreecrownError(
                "--field-plots and --dbh-unit need the measured trees. Give them with "
                "--field-trees."
            )
        if (self.form_factor is not None or self.stand_table) and not self.plots:
            raise TreecrownError(
                "--form-factor and --stand-table need a cruise. Give --field-trees and "
                "--field-plots."
            )
        if self.dbh_unit not in (None, *DBH_UNITS):
            raise TreecrownError(
                f"--dbh-unit is '{self.dbh_unit}'. Choose from {', '.join(DBH_UNITS)}."
            )
        low, high = _FORM_FACTORS
        if self.form_factor is not None and not low <= self.form_factor <= high:
            raise TreecrownError(
                f"--form-factor is {self.form_factor:g}. Give a number from {low:g} to {high:g}."
            )
        if self.stand_table and Path(self.stand_table).suffix.lower() != ".csv":
            raise TreecrownError(
                f"{self.stand_table}: the stand table is CSV. End its name with .csv."
            )


def stats(
    crowns: PathLike,
    *,
    stands: PathLike | None = None,
    stand_id: str | None = None,
    layer: str | None = None,
    crowns_layer: str | None = None,
    encoding: str | None = None,
    crs: str | None = None,
    report: PathLike | None = None,
    check: PathLike | None = None,
    labels: PathLike | None = None,
    since: PathLike | None = None,
    gaps: bool = False,
    field_trees: PathLike | None = None,
    field_plots: PathLike | None = None,
    dbh_unit: str | None = None,
    label_class: str | None = None,
    by: str | None = None,
    form_factor: float | None = None,
    stand_table: PathLike | None = None,
    stand_layer: PathLike | None = None,
    model: PathLike | None = None,
) -> list[StandStats]:
    """Give the count, area and density of the crowns in a layer, for each stand or for all imaged
    ground.

    Parameters
    ----------
    crowns : str or path
        A layer of crowns, from ``segment`` or from another tool.
    stands : str or path, optional
        A layer of stand polygons. The figures are then given for each stand.
    stand_id : str, optional
        The field that names the stands. By default it is one such as stand, name or id.
    layer : str, optional
        The stands' layer, in a file with several.
    crowns_layer : str, optional
        The crowns' layer, in a file with several.
    encoding : str, optional
        The code page of the stands' names, such as "cp1250".
    crs : str, optional
        The crowns' CRS, if they declare none.
    report : str or path, optional
        Also write this HTML page, with a map, tables and pictures.
    check : str or path, optional
        Checked plots, or their answers. This adds a corrected count with its 95 % interval.
    labels : str or path, optional
        A layer of trees from which those plots are answered.
    since : str or path, optional
        The crowns of an earlier run. This adds the columns of ``change``.
    gaps : bool
        Add the columns of ``gaps``: the planting pattern and the survival.
    field_trees : str or path, optional
        Measured trees with their places and stem diameters. This adds the mean diameter and the
        basal area of the visible trees.
    field_plots : str or path, optional
        The plots on which those were measured: polygons, or centres with a size. The figures are
        then of all stems, those under the canopy too, and include volume.
    dbh_unit : str, optional
        The unit of those diameters: "cm", "mm" or "in". By default it is what the column's name
        says, or centimetres.
    label_class : str, optional
        The classes of the labels that are trees, with commas between them, or "all". By default it
        is the one that is called tree.
    by : str, optional
        "species" gives a row for each stand and species: of the classified crowns, and of the field
        sheet.
    form_factor : float, optional
        A stem's volume over its basal area times its height, where the sheet has no volumes. By
        default 0.45.
    stand_table : str or path, optional
        Also write this CSV file of stems, basal area and volume for each stand, species and
        diameter class.
    stand_layer : str or path, optional
        Also write the stands with their figures as this layer: .gpkg, .fgb or .geojson.
    model : str or path, optional
        A folder with a copy of the teacher's model, for ``since``. By default it is the runs' own.

    Returns
    -------
    list of StandStats
        A row for each stand, or one row called "all". With ``check`` and ``stands``, a last row is
        for the stands together.

    Raises
    ------
    TreecrownError
        If a file cannot be read, or does not belong to these crowns.
    """
    inputs = [crowns, record_path(crowns), stands, check, labels, since, field_trees, field_plots]
    refuse_to_clobber(report, inputs)
    refuse_to_clobber(stand_table, [*inputs, report])
    if report and Path(report).suffix.lower() not in (".html", ".htm"):
        raise TreecrownError(
            f"{report}: the report is a web page. End its name with .html; for a PDF, print that "
            "page from a browser."
        )
    if stand_layer:
        check_stand_layer(stand_layer, inputs)
    cruise = Cruise(field_trees, field_plots, dbh_unit, form_factor, stand_table)
    if by not in (None, "species"):
        raise TreecrownError(f"--by is '{by}'. Only species can be chosen.")
    if by and (check or since or gaps):
        raise TreecrownError(
            "--check, --since and --gaps are not split by species. Run them without --by."
        )
    if labels and not check:
        raise TreecrownError(
            "--labels answers a sample of plots. Draw one with treecrown check, and give it with "
            "--check."
        )
    crowns_class = None
    if not labels:
        crowns_class = label_class
    if stands:
        own_layer = crowns_layer
    else:
        own_layer = crowns_layer or layer
    areas = StandsFile(stands, stand_id, layer, encoding)
    made = counted(crowns, own_layer, crowns_class, areas, crs, with_total=bool(report or check))
    trees = None
    if check or since or gaps or field_trees or by or report:
        trees = read_crowns(crowns, own_layer, made.census.ground.crs, crowns_class)
        if check:
            _add_check(made, trees, check, labels, label_class)
        if since:
            _add_change(made, trees, since, model)
        if gaps:
            _add_gaps(made, trees)
        if "dead" in made.census.fields:
            made.marks["dead"] = trees.trees.centres[trees.trees.dead]
        of_stems = None
        if field_trees:
            of_stems = _add_stems(made, trees, cruise)
        if by or report:
            _add_species(made, trees, of_stems, asked=bool(by))
    if stand_table:
        _write_stand_table(made, stand_table, field_trees)
    if report:
        write_text(report, _page(Path(crowns).name, made, trees))
    rows = made.rows
    if by:
        rows = made.by_species
    elif made.total and not check:
        rows = made.rows[:-1]
    if stand_layer:
        write_stand_layer(Path(stand_layer), rows, made)
    return rows


def _page(title: str, made: Statistics, crowns: Crowns | None) -> str:
    from treecrown.report.page import Contents, page

    census = made.census
    shown = None
    if crowns and made.record and len(crowns.trees):
        shown = (crowns.trees, crowns.imagery)
    figures = (
        made.rows,
        bool(made.total),
        census.stands,
        made.outline,
        census.ground,
        census.diameters,
    )
    return page(
        Contents(
            title,
            *figures,
            made.verdicts,
            made.marks,
            made.record,
            shown,
            made.by_species,
            made.stand_table,
        )
    )


def _add_check(
    made: Statistics,
    crowns: Crowns,
    check: PathLike,
    labels: PathLike | None,
    label_class: str | None,
) -> None:
    from treecrown.inventory.check.intervals import Checked

    checked = Checked(check, labels, crowns, label_class)
    shapes = [shape for group in made.groups for shape in (group.shapes if group else [None])]
    columns, verdicts = zip(*map(checked.columns, made.rows, shapes), strict=True)
    made.add(list(columns))
    made.verdicts["count_checked"] = verdicts[-1]
    log.info("%s", verdicts[-1])


def _add_change(made: Statistics, crowns: Crowns, since: PathLike, model: PathLike | None) -> None:
    from treecrown.inventory.change.run import Comparison
    from treecrown.inventory.change.statuses import FELLED, NEW

    comparison = Comparison(since, crowns, model)
    made.add([vars(row) for group in made.groups for row in comparison.rows(group)])
    spots = comparison.fates.spots
    status = comparison.fates.status
    made.marks |= {"felled": spots[status == FELLED], "new": spots[status == NEW]}


def _add_gaps(made: Statistics, crowns: Crowns) -> None:
    from treecrown.inventory.gaps.run import Planting

    planting = Planting(crowns, made.census.stands)
    made.add([vars(row) for group in made.groups for row in planting.rows(group)])
    made.marks["gaps"] = planting.spots


def _add_stems(made: Statistics, crowns: Crowns, cruise: Cruise) -> "Callable[[int], Figures]":
    """Add the stems' columns. Return what gives a stand's stems by species."""
    from treecrown.inventory.cruise.all_stems import AllStems
    from treecrown.inventory.cruise.sheet import read_sheet
    from treecrown.inventory.cruise.visible_stems import VisibleStems

    assert cruise.trees
    stands = made.census.stands
    sheet = read_sheet(cruise.trees, crowns, cruise.dbh_unit)
    if cruise.plots:
        every = AllStems(sheet, cruise.plots, crowns, stands, made.rows, cruise.form_factor)
        made.add(every.columns())
        made.verdicts["dbh_mean_cm"] = every.verdict
        made.stand_table = every.stand_table()
        return every.by_species
    visible = VisibleStems(sheet, crowns)
    members = [
        rows for group in made.groups for _, rows in rows_by_stand(group, crowns.trees.centres)
    ]
    made.add(list(map(visible.columns, made.rows, members)))
    made.verdicts["dbh_mean_cm"] = visible.verdict
    return lambda n: visible.by_class(made.rows[n], members[n])


def _add_species(
    made: Statistics, crowns: Crowns, of_stems: "Callable[[int], Figures] | None", asked: bool
) -> None:
    """Split the stands' rows by species, if the crowns or the sheet name any."""
    from treecrown.inventory.stats.by_species import UNKNOWN, crowns_by_class, split_rows

    of_crowns = crowns_by_class(crowns, made.census.stands, made.outline)
    rows = split_rows(made.rows[: len(of_crowns)], of_crowns, of_stems)
    if {row.species for row in rows} - {None, UNKNOWN} or not any(row.count for row in made.rows):
        made.by_species = rows
    elif asked:
        raise TreecrownError(
            f"{crowns.trees.path}: no crown has a species, so there is nothing to split by. Run "
            "treecrown classify first; or give --field-plots, and a sheet with a column species "
            "as --field-trees."
        )


def _write_stand_table(made: Statistics, path: PathLike, sheet: PathLike | None) -> None:
    if not made.stand_table:
        raise TreecrownError(
            f"{sheet}: no stand has a figure for its stems, so {path} is not written."
        )
    write_text(path, csv_text(made.stand_table, for_file=True))

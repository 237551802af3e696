from pathlib import Path
from typing import Any

import click

import treecrown
from treecrown.cli import options
from treecrown.errors import TreecrownError
from treecrown.settings import DBH_UNITS

_TEXT_ENDINGS = ("", ".csv", ".json", ".txt")


@options.command(
    "stats",
    "stats out.shp",
    "stats out.shp --stands stands.shp -o stands.csv --report report.html",
    "stats out.shp --check plots_answers.json",
    "stats out.shp --field-trees sheet.csv --field-plots plots.csv --by species --stand-table "
    "table.csv",
)
@click.argument("crowns")
@options.stands
@options.crowns_layer
@click.option("--crs", metavar="CRS", help="The crowns' CRS, if they declare none.")
@click.option(
    "--check", metavar="PLOTS", help="Checked plots: add a corrected count with its 95 % interval."
)
@click.option("--labels", metavar="TREES", help="Answer those plots from this layer of trees.")
@click.option("--since", metavar="OLD", help="An earlier run: add what was felled and what is new.")
@click.option("--gaps", is_flag=True, help="Add the planting pattern and the survival.")
@click.option(
    "--field-trees",
    metavar="FILE",
    help="Measured trees with dbh_cm: add stem diameter and basal area.",
)
@click.option(
    "--field-plots",
    metavar="FILE",
    help="The plots of that sheet: polygons, or centres. Gives all stems, and volume.",
)
@click.option(
    "--dbh-unit", type=click.Choice(DBH_UNITS), help="[default: as the column's name says, or cm]"
)
@click.option(
    "--form-factor",
    type=float,
    metavar="F",
    help="Volume over basal area × height.  [default: 0.45]",
)
@click.option("--by", type=click.Choice(["species"]), help="A row for each stand and species.")
@click.option(
    "--stand-table", metavar="FILE.csv", help="Also write stems by species and diameter class."
)
@options.label_class
@options.model
@options.output_format("table", "csv", "json")
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    help="Write a table (.csv, .json, .txt), or the stands as a layer (.gpkg, .fgb, .geojson).",
)
@click.option(
    "--report", metavar="FILE.html", help="Also write a page with a map, tables and pictures."
)
@options.reporting
def command(style: str | None, output: str | None, **arguments: Any) -> None:
    """Count, area and density, for the imaged area or for each stand."""
    from treecrown.formats.record import record_path
    from treecrown.layers.writers import DRIVERS
    from treecrown.report import tables
    from treecrown.util.files import refuse_to_clobber, write_text

    names = (
        "crowns",
        "stands",
        "check",
        "labels",
        "since",
        "field_trees",
        "field_plots",
        "stand_table",
    )
    inputs = [arguments[name] for name in names]
    refuse_to_clobber(output, [record_path(arguments["crowns"]), *inputs])
    ending = Path(output or "").suffix.lower()
    if ending in DRIVERS:
        treecrown.stats(**arguments, stand_layer=output)
        return
    if ending not in _TEXT_ENDINGS:
        raise TreecrownError(
            f"{output}: stats writes no {ending} files. End the name with .csv, .json or .txt for "
            "a table, or with .gpkg, .fgb or .geojson for a layer."
        )
    rows = treecrown.stats(**arguments)
    text = tables.text_of(rows, style or ending.lstrip("."), for_file=bool(output))
    if output:
        write_text(output, text)
    else:
        click.echo(text, nl=False)

from pathlib import Path
from typing import Any

import click

import treecrown
from treecrown.cli import options


@click.command(
    "stats",
    epilog="""\b
Examples:
  treecrown stats out.shp
  treecrown stats out.shp --stands stands.shp -o stands.csv --report report.html""",
)
@click.argument("crowns")
@options.stands
@options.crowns_layer
@click.option("--crs", metavar="CRS", help="The crowns' CRS, if they declare none.")
@options.output_format("table", "csv", "json")
@click.option("-o", "--output", metavar="FILE", help="Write to a file; .csv and .json set the format.")
@click.option("--report", metavar="FILE.html", help="Also write a page with a map, the table and histograms.")
@options.reporting
def command(style: str | None, output: str | None, **arguments: Any) -> None:
    """Count, area and density, for the imaged area or for each stand."""
    from treecrown.formats.record import record_path
    from treecrown.report import tables
    from treecrown.util.files import refuse_to_clobber, write_text

    refuse_to_clobber(output, [arguments["crowns"], record_path(arguments["crowns"]), arguments["stands"]])
    rows = treecrown.stats(**arguments)
    style = style or Path(output or "").suffix.lower().lstrip(".")
    if style == "csv":
        text = tables.csv_text(rows, for_file=bool(output))
    else:
        text = tables.json_text(rows) if style == "json" else tables.aligned(tables.cells(rows))
    if output:
        write_text(output, text)
    else:
        click.echo(text, nl=False)

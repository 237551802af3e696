from typing import Any

import click

import treecrown
from treecrown.cli import options


@options.command("gaps", "gaps out.shp --stands stands.shp")
@click.argument("crowns")
@options.stands
@options.crowns_layer
@options.layer_output("gaps.gpkg")
@options.output_format("table", "csv", "json")
@options.reporting
def command(style: str | None, **arguments: Any) -> None:
    """Find the planting pattern, write a point for each empty place, and give the survival."""
    from treecrown.report.tables import text_of

    click.echo(text_of(treecrown.gaps(**arguments).rows, style), nl=False)

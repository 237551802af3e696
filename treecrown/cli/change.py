from typing import Any

import click

import treecrown
from treecrown.cli import options


@options.command("change", "change crowns_2022.shp crowns_2024.shp --stands stands.shp")
@click.argument("old")
@click.argument("new")
@options.stands
@options.model
@options.layer_output("change.gpkg")
@options.output_format("table", "csv", "json")
@options.reporting
def command(style: str | None, **arguments: Any) -> None:
    """Say which trees were felled, which are new and which stand, between two runs of segment.

    A tree is felled or new only if the imagery of both runs shows it.
    """
    from treecrown.report.tables import text_of

    click.echo(text_of(treecrown.change(**arguments).rows, style), nl=False)

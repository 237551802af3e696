from typing import Any

import click

import treecrown
from treecrown.cli import options


@options.command(
    "check",
    "check out.shp --stands stands.shp",
    "stats out.shp --stands stands.shp --check plots.gpkg",
)
@click.argument("crowns")
@click.option("--plots", type=int, default=40, metavar="N", help="Each holds some ten trees.")
@click.option("--seed", type=int, default=0, metavar="N", help="Another gives other plots.")
@options.stands
@options.crowns_layer
@click.option(
    "--image", "images", multiple=True, metavar="INPUT", help="[default: the imagery of the run]"
)
@options.layer_output("plots.gpkg")
@options.reporting
def command(**arguments: Any) -> None:
    """Draw a random sample of plots, and write a page on which to check them by eye.

    The answers give stats a corrected count with a 95 % interval, or serve learn-params as labels.
    """
    result = treecrown.check(**arguments)
    if options.talkative():
        advice = f"Open {result.page} in a browser, and save the answers beside it."
        click.echo(f"Wrote {result.plots} plots to {result.output}. {advice}")
        click.echo(f"Then: treecrown stats {arguments['crowns']} --check {result.output}")

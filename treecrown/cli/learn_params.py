from typing import Any

import click

import treecrown
from treecrown.cli import options
from treecrown.settings import LIKELIHOODS


@options.command(
    "learn-params",
    "learn-params labels.shp",
    "learn-params trees.gpkg --image tiles/ --area plot_edges.shp -o spruce.toml",
    "learn-params plots.gpkg",
)
@click.argument("labels")
@click.option(
    "--image", "images", multiple=True, metavar="INPUT", help="[default: those beside LABELS]"
)
@click.option("-o", "--output", default="params.toml", metavar="FILE")
@options.labels
@click.option(
    "--likelihood",
    type=click.Choice(LIKELIHOODS),
    default="auto",
    help="One band's two Gaussians, a small network, the teacher itself, or whichever serves best.",
)
@options.model
@options.method
@options.radius
@options.band
@options.raster
@options.prefer
@options.reporting
def command(method: str | None, **arguments: Any) -> None:
    """Learn a stand's parameters from labelled polygons, boxes or points, or from checked plots.

    Prints what it learnt, with a score on labels that it held out, and writes a TOML file for
    segment.
    """
    learnt = treecrown.learn_params(
        **arguments, method=method or "layered", progress=options.talkative()
    )
    if options.talkative():
        click.echo("\n".join([*learnt.summary(), f"Wrote {arguments['output']}"]))

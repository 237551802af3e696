from typing import Any

import click

import treecrown
from treecrown.cli import options


@options.command(
    "classify",
    "classify crowns.gpkg --labels sheet.csv -o species.gpkg --save forest.json",
    "classify new.gpkg --classifier forest.json",
)
@click.argument("crowns")
@click.option("--labels", metavar="FILE", help="Points, boxes or polygons whose class is known.")
@click.option("--by", metavar="COLUMN", help="The labels' column of classes.  [default: species]")
@click.option("--classifier", metavar="FILE", help="Apply what --save wrote, in place of learning.")
@click.option("--image", "images", multiple=True, metavar="INPUT", help="[default: the run's]")
@click.option(
    "-o", "--output", metavar="FILE", help="The copy to write.  [default: <crowns>_species]"
)
@click.option("--overwrite", is_flag=True, help="Replace it if it exists.")
@click.option("--save", metavar="FILE", help="Also write what was learnt, for --classifier.")
@options.crowns_layer
@options.model
@options.reporting
def command(**arguments: Any) -> None:
    """Give every crown a species, or any other class, learnt from trees that you know.

    Writes a copy of the layer with the fields species and species_p, and prints how well it did on
    ground that it held out.
    """
    from treecrown.report import tables

    result = treecrown.classify(**arguments, progress=options.talkative())
    if options.talkative():
        click.echo(
            f"{tables.aligned(tables.cells(result.rows))}{result.summary()}\nWrote {result.output}"
        )

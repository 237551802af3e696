from typing import Any

import click

import treecrown
from treecrown.cli import options


@click.command(
    "segment",
    epilog="""\b
Examples:
  treecrown segment tile.tif
  treecrown segment tiles/ --params params.toml --stands stands.shp -o out.gpkg""",
)
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
@click.option(
    "-o", "--output", metavar="OUT", help=".shp, .gpkg, .fgb or .geojson.  [default: <input>_crowns.shp]"
)
@click.option(
    "--params", metavar="FILE|NAME", help="A file from learn-params, or a preset such as poplar-50cm."
)
@options.radius
@options.method
@click.option("--min-score", type=float, metavar="0..1", help="Drop crowns that score less.")
@options.band
@options.raster
@click.option("--out-crs", metavar="CRS", help="The CRS of the crowns.  [default: the rasters' commonest]")
@options.stands
@click.option("--preview", is_flag=True, help="Also write <out>_preview.png.")
@click.option("--jobs", type=click.IntRange(1), metavar="N", help="Threads.  [default: the cores, up to 8]")
@click.option(
    "--window", type=click.IntRange(1), metavar="PX", help="The side of a window, in working pixels."
)
@click.option("--scheduler", metavar="ADDRESS", help="Run the windows on this Dask scheduler.")
@click.option(
    "--overwrite", is_flag=True, help="Replace an output that is edited, foreign or made otherwise."
)
@options.reporting
def command(**arguments: Any) -> int:
    """Find the crowns in rasters, folders of rasters or VRTs.

    Writes one layer, its statistics and a record of the run. Without --params, the radius and the
    intensities are estimated from the image. The same command resumes or updates an earlier run.
    """
    from treecrown.report import tables

    result = treecrown.segment(**arguments, progress=options.talkative())
    if options.talkative():
        click.echo(tables.aligned(tables.cells(result.rows)), nl=False)
    return options.SOME_FAILED if result.failed else 0

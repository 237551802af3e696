from typing import Any

import click

import treecrown
from treecrown.cli import options
from treecrown.params import LIKELIHOODS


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
@click.option(
    "--likelihood",
    type=click.Choice(LIKELIHOODS),
    help="gaussian is the paper's, and needs no download; "
    "texture is a small network that the teacher trains; "
    "auto takes the first where it is enough.  [default: as in the last run, or auto]",
)
@options.model
@options.radius
@options.method
@click.option("--min-score", type=float, metavar="0..1", help="Drop crowns that score less.")
@options.band
@options.raster
@options.prefer
@click.option("--out-crs", metavar="CRS", help="The CRS of the crowns.  [default: the rasters' commonest]")
@options.stands
@click.option("--height", metavar="CHM", help="A canopy height model: crowns and stands get their heights.")
@click.option("--min-height", type=float, metavar="METRES", help="Drop crowns that are lower in it.")
@click.option("--height-unit", metavar="m|dm|cm|mm|ft", help="Its unit.  [default: its tag, or m]")
@click.option("--preview", is_flag=True, help="Also write <out>_preview.png.")
@click.option("--jobs", type=click.IntRange(1), metavar="N", help="Threads.  [default: the cores, up to 8]")
@click.option(
    "--window", type=click.IntRange(1), metavar="PX", help="The side of a window, in working pixels."
)
@click.option("--scheduler", metavar="ADDRESS", help="Run the windows on this Dask scheduler.")
@click.option(
    "--overwrite", is_flag=True, help="Replace an output that is edited, foreign or made otherwise."
)
@click.option("--fresh", is_flag=True, help="Learn and compute anew, with nothing kept from earlier runs.")
@options.reporting
def command(**arguments: Any) -> int:
    """Find the crowns in rasters, folders of rasters or VRTs.

    Writes one layer, its statistics and a record of the run. Without --params, a teacher labels a sample of
    the imagery, and the parameters are learnt from that. The same command resumes or updates an earlier run.
    """
    from treecrown.model import warmup
    from treecrown.report import tables
    from treecrown.util.compiled import compiling_beside

    with compiling_beside(warmup.__name__, warmup.MODULES):
        result = treecrown.segment(**arguments, progress=options.talkative())
    if options.talkative():
        click.echo(tables.aligned(tables.cells(result.rows)), nl=False)
    return options.SOME_FAILED if result.failed else 0

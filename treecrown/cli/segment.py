from typing import Any

import click

import treecrown
from treecrown.cli import options
from treecrown.settings import LIKELIHOODS


@options.command(
    "segment",
    "segment tile.tif",
    "segment tiles/ --params params.toml --stands stands.shp -o out.gpkg",
)
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT|URL...")
@click.option(
    "-o",
    "--output",
    metavar="OUT",
    help=".shp, .gpkg, .fgb, .geojson or .csv.  [default: <input>_crowns.shp]",
)
@click.option(
    "--params", metavar="FILE|NAME", help="From learn-params, or a preset such as poplar-50cm."
)
@click.option(
    "--likelihood",
    type=click.Choice(LIKELIHOODS),
    help=(
        "auto is the teacher, or the packaged students without its model; teacher insists on the "
        "model; texture is the quick way, a student that is taught on a sample; gaussian is the "
        "paper's.  [default: as in the last run, or auto]"
    ),
)
@options.model
@options.radius
@options.method
@click.option("--min-score", type=float, metavar="0..1", help="Drop crowns that score less.")
@click.option("--min-diameter", type=float, metavar="METRES", help="Drop crowns that are narrower.")
@options.band
@options.raster
@options.prefer
@click.option(
    "--out-crs", metavar="CRS", help="The CRS of the crowns.  [default: the rasters' commonest]"
)
@options.stands
@click.option("--only-stands", is_flag=True, help="Work only on the ground under the stands.")
@click.option("--canopy", metavar="FILE.tif", help="Also write the canopy as a mask.")
@click.option(
    "--vitality", is_flag=True, help="Add the NDVI, mark weak trees, and add the dead ones."
)
@click.option("--points", is_flag=True, help="Write the crowns' centres, not their outlines.")
@click.option(
    "--height",
    metavar="CHM|DSM|FOLDER|LAS",
    help="A canopy height model, a surface model with --terrain, a folder with both, or LAS tiles.",
)
@click.option("--terrain", metavar="DTM", help="The terrain model under a surface model.")
@click.option(
    "--min-height", type=float, metavar="METRES", help="Drop crowns that are lower in it."
)
@click.option("--height-unit", metavar="m|dm|cm|mm|ft", help="Its unit.  [default: its tag, or m]")
@click.option("--preview", is_flag=True, help="Also write <out>_preview.png.")
@click.option(
    "--jobs", type=click.IntRange(1), metavar="N", help="Threads.  [default: the cores, up to 8]"
)
@click.option(
    "--window", type=click.IntRange(1), metavar="PX", help="A window's side, in working pixels."
)
@click.option("--scheduler", metavar="ADDRESS", help="Run the windows on this Dask scheduler.")
@click.option(
    "--overwrite", is_flag=True, help="Replace an output that was edited, or made otherwise."
)
@click.option(
    "--keep-edits", is_flag=True, help="Merge your edits of the layer with the new crowns."
)
@click.option(
    "--fresh", is_flag=True, help="Keep neither the windows nor what earlier runs learnt."
)
@options.reporting
def command(**arguments: Any) -> int:
    """Find the crowns in rasters, folders of rasters, VRTs or URLs.

    Writes one layer, its statistics and a record of the run. With no options, each place gets its
    own scale, and nothing is learnt. The same command resumes or updates an earlier run.
    """
    from treecrown.report import tables

    result = treecrown.segment(**arguments, progress=options.talkative())
    if options.talkative():
        click.echo(tables.aligned(tables.cells(result.rows)), nl=False)
    if result.failed:
        return options.SOME_FAILED
    return 0

import json
from typing import Any

import click

import treecrown
from treecrown.cli import options


@options.command("info", "info tile.tif")
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
@options.raster
@options.output_format("table", "json")
@options.reporting
def command(style: str | None, **arguments: Any) -> int:
    """Say what treecrown makes of rasters: bands, ground pixel size, CRS and valid share."""
    result = treecrown.info(**arguments)
    if style == "json":
        click.echo(json.dumps([vars(raster) for raster in result.rasters], indent=2))
    for r in result.rasters if style != "json" else ():
        ground = "unknown: there is no georeferencing, so all is measured in pixels"
        if r.pixel_size_m:
            width, height = r.pixel_size_m
            ground = f"{width:g} × {height:g} m, for crown radii from {r.smallest_radius_m:g} m"
        rows = {
            "size": f"{r.width} × {r.height} pixels of {r.dtype}",
            "bands": r.band_reason,
            "CRS": r.crs,
            "pixel": ground,
            "nodata": r.nodata,
            "valid": f"{r.valid_pct:g} %" + (f", {r.imaged_ha:g} ha" if r.pixel_size_m else ""),
        }
        click.echo("\n".join([r.path, *(f"  {name:<8}{value}" for name, value in rows.items())]))
    for path, cause in result.failed.items():
        options.log.error("%s: %s", path, cause)
    if result.failed:
        return options.SOME_FAILED
    return 0

"""What earlier releases left beside a crown layer: their run records, and the estimates in their
workspaces.
"""

from dataclasses import replace
from typing import Any

from treecrown.evidence.likelihood import Tables
from treecrown.formats.record import INHERITED
from treecrown.imagery.mosaic import Grid
from treecrown.params import Params
from treecrown.util.files import digest


def migrated_record(entries: dict[str, Any]) -> dict[str, Any]:
    """Return the entries of a run record of any released format, as today's format has them."""
    entries = {"model": None, "has_edits": False, "unseen": "MULTIPOLYGON EMPTY"} | entries
    if entries["format_version"] > 1:
        return entries
    lacking: dict[str, Any] = {
        "likelihood": INHERITED,
        "learnt": None,
        "warnings": [],
        "folder": None,
        "options": {"crs": entries["crs"]},
        "layer_digest": None,
    }
    return lacking | entries


def stored_estimates(
    stored: dict[str, Any], tables: Tables, crs: str | None
) -> list[dict[str, Any]]:
    """Return the estimates that runs with these settings have stored.

    Version 0.2.0 kept them under a name with its own number in it.
    """
    return stored.get(digest(tables, crs)) or stored.get(digest(tables, crs, "0.2.0"), [])


def grid_of_estimate(stored: Grid, usual: Grid) -> Grid:
    """Return the grid of a stored estimate.

    Before version 0.4, its steps could be in another CRS's units.
    """
    if 0.9 < stored.dx / usual.dx < 1.1:
        return stored
    return usual


def with_estimated_bias(params: Params, bias: float | None) -> Params:
    """Version 0.3 estimated the bias of the evidence together with the Gaussians."""
    if bias is None:
        return params
    return replace(params, weights=replace(params.weights, bias=bias))

"""From a params file and options to the one model that a run is asked for. An option wins."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from treecrown.errors import TreecrownError
from treecrown.formats.paramfile import from_tables, load_params, to_tables
from treecrown.geo.features import feature_named
from treecrown.geo.raster import Raster
from treecrown.params import METHODS, Params, check_radius
from treecrown.util.files import PathLike

log = logging.getLogger(__name__)


def requested(
    source: PathLike | Params | None, radius: float | None, method: str | None, min_score: float | None
) -> Params:
    """All that can be settled before a raster is opened."""
    if source is None:
        params = Params()
    else:
        params = from_tables(to_tables(source)) if isinstance(source, Params) else load_params(source)
    if method and method != params.method:
        if method not in METHODS:
            raise TreecrownError(f"'{method}' is not a method. Choose from {', '.join(METHODS)}.")
        if params.gaussians:
            log.warning(
                "The parameters were made for the %s method; learn-params --method %s would do better.",
                *(params.method, method),
            )
        params = replace(params, method=method, weights=params.weights.for_method(method))
        params = from_tables(to_tables(params))
    if radius is not None:
        params = replace(params, radius=check_radius(radius))
    if min_score is not None:
        if not 0 <= min_score <= 1:
            raise TreecrownError(f"--min-score is {min_score:g}. Give a number from 0 to 1.")
        params = replace(params, weights=replace(params.weights, min_score=float(min_score)))
    return params


def suited(params: Params, rasters: Sequence[Raster], band: str | None, radius_given: bool) -> Params:
    """``params`` with the unit of these rasters, and with the band that was asked for."""
    first = rasters[0]
    unit = "m" if first.crs else "px"
    if params.radius and not radius_given and params.unit != unit:
        problem = "has no georeferencing" if unit == "px" else "is georeferenced"
        raise TreecrownError(
            f"{first.path}: {problem}, but the parameters' radius is in {params.unit}. "
            f"Give --radius in {unit}."
        )
    params = replace(params, unit=unit)
    feature = feature_named(band, first) if band else None
    if feature is None or (params.gaussians and feature == params.gaussians.band):
        return params
    if params.texture:
        raise TreecrownError(
            f"--band {band}: these parameters read the bands {', '.join(params.texture.bands)} together. "
            "Leave --band out; if the bands are taken wrongly, name them all with --bands."
        )
    if params.gaussians:
        log.warning(
            "The parameters' intensities are for %s, so those of %s are estimated from the image. "
            "If that band is the file's %s, say so with --bands.",
            *(params.gaussians.band, feature, params.gaussians.band),
        )
    return replace(params, band=feature, gaussians=None, radiometry=None)

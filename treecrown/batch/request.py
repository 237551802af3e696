"""From a params file and options to the one model that a run is asked for. An option wins."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

from treecrown.errors import TreecrownError
from treecrown.formats.paramfile import from_tables, load_params, to_tables
from treecrown.formats.record import INHERITED
from treecrown.ground import unit_of
from treecrown.imagery.features import feature_named
from treecrown.imagery.raster import Raster
from treecrown.params import LIKELIHOODS, METHODS, Head, Params, Weights, check_radius
from treecrown.util.files import PathLike

log = logging.getLogger(__name__)

DEFAULT_LIKELIHOOD = "auto"
GIVEN = "given"
"""The likelihood of a run whose params file, band or method leaves nothing for a teacher to do."""


@dataclass(frozen=True)
class Request:
    """What the user said about the model."""

    params: Params
    from_file: bool
    radius: float | None
    min_score: float | None
    likelihood: str | None
    """One of ``LIKELIHOODS``, ``GIVEN`` or ``INHERITED``; None until it is ``settled``."""
    model: PathLike | None

    kept_weights: Weights | None = None
    """Those of the run that this one continues, where it estimated Gaussians."""

    @property
    def uses_teacher(self) -> bool:
        return self.likelihood in ("auto", "texture", "teacher")

    @property
    def estimating(self) -> Params:
        """What each mosaic's estimate starts from, where there is no teacher."""
        if self.from_file or self.likelihood == INHERITED or self.params.method != "layered":
            return self.params
        return replace(self.params, weights=self.kept_weights or self.params.weights.for_gaussians())

    def settled(self, before: str | None) -> "Request":
        """Return the request with its likelihood decided.

        ``before`` is that of the run that this one continues.
        """
        params, asked = self.params, self.likelihood
        said = self.from_file or params.band or params.method != "layered"
        if before == INHERITED and (asked is None or asked == "gaussian"):
            return replace(self, likelihood=INHERITED)
        if isinstance(params.texture, Head):  # it works itself, or teaches a student
            return replace(self, likelihood=asked or (before if before in LIKELIHOODS else "auto"))
        if asked != "teacher" and (params.texture or (said and asked != "texture")):
            return replace(self, likelihood=GIVEN)
        return replace(self, likelihood=asked or before or DEFAULT_LIKELIHOOD)

    def on(self, learnt: Params) -> Params:
        if self.min_score is None:
            return learnt
        return replace(learnt, weights=replace(learnt.weights, min_score=float(self.min_score)))


def requested(
    source: PathLike | Params | None,
    radius: float | None,
    method: str | None,
    min_score: float | None,
    likelihood: str | None,
    model: PathLike | None,
) -> Request:
    """Combine the params file and the options, as far as that is possible before a raster is opened."""
    if likelihood not in (None, *LIKELIHOODS):
        raise TreecrownError(f"'{likelihood}' is not a likelihood. Choose from {', '.join(LIKELIHOODS)}.")
    if source is None:
        params = Params()
    else:
        params = from_tables(to_tables(source)) if isinstance(source, Params) else load_params(source)
    if likelihood == "gaussian" and params.texture:
        is_layered = params.method == "layered"
        usual = Weights().for_gaussians() if is_layered else Weights().for_method(params.method)
        params = replace(params, texture=None, ladder=None, other_radii=(), weights=usual)
    if method and method != params.method:
        if method not in METHODS:
            raise TreecrownError(f"'{method}' is not a method. Choose from {', '.join(METHODS)}.")
        if params.gaussians:
            message = "The parameters were made for the %s method; learn-params --method %s would do better."
            log.warning(message, params.method, method)
        params = replace(params, method=method, other_radii=(), weights=params.weights.for_method(method))
        params = from_tables(to_tables(params))
    if radius is not None:
        ladder = params.ladder and params.ladder.fixed_at(check_radius(radius))
        params = replace(params, radius=check_radius(radius), other_radii=(), ladder=ladder)
    if min_score is not None and not 0 <= min_score <= 1:
        raise TreecrownError(f"--min-score is {min_score:g}. Give a number from 0 to 1.")
    request = Request(params, source is not None, radius, min_score, likelihood, model)
    return replace(request, params=request.on(params))


def suited(request: Request, rasters: Sequence[Raster], band: str | None) -> Request:
    """Return the request with the unit of these rasters, and with the band that was asked for."""
    first, params = rasters[0], request.params
    unit = unit_of(first.crs)
    if params.radii and request.radius is None and params.unit != unit:
        problem = "has no georeferencing" if unit == "px" else "is georeferenced"
        raise TreecrownError(
            f"{first.path}: {problem}, but the parameters' radius is in {params.unit}. "
            f"Give --radius in {unit}."
        )
    params = replace(params, unit=unit)
    feature = feature_named(band, first) if band else None
    if feature is None or (params.gaussians and feature == params.gaussians.band):
        return replace(request, params=params)
    if params.texture or request.likelihood in ("texture", "teacher"):
        raise TreecrownError(
            f"--band {band}: a network reads several bands together. "
            "Leave --band out; if the bands are taken wrongly, name them all with --bands."
        )
    if params.gaussians:
        log.warning(
            "The parameters' intensities are for %s, so those of %s are estimated from the image. "
            "If that band is the file's %s, say so with --bands.",
            *(params.gaussians.band, feature, params.gaussians.band),
        )
    return replace(request, params=replace(params, band=feature, gaussians=None, radiometry=None))

"""From a params file and options to the one thing that a run is asked for. An option wins."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

from treecrown.errors import TreecrownError
from treecrown.formats.record import INHERITED
from treecrown.ground import unit_of
from treecrown.imagery.features import feature_named
from treecrown.imagery.raster import Raster
from treecrown.params import Params
from treecrown.settings import LIKELIHOODS, METHODS, SHARP_EDGES, Weights, check_radius
from treecrown.stored import from_tables, load_params, to_tables
from treecrown.util.files import PathLike

log = logging.getLogger(__name__)

GIVEN = "given"
"""The likelihood of a run whose params file, band or method leaves nothing for a teacher to do."""


@dataclass(frozen=True)
class Options:
    """What the user said about the model, under the names of ``segment``'s arguments."""

    params: PathLike | Params | None
    radius: float | None
    method: str | None
    min_score: float | None
    likelihood: str | None
    model: PathLike | None
    min_diameter: float | None = None

    def __post_init__(self) -> None:
        if self.likelihood not in (None, *LIKELIHOODS):
            choices = ", ".join(LIKELIHOODS)
            raise TreecrownError(f"'{self.likelihood}' is not a likelihood. Choose from {choices}.")
        if self.method and self.method not in METHODS:
            raise TreecrownError(
                f"'{self.method}' is not a method. Choose from {', '.join(METHODS)}."
            )
        if self.min_score is not None and not 0 <= self.min_score <= 1:
            raise TreecrownError(f"--min-score is {self.min_score:g}. Give a number from 0 to 1.")

    def combined(self) -> Params:
        """Return the params file with the options applied, as far as that needs no raster.

        ``--min-score`` is left out, since it acts on finished windows.
        """
        params = self._from_file()
        if self.likelihood == "gaussian" and params.texture:
            params = _without_network(params)
        if self.method and self.method != params.method:
            if params.gaussians:
                message = (
                    "The parameters were made for the %s method; learn-params --method %s would "
                    "do better."
                )
                log.warning(message, params.method, self.method)
            params = _checked(params.for_method(self.method))
        if self.radius is not None:
            params = params.at_radius(check_radius(self.radius))
        return params

    def scored(self, params: Params) -> Params:
        """Return ``params`` under ``--min-score``."""
        if self.min_score is None:
            return params
        return params.with_min_score(float(self.min_score))

    def _from_file(self) -> Params:
        if self.params is None:
            return Params()
        if isinstance(self.params, Params):
            return _checked(self.params)
        return load_params(self.params)


@dataclass(frozen=True)
class Request:
    """A run's options, with its likelihood chosen."""

    options: Options
    likelihood: str
    """One of ``LIKELIHOODS``, ``GIVEN`` or ``INHERITED``."""
    params: Params
    """What the run goes on from. The teacher, or each mosaic's estimate, completes them."""

    @property
    def uses_teacher(self) -> bool:
        return self.likelihood in ("auto", "texture", "teacher")


def chosen(options: Options, params: Params, before: str | None, kept: Weights | None) -> Request:
    """Choose a run's likelihood. Nothing else does, and this reads nothing.

    ``before`` is the likelihood of the run that this one continues. ``kept`` are that run's
    weights, if it estimated Gaussians.
    """
    asked = options.likelihood
    from_file = options.params is not None
    if before == INHERITED and asked in (None, "gaussian"):
        return Request(
            options, INHERITED, replace(params, overviews=from_file and params.overviews)
        )
    if params.likelihood == "teacher":  # it works itself, or teaches a student
        continued = None
        if before in LIKELIHOODS:
            continued = before
        return Request(options, asked or continued or "auto", params)
    implies_gaussians = from_file or params.band or params.method != "layered"
    if asked != "teacher" and (params.texture or (implies_gaussians and asked != "texture")):
        likelihood = GIVEN
    else:
        likelihood = asked or before or "auto"
    if likelihood in (GIVEN, "gaussian") and not from_file and params.method == "layered":
        usual = replace(SHARP_EDGES, min_score=params.weights.min_score)
        if kept and likelihood == "gaussian":
            weights = replace(kept, min_score=usual.min_score)
        else:
            weights = usual
        params = replace(params, weights=weights)
    return Request(options, likelihood, params)


def suited(params: Params, options: Options, rasters: Sequence[Raster], band: str | None) -> Params:
    """Return ``params`` with the unit of these rasters, and with the band that was asked for."""
    first = rasters[0]
    unit = unit_of(first.crs)
    if params.radii and options.radius is None and params.unit != unit:
        if unit == "px":
            problem = "has no georeferencing"
        else:
            problem = "is georeferenced"
        raise TreecrownError(
            f"{first.path}: {problem}, but the parameters' radius is in {params.unit}. "
            f"Give --radius in {unit}."
        )
    params = replace(params, unit=unit)
    if not band:
        return params
    feature = feature_named(band, first)
    if params.gaussians and feature == params.gaussians.band:
        return params
    if params.texture or options.likelihood in ("texture", "teacher"):
        raise TreecrownError(
            f"--band {band}: a network reads several bands together. "
            "Leave --band out; if the bands are taken wrongly, name them all with --bands."
        )
    if params.gaussians:
        log.warning(
            "The parameters' intensities are for %s, so those of %s are estimated from the image. "
            "If that band is the file's %s, say so with --bands.",
            params.gaussians.band,
            feature,
            params.gaussians.band,
        )
    return replace(params, band=feature, gaussians=None, radiometry=None)


def _without_network(params: Params) -> Params:
    """Return the Gaussians that a file keeps beside its network."""
    if params.method == "layered":
        weights = SHARP_EDGES
    else:
        weights = Weights().for_method(params.method)
    return replace(
        params, texture=None, elsewhere=None, other_radii=(), weights=weights, overviews=True
    )


def _checked(params: Params) -> Params:
    return from_tables(to_tables(params))

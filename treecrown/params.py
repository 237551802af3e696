"""Parameters as a user gives them, and the one step from those to a complete model."""

from dataclasses import dataclass, replace

from treecrown.evidence.likelihood import GaussianLikelihood, Likelihood
from treecrown.evidence.model import Elsewhere, Model
from treecrown.evidence.packaged import (
    STUDENT_WEIGHTS,
    TEACHER_WEIGHTS,
    packaged_teacher,
    stand_in,
)
from treecrown.settings import Gaussians, Radiometry, Weights, bands_for, network_weights


@dataclass(frozen=True)
class Params:
    """Parameters for ``segment``, from ``learn_params`` or ``load_params``.

    They hold what a file and the options said. What is None is left for a run to choose or
    estimate.
    """

    radius: float | None = None
    """The typical crown radius, in ``unit``. On a ladder, each place's own takes its place."""
    unit: str = "m"
    """"m", or "px" where the imagery had no georeferencing."""
    method: str = "layered"
    band: str | None = None
    """The band or index to estimate intensities on, when ``gaussians`` is None."""
    gaussians: Gaussians | None = None
    texture: Likelihood | None = None
    """The network, if one takes the Gaussians' place."""
    radiometry: Radiometry | None = None
    weights: Weights = Weights()
    other_radii: tuple[float, ...] = ()
    """Those of stands whose crowns are too small or too large to be found with ``radius``."""
    learnt_from: tuple[str, ...] = ()
    """The samples of checked plots that were learnt from. They cannot check the result."""
    elsewhere: Elsewhere | None = None
    """If labels have adapted the teacher, what works on ground that looks unlike theirs."""
    overviews: bool = True
    """False if a raster's overviews must not be read in place of its pixels."""

    @property
    def radii(self) -> tuple[float, ...]:
        """The radii that it works at."""
        if self.texture and self.texture.ladder:
            return self.texture.ladder.radii
        if self.radius:
            return (self.radius, *self.other_radii)
        return ()

    @property
    def likelihood(self) -> str:
        if self.texture:
            return self.texture.name
        return GaussianLikelihood.name

    @property
    def on_ladder(self) -> bool:
        return bool(self.texture and self.texture.ladder)

    @property
    def bands_needed(self) -> tuple[str, ...]:
        """The bands that every raster must have."""
        if self.texture:
            return self.texture.bands
        if self.gaussians:
            feature: str | None = self.gaussians.band
        else:
            feature = self.band
        if feature:
            return bands_for(feature)
        return ()

    def at_radius(self, radius: float) -> "Params":
        """Return the parameters with the scale fixed everywhere."""
        params = replace(self, radius=radius, other_radii=())
        if self.texture:
            params = replace(params, texture=self.texture.fixed_at(radius))
        if self.elsewhere:
            likelihood = self.elsewhere.likelihood.fixed_at(radius)
            params = replace(params, elsewhere=replace(self.elsewhere, likelihood=likelihood))
        return params

    def with_min_score(self, min_score: float) -> "Params":
        params = replace(self, weights=replace(self.weights, min_score=min_score))
        if self.elsewhere:
            weights = replace(self.elsewhere.weights, min_score=min_score)
            params = replace(params, elsewhere=replace(self.elsewhere, weights=weights))
        return params

    def for_method(self, method: str) -> "Params":
        params = replace(
            self, method=method, other_radii=(), weights=self.weights.for_method(method)
        )
        if self.elsewhere:
            weights = self.elsewhere.weights.for_method(method)
            params = replace(params, elsewhere=replace(self.elsewhere, weights=weights))
        return params

    def describe(self) -> list[str]:
        """Return a line each for the radius, the intensities and the likelihood."""
        lines = [f"Radius: {self._describe_radii()}"]
        if self.gaussians:
            lines.append(f"Intensities: {self.gaussians.describe()}")
        likelihood = f"Likelihood: {self.likelihood}"
        if self.texture:
            likelihood += f", on {', '.join(self.texture.bands) or 'any bands'}"
        if self.elsewhere:
            likelihood += "; adapted for ground that looks like the labelled, and plain elsewhere"
        return [*lines, likelihood]

    def _describe_radii(self) -> str:
        radii = self.radii
        if not self.on_ladder or len(radii) == 1:
            return ", and ".join(f"{radius:g}" for radius in radii) + f" {self.unit}"
        own = f"each place's own, from {radii[0]:.3g} to {radii[-1]:.3g} {self.unit}"
        if self.radius:
            return f"{self.radius:g} {self.unit} for the labels; {own}"
        return own


def with_packaged_network(asked: Params, *, teacher: bool) -> Params:
    """Return the default parameters for the radius, unit and method of ``asked``.

    Their likelihood is the packaged teacher, or else the students that stand in for it.
    """
    network: Likelihood
    if teacher:
        network = packaged_teacher(asked.unit)
        weights = network_weights(TEACHER_WEIGHTS, asked.method)
    else:
        network = stand_in(asked.unit)
        weights = network_weights(STUDENT_WEIGHTS, asked.method)
    params = Params(unit=asked.unit, method=asked.method, texture=network, weights=weights)
    if asked.radius:
        return params.at_radius(asked.radius)
    return params


def resolve(params: Params) -> Model:
    """Return the model that ``params`` stand for.

    They must have a radius or a ladder, and a likelihood.
    """
    likelihood = params.texture
    if likelihood is None and params.gaussians:
        bands = bands_for(params.gaussians.band)
        likelihood = GaussianLikelihood(bands, params.gaussians, params.weights.edge_level)
    if likelihood is None or not params.radii:
        raise ValueError("the parameters leave the radius or the intensities to be estimated")
    return Model(likelihood, params.radii, params.method, params.weights, params.elsewhere)

"""Everything that decides a segmentation, as plain data. ``paramfile`` reads and writes it."""

import math
from dataclasses import dataclass, field, replace

from treecrown.errors import TreecrownError

LIKELIHOODS = ("auto", "gaussian", "texture", "teacher")
METHODS = ("layered", "single", "classical", "ml")
DBH_UNITS = ("cm", "mm", "in")
WORKING_RADIUS = 5.0
"""Imagery is resampled so that the typical crown has this radius in pixels."""
RADIUS_LIMITS = (0.05, 1000.0)
"""In metres, or in pixels for an image without georeferencing."""

LADDER_ENDS = {"m": (1.0, 8.0), "px": (4.0, 64.0)}
"""By unit, the radii of the usual ladder's lowest and highest rung."""

INDEX_BANDS = {
    "ndvi": ("nir", "red"),
    "greenness": ("green", "red", "blue"),
    "brightness": ("green", "red", "blue"),
}
"""The bands that each index is made from."""
RATIOS = ("ndvi", "greenness")
"""The indices that exposure does not change."""

TRAITS = (
    "base",
    "seed",
    "evidence",
    "size",
    "size2",
    "roundness",
    "contrast",
    "unevenness",
    "growth2",
    "cut",
    "valley",
)
"""What a crown's score is computed from; ``contour.scoring`` defines each."""


def bands_for(feature: str) -> tuple[str, ...]:
    """Return the bands that a band or index needs."""
    return INDEX_BANDS.get(feature, (feature,))


def check_radius(radius: float) -> float:
    if not RADIUS_LIMITS[0] <= radius <= RADIUS_LIMITS[1]:
        raise TreecrownError(
            f"--radius is {radius:g}. Give a number from {RADIUS_LIMITS[0]} to {RADIUS_LIMITS[1]:g}."
        )
    return float(radius)


@dataclass(frozen=True)
class Weights:
    """The energy's weights and the solver's settings.

    Lengths are in crown radii, and speeds in units of the evidence, which is about +1 in a crown and
    −1 on background. ``paramkeys.KEYS`` explains each field. The defaults are those of params format 1.
    """

    lam: float = 0.12
    alpha: float = 0.3
    d: float = 1.0
    epsilon: float = 1.0
    gradient: float = 1.2
    gradient_scale: float = 0.2
    smoothing: float = 0.05
    bias: float = 0.3
    duration: float = 1.0
    start: str = "evidence"
    overlap: float = 1.0
    seed_threshold: float = 0.2
    seed_spacing: float = 0.75
    seed_rim: float = 0.85
    seed_evenness: float = 0.25
    size_spread: float = 0.9
    min_size: float = 0.3
    max_size: float = 2.5
    min_score: float = 0.3
    score: tuple[float, ...] = (2.0, 3.0, 0.5, 0.0, -0.5, 5.0, 2.5, 0.0, -3.0, 0.0, 2.0)
    edge_level: float = 0.0
    seed_link: float = 1.0

    def for_gaussians(self) -> "Weights":
        """Return the usual settings for newly learnt Gaussians.

        The edge term leads, since its place does not depend on how bright a crown's middle is.
        """
        edges = replace(self, edge_level=0.12, bias=0.3, gradient=10.0, gradient_scale=0.1, smoothing=0.0)
        return replace(edges, lam=0.25, alpha=0.625, duration=0.16, score=(1.35, *self.score[1:]))

    def for_texture(self) -> "Weights":
        """Return the usual settings for the classifier of params format 1."""
        score = (1.5, 2.5, 1.0, 0.0, 0.0, 4.0, 1.5, -1.0, -2.0, 0.5, 0.0)
        changed = replace(self, bias=0.2, gradient=0.5, seed_threshold=0.1, seed_spacing=0.5, score=score)
        return replace(changed, min_score=min(self.min_score, 0.3))

    def for_student(self) -> "Weights":
        """Return the usual settings for the student of params format 2."""
        score = (0.6, 3.0, 0.5, 0.0, 0.0, 1.0, 0.0, 0.0, -1.0, 0.0, 0.0)
        seeds = replace(self, seed_threshold=0.08, seed_spacing=0.5, min_size=min(self.min_size, 0.25))
        return replace(seeds, bias=0.15, gradient=0.3, score=score, max_size=max(self.max_size, 3.2))

    def for_teacher(self) -> "Weights":
        """Return the usual settings for the teacher, and for a student that knows canopy."""
        seeds = replace(self.for_student(), seed_threshold=0.05, seed_spacing=0.55, seed_link=0.7)
        return replace(seeds, bias=0.2, min_score=min(self.min_score, 0.15))

    def for_ladder(self) -> "Weights":
        """Return the usual settings for a network on a ladder, whose mean over rungs has fainter centres."""
        seeds = replace(self.for_teacher(), seed_link=0.8, seed_spacing=0.6)
        return replace(seeds, gradient=0.6, min_score=min(self.min_score, 0.17))

    def for_method(self, method: str) -> "Weights":
        """Return the same energy, with ``method``'s usual settings for descent and selection."""
        if method == "layered":
            usual = Weights()
        else:  # the paper's methods keep whatever the descent leaves
            usual = Weights(duration=8.0, min_size=0.1, max_size=1000.0, min_score=0.0)
        names = ("duration", "min_size", "max_size", "min_score", "score")
        return replace(self, **{name: getattr(usual, name) for name in names})


@dataclass(frozen=True)
class Gaussians:
    """The paper's likelihood: one band or index, normal inside crowns and normal outside."""

    band: str
    mu: float
    sigma: float
    mu_background: float
    sigma_background: float

    @property
    def separation(self) -> float:
        """How far apart the classes lie, in their summed standard deviations."""
        return abs(self.mu - self.mu_background) / (self.sigma + self.sigma_background)

    def describe(self) -> str:
        tone = "bright" if self.mu > self.mu_background else "dark"
        background = f"background μ̄ = {self.mu_background:.4g}, σ̄ = {self.sigma_background:.4g}"
        return f"crowns are {tone} in {self.band}: μ = {self.mu:.4g}, σ = {self.sigma:.4g}, {background}"


@dataclass(frozen=True)
class Texture:
    """The classifier of params format 1: its bands, the level that divides each, and its weights."""

    bands: tuple[str, ...]
    levels: tuple[float, ...]
    weights: tuple[float, ...] = field(repr=False)


@dataclass(frozen=True)
class Student:
    """The texture network: its weights, and the bands that it needs. With none named, it reads any."""

    bands: tuple[str, ...]
    network: bytes = field(repr=False)


@dataclass(frozen=True)
class Head:
    """The teacher's own evidence: its head's weights on DINOv2, and the bands that it needs."""

    bands: tuple[str, ...]
    network: bytes = field(repr=False)
    looks: int = 3
    """Without a ladder, at how many scales it looks."""


@dataclass(frozen=True)
class Ladder:
    """The radii that a place's scale is chosen among. Each rung is √2 times the one below."""

    probe: Student
    """The network that tells each place's scale."""
    smallest: float
    """The radius of rung 0. If it equals ``largest``, the scale is fixed."""
    largest: float
    shift: float = 0.0
    """The rungs by which labels raise the scale of stands like theirs."""
    shift_at: float = 1.0
    """The radius that the probe gives those stands."""
    even_offset: float = 0.45
    """The rungs by which an even stand's scale lies above its crowns' size."""

    @property
    def radii(self) -> tuple[float, ...]:
        return tuple(self.radius_at(rung) for rung in range(round(self.rung_of(self.largest)) + 1))

    def radius_at(self, rung: float) -> float:
        return float(self.smallest * 2 ** (rung / 2))

    def rung_of(self, radius: float) -> float:
        return 2 * math.log2(radius / self.smallest)

    def fixed_at(self, radius: float) -> "Ladder":
        return Ladder(self.probe, radius, radius)


@dataclass(frozen=True)
class Radiometry:
    """The number range of the imagery that intensities were learnt on."""

    dtype: str
    level: float
    """The 95th percentile of the band; for an index, of the first band that it is made from."""


@dataclass(frozen=True)
class Params:
    """A model of one kind of stand. What is None is estimated from the image."""

    radius: float | None = None
    """The typical crown radius, in ``unit``."""
    unit: str = "m"
    """"m", or "px" where the imagery had no georeferencing."""
    method: str = "layered"
    band: str | None = None
    """The band or index to estimate intensities on, when ``gaussians`` is None."""
    gaussians: Gaussians | None = None
    texture: Head | Student | Texture | None = None
    """The network, if one takes the Gaussians' place."""
    radiometry: Radiometry | None = None
    weights: Weights = Weights()
    other_radii: tuple[float, ...] = ()
    """Those of stands whose crowns are too small or too large to be found with ``radius``."""
    learnt_from: tuple[str, ...] = ()
    """The samples of checked plots that were learnt from. They cannot check the result."""
    ladder: Ladder | None = None
    """With a ladder, each place gets its own scale, and only the Gaussians work at ``radius``."""

    @property
    def radii(self) -> tuple[float, ...]:
        """The radii that it works at."""
        if self.ladder:
            return self.ladder.radii
        return (self.radius, *self.other_radii) if self.radius else ()

    @property
    def likelihood(self) -> str:
        return "teacher" if isinstance(self.texture, Head) else "texture" if self.texture else "gaussian"

    @property
    def reads_any_range(self) -> bool:
        """These networks see only ratios, so no bit depth needs rescaling for them."""
        return isinstance(self.texture, Head | Student)

    @property
    def fits_format_1(self) -> bool:
        """Such parameters keep the very crowns that they gave: they read no overviews."""
        return not (self.reads_any_range or self.weights.edge_level)

    def describe(self) -> list[str]:
        """Return a line each for the radius, the intensities and the likelihood."""
        radii = ", and ".join(f"{radius:g}" for radius in self.radii) + f" {self.unit}"
        if self.ladder and len(self.radii) > 1:
            labelled = f"{self.radius:g} {self.unit} for the labels; " if self.radius else ""
            smallest, largest = self.radii[0], self.radii[-1]
            radii = f"{labelled}each place's own, from {smallest:.3g} to {largest:.3g} {self.unit}"
        bands = self.texture and (", ".join(self.texture.bands) or "any bands")
        likelihood = f"Likelihood: {self.likelihood}" + (f", on {bands}" if bands else "")
        intensities = [f"Intensities: {self.gaussians.describe()}"] if self.gaussians else []
        return [f"Radius: {radii}", *intensities, likelihood]

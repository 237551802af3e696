"""The settings of the contour and of the Gaussians, as plain data, and options' names."""

from dataclasses import dataclass, replace

from treecrown.errors import TreecrownError

LIKELIHOODS = ("auto", "gaussian", "texture", "teacher")
METHODS = ("layered", "single", "classical", "ml")
DBH_UNITS = ("cm", "mm", "in")
WORKING_RADIUS = 5.0
"""Imagery is resampled so that the typical crown has this radius in pixels."""
RADIUS_LIMITS = (0.05, 1000.0)
"""In metres, or in pixels for an image without georeferencing."""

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
            f"--radius is {radius:g}. Give a number from {RADIUS_LIMITS[0]} to "
            f"{RADIUS_LIMITS[1]:g}."
        )
    return float(radius)


@dataclass(frozen=True)
class Weights:
    """The energy's weights and the solver's settings.

    Lengths are in crown radii, and speeds in units of the evidence, which is about +1 in a crown
    and −1 on background. ``paramkeys.KEYS`` explains each field. The defaults suit Gaussians on
    noisy imagery. A params file may leave any of them out, so they never change.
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
    rim: float = 0.0

    def for_method(self, method: str) -> "Weights":
        """Return the same energy, with ``method``'s usual settings for descent and selection."""
        if method == "layered":
            usual = Weights()
        else:
            usual = _OF_THE_PAPER
        names = ("duration", "min_size", "max_size", "min_score", "score")
        return replace(self, **{name: getattr(usual, name) for name in names})


_OF_THE_PAPER = Weights(duration=8.0, min_size=0.1, max_size=1000.0, min_score=0.0)
"""The paper's methods keep whatever the descent leaves."""

SHARP_EDGES = Weights(
    lam=0.25,
    alpha=0.625,
    gradient=10.0,
    gradient_scale=0.1,
    smoothing=0.0,
    duration=0.16,
    score=(1.35, 3.0, 0.5, 0.0, -0.5, 5.0, 2.5, 0.0, -3.0, 0.0, 2.0),
    edge_level=0.12,
)
"""The usual weights for Gaussians that are estimated or learnt.

The edge term leads, since its place does not depend on how bright a crown's middle is.
"""

NETWORK_WEIGHTS = Weights(
    gradient=0.6,
    bias=0.2,
    seed_threshold=0.05,
    seed_spacing=0.6,
    min_size=0.25,
    max_size=3.2,
    min_score=0.15,
    score=(0.6, 3.0, 0.5, 0.0, 0.0, 1.0, 0.0, 0.0, -1.0, 0.0, 0.0),
    seed_link=0.8,
)
"""The usual weights for a network on a ladder.

A params file may leave any out, so they never change.
"""

ONE_LOOK_WEIGHTS = replace(NETWORK_WEIGHTS, gradient=0.3, seed_spacing=0.55, seed_link=0.7)
"""The same for a network at one radius, whose centres are sharper than a mean over rungs."""


def network_weights(usual: Weights, method: str) -> Weights:
    """Return a network's ``usual`` weights, as they suit ``method``. Its score stays its own."""
    if method == "layered":
        return usual
    return replace(usual.for_method(method), score=usual.score)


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
        if self.mu > self.mu_background:
            tone = "bright"
        else:
            tone = "dark"
        background = f"background μ̄ = {self.mu_background:.4g}, σ̄ = {self.sigma_background:.4g}"
        return (
            f"crowns are {tone} in {self.band}: μ = {self.mu:.4g}, σ = {self.sigma:.4g}, "
            f"{background}"
        )


@dataclass(frozen=True)
class Radiometry:
    """The number range of the imagery that intensities were learnt on."""

    dtype: str
    level: float
    """The 95th percentile of the band; for an index, of the first band that it is made from."""

"""A stand's total of anything that plots measure, with the crowns as a guide.

In a closed stand most stems have no crown of their own, so no sum over crowns can find them.
Instead, a plot's figure is taken to grow with something that we see: basal area with crown area,
say. Part of it may grow with the bare area too, since a thicket has stems where we find no crowns.
Stands differ, so each one's level is drawn from the common one towards that of its own plots: a
nested-error model, as in small-area estimation (Battese, Harter and Fuller, 1988). A dozen plots
leave all this uncertain, so the interval is taken from the posterior.
"""

from typing import NamedTuple

import numpy as np

DRAWS = 4000
_CROWN_SHARES = (1.0, 0.8, 0.6, 0.3, 0.0)
"""Of a figure, that may go with the crowns and not with the area."""
_SHARE_ODDS = (0.3, 0.25, 0.2, 0.15, 0.1)  # the prior of each
_LEAST_SEEN = 0.1  # what is seen on a plot counts as at least this share of the mean
_STAND_SPREAD = 0.25  # the prior's scale for how stands differ, as a share of the common level
# A grid of the variances between stands, and between plots of the usual size.
_BETWEEN, _OWN = np.square(
    np.meshgrid(np.linspace(0.01, 1.5, 50), np.geomspace(0.03, 3, 45))
).reshape(2, -1)


class Plots(NamedTuple):
    """What is known of each plot."""

    hectares: np.ndarray
    seen: np.ndarray
    """Some sum over its crowns, for a hectare."""
    stands: np.ndarray
    """Its stand's position. A plot in no stand has a negative number of its own."""


class _Fit(NamedTuple):
    """The posterior for one share of the crowns, or stacked for all.

    Levels are relative to ``ratio``.
    """

    ratio: np.ndarray
    usual_size: np.ndarray
    weights: np.ndarray
    """Of each stand's plots together."""
    means: np.ndarray
    common: np.ndarray
    """The common level at each point of the grid, and its precision."""
    precision: np.ndarray
    log_posterior: np.ndarray


class Estimator:
    """Posterior draws of: a plot's measured / its size = the common level + its stand's part + its
    own.
    """

    def __init__(self, measured: np.ndarray, plots: Plots, rng: np.random.Generator) -> None:
        """``measured`` is each plot's figure for a hectare."""
        self._measured = measured
        self._plots = plots
        self._rng = rng
        self._usual_seen = np.average(plots.seen, weights=plots.hectares) + 1e-12
        stands, self._stand_of = np.unique(plots.stands, return_inverse=True)
        self._position = {stand: n for n, stand in enumerate(stands.tolist())}
        fits = [self._fit(share) for share in _CROWN_SHARES]
        log_posterior = np.array([fit.log_posterior for fit in fits]) + np.log(_SHARE_ODDS)[:, None]
        posterior = np.exp(log_posterior - log_posterior.max()).ravel()
        drawn = rng.choice(len(posterior), DRAWS, p=posterior / posterior.sum())
        self._fit_of, points = np.divmod(drawn, len(_OWN))
        self._fits = _Fit(*map(np.array, zip(*fits, strict=True)))
        self._between = _BETWEEN[points]
        self._own = _OWN[points]
        at = self._fit_of, points
        self._common = rng.normal(self._fits.common[at], self._fits.precision[at] ** -0.5)

    def _fit(self, share: float) -> _Fit:
        plots = self._plots
        relative_seen = np.maximum(plots.seen / self._usual_seen, _LEAST_SEEN)
        sizes = plots.hectares * (share * relative_seen + 1 - share)
        totals = self._measured * plots.hectares
        ratio = totals.sum() / sizes.sum() + 1e-12
        own_weights = sizes / sizes.mean()
        levels = totals / sizes / ratio
        weights = np.bincount(self._stand_of, own_weights)
        means = np.bincount(self._stand_of, own_weights * levels) / weights
        within = np.sum(own_weights * (levels - means[self._stand_of]) ** 2)
        precisions = 1 / (_BETWEEN[:, None] + _OWN[:, None] / weights)
        precision = precisions.sum(axis=1)
        common = precisions @ means / precision
        misfit = (precisions * (means - common[:, None]) ** 2).sum(axis=1) + within / _OWN
        spread = (
            np.log(precision)
            - np.log(precisions).sum(axis=1)
            + (len(sizes) - len(weights)) * np.log(_OWN)
        )
        # Each share scales the plots' figures differently, so its likelihood is taken back to their
        # own units.
        scaling = (
            2 * np.log(sizes * ratio).sum() - np.log(own_weights).sum() + np.log(weights).sum()
        )
        log_prior = 0.5 * (np.log(_BETWEEN) - _BETWEEN / _STAND_SPREAD**2)
        log_posterior = log_prior - 0.5 * (misfit + spread + scaling)
        return _Fit(ratio, sizes.mean(), weights, means, common, precision, log_posterior)

    def total(self, stand: int, hectares: float, seen: float) -> np.ndarray:
        """Draw the total of a stand of so many ``hectares``, whose crowns sum to ``seen``."""
        plots = self._plots
        own = plots.stands == stand
        searched = plots.hectares[own].sum()
        known = self._measured[own] @ plots.hectares[own]
        if searched > 0.99 * hectares:
            return np.full(DRAWS, known * hectares / searched)
        rest = hectares - searched
        rest_seen = max(seen - plots.seen[own] @ plots.hectares[own], 0)
        weight = mean = np.zeros(DRAWS)
        if own.any():
            weight = self._fits.weights[self._fit_of, self._position[stand]]
            mean = self._fits.means[self._fit_of, self._position[stand]]
            rest_seen = max(rest_seen, _LEAST_SEEN * self._usual_seen * rest)
        # Nothing says that barer ground than any plot's has stems.
        elif seen < plots.seen.min() * hectares:
            rest *= seen / (plots.seen.min() * hectares)
        share = np.array(_CROWN_SHARES)[self._fit_of]
        size = share * rest_seen / self._usual_seen + (1 - share) * rest
        pull = self._between * weight / (self._between * weight + self._own)
        expected = (self._common + pull * (mean - self._common)) * size
        variance = (1 - pull) * self._between * size**2 + self._own * self._fits.usual_size[
            self._fit_of
        ] * size
        return known + self._fits.ratio[self._fit_of] * self._rng.normal(
            expected, variance**0.5
        ).clip(0)

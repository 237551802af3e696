"""A total and its 95 % interval from checked plots.

It is the regression estimator (Särndal, Swensson and Wretman, 1992, chapter 6), with three
auxiliary variables: each plot's area, our count, and its blank ground, where we found nothing. So
it is as good as our count where that is good, and falls back on the plots alone where it is not.
``report/estimator.js`` repeats it for the running estimate.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

FEWEST_PLOTS = 8
_RIDGE = 0.02  # the regression's penalty, as a share of the mean square of its variables
# Errors are rare and clumped, so a sample may hold none. The variance always includes one unseen
# error, of this share of a plot's trees.
_UNSEEN = 0.7
# The interval is longer on the side that the errors lean to, by this for each unit of the total's
# skewness.
_LEAN = 1.0
# Even where nearly all the ground was looked at, this share of the variance stays: one plot may
# hold most of the error.
_LEAST_UNSAMPLED = 0.3


class Interval(NamedTuple):
    total: float
    low: float
    high: float

    @property
    def margin(self) -> float:
        """Half of its width, as a share of the total."""
        return (self.high - self.low) / 2 / max(self.total, 1)


def inclusion(chances: np.ndarray, draws: float) -> np.ndarray:
    """Return the probability of being in the sample, for plots that each draw hits with these
    chances.
    """
    return 1 - (1 - np.minimum(chances, 1)) ** draws


def estimate(
    trees: np.ndarray,
    ours: np.ndarray,
    areas: np.ndarray,
    included: np.ndarray,
    count: float,
    area: float,
    blanks: np.ndarray | float = 0.0,
    blank: float = 0.0,
) -> Interval:
    """Estimate the number of trees, with its 95 % interval.

    Each plot has its true count, ours, an area, its ``inclusion`` and its area of blank ground.

    The whole has our ``count``, an ``area`` and so much ``blank`` ground. An ``area`` of 0 is
    unknown.
    """
    n = len(trees)
    weights = 1 / included
    unsampled = np.maximum(1 - included, _LEAST_UNSAMPLED)
    per_area = 1 / area if area else 0.0
    shares = np.column_stack(
        [areas * per_area, ours / max(count, 1), blanks * per_area + np.zeros(n)]
    )
    known = shares * weights[:, None]
    errors = (trees - ours) * weights
    # Row 0 is the whole sample; row i + 1 leaves plot i out, for the jackknife.
    kept = 1 - np.eye(n + 1, n, -1)
    grown = np.append(1, np.full(n, n / (n - 1)))
    squares = np.einsum("rn,ni,nj->rij", kept * unsampled, known, known)
    squares += (_RIDGE * (unsampled * (known**2).sum(axis=1)).mean() + 1e-12) * np.eye(3)
    slopes = np.linalg.solve(squares, ((kept * unsampled * errors) @ known)[..., None])[..., 0]
    missing = (area > 0, count > 0, blank * per_area) - grown[:, None] * (kept @ known)
    totals = count + grown * (kept @ errors) + (slopes * missing).sum(axis=1)
    pulls = (totals[1:].mean() - totals[1:]) * np.sqrt(unsampled * (n - 1) / n)
    unseen = max(_UNSEEN * totals[0] / n, math.sqrt(np.mean(weights**2))) ** 2 * unsampled.mean()
    variance = (pulls**2).sum() + unseen
    skew = (pulls**3).sum() / variance**1.5
    half = float(stdtrit(n - 2, 0.975)) * math.sqrt(variance)
    seen = float(trees.sum())
    total = max(float(totals[0]), seen)
    below = half * (1 + _LEAN * max(-skew, 0))
    above = half * (1 + _LEAN * max(skew, 0))
    return Interval(total, max(total - below, seen), total + above)


def plots_for(margin: float, interval: Interval, included: np.ndarray) -> int:
    """Return about how many plots in all would narrow ``interval`` to ``margin``."""
    ratio = (interval.margin / margin) ** 2
    share = float(included.mean())
    return math.ceil(len(included) * ratio / (1 - share + share * ratio))

"""A regularised logistic model of the classes, scored and calibrated on ground that it held out."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.special import log_softmax, softmax

from treecrown.layers.store import chunks

FOLDS = 6
_RIDGE = 3.0  # for traits that are scaled as below
_FEATURE_SCALE = 0.2  # of each of DINOv2's many features, beside a trait of colour
_FEWEST_TILES = 3  # with labels, for whole tiles to be held out
_TEMPERATURES = (0.3, 5.0)


class Linear(NamedTuple):
    """Log-odds are ``(traits − mean) @ taps + bias``.

    A trait that a crown lacks counts as the mean.
    """

    mean: np.ndarray
    taps: np.ndarray
    bias: np.ndarray

    def log_odds(self, traits: np.ndarray) -> np.ndarray:
        return np.nan_to_num(traits - self.mean) @ self.taps + self.bias


def folds_for(places: np.ndarray, tiles: np.ndarray) -> tuple[np.ndarray, str]:
    """Return each example's fold, and what was kept together: neighbours share light, and often a
    species.
    """
    kept = "tiles"
    groups = np.unique(tiles, return_inverse=True)[1]
    if groups.max() + 1 < _FEWEST_TILES or np.bincount(groups).max() > len(groups) / 2:
        kept = "blocks of ground"
        for number, rows in enumerate(chunks(places, max(len(places) // FOLDS, 1))):
            groups[rows] = number
    sizes = np.bincount(groups)
    held = np.zeros(FOLDS)
    fold_of = np.zeros(len(sizes), int)
    for group in np.argsort(-sizes, kind="stable"):
        fold_of[group] = np.argmin(held)
        held[fold_of[group]] += sizes[group]
    return fold_of[groups], kept


def calibrated_fit(
    traits: np.ndarray, classes: np.ndarray, folds: np.ndarray, plain: int
) -> tuple[Linear, np.ndarray]:
    """Return the model of all examples, and each one's probabilities from a model that did not see
    its fold.

    ``classes`` are numbers from 0. The first ``plain`` traits are not DINOv2's.
    """
    count = classes.max() + 1
    held_out = np.zeros((len(classes), count))
    for fold in np.unique(folds):
        model = _fit(traits[folds != fold], classes[folds != fold], count, plain)
        held_out[folds == fold] = model.log_odds(traits[folds == fold])

    def miscalibration(temperature: float) -> float:
        """The cross-entropy of being right, given the likeliest class's probability. Platt's (1999)
        targets keep a few examples, all right, from making it certain.
        """
        sure = softmax(held_out / temperature, axis=1).max(axis=1).clip(1e-6, 1 - 1e-6)
        right = (len(classes) * (held_out.argmax(axis=1) == classes) + 1) / (len(classes) + 2)
        return float(-np.mean(right * np.log(sure) + (1 - right) * np.log(1 - sure)))

    temperature = minimize_scalar(miscalibration, bounds=_TEMPERATURES).x
    mean, taps, bias = _fit(traits, classes, count, plain)
    return Linear(mean, taps / temperature, bias / temperature), softmax(
        held_out / temperature, axis=1
    )


def _fit(traits: np.ndarray, classes: np.ndarray, count: int, plain: int) -> Linear:
    known = np.isfinite(traits)
    mean = np.where(known, traits, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    centred = np.nan_to_num(traits - mean)
    spread = centred.std(axis=0)
    spread[plain:] = np.sqrt(
        spread[plain:] ** 2 + np.mean(spread[plain:] ** 2) if plain < len(spread) else 0
    )
    scale = (spread > 1e-6) / np.maximum(spread, 1e-6)
    scale[plain:] *= _FEATURE_SCALE
    # The bias is held only loosely.
    table = np.column_stack([centred * scale, np.full(len(traits), 3.0)])
    truth = np.eye(count)[classes]

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        weights = flat.reshape(-1, count)
        logs = log_softmax(table @ weights, axis=1)
        gradient = table.T @ (np.exp(logs) - truth) + _RIDGE * weights
        return -np.sum(truth * logs) + _RIDGE / 2 * flat @ flat, gradient.ravel()

    start = np.zeros(table.shape[1] * count)
    weights = minimize(
        loss, start, jac=True, method="L-BFGS-B", options={"maxiter": 200}
    ).x.reshape(-1, count)
    return Linear(mean, weights[:-1] * scale[:, None], 3.0 * weights[-1])

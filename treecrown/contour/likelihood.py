"""From bands to evidence: the outward speed D that the image asks of a contour."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from treecrown.contour.filters import blobness, blur
from treecrown.settings import INDEX_BANDS, Gaussians, Weights

f32 = np.float32

_MOST_EVIDENCE = 3.0  # more would add nothing but stiffness
_CLOSURE_REACH = 2.0
"""In crown radii: the standard deviation over which the canopy is judged closed."""
_CLOSING = (0.88, 0.97)  # the shares of canopy between which it turns from open to closed


@dataclass(frozen=True)
class Maps:
    """What a likelihood makes of an image, before any weight is applied."""

    signal: np.ndarray
    """About 1 in crowns and 0 on background."""
    odds: np.ndarray
    """The log-likelihood ratio, scaled to about +1 in crowns and −1 on background."""
    centres: np.ndarray | None = None
    """Log-odds that a pixel is a crown's centre, if the likelihood knows."""
    log_sizes: np.ndarray | None = None
    """Log of the local crown radius over the typical one, if the likelihood knows."""
    canopy: np.ndarray | None = None
    """Log-odds that any tree is overhead, if the likelihood knows."""
    outputs: np.ndarray | None = None
    """A network's, from which the others are made."""


def feature_image(bands: Mapping[str, np.ndarray], feature: str) -> np.ndarray:
    """Return one band, or an index of several."""
    if feature not in INDEX_BANDS:
        return bands[feature]
    first, *others = (bands[name] for name in INDEX_BANDS[feature])
    if feature == "brightness":
        return (first + others[0] + others[1]) / f32(3)
    if feature == "ndvi":
        rest = others[0]
    else:
        rest = (others[0] + others[1]) / f32(2)
    return (first - rest) / np.maximum(np.abs(first) + np.abs(rest), f32(1e-12))


def gaussian_maps(image: np.ndarray, g: Gaussians, edge_level: float = 0.0) -> Maps:
    """Return the paper's (I−μ̄)²/2σ̄² − (I−μ)²/2σ², over the geometric mean of its values at μ and
    μ̄.

    Its zero lies nearer to the class with the smaller σ, which biases outlines: a pixel on an edge
    is a mixture of both. ``edge_level`` moves the zero to that share of the way from μ̄ to μ, as a
    prior for the classes would.
    """
    signal = (image - f32(g.mu_background)) / f32(g.mu - g.mu_background or 1e-12)
    ratio = f32(g.sigma / g.sigma_background)
    odds = ratio * signal**2 - (signal - 1) ** 2 / ratio
    if edge_level:
        odds -= f32(ratio * edge_level**2 - (edge_level - 1) ** 2 / ratio)
    return Maps(signal, odds)


def network_maps(out: np.ndarray) -> Maps:
    """Turn the outputs of any of the networks into maps."""
    odds = np.tanh(out[0] / f32(2))
    return Maps(
        (odds + 1) / f32(2), odds, out[1], out[2], out[3] if len(out) > 3 else None, outputs=out
    )


def evidence(maps: Maps, cover: np.ndarray, weights: Weights, radius: float) -> np.ndarray:
    """Return D = odds − λᵢ∇²I + bias, for crowns of ``radius`` pixels.

    Unimaged pixels say nothing.
    """
    odds = np.clip(maps.odds, -_MOST_EVIDENCE, _MOST_EVIDENCE)
    speed = blur(odds, weights.smoothing * radius) + f32(weights.bias)
    if weights.gradient:
        sigma = max(weights.gradient_scale * radius, 0.5)
        speed += blobness(blur(maps.signal, sigma), 4 * weights.gradient * sigma**2, 0.0)
    if weights.rim and maps.canopy is not None:
        speed += f32(weights.rim) * _closed_canopy(maps.canopy, cover, radius)
    return np.clip(speed, -_MOST_EVIDENCE, _MOST_EVIDENCE) * (cover > 0)


def _closed_canopy(log_odds: np.ndarray, cover: np.ndarray, radius: float) -> np.ndarray:
    """Return the probability of canopy where the canopy around is closed, and 0 where it is open.

    A network is unsure which of two touching crowns a pixel belongs to, so their outlines stop
    short of each other. Under closed canopy that pixel is in one of them.
    """
    canopy = f32(0.5) + f32(0.5) * np.tanh(log_odds / f32(2))
    sigma = _CLOSURE_REACH * radius
    closure = blur(canopy * cover, sigma) / (blur(cover, sigma) + f32(1e-6))
    return canopy * np.interp(closure, _CLOSING, (0, 1)).astype(f32)

"""Without labels, the bias of the evidence that gives plain discs their true area."""

from dataclasses import replace

import numpy as np

from treecrown.contour import scoring
from treecrown.contour.detect import Candidates, detect
from treecrown.contour.edges import edge_shift, profiles
from treecrown.contour.likelihood import feature_image, gaussian_maps
from treecrown.contour.outline import shape_of
from treecrown.imagery.mosaic import Mosaic
from treecrown.learn.estimate import sample_blocks
from treecrown.params import WORKING_RADIUS, Params, Weights, bands_for

_BLOCKS, _STEPS = 2, 2
# The first step of the bias that is tried, and how far it may move in all.
_TRIED, _MOST = 0.5, 3.0


def with_true_area(mosaic: Mosaic, params: Params) -> Params:
    """Weights other than the usual ones are the user's, and stay."""
    gaussians, weights, usual = params.gaussians, params.weights, Weights().for_gaussians()
    if not (gaussians and params.radius) or replace(weights, min_score=usual.min_score) != usual:
        return params
    blocks = sample_blocks(mosaic, params.radius / WORKING_RADIUS, set(bands_for(gaussians.band)), _BLOCKS)[0]
    maps = [
        gaussian_maps(feature_image(b.bands, gaussians.band), gaussians, usual.edge_level) for b in blocks
    ]

    def crowns(bias: float) -> list[tuple[Candidates, np.ndarray]]:
        found = (
            detect(m, b.cover, "layered", replace(usual, bias=bias))
            for m, b in zip(maps, blocks, strict=True)
        )
        return [(some, scoring.accepted(some.traits, usual) & ~some.cut) for some in found]

    def radii(found: list[tuple[Candidates, np.ndarray]]) -> np.ndarray:
        return np.sqrt(np.concatenate([[], *(shape_of(some.rings)[0][kept] for some, kept in found)]) / np.pi)

    if not len(first := radii(found := crowns(usual.bias))):
        return params
    radius = float(np.median(first))
    rays = np.concatenate([profiles(m.signal, *pair, radius) for m, pair in zip(maps, found, strict=True)])
    if not (shift := edge_shift(rays, radius)):
        return params
    step = float(np.copysign(_TRIED, shift))
    for _ in range(_STEPS):  # by the secant
        moved = radii(crowns(usual.bias + step))
        if not (len(moved) and (moved.mean() - first.mean()) / step > 0):
            return params
        step = float(np.clip(step * shift / (moved.mean() - first.mean()), -_MOST, _MOST))
    return replace(params, weights=replace(weights, bias=round(usual.bias + step, 2)))

"""The whole model on one array: evidence → evolve → outline → score."""

from dataclasses import dataclass, replace

import numpy as np

from treecrown.contour import scoring
from treecrown.contour.layered import evolve_layered
from treecrown.contour.likelihood import Maps, evidence
from treecrown.contour.outline import shape_of, trace
from treecrown.contour.prior import Prior
from treecrown.contour.seeds import find_seeds
from treecrown.contour.single import evolve_single, rounded_rectangle
from treecrown.rings import Rings
from treecrown.settings import WORKING_RADIUS, Weights

HALO = 64
"""Pixels further than this from a crown's centre have no noticeable effect on it."""
BEYOND = 16
"""The margin that an array needs around the edge of the imagery."""


@dataclass(frozen=True)
class Candidates:
    """The regions that an evolution left, in pixel coordinates."""

    rings: Rings
    centres: np.ndarray
    cut: np.ndarray
    traits: np.ndarray
    owner: np.ndarray
    """Each pixel's region, as its row + 1; 0 outside all."""


def prior_for(weights: Weights, radius: float) -> Prior:
    """Return the prior in pixels."""
    lengths = (weights.d * radius, weights.epsilon * radius)
    return Prior.for_radius(radius, weights.lam * radius, weights.alpha, *lengths)


def detect(
    maps: Maps,
    cover: np.ndarray,
    method: str,
    weights: Weights,
    radius: float = WORKING_RADIUS,
    seeds: np.ndarray | None = None,
) -> Candidates:
    """Run one method. ``cover`` is the imaged share of each pixel. ``seeds`` replace its own."""
    prior = prior_for(weights, radius)
    duration = weights.duration * radius
    if method == "layered":
        if seeds is None:
            seeds = find_seeds(maps, cover, weights, radius)
        speed = evidence(maps, cover, weights, radius)
        owner, depth = evolve_layered(
            seeds, speed, prior, overlap=weights.overlap, duration=duration
        )
    else:
        from scipy.ndimage import label

        if method == "ml":
            phi = maps.odds + np.float32(weights.bias)
        else:
            speed = np.where(cover > 0, evidence(maps, cover, weights, radius), np.float32(-1))
            if method != "single":
                prior = replace(prior, beta=0.0)
            phi = _evolve_window(speed, cover, prior, weights.start, duration)
        owner = label((phi > 0) & (cover > 0))[0]
        depth = np.abs(phi)
    rings, region, cut = trace(owner, depth, cover)
    shape = shape_of(rings)
    own_seeds = None
    if seeds is not None:
        own_seeds = seeds[region]
    table = scoring.traits(rings, shape, cut, own_seeds, maps.signal, maps.odds, radius)
    rows = np.zeros(owner.max(initial=0) + 1, np.int32)
    rows[region + 1] = np.arange(1, len(region) + 1)
    return Candidates(rings, shape[1], cut, table, rows[owner])


def _evolve_window(
    speed: np.ndarray, cover: np.ndarray, prior: Prior, start: str, duration: float
) -> np.ndarray:
    if start == "evidence":
        return evolve_single(np.clip(speed - prior.area, -1, 1), speed, prior, duration)
    # The rectangle lies just outside the imagery, and its sides need time to reach the middle.
    margin = int(prior.radius)
    rows = np.flatnonzero(cover.any(axis=1))
    columns = np.flatnonzero(cover.any(axis=0))
    speed = np.pad(speed, margin, constant_values=-1)
    phi = np.full_like(speed, -1)
    if len(rows):
        box = np.s_[rows[0] : rows[-1] + 2 * margin + 1, columns[0] : columns[-1] + 2 * margin + 1]
        rectangle = rounded_rectangle(speed[box].shape, margin)
        phi[box] = evolve_single(rectangle, speed[box], prior, duration + 2 * max(rectangle.shape))
    return phi[margin:-margin, margin:-margin]

"""Parameters from the image alone: the radius, the band, and whether crowns are bright or dark.

Every way of seeing crowns is tried on a sample of the mosaic, and the one whose discs have the most
even rims wins. Noise, water and fields show as many dark discs as bright ones, or only faint ones.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np

from treecrown.contour.likelihood import feature_image
from treecrown.ground import unit_of
from treecrown.imagery import radiometry
from treecrown.imagery.features import SMALLEST_RADIUS, features_of, shared_bands
from treecrown.imagery.mosaic import Box, Mosaic
from treecrown.imagery.reader import Block, read_block
from treecrown.learn.discs import Discs, find_discs
from treecrown.learn.intensities import gaussians_of
from treecrown.params import Params
from treecrown.settings import RATIOS, WORKING_RADIUS, Gaussians, bands_for

log = logging.getLogger(__name__)

RADII = {"m": (0.5, 12.0), "px": (2.0, 64.0)}
"""The range in which the radius is sought."""
_BLOCK_SIDE = 192  # pixels, of the blocks that are sampled
_RIM = 8  # pixels that are read around each
_BLOCKS_FOR_RADIUS = 24  # that are sampled where the radius is sought
_BLOCKS_FOR_INTENSITY = 6  # where it is given
_BLOCKS_BEFORE_GIVING_UP = 96  # where the first sample showed no trees
# The least difference between crown and ground: for a band as a share of its value, for an index as
# it is.
_LEAST_CONTRAST = {"band": 0.12, "ndvi": 0.06, "greenness": 0.02}
_CANOPY_CONTRAST = 0.33  # that a closed canopy needs to be told from noise
_CANOPY_ENERGY = 0.015  # the share of the variance that its discs must explain
_LEAST_NDVI = -0.1  # discs with less are no trees
# An index is noisier than a band and shows no dome, so it has to be clearly better.
_INDEX_HANDICAP = 0.7


@dataclass(frozen=True)
class _Hypothesis:
    """One way of seeing crowns."""

    gaussians: Gaussians
    radius: float
    merit: float


def estimate_with_merit(mosaic: Mosaic, params: Params) -> tuple[Params | None, float]:
    """Return ``params`` with its radius and Gaussians filled in, or None.

    Also return how much of the image its discs explain.
    """
    bands = shared_bands(mosaic.rasters)
    if params.gaussians:
        feature: str | None = params.gaussians.band
    else:
        feature = params.band
    if feature:
        features = [feature]
    else:
        features = features_of(bands)
    if "nir" in features and "ndvi" in features:
        features = ["nir", "ndvi"]
    if params.gaussians is None and len({raster.dtype for raster in mosaic.rasters}) > 1:
        key = bands_for(features[0])[0]
        reference = radiometry.measure(mosaic.rasters, key)
        mosaic = replace(mosaic, rasters=tuple(radiometry.matched(mosaic.rasters, reference, key)))
    native = float(np.median(mosaic.pixel_sizes))
    if params.radius:
        pixel = params.radius / WORKING_RADIUS
        count = _BLOCKS_FOR_INTENSITY
        radii = WORKING_RADIUS * np.array([0.8, 1.25])
    else:
        low, high = RADII[unit_of(mosaic.crs)]
        pixel = max(native, 0.3 if mosaic.crs else 1)
        count = _BLOCKS_FOR_RADIUS
        radii = max(low / pixel, 1.8) * 2 ** (np.arange(18) / 3)
        radii = radii[: max(np.sum(radii * pixel <= high), 2)]
    for blocks in (count, _BLOCKS_BEFORE_GIVING_UP):
        sample, whole = sample_blocks(
            mosaic, pixel, {b for f in features for b in bands_for(f)}, blocks
        )
        hypotheses = []
        for name in features if sample else ():
            hypotheses += _hypotheses(sample, name, radii, params, len(features) > 1)
        if hypotheses or whole:
            break
    if not hypotheses:
        return None, 0.0
    best = max(hypotheses, key=lambda hypothesis: hypothesis.merit)
    radius = params.radius or float(f"{max(best.radius * pixel, SMALLEST_RADIUS * native):.3g}")
    if params.gaussians:
        return replace(params, radius=radius), best.merit
    reference = radiometry.measure(mosaic.rasters, bands_for(best.gaussians.band)[0])
    params = replace(
        params, radius=radius, band=None, gaussians=best.gaussians, radiometry=reference
    )
    return params, best.merit


def sample_blocks(
    mosaic: Mosaic, pixel: float, names: set[str], count: int
) -> tuple[list[Block], bool]:
    """Return up to ``count`` imaged blocks from all over the mosaic, and whether they are all."""
    grid = mosaic.grid(pixel)
    whole = grid.box_around(mosaic.bounds).grown(_RIM)
    # A vast mosaic gets larger tiles, so that their list stays short.
    side = _BLOCK_SIDE * 2 ** max(int(np.log2(max(whole.shape) / _BLOCK_SIDE / 150)), 0)
    if np.prod(whole.shape) <= count * _BLOCK_SIDE**2:
        boxes = [whole]
    else:
        boxes = mosaic.tiles(grid, side)
    blocks = []
    order = np.argsort(np.arange(len(boxes)) * 0.6180339887 % 1)
    for n in order[: 4 * count]:
        box = boxes[n]
        if box is not whole:
            shown = mosaic.bounds_near(grid.polygon(box.grown(1)))
            if np.isfinite(shown).all():
                box = box.clipped(grid.box_around(shown))
            left = max((box.left + box.right - _BLOCK_SIDE) // 2, box.left)
            top = max((box.top + box.bottom - _BLOCK_SIDE) // 2, box.top)
            box = box.clipped(Box(left, top, left + _BLOCK_SIDE, top + _BLOCK_SIDE)).grown(_RIM)
        block = read_block(mosaic.touching(grid.polygon(box)), grid, box, sorted(names))
        if np.count_nonzero(block.cover > 0.9) > 25:
            blocks.append(block)
        if len(blocks) == count:
            break
    return blocks, len(boxes) <= count


def _hypotheses(
    sample: list[Block], feature: str, radii: np.ndarray, params: Params, leafy: bool
) -> list[_Hypothesis]:
    """List the credible ways of seeing crowns in ``feature``: as bright, or as dark.

    If ``leafy``, they must be like leaves.
    """
    images = [feature_image(block.bands, feature) for block in sample]
    covers = [block.cover for block in sample]
    has_ndvi = leafy and {"nir", "red"} <= sample[0].bands.keys()
    ndvi = [feature_image(block.bands, "ndvi") if has_ndvi else None for block in sample]
    by_sign = {
        sign: find_discs([sign * image for image in images], covers, ndvi, radii)
        for sign in (1, -1)
    }
    if feature in RATIOS or has_ndvi:
        signs = [1]
    else:
        signs = [1, -1]
    if params.gaussians:
        signs = [1 if params.gaussians.mu > params.gaussians.mu_background else -1]
    values = np.concatenate(
        [image[cover > 0.9] for image, cover in zip(images, covers, strict=True)]
    )
    hypotheses = []
    for sign in (sign for sign in signs if by_sign[sign].energies.any()):
        found = by_sign[sign]
        leaves = replace(
            found, energies=found.energies * np.where(found.vegetation < 0.05, 0.25, 1)
        )
        if params.radius:
            radius = WORKING_RADIUS
        else:
            radius = _commonest_radius(leaves, radii)
        clear = leaves.clearest(radius)
        # A third of a ring may well lie on neighbouring crowns.
        ground = np.sort(found.outside[clear], axis=1)[:, : 2 * found.outside.shape[1] // 3]
        gaussians = gaussians_of(feature, sign * found.inside[clear], sign * ground)
        energies = found.near(radius).sum(), by_sign[-sign].near(radius).sum()
        credible = _is_credible(gaussians, energies, values, radius)
        log.debug(
            "%s; radius %.3g px, energy %.3g against %.3g.", gaussians.describe(), radius, *energies
        )
        if credible and not np.median(found.vegetation[clear]) < _LEAST_NDVI:
            merit = leaves.near(radius).sum() * (_INDEX_HANDICAP if feature in RATIOS else 1)
            if feature == "brightness" and sign > 0 and _is_soil(sample, images):
                merit /= 2
            hypotheses.append(_Hypothesis(gaussians, radius, merit))
    return hypotheses


def _is_soil(sample: list[Block], brightness: list[np.ndarray]) -> bool:
    """Return True if what is bright is clearly less green than the rest."""
    known = np.concatenate([block.cover.ravel() > 0.9 for block in sample])
    green = np.concatenate([feature_image(block.bands, "greenness").ravel() for block in sample])[
        known
    ]
    light = np.concatenate([image.ravel() for image in brightness])[known]
    bright = light > light.mean()
    return bool(green[bright].mean() < green[~bright].mean() - _LEAST_CONTRAST["greenness"])


def _commonest_radius(found: Discs, radii: np.ndarray) -> float:
    """Return the radius at which the discs have the most energy.

    Energy grows with a disc's area, so large discs are discounted.
    """
    trials = np.geomspace(radii[0], radii[-1], 400)
    bins = np.searchsorted(trials, found.radii).clip(0, len(trials) - 1)
    energies = np.bincount(bins, found.energies / found.radii**0.5, len(trials))
    binned = replace(found, radii=trials, energies=energies)
    return float(max(trials, key=lambda radius: binned.near(radius).sum()))


def _is_credible(
    g: Gaussians, energies: tuple[float, float], values: np.ndarray, radius: float
) -> bool:
    """Return True if the discs are more than noise.

    ``energies`` are those of the discs of this tone and of the opposite one.
    """
    contrast = abs(g.mu - g.mu_background)
    if g.band not in RATIOS:
        contrast /= max(abs(g.mu), abs(g.mu_background), 1e-30)
    if contrast < _LEAST_CONTRAST.get(g.band, _LEAST_CONTRAST["band"]):
        return False
    room = values.size / (4 * np.pi * radius**2)  # about how many discs chance gives
    if energies[0] > energies[1] * np.exp(min(0.15 + 7 / np.sqrt(room), 2.5)):
        return True
    # A closed canopy has as many gaps as crowns. It is told from noise by a histogram that is no
    # bell.
    z = (values[::3] - values.mean()) / values.std()
    unlike_a_bell = np.hypot(
        np.mean(z * z * z), (np.mean((z * z) ** 2) - 3) / 2
    ) > 0.25 + 2 / np.sqrt(room)
    return bool(unlike_a_bell and contrast > _CANOPY_CONTRAST and energies[0] > _CANOPY_ENERGY)

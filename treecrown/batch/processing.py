"""Finding the crowns and the canopy of one window."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
import shapely

from treecrown.batch.sieve import SPARE
from treecrown.batch.window import LADDER_HALO, Scale, Window
from treecrown.contour import scoring
from treecrown.contour.detect import detect
from treecrown.contour.filters import dilated, sample
from treecrown.contour.outline import shape_of
from treecrown.contour.scales import merged
from treecrown.contour.seeds import find_seeds
from treecrown.contour.signs import area_signs, count_signs
from treecrown.errors import TreecrownError, UnreadableRasterError
from treecrown.evidence.ladder import Field
from treecrown.evidence.likelihood import Patch
from treecrown.evidence.model import Model
from treecrown.formats.canopy import Mask
from treecrown.ground import polygonal
from treecrown.imagery import unseen
from treecrown.imagery.features import shared_bands
from treecrown.imagery.masks import nearest, under
from treecrown.imagery.mosaic import finest_pixel
from treecrown.imagery.raster import Raster
from treecrown.imagery.reader import Block, read_block
from treecrown.imagery.sidecars import stamp_of
from treecrown.measures.found import Found
from treecrown.measures.measure import Site
from treecrown.networks.planes import COLOURS
from treecrown.rings import Rings
from treecrown.settings import WORKING_RADIUS
from treecrown.version import VERSION

_RUNG_SLACK = 2
"""In pixels: two rungs can differ over a centre, so both keep a crown this near their border."""
_SLACK = 0.25  # pixels: the same for two windows at a seam; ``seams`` drops one of the two crowns
_CANOPY_LOGIT = 0.6
"""From which a pixel is canopy; above 0, since networks take some shade for tree."""


class _Layer(NamedTuple):
    """What one radius gave, in the pixels of ``window.box``."""

    radius: float
    crowns: Found
    spares: Found
    """Those that only a lower --min-score lets through."""
    claimed: np.ndarray
    """The pixels of its crowns."""
    treed: np.ndarray
    """Those that look like tree."""
    canopy: np.ndarray | None


def process(window: Window) -> Found:
    """Read → evidence → evolve → outline. The rings are in the pixels of ``window.box``."""
    if window.version != VERSION:
        raise TreecrownError(
            f"a worker has treecrown {VERSION}, not {window.version}. Install the same on all."
        )
    rasters = tuple(map(_as_here, window.rasters))
    pairs = zip(rasters, window.rasters, strict=True)
    copies = {r.path: content_of(r.files, r.stamp) for r, planned in pairs if r is not planned}
    window = replace(window, imagery=window.imagery._replace(rasters=rasters))
    block = read_block(rasters, window.grid, window.box, window.imagery.bands, footprint=True)
    footprint = _footprint(window, block)
    imaged = block.cover >= 0.5
    shown = _with_a_band(window, block)
    if not (fills := _fills(window, shown)).is_empty:
        footprint = polygonal(footprint - fills)
        imaged &= ~under(fills, window.grid, window.box)
    found = Found(Rings.from_polygons(np.empty(0, object)), {})
    claimed = np.zeros_like(imaged)
    canopy: np.ndarray | None = claimed
    if window.model and not footprint.is_empty and block.cover.any():
        layers = _layers(window, window.model, block)
        claimed = reduce(np.logical_or, [layer.claimed for layer in layers])
        found, canopy = _together(window, window.model, layers, imaged, claimed)
    if footprint.is_empty:
        return replace(found, copies=copies)
    smooth = polygonal(footprint & unseen.without_detail(shown, claimed, window.grid, window.box))
    mask = _mask(window, imaged, canopy)
    return replace(found, footprint=footprint, canopy=mask, unseen=smooth, copies=copies)


def _with_a_band(window: Window, block: Block) -> Block:
    """Return pixels to look for detail in. A network reads its own, so its window has none."""
    if block.bands:
        return block
    imagery = window.imagery.showing(window.grid, window.box)._replace(bands=())
    names = imagery.bands_read[:1] or ("band1",)
    return read_block(imagery.rasters, window.grid, window.box, names)


def _fills(window: Window, block: Block) -> shapely.Geometry:
    """Return the blank tiles that stand in for imagery. Only colour can tell them from ground."""
    rasters = window.imagery.showing(window.grid, window.box).rasters
    if any(raster.nodata.is_given for raster in rasters) or not unseen.has_flat_ground(block):
        return shapely.MultiPolygon()
    names = [name for name in shared_bands(rasters) if name in COLOURS]
    # Rasters of one value throughout have no rectangle to tell by. They are named as unseen.
    if len(names) < 3 or all(raster.faults.darks == raster.levels for raster in rasters):
        return shapely.MultiPolygon()
    colours = read_block(rasters, window.grid, window.box, names)
    return unseen.fills(colours, window.grid, window.box, finest_pixel(rasters, window.grid))


def _as_here(raster: Raster) -> Raster:
    stamp = stamp_of(raster.files)
    if stamp == "":
        raise UnreadableRasterError(
            raster.path, "is no longer there. Put it back, and run the same command again."
        )
    if stamp == raster.stamp:
        return raster
    return replace(raster, stamp=stamp)


@lru_cache(maxsize=256)
def content_of(files: tuple[str, ...], _stamp: str) -> str:
    return stamp_of(files, by_content=True)


def _footprint(window: Window, block: Block) -> shapely.MultiPolygon:
    return polygonal(shapely.union_all(block.pieces) & window.ground)


def _mask(window: Window, imaged: np.ndarray, canopy: np.ndarray | None) -> Mask:
    own = window.core.clipped(window.box)
    grid = window.grid
    at = own.within(window.box)
    if window.wanted:
        imaged = imaged[at] & under(window.ground, grid, own)
    else:
        imaged = imaged[at]
    return Mask.of(
        (own.left, own.top), (grid.dx, grid.dy), imaged, None if canopy is None else canopy[at]
    )


def _read(window: Window, scale: Scale, finest: Block) -> Block:
    if (scale.grid, scale.box) == (window.grid, window.box):
        return finest
    return read_block(window.rasters, scale.grid, scale.box, window.imagery.bands)


def _layers(window: Window, model: Model, finest: Block) -> list[_Layer]:
    """Return what each radius gives, the finest first."""
    if not model.likelihood.ladder:
        return [
            _on_grid(window, model, scale, _read(window, scale, finest)) for scale in window.scales
        ]
    widest = window.scales[-1]
    layers: list[_Layer] = []
    for own, share in model.shares(
        window.imagery, widest.grid.polygon(widest.box).bounds, window.resources
    ):
        layers += _on_ladder(window, own, share, finest)
    return sorted(layers, key=lambda layer: layer.radius)


def _on_ladder(window: Window, model: Model, share: Field, finest: Block) -> Iterator[_Layer]:
    """Yield the crowns of each rung that is the nearest to the scale of some place in the model's
    ``share``.
    """
    assert model.likelihood.ladder

    def field_over(*scales: Scale) -> Field:
        bounds = shapely.total_bounds([scale.grid.polygon(scale.box) for scale in scales])
        return model.likelihood.scale_field(window.imagery, bounds.tolist(), window.resources)

    def rungs_on(scale: Scale, field: Field) -> np.ndarray:
        """Return each pixel's nearest rung, or −1 where another model has the say."""
        place = scale.grid, scale.box
        return np.where(share.on(*place) >= 0, np.rint(field.on(*place)), -1)

    imaged = (finest.cover > 0) & (share.on(window.grid, window.box) >= 0)
    if not imaged.any():
        return
    nearest_rungs = rungs_on(window.scales[0], field_over(window.scales[0]))
    in_use = {}
    for scale in window.scales:
        rung = round(model.likelihood.ladder.rung_of(scale.radius))
        own = (nearest_rungs == rung) & imaged
        if own.any():
            in_use[rung] = _around(own, window, scale)
    if not in_use:
        return
    field = field_over(*in_use.values())
    for rung, scale in in_use.items():
        region = dilated(rungs_on(scale, field) == rung, _RUNG_SLACK)
        layer = _on_grid(window, model, scale, _read(window, scale, finest), region, field)
        # Elsewhere, other rungs have the say.
        treed = layer.treed | (nearest_rungs != rung) | ~imaged
        yield layer._replace(treed=treed, canopy=treed)


def _around(pixels: np.ndarray, window: Window, scale: Scale) -> Scale:
    """Cut a scale's box down to the halo of some of the window's pixels."""
    own = window.box.cut_to(pixels)
    rows, columns = own.shape
    corners = np.array([[0, 0], [columns - 1, rows - 1]])
    box = scale.grid.box_around(window.grid.to_map(corners, own))
    return scale._replace(box=box.grown(LADDER_HALO).clipped(scale.box))


def _on_grid(
    window: Window,
    model: Model,
    scale: Scale,
    block: Block,
    region: np.ndarray | None = None,
    scales: Field | None = None,
) -> _Layer:
    """Find the crowns on one grid; if ``region`` is given, those whose centres lie in it."""
    place = scale.grid, scale.box
    finest = window.grid, window.box
    log_ratio = float(np.log(scale.radius / model.radii[0]))
    patch = Patch(block.bands, block.cover, *place, window.imagery, log_ratio)
    if scales:
        maps = model.likelihood.evidence_from(scales, patch, window.resources)
    else:
        maps = model.likelihood.evidence(patch, window.resources)
    seeds = None
    # Only its crowns and their neighbours evolve.
    if region is not None and model.method == "layered":
        seeds = find_seeds(maps, block.cover, model.weights, WORKING_RADIUS)
        seeds = seeds[sample(dilated(region, LADDER_HALO // 2), seeds)]
    found = detect(maps, block.cover, model.method, model.weights, seeds=seeds)
    if region is None:
        ours = np.ones(len(found.centres), bool)
    else:
        ours = sample(region, found.centres)
    scores = scoring.score(found.traits, model.weights.score) * ours
    accepted = scoring.accepted(found.traits, model.weights) & ours
    columns = {"score": scores, "edge": found.cut}
    for measure in window.measures:
        columns |= measure.of_regions(found, patch)
    signs = count_signs(found, scores, accepted, model.weights, scale.radius)
    signs[:, :2] = scale.grid.to_map(signs[:, :2], scale.box)
    rings = found.rings
    if place != finest:
        points = window.grid.to_pixels(scale.grid.to_map(rings.points, scale.box), window.box)
        rings = Rings(points, rings.starts)
    crowns = Found(rings, columns, signs=signs).take(accepted)
    fits = scoring.accepted(found.traits, replace(model.weights, min_score=0.0))
    spares = Found(rings, columns).take(fits & ours & ~accepted)
    claimed = nearest(np.append(False, accepted)[found.owner], place, finest)
    if maps.canopy is not None:
        treed = nearest(maps.canopy > _CANOPY_LOGIT, place, finest)
        return _Layer(scale.radius, crowns, spares, claimed, treed, treed)
    treed = nearest(maps.odds > 0.5, place, finest)
    canopy = None
    if model.likelihood.crowns_are_canopy:
        canopy = claimed
    return _Layer(scale.radius, crowns, spares, claimed, treed, canopy)


def _together(
    window: Window, model: Model, layers: list[_Layer], imaged: np.ndarray, claimed: np.ndarray
) -> tuple[Found, np.ndarray | None]:
    """Merge the layers into the window's own crowns, and its canopy.

    Canopy is where every radius sees it, or where any radius has a crown.
    """
    parts = [layer.crowns for layer in layers]
    crowns = _merged(parts)
    site = Site(window.imagery, window.grid, window.box, model, window.resources)
    for measure in window.measures:
        crowns = measure.of_window(crowns, site)
    spares = _merged([layer.spares for layer in layers])
    if len(layers) > 1 or window.measures:  # else they are of the crowns' own evolution
        spares = _clear_of(crowns, spares)
    crowns = _with_spares(crowns, spares)
    treed = reduce(np.logical_and, [layer.treed for layer in layers])
    of_area = area_signs((treed | claimed) & imaged, claimed)
    of_area[:, :2] = window.grid.to_map(of_area[:, :2], window.box)
    signs = np.concatenate([of_area, *(part.signs for part in parts)])
    low, high = np.reshape(window.grid.polygon(window.core).bounds, (2, 2))
    signs = signs[((signs[:, :2] >= low) & (signs[:, :2] < high)).all(axis=1)]
    crowns = _owned(crowns, window)
    if window.wanted:
        centres = window.grid.to_map(shape_of(crowns.rings)[1], window.box)
        ground = shapely.buffer(window.ground, 2 * _SLACK * window.grid.dx)
        crowns = crowns.take(shapely.intersects_xy(ground, *centres.T))
        signs = signs[shapely.intersects_xy(ground, *signs[:, :2].T)]
    canopies = [layer.canopy for layer in layers if layer.canopy is not None]
    canopy = None
    if canopies:
        canopy = reduce(np.logical_and, canopies) | claimed
    return replace(crowns, signs=signs), canopy


def _merged(parts: list[Found]) -> Found:
    """Bring the crowns of several radii together, so that each tree appears once."""
    if len(parts) == 1:
        return parts[0]
    rings, rows = merged([part.rings for part in parts], [part.columns["score"] for part in parts])
    columns = {
        name: np.concatenate([part.columns[name] for part in parts])[rows]
        for name in parts[0].columns
    }
    return Found(rings, columns)


def _clear_of(crowns: Found, spares: Found) -> Found:
    """Return the spare crowns, trimmed or dropped where they overlap the others."""
    rivals = crowns.rings.polygons()
    spare, rival = shapely.STRtree(rivals).query(spares.rings.polygons(), "intersects")
    rings, stay = spares.rings.yielding(spare, rivals[rival])
    return spares.take(stay, rings)


def _with_spares(crowns: Found, spares: Found) -> Found:
    columns = {SPARE: np.repeat([False, True], [len(crowns.rings), len(spares.rings)])}
    for name, values in crowns.columns.items():
        unmarked = np.zeros(len(spares.rings), values.dtype)
        columns[name] = np.concatenate([values, spares.columns.get(name, unmarked)])
    return replace(crowns, rings=Rings.join([crowns.rings, spares.rings]), columns=columns)


def _owned(crowns: Found, window: Window) -> Found:
    core = np.array(window.core) - np.tile(window.box[:2], 2) - 0.5
    centres = shape_of(crowns.rings)[1]
    bounds = crowns.rings.bounds()
    owned = ((centres >= core[:2] - _SLACK) & (centres < core[2:] + _SLACK)).all(axis=1)
    wide = (bounds[:, 2:] - bounds[:, :2]).max(axis=1, initial=0) > window.widest
    if not wide.any():
        return crowns.take(owned)
    regions = crowns.rings.take(wide).polygons()
    square = shapely.box(*core)
    pieces, source = shapely.get_parts(shapely.intersection(regions, square), return_index=True)
    real = shapely.area(pieces) > 1
    inside = Rings.from_polygons(shapely.orient_polygons(pieces[real]))
    rings = Rings.join([crowns.rings.take(owned & ~wide), inside])
    rows = np.append(np.flatnonzero(owned & ~wide), np.flatnonzero(wide)[source[real]])
    is_cut = ~shapely.contains(square, regions[source[real]])
    return replace(crowns.take(rows, rings), pieces=int(is_cut.sum()))

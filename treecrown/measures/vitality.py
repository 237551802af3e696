"""What ``--vitality`` adds: each crown's NDVI, the weak ones, and the dead."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import shapely

from treecrown.contour.detect import Candidates
from treecrown.contour.outline import shape_of
from treecrown.errors import TreecrownError
from treecrown.evidence.likelihood import Patch
from treecrown.evidence.views import Imagery
from treecrown.ground import radii_of
from treecrown.imagery.masks import under
from treecrown.imagery.mosaic import Box, Grid, Mosaic
from treecrown.imagery.reader import read_block
from treecrown.layers.shapefile import Field
from treecrown.measures import dead_trees, ndvi
from treecrown.measures.found import Found
from treecrown.measures.measure import Columns, Measure, Occasion, Site, Summary
from treecrown.networks.planes import network_bands
from treecrown.networks.unet import OUTPUTS, STRIDE
from treecrown.params import Params, resolve, with_packaged_network
from treecrown.rings import Rings
from treecrown.settings import WORKING_RADIUS

_SAME_TREE = 0.35  # a crown is the dead tree itself if the grey patch covers this share of it


@dataclass(frozen=True)
class Vitality(Measure):
    assumed: tuple[tuple[str, tuple[str, ...]], ...]
    """The path and bands of each raster whose order of bands is a guess."""

    fields = (Field("ndvi", float, 6, 3), Field("weak", int, 1), Field("dead", int, 1))
    reads_imagery = True

    @classmethod
    def asked_for(cls, occasion: Occasion) -> Self | None:
        if not occasion.options["vitality"]:
            return None
        for raster in occasion.rasters:
            if missing := [name for name in ndvi.BANDS if name not in raster.layout.roles]:
                raise TreecrownError(
                    f"{raster.path}: --vitality needs NIR and red for the NDVI, but there is no "
                    f"{missing[0]} band; its bands are taken to be "
                    f"{', '.join(raster.layout.roles)}. If that is wrong, name them with --bands."
                )
        return cls(tuple((r.path, r.layout.roles) for r in occasion.rasters if not r.layout.sure))

    @classmethod
    def summary(cls, fields: Collection[str], stands: int) -> Summary | None:
        has_ndvi = "ndvi" in fields and "weak" in fields
        if has_ndvi or "dead" in fields:
            return _Health(stands, has_ndvi, "dead" in fields)
        return None

    def bands_to_read(self, available: Sequence[str]) -> Sequence[str]:
        return [*ndvi.BANDS, *network_bands(available)]

    def of_regions(self, regions: Candidates, patch: Patch) -> Columns:
        nir, red = _reflectances(patch.imagery, patch.grid, patch.box, patch.bands)
        return {"ndvi": ndvi.crown_ndvi(nir, red, regions.owner, regions.centres)}

    def of_window(self, crowns: Found, site: Site) -> Found:
        return _with_health(site, crowns)

    def of_drawn(self, shapes: np.ndarray, mosaic: Mosaic) -> Columns:
        """Whether such a tree is weak or dead is for the user to say."""
        unmarked = np.zeros(len(shapes), bool)
        values = np.array([_ndvi_under(shape, mosaic) for shape in shapes])
        return {"ndvi": values, "weak": unmarked, "dead": unmarked}

    def doubts(self) -> list[tuple[str, str, str]]:
        text = (
            "its bands are assumed to be {}, and the NDVI depends on that. Name them with --bands."
        )
        return [("bands", path, text.format(", ".join(roles))) for path, roles in self.assumed]


class _Health(Summary):
    def __init__(self, stands: int, has_ndvi: bool, has_dead: bool) -> None:
        self._has_ndvi = has_ndvi
        self._has_dead = has_dead
        self._measured, self._ndvi, self._weak, self._dead = np.zeros((4, stands))

    def add(self, stands: np.ndarray, values: Columns) -> None:
        if self._has_ndvi:
            np.add.at(self._measured, stands, np.isfinite(values["ndvi"]))
            np.add.at(self._ndvi, stands, np.nan_to_num(values["ndvi"]))
            np.add.at(self._weak, stands, np.nan_to_num(values["weak"]))
        if self._has_dead:
            np.add.at(self._dead, stands, values["dead"] == 1)

    def columns(self, stand: int, count: int | None, hectares: float | None) -> dict[str, Any]:
        columns: dict[str, Any] = {}
        if self._has_ndvi:
            measured = self._measured[stand]
            columns["ndvi_mean"] = None
            if measured:
                columns["ndvi_mean"] = float(self._ndvi[stand] / measured)
            columns["weak_count"] = int(self._weak[stand])
        if self._has_dead:
            columns["dead_count"] = int(self._dead[stand])
        if count is None:
            return dict.fromkeys(columns)
        return columns


def _reflectances(
    imagery: Imagery, grid: Grid, box: Box, bands: dict[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the NIR and red of ``bands``, as the values that the rasters' scale and offset tags
    give.
    """
    if any(tags != (1, 0) for raster in imagery.rasters for tags in raster.calibration):
        calibrated = [replace(raster, calibrated=True) for raster in imagery.rasters]
        bands = read_block(calibrated, grid, box, ndvi.BANDS).bands
    return bands["nir"], bands["red"]


def _ndvi_under(shape: shapely.Geometry, mosaic: Mosaic) -> float:
    """Return the NDVI of one outline, on a grid that suits its size; NaN off the imagery."""
    grid = mosaic.grid(float(radii_of(shape.area, mosaic.scale)) / WORKING_RADIUS)
    box = grid.box_around(shape.bounds).grown(1)
    imagery = Imagery.of(mosaic, grid, box, ndvi.BANDS).showing(grid, box)
    block = read_block(imagery.rasters, grid, box, ndvi.BANDS)
    owner = under(shape, grid, box) & (block.cover > 0.5)
    if not owner.any():
        return np.nan
    nir, red = _reflectances(imagery, grid, box, block.bands)
    middle = grid.to_pixels(shapely.get_coordinates(shape.centroid), box)
    return float(ndvi.crown_ndvi(nir, red, owner.astype(int), middle)[0])


def _with_health(site: Site, crowns: Found) -> Found:
    """Give crowns with an ``ndvi`` the columns ``weak`` and ``dead``, and add the dead that are
    missing.
    """
    areas, centres, _ = shape_of(crowns.rings)
    if len(areas):
        size = np.sqrt(np.median(areas) / np.pi) / WORKING_RADIUS
    else:
        size = 1.0
    weak, dead = ndvi.weak_and_dead(crowns.columns["ndvi"], centres, size)
    grey = _grey_crowns(site)
    patches = grey.rings.polygons()
    living = crowns.rings.polygons()
    patch, crown = shapely.STRtree(living).query(patches, "intersects")
    shared = shapely.area(shapely.intersection(patches[patch], living[crown]))
    same = np.flatnonzero((shared >= _SAME_TREE * areas[crown]) | dead[crown])
    same = same[np.lexsort((-shared[same], patch[same]))]
    same = same[np.unique(patch[same], return_index=True)[1]]  # each patch is one tree
    dead[crown[same]] = True
    is_new = ~np.isin(np.arange(len(patches)), patch[same])
    patch, crown = patch[is_new[patch]], crown[is_new[patch]]
    rings, stay = crowns.rings.yielding(crown, _opened(patches[patch], living[crown]))
    old = replace(crowns, columns=crowns.columns | {"weak": weak & ~dead, "dead": dead}).take(
        stay, rings
    )
    new = grey.take(is_new)
    columns = {
        name: np.concatenate([values, new.columns[name]]) for name, values in old.columns.items()
    }
    return replace(old, rings=Rings.join([old.rings, new.rings]), columns=columns)


def _opened(patches: np.ndarray, crowns: np.ndarray) -> np.ndarray:
    """Extend each patch that lies within its crown to that crown's rim, so that it cuts no hole."""
    rims = shapely.boundary(crowns)
    within = shapely.contains(crowns, patches)
    nearest = shapely.get_point(shapely.shortest_line(rims, patches), 0)
    extended = shapely.convex_hull(shapely.union(patches, shapely.buffer(nearest, 0.5)))
    return np.where(within, extended, patches)


def _grey_crowns(site: Site) -> Found:
    """Return the dead trees around the window's core, in the pixels of ``site.box``."""
    unit_grid = site.imagery.unit_grid
    grid = unit_grid.scaled(dead_trees.PIXEL[unit_grid.unit])
    near = grid.box_around(site.grid.polygon(site.box).bounds)
    whole = grid.box_around(site.imagery.bounds).grown(16)
    box = near.grown(dead_trees.HALO).clipped(whole).aligned(STRIDE)
    block = read_block(site.imagery.rasters, grid, box, site.imagery.bands)
    inner = near.clipped(box)
    bands = {name: band[inner.within(box)] for name, band in block.bands.items()}
    patch = Patch(bands, block.cover[inner.within(box)], grid, inner, site.imagery, 0.0)
    model = site.model
    if not model.likelihood.ladder:  # else the crowns' own views serve again
        model = resolve(with_packaged_network(Params(unit=unit_grid.unit), teacher=False))
    outputs = np.full((OUTPUTS, *box.shape), -30, np.float32)
    outputs[:, *inner.within(box)] = model.evidence(patch, site.resources).outputs
    nir, red = _reflectances(site.imagery, grid, box, block.bands)
    found, scores = dead_trees.grey_crowns(nir, red, block.cover, outputs)
    points = site.grid.to_pixels(grid.to_map(found.rings.points, box), site.box)
    columns = {"score": scores, "edge": found.cut}
    columns["ndvi"] = ndvi.crown_ndvi(nir, red, found.owner, found.centres)
    columns |= {"weak": np.zeros(len(scores), bool), "dead": np.ones(len(scores), bool)}
    return Found(Rings(points, found.rings.starts), columns).take(scores >= dead_trees.LEAST_SCORE)

"""Reading one box of the working grid from whichever rasters cover it."""

import threading
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import rasterio
import shapely
from rasterio.windows import Window

from treecrown.ground import move_points, move_shapes, same_crs
from treecrown.imagery import nodata as nodata_rules
from treecrown.imagery.mosaic import Box, Grid, Mosaic
from treecrown.imagery.raster import Raster, open_dataset, reading
from treecrown.imagery.resample import CONTROL_STEP, finish, gather

f32 = np.float32
# A box that needs more source pixels than this is read in halves.
_MOST_PIXELS = 2_500_000
_MOST_OPEN = 6

_open: OrderedDict[tuple[str, str, int | None], tuple[rasterio.DatasetReader, threading.Lock]] = (
    OrderedDict()
)
_open_lock = threading.Lock()


@dataclass(frozen=True)
class Block:
    """Pixels on the working grid."""

    bands: dict[str, np.ndarray]
    cover: np.ndarray
    """The imaged share of each pixel."""
    pieces: list[shapely.Geometry]
    """Overlapping pieces of the imaged area, in map coordinates, if they were asked for."""


def read_block(
    rasters: Sequence[Raster],
    grid: Grid,
    box: Box,
    names: Sequence[str],
    *,
    footprint: bool = False,
) -> Block:
    """Read the bands called ``names`` over ``box``.

    Where rasters overlap, the first with real pixels wins.
    """
    total = np.zeros((len(names) + 2, *box.shape), f32)  # weighted bands, their weight, the cover
    pieces: list[shapely.Geometry] | None = [] if footprint else None
    for n, lattice in enumerate(_lattices([_coarsest(raster, grid) for raster in rasters])):
        layer = np.zeros_like(total) if n else total
        _resample(lattice, grid, box, box, names, layer, pieces)
        if n:
            total += layer * np.clip((1 - total[-1]) / np.maximum(layer[-1], 1e-6), 0, 1)
    finish(total[:-2], total[-2])
    cover = total[-1]
    cover[cover > 0.9999] = 1
    return Block(dict(zip(names, total, strict=False)), cover, pieces or [])


def imaged_ground(mosaic: Mosaic) -> shapely.Geometry:
    """Return the imaged part of a mosaic. This reads every pixel."""
    grid = mosaic.grid(4 * float(mosaic.pixel_sizes.min()))
    boxes = mosaic.tiles(grid, 512)
    blocks = (
        read_block(mosaic.touching(grid.polygon(box)), grid, box, (), footprint=True)
        for box in boxes
    )
    return shapely.simplify(
        shapely.union_all([piece for block in blocks for piece in block.pieces]), 0
    )


@contextmanager
def closing_files() -> Iterator[None]:
    """When the block ends, close the files that reading has kept open."""
    try:
        yield
    finally:
        with _open_lock:
            _open.clear()


@contextmanager
def _dataset(raster: Raster) -> Iterator[rasterio.DatasetReader]:
    """Yield the raster's open dataset.

    Threads take turns at it, so that they share its decoded strips.

    One that drops out of the table closes when its last user lets go of it.
    """
    key = (raster.path, raster.stamp, raster.level)
    with reading(raster.path):
        with _open_lock:
            if key not in _open:
                # GDAL shares the files under a VRT.
                if any(path == raster.path and stamp != raster.stamp for path, stamp, _ in _open):
                    _open.clear()
                _open[key] = open_dataset(raster.source, raster.level), threading.Lock()
            _open.move_to_end(key)
            source, turn = _open[key]
            if len(_open) > _MOST_OPEN:
                _open.popitem(last=False)
        with turn:
            yield source


def _coarsest(raster: Raster, grid: Grid) -> Raster:
    if not raster.overviews or not same_crs(raster.crs, grid.crs):
        return raster
    t = raster.transform
    return raster.reduced(
        min(abs(grid.dx), abs(grid.dy)) / max(np.hypot(t.a, t.d), np.hypot(t.b, t.e))
    )


def _lattices(rasters: Sequence[Raster]) -> list[list[tuple[Raster, Box]]]:
    """Group the rasters whose pixels line up, each with its place in the pixels of the first.

    These are joined before resampling, so a cut between files leaves no trace.
    """
    lattices: list[list[tuple[Raster, Box]]] = []
    for raster in rasters:
        for lattice in lattices:
            first = lattice[0][0]
            t = ~first.transform @ raster.transform
            x = round(t.c)
            y = round(t.f)
            drift = (abs(t.a - 1) + abs(t.b) + abs(t.d) + abs(t.e - 1)) * max(
                raster.width, raster.height
            )
            if max(abs(t.c - x), abs(t.f - y), drift) < 0.02 and same_crs(first.crs, raster.crs):
                lattice.append((raster, Box(x, y, x + raster.width, y + raster.height)))
                break
        else:
            lattices.append([(raster, Box(0, 0, raster.width, raster.height))])
    return lattices


def _resample(
    lattice: list[tuple[Raster, Box]],
    grid: Grid,
    box: Box,
    whole: Box,
    names: Sequence[str],
    out: np.ndarray,
    pieces: list[shapely.Geometry] | None,
) -> None:
    """Fill the part ``box`` of ``out``, which covers ``whole``."""
    first = lattice[0][0]

    def to_source(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        mesh = np.stack(np.meshgrid(x, y), axis=-1)
        points = move_points(grid.to_map(mesh.reshape(-1, 2), box), grid.crs, first.crs)
        return np.column_stack(~first.transform @ tuple(points.T)).reshape(mesh.shape)

    height, width = box.shape
    corners = to_source(np.linspace(-1, width, 3), np.linspace(-1, height, 3))
    steps = (
        (corners[0, -1] - corners[0, 0]) / (width + 1),
        (corners[-1, 0] - corners[0, 0]) / (height + 1),
    )
    span_x, span_y = np.maximum(np.hypot(*steps).round(4), 1)
    low = corners.min(axis=(0, 1))
    high = corners.max(axis=(0, 1))
    wanted = Box(*(int(v) for v in (*np.floor(low), *np.ceil(high)))).grown(2)
    parts = [(r, place) for r, place in lattice if min(place.clipped(wanted).shape) > 0]
    if not parts:
        return
    places = np.array([place for _, place in parts])
    wanted = wanted.clipped(
        Box(*places[:, :2].min(axis=0).tolist(), *places[:, 2:].max(axis=0).tolist())
    )
    if wanted.shape[0] * wanted.shape[1] > _MOST_PIXELS and max(box.shape) > 1:
        if height >= width / 2 and height > 1:  # wide halves suit files stored in strips
            halves = (
                box._replace(bottom=box.top + height // 2),
                box._replace(top=box.top + height // 2),
            )
        else:
            halves = (
                box._replace(right=box.left + width // 2),
                box._replace(left=box.left + width // 2),
            )
        for half in halves:
            if parts[0][0] is first:
                needed = parts
            else:
                needed = [lattice[0], *parts]
            _resample(needed, grid, half, whole, names, out, pieces)
        return
    planes = _compose(parts, wanted, names)
    control = (
        to_source(*(np.arange(0, n + CONTROL_STEP, CONTROL_STEP) for n in (width, height)))
        - wanted[:2]
    )
    out[:, *box.within(whole)] = gather(planes, control, (span_x, span_y), height, width)
    if pieces is not None:
        pieces.append(_footprint(planes[-1] > 0, wanted, first, grid))


def _compose(parts: list[tuple[Raster, Box]], wanted: Box, names: Sequence[str]) -> np.ndarray:
    """Return source pixels over ``wanted``: the bands, then where they are known, then where it is
    imaged.
    """
    planes = np.zeros((len(names) + 2, *wanted.shape), f32)
    for raster, place in parts:
        shared = place.clipped(wanted)
        target = planes[:, *shared.within(wanted)]
        values, validity = _read(raster, Window.from_slices(*shared.within(place)), names)
        if validity is None and not target[-1].any():
            np.multiply(values, f32(raster.gain), out=target[:-2], casting="unsafe")
            target[-2:] = 1
            continue
        known, imaged = validity or (True, True)
        fresh = (target[-2] == 0) & known
        np.multiply(values, f32(raster.gain), out=target[:-2], where=fresh, casting="unsafe")
        target[-2] += fresh
        np.maximum(target[-1], imaged, out=target[-1])
    return planes


def _read(
    raster: Raster, window: Window, names: Sequence[str]
) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray] | None]:
    roles = raster.layout.roles
    nodata = raster.nodata
    chosen = [raster.band_index(name) or 0 for name in names]
    colours = [n for n, role in enumerate(roles) if role != "alpha"]
    indices = sorted({*chosen, *(colours if nodata.needs_all_bands() or not chosen else ())})
    inner = Box(
        window.col_off,
        window.row_off,
        window.col_off + window.width,
        window.row_off + window.height,
    )
    if nodata.collars:
        margin = nodata_rules.MARGIN
    else:
        margin = 4
    outer = inner.grown(margin).clipped(Box(0, 0, raster.width, raster.height))
    padded = Window(outer.left, outer.top, *outer.shape[::-1])
    with _dataset(raster) as source:
        pixels = source.read([n + 1 for n in indices], window=padded)
        masked = None
        if nodata.mask_band:
            masked = source.read_masks(1, window=padded) == 0
        if "alpha" in roles:
            masked = source.read(roles.index("alpha") + 1, window=padded) == 0
    at_edge = (
        outer.top == 0,
        outer.bottom == raster.height,
        outer.left == 0,
        outer.right == raster.width,
    )
    validity = nodata_rules.classify(pixels, masked, nodata, at_edge)
    crop = inner.within(outer)
    values = pixels[[indices.index(n) for n in chosen], *crop]
    if raster.restored and raster.veils.any():
        # Sunlit ground keeps its level, so that a clear tile beside this one still matches.
        veils = raster.veils[chosen].astype(f32)[:, None, None]
        levels = np.array(raster.levels, f32)[chosen][:, None, None]
        values = (values - veils) * (levels / np.maximum(levels - veils, f32(1e-12)))
    if raster.calibrated:
        scales, offsets = np.array(raster.calibration, f32)[chosen].T[..., None, None]
        values = values * scales + offsets
    return values, None if validity is None else (validity[0][crop], validity[1][crop])


def _footprint(imaged: np.ndarray, place: Box, raster: Raster, grid: Grid) -> shapely.Geometry:
    if imaged.all():
        shape = shapely.box(0, 0, *imaged.shape[::-1])
    else:
        from rasterio.features import shapes

        with rasterio.Env():
            parts = [
                shapely.geometry.shape(part)
                for part, _ in shapes(imaged.view(np.uint8), mask=imaged)
            ]
        # Takes out the pixels' staircase.
        shape = shapely.simplify(shapely.MultiPolygon(parts), 0.9)
    if not same_crs(raster.crs, grid.crs):
        shape = shapely.segmentize(shape, 256)
    shape = shapely.transform(
        shape, lambda p: np.column_stack(raster.transform @ tuple((p + place[:2]).T))
    )
    return shapely.make_valid(move_shapes(shape, raster.crs, grid.crs), method="structure")

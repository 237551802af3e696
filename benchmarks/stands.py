"""Generated ground whose truth is known. The benchmarks and the tests share it."""

from pathlib import Path

import numpy as np
import pyogrio.raw
import shapely

from treecrown.contour.filters import blur
from treecrown.example.plantation import plantation
from treecrown.ground import parse_crs
from treecrown.layers.shapefile import Field
from treecrown.layers.writers import write_raster, write_shapes

CRS = "EPSG:25832"
CORNER = (500_000.0, 6_000_000.0)
AGES = (0.8, 2.2, 5.5)


def read_layer(path: Path) -> tuple[np.ndarray, dict[str, np.ndarray], str]:
    """Return a layer's shapes, its columns and its CRS."""
    about, _, blobs, values = pyogrio.raw.read(path)
    return shapely.from_wkb(blobs), dict(zip(about["fields"], values, strict=True)), about["crs"]


def write_layer(path: Path, shapes: np.ndarray, crs: str = CRS, **columns: np.ndarray) -> Path:
    # A MultiPolygon comes first.
    kind = min((shape.geom_type for shape in shapes), default="Polygon")
    fields = [Field("id", int, 9)]
    fields += [
        Field(name, float if cells.dtype.kind == "f" else str, 24, 6)
        for name, cells in columns.items()
    ]
    rows = zip(
        range(1, len(shapes) + 1), *(cells.tolist() for cells in columns.values()), strict=True
    )
    path.unlink(missing_ok=True)
    write_shapes(path, parse_crs(crs), fields, shapes, rows, kind)
    return path


def write_tile(
    path: Path,
    image: np.ndarray,
    crowns: np.ndarray,
    pixel: float = 0.5,
    shift: tuple[float, float] = (0, 0),
) -> np.ndarray:
    """Returns ``crowns``, which are in its pixels, on the map."""
    corner = CORNER[0] + shift[0], CORNER[1] + shift[1]
    write_raster(path, image, CRS, corner, pixel)
    return shapely.transform(crowns, lambda points: points * (pixel, -pixel) + corner)


def three_ages(path: Path, side: int = 600) -> list[np.ndarray]:
    """A young, a middle and an old stand side by side; the crowns of each."""
    stands = [plantation(side, radius=radius / 0.25, seed=n) for n, radius in enumerate(AGES)]
    moved = [
        shapely.transform(stand.crowns, np.array([side * n, 0]).__add__)
        for n, stand in enumerate(stands)
    ]
    crowns = write_tile(
        path, np.concatenate([stand.image for stand in stands], axis=2), np.concatenate(moved), 0.25
    )
    return np.split(crowns, np.cumsum([len(some) for some in moved])[:-1])


def clouded(path: Path, side: int = 480) -> np.ndarray:
    """A stand with an eighth of it in a cloud's shadow."""
    stand = plantation(side)
    (y, x) = np.indices((side, side)) / side
    light = 1 - 0.5 * blur(np.hypot(x - 0.3, y - 0.6) < 0.2, 6)
    return write_tile(path, (stand.image * light).astype("uint8"), stand.crowns)


def mottle(sigma: float, seed: int = 0, size: int = 240) -> np.ndarray:
    field = blur(np.random.default_rng(seed).normal(size=(size + 60,) * 2), sigma)[30:-30, 30:-30]
    return field / field.std()


def _field_of(colour: list[int], *layers: np.ndarray) -> np.ndarray:
    noise = np.random.default_rng(1).normal(0, 2.5, (len(colour), 240, 240))
    return (np.reshape(colour, (-1, 1, 1)) * (1 + sum(layers)) + noise).clip(1, 254).astype("uint8")


def roofs() -> np.ndarray:
    rng = np.random.default_rng(0)
    image = TREELESS["soil"]().astype(float)
    for corner in np.ndindex(8, 8):
        (x, y) = 10 + 28 * np.array(corner) + rng.integers(5, size=2)
        (wide, long) = rng.integers(10, 20, 2)
        image[:, y + 3 : y + long + 3, x + 3 : x + wide + 3] *= 0.5
        image[:, y : y + long, x : x + wide] = rng.uniform(90, 200) * rng.normal(1, 0.08, (3, 1, 1))
    return image.clip(1, 254).astype("uint8")


def _vine_rows() -> np.ndarray:
    """Return leafy rows, 1 m wide and 2.5 m apart at pixels of 0.5 m, as shares of the soil's
    colour.
    """
    rows = (np.arange(240) % 5 < 2) * (1 + 0.15 * mottle(1))
    return rows * np.reshape([0.5, -0.5, -0.15], (3, 1, 1))


TREELESS = {
    "noise": lambda: np.random.default_rng(0).integers(1, 255, (3, 240, 240), "uint8"),
    "smooth noise": lambda: _field_of([120], 0.2 * mottle(3)),
    "grass": lambda: _field_of([170, 60, 85], 0.08 * mottle(2.5), 0.05 * mottle(8, 1)),
    "soil": lambda: _field_of([120, 110, 95], 0.06 * mottle(1.5), 0.1 * mottle(10, 1)),
    "furrows": lambda: _field_of([150, 80, 85], 0.2 * np.sin(np.arange(240) / 2), 0.05 * mottle(2)),
    "vines": lambda: _field_of([120, 105, 90], _vine_rows()),
    "water": lambda: _field_of([15, 30, 45], 0.07 * mottle(2)),
    "flat": lambda: np.full((3, 240, 240), 90, "uint8"),
}

PATTERNS = {
    "square": (5.0, 5.0),
    "rectangular": (4.0, 7.0),
    "triangular": (5.0, 4.33),
    "rows": (2.5, 6.0),
}
"""The spacing in the rows and between them."""


def planted(
    pattern: str, bearing: float, missing: float, seed: int, side: float = 150
) -> tuple[np.ndarray, np.ndarray]:
    """The trees and the empty places of a square block from (0, 0), whose rows run ``bearing`` from
    north.
    """
    rng = np.random.default_rng(seed)
    (along, between) = PATTERNS[pattern]
    i, j = np.mgrid[-side // along : side // along + 1, -side // between : side // between + 1]
    offsets = {"triangular": j / 2 % 1, "rows": rng.random(j.shape[1])}.get(pattern, 0)
    places = ((i + offsets) * along + 1j * j * between).ravel() * np.exp(
        1j * np.radians(90 - bearing)
    )
    places = places.view(float).reshape(-1, 2) + side / 2
    places = places[((places > 0) & (places < side)).all(axis=1)]
    gone = rng.random(len(places)) < missing
    return places[~gone] + rng.normal(0, 0.05 * along, places[~gone].shape), places[gone]


def natural(seed: int, least: float, side: float = 150) -> np.ndarray:
    """Trees at random, no two nearer than ``least``."""
    from scipy.spatial import KDTree

    points = np.random.default_rng(seed).uniform(0, side, (int(side**2 / (5 if least else 30)), 2))
    kept = np.ones(len(points), bool)
    for first, second in sorted(KDTree(points).query_pairs(least)):
        kept[second] &= not kept[first]
    return points[kept]


def write_discs(path: Path, centres: np.ndarray, radius: float | np.ndarray = 1.1) -> Path:
    return write_layer(path, shapely.buffer(shapely.points(centres + CORNER), radius, quad_segs=4))


def soft_discs(
    blurred: float = 0.7,
    darkening: float = 0.25,
    noise: float = 12,
    radius: float = 4.6,
    side: int = 300,
) -> tuple[np.ndarray, np.ndarray]:
    """NIR, red and green of blurred round crowns that darken towards the rim; and the crowns, in
    pixels.
    """
    rng = np.random.default_rng(0)
    step = 2.83 * radius
    along = np.arange(0.55 * step, side - 0.55 * step, step)
    places = np.stack(np.meshgrid(along, along), axis=-1).reshape(-1, 2)
    places = places[rng.random(len(places)) > 0.08]
    places += rng.normal(0, 0.17 * radius, places.shape).clip(-radius / 3, radius / 3)
    radii = radius * rng.normal(1, 0.12, len(places)).clip(0.65, 1.3)
    leaves = np.zeros((side, side), "f4")
    for (x, y), own in zip(places, radii, strict=True):
        at = tuple(slice(max(int(v - own - 2), 0), min(int(v + own + 3), side)) for v in (y, x))
        rows, columns = np.mgrid[at] + 0.5
        away = np.hypot(columns - x, rows - y)
        crown = (
            np.clip(own - away + 0.5, 0, 1)
            * (1 - darkening * (away / own) ** 2)
            * rng.uniform(0.8, 1.1)
        )
        leaves[at] = np.maximum(leaves[at], crown)
    ground, gain = np.reshape([[60, 70, 65], [130, -20, 10]], (2, 3, 1, 1))
    image = ground + gain * blur(leaves, blurred) + rng.normal(0, noise, (3, side, side))
    return image.clip(1, 254).astype("uint8"), shapely.buffer(shapely.points(places), radii)

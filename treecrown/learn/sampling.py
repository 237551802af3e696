"""A bounded sample of the imagery, spread over its kinds of ground, whatever files it is cut into."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from treecrown.contour.filters import blur
from treecrown.evidence.views import Imagery, View, outputs_of, views_over
from treecrown.imagery.mosaic import Box, Mosaic
from treecrown.imagery.reader import read_block
from treecrown.learn.scenes import Scene, read_scene
from treecrown.networks.planes import network_bands, readable
from treecrown.networks.teacher import VIEW, Teacher
from treecrown.params import WORKING_RADIUS

_SPOTS, _GLANCE, _GLANCE_PIXEL = 120, 40, 0.6
# Steps of the R₂ sequence, whose points spread evenly over a square.
_STEPS = np.array([0.7548776662, 0.5698402910])
PLOT = 108
"""The longest side of a plot, in working pixels."""
# So many pixels from the end of a view, crowns may be cut.
_CUT_REACH = 5
_CONTEXT, _MOST_LISTED = 16, 400


class Spot(NamedTuple):
    mosaic: Mosaic
    point: np.ndarray
    look: np.ndarray
    """Colour and graininess; spots on the same kind of ground have about the same."""


def spread(mosaics: Sequence[Mosaic], count: int = _SPOTS) -> list[Spot]:
    """Imaged spots. Any first few of them hold both usual ground and the ground that is least like it."""
    areas = np.cumsum([mosaic.area**0.75 for mosaic in mosaics])
    homes = np.searchsorted(areas, (np.arange(4 * _SPOTS) * 0.6180339887 + 0.5) % 1 * areas[-1])
    points = {n: _points(mosaics[n], n) for n in set(homes.tolist())}
    spots: list[Spot] = []
    for n in homes:
        if len(spots) < count and (point := next(points[n], None)) is not None:
            spots += [Spot(mosaics[n], point, look)] if (look := _look(mosaics[n], point)) is not None else []
    if not spots:
        return []
    looks = np.array([spot.look for spot in spots])
    looks = (looks - looks.mean(axis=0)) / (looks.std(axis=0) + 0.05)
    order, unlike = list[int](), np.full(len(spots), np.inf)
    while len(order) < len(spots):
        order.append(int(np.argmax(unlike.round(2) if len(order) % 2 else unlike >= 0)))
        unlike = np.minimum(unlike, np.linalg.norm(looks - looks[order[-1]], axis=1))
        unlike[order[-1]] = -1
    return [spots[n]._replace(look=looks[n]) for n in order]


def _points(mosaic: Mosaic, number: int) -> Iterator[np.ndarray]:
    low, high = mosaic.bounds.reshape(2, 2)
    for start in range(0, 2**16, 256):
        points = low + (high - low) * ((0.5 + (number + start + np.arange(256))[:, None] * _STEPS) % 1)
        yield from points[mosaic.holds(points)]


def _look(mosaic: Mosaic, point: np.ndarray) -> np.ndarray | None:
    grid = mosaic.grid(max(_GLANCE_PIXEL if mosaic.crs else 2.0, float(mosaic.pixel_sizes.min())))
    box = grid.box_around([point, point]).grown(_GLANCE // 2)
    block = read_block(mosaic.touching(grid.polygon(box)), grid, box, network_bands(mosaic.bands))
    if not block.cover[_GLANCE // 2, _GLANCE // 2] > 0:
        return None
    bands = readable(block.bands)
    logs = {
        name: np.log(np.maximum(band, 0) + 0.05 * np.abs(band).mean() + 1e-12) for name, band in bands.items()
    }
    light = logs.get("nir", logs["green"])
    colours = [(logs.get(name, logs["green"]) - logs["green"]).mean() for name in ("red", "nir")]
    grains = [
        np.log((blur(light, sigma) - blur(light, 2 * sigma + 0.7)).std() + 0.005) for sigma in (0, 1, 3)
    ]
    return np.array([logs["green"].mean(), *colours, grains[1], grains[0] - grains[1], grains[2] - grains[1]])


def view_near(spot: Spot, radius: float) -> tuple[View, Imagery]:
    """Of the teacher's views of the spot's mosaic, the one that has it nearest to its middle."""
    mosaic, grid = spot.mosaic, spot.mosaic.grid(radius / WORKING_RADIUS)
    at = grid.box_around([spot.point, spot.point])
    views = views_over(grid, at.grown(1), mosaic.bounds.tolist())
    view = min(views, key=lambda v: abs(v.left + VIEW / 2 - at.left) + abs(v.top + VIEW / 2 - at.top))
    return view, Imagery.of(mosaic, grid, view.box, network_bands(mosaic.bands))


def glances(teacher: Teacher, spots: Sequence[Spot], radius: float, jobs: int | None) -> list[Scene]:
    """A view near each spot, each once, with the teacher's outputs as its guide. Its rim is not known."""
    mosaics = {view_near(spot, radius): spot.mosaic for spot in spots}
    scenes = []
    for ((view, imagery), mosaic), outputs in zip(
        mosaics.items(), outputs_of(teacher, list(mosaics), jobs), strict=True
    ):
        if outputs is not None:
            scene = read_scene(mosaic, view.grid, view.box.grown(-_CUT_REACH), view.box, imagery.bands)
            scenes.append(replace(scene, guide=outputs))
    return scenes


def plots(spots: Sequence[Spot], radius: float) -> Iterator[Scene]:
    """The plot around each spot, each once. After those of small mosaics come the rest of their plots."""
    seen: set[tuple[int, Box]] = set()
    for mosaic, core in _cores(spots, radius):
        if (id(mosaic), core) not in seen:
            seen.add((id(mosaic), core))
            grid, box = (
                mosaic.grid(radius / WORKING_RADIUS),
                core.grown(max(_CONTEXT, (66 - min(core.shape)) // 2)),
            )
            scene = read_scene(mosaic, grid, core, box.aligned(8), network_bands(mosaic.bands))
            if scene.known.sum() > min(400, 0.2 * np.prod(core.shape)):
                yield scene


def _cores(spots: Sequence[Spot], radius: float) -> Iterator[tuple[Mosaic, Box]]:
    def cells(mosaic: Mosaic, points: np.ndarray | None) -> Iterator[tuple[Mosaic, Box]]:
        grid = mosaic.grid(radius / WORKING_RADIUS)
        whole = grid.box_around(mosaic.bounds)
        if points is not None:
            yield from ((mosaic, core) for core in whole.parts(PLOT, grid.to_pixels(points, whole)))
        elif np.prod(whole.shape, dtype=float) <= _MOST_LISTED * PLOT**2:
            yield from ((mosaic, core) for core in whole.parts(PLOT))

    for spot in spots:
        yield from cells(spot.mosaic, spot.point[None])
    for mosaic in {id(spot.mosaic): spot.mosaic for spot in spots}.values():
        yield from cells(mosaic, None)

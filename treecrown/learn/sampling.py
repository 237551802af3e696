"""A bounded sample of the imagery: spots spread over it, and plots there that a network labels."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from treecrown.contour import scoring
from treecrown.contour.detect import detect
from treecrown.contour.likelihood import network_maps
from treecrown.evidence.likelihood import Resources
from treecrown.evidence.on_ladder import Student
from treecrown.evidence.views import Imagery, View
from treecrown.imagery.mosaic import Box, Grid, Mosaic
from treecrown.imagery.reader import read_block
from treecrown.learn.scenes import Scene, paint, read_scene
from treecrown.networks.planes import network_bands
from treecrown.networks.teacher import VIEW, Network
from treecrown.settings import WORKING_RADIUS, Weights

_GOLDEN_STEP = 0.6180339887  # its multiples spread evenly over 0 to 1
_R2_STEPS = np.array([0.7548776662, 0.5698402910])  # the same over a square
_AREA_POWER = 0.4
"""A mosaic's share of the spots goes by this power of its area, so small ones get some."""
_TRIES_PER_SPOT = 4
_VIEW_RIM = 5  # working pixels from a view's edge within which crowns may be cut
_DOUBTFUL_SCORES = (0.4, 1.15)  # multiples of min_score between which a crown is no safe label


class Spot(NamedTuple):
    """An imaged point, in its mosaic's map coordinates."""

    mosaic: Mosaic
    point: np.ndarray

    def surroundings(self) -> tuple[Grid, Box, Imagery]:
        """Return a grid, a few of its pixels around the spot, and the imagery that matters."""
        grid = self.mosaic.unit_grid
        box = grid.box_around([*self.point, *self.point]).grown(1)
        return grid, box, Imagery.of(self.mosaic, grid, box, network_bands(self.mosaic.bands))

    def view(self, student: Student, zoom: float = 0.0) -> tuple[View, Imagery]:
        """Return a view around the spot at the scale that ``student`` gives it, or ``zoom`` rungs
        above.
        """
        mosaic = self.mosaic
        bounds = [*self.point, *self.point]
        grid, box, imagery = self.surroundings()
        rung = float(
            student.scale_field(imagery, grid.polygon(box).bounds, Resources()).on(grid, box).mean()
        )
        grid = grid.scaled(student.ladder.radius_at(rung + zoom) / WORKING_RADIUS)
        at = grid.box_around(bounds)
        whole = grid.box_around(mosaic.bounds)
        left, top = (
            max(min(at[n] - VIEW // 2, whole[n + 2] - VIEW), whole[n]) // 2 * 2 for n in (0, 1)
        )
        return View(grid, left, top), imagery

    def plot(self, student: Student, bands: Sequence[str]) -> Scene:
        """Read the pixels of the spot's view, as yet without labels. Its rim is not known."""
        view = self.view(student)[0]
        return read_scene(self.mosaic, view.grid, view.box.grown(-_VIEW_RIM), view.box, bands)


def spread(mosaics: Sequence[Mosaic], count: int) -> list[Spot]:
    """Return up to ``count`` imaged spots.

    Any first few of them are spread over all the mosaics.
    """
    areas = np.cumsum([mosaic.area**_AREA_POWER for mosaic in mosaics])
    homes = np.searchsorted(
        areas, (np.arange(_TRIES_PER_SPOT * count) * _GOLDEN_STEP + 0.5) % 1 * areas[-1]
    )
    points = {n: _points(mosaics[n], n) for n in set(homes.tolist())}
    spots: list[Spot] = []
    for n in homes:
        point = None
        if len(spots) < count:
            point = next(points[n], None)
        if point is not None and _is_imaged(mosaics[n], point):
            spots.append(Spot(mosaics[n], point))
    return spots


def _points(mosaic: Mosaic, number: int) -> Iterator[np.ndarray]:
    low, high = mosaic.bounds.reshape(2, 2)
    for start in range(0, 2**16, 256):
        points = low + (high - low) * (
            (0.5 + (number + start + np.arange(256))[:, None] * _R2_STEPS) % 1
        )
        yield from points[mosaic.holds(points)]


def _is_imaged(mosaic: Mosaic, point: np.ndarray) -> bool:
    grid = mosaic.grid(float(mosaic.pixel_sizes.min()))
    box = grid.box_around([point, point]).grown(1)
    return bool(read_block(mosaic.touching(grid.polygon(box)), grid, box, ()).cover.any())


def outputs_on(plot: Scene, network: Network) -> np.ndarray:
    """Return the network's outputs on a plot that is one view."""
    imagery = plot.imagery._replace(bands=tuple(network_bands(list(plot.bands))))
    outputs = View(plot.grid, plot.box.left, plot.box.top).outputs(network, imagery)
    if outputs is None:
        return np.full((4, VIEW, VIEW), -8, np.float32)
    return outputs


def model_labelled(plot: Scene, network: Network, weights: Weights) -> Scene:
    """Label a plot with the network's confident crowns.

    The ground under doubtful ones becomes unknown.
    """
    found = detect(network_maps(outputs_on(plot, network)), plot.cover, "layered", weights)
    thresholds = (
        replace(weights, min_score=weights.min_score * factor) for factor in _DOUBTFUL_SCORES
    )
    likely, confident = (scoring.accepted(found.traits, threshold) for threshold in thresholds)
    shapes = found.rings.polygons()
    doubtful = paint(shapes[likely & ~confident], plot.cover.shape)[1] > 0.5
    return replace(plot, labels=shapes[confident], kind="polygons").within(~doubtful)

"""Going back to the imagery, to see if a crown that one run lacks is really absent from its flight.

Two things must agree. That run's own likelihood sees no crown there; and the place has changed more
than the trees that both runs found.
"""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from treecrown.contour.filters import blur, sample
from treecrown.evidence.likelihood import Patch, Resources
from treecrown.evidence.views import Imagery
from treecrown.formats.paramkeys import FORMAT_VERSION
from treecrown.ground import bounds_of
from treecrown.imagery.features import lacking, shared_bands
from treecrown.imagery.mosaic import Mosaic
from treecrown.imagery.reader import read_block
from treecrown.inventory.crowns import Crowns
from treecrown.networks.planes import colour_bands
from treecrown.params import Params, resolve
from treecrown.settings import WORKING_RADIUS
from treecrown.stored import from_tables
from treecrown.util.files import PathLike
from treecrown.util.threads import thread_count, threads

_DISTRICT_SIDE = 640  # working pixels, of the squares that are read at once
_MARGIN = 40  # working pixels that are read around a district's crowns
# In a crown's radii: where its signal and colour are sampled.
_CORE = np.array([0, *(r * np.exp(2j * np.pi * k / 8 + r) for r in (0.3, 0.55) for k in range(8))])
_CORE_POINTS = np.column_stack([_CORE.real, _CORE.imag])
# In a crown's radii: where its two pictures are sampled. One has its surroundings. The other leaves
# the rim out, since the gap that a felled tree leaves may have the same outline.
_STEPS = np.linspace(-1, 1, 9)
_DISC = np.array([(x, y) for y in _STEPS for x in _STEPS if np.hypot(x, y) < 1.04])
_PICTURE_POINTS = np.concatenate([1.3 * _DISC, 0.85 * _DISC])
# Pixels by which one picture is shifted to match the other.
_NUDGES = np.array([(x, y) for x in (-1.0, 0, 1) for y in (-1.0, 0, 1)])
_LEAST_SCATTER = 0.1  # of the correlation between a standing tree's two pictures


class Evidence(NamedTuple):
    """For each place."""

    signals: np.ndarray
    """How much like a crown it is in the old and the new flight: 1 for the usual standing tree.

    NaN if unseen.
    """
    change: np.ndarray
    """How far its colour has changed, in standard deviations of the standing trees' change."""
    unlikeness: np.ndarray
    """How much less its two pictures correlate than the standing trees', in their standard
    deviations.
    """


class Flight:
    """A run's imagery, with the parameters of each raster."""

    def __init__(self, crowns: Crowns, model: PathLike | None) -> None:
        self._resources = Resources(model)
        self.imagery: Mosaic = crowns.imagery()
        assert crowns.record
        self.params: dict[str, Params] = {}
        common = from_tables(crowns.record.parameters)
        for entry in (
            entry for entry in crowns.record.mosaics if entry["radius"] or common.on_ladder
        ):
            params = common
            if not common.on_ladder:
                estimated = {name: entry[name] for name in ("radius", "band", "gaussian")}
                own = from_tables({"format_version": FORMAT_VERSION} | estimated)
                params = replace(common, radius=own.radius, gaussians=own.gaussians)
            self.params |= {
                name: params for path in entry["rasters"] for name in (path, Path(path).name)
            }

    def look(
        self, spots: np.ndarray, radii: np.ndarray, names: list[str], otherwise: Params
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Sample the crowns of one district.

        Return the likelihood's signal, the log of each band, and slightly shifted pictures.
        """
        grid = self.imagery.grid(otherwise.radii[0] / WORKING_RADIUS)
        near = self.imagery.touching(grid.polygon(grid.box_around(bounds_of(spots)).grown(1)))
        known = (
            self.params.get(raster.path) or self.params.get(Path(raster.path).name)
            for raster in near
        )
        params = next(filter(None, known), otherwise)
        signal = np.full(len(spots), np.nan)
        colours = np.full((len(spots), len(names)), np.nan)
        pictures = np.zeros((len(spots), len(_NUDGES), len(_PICTURE_POINTS)), np.float32)
        model = resolve(params)
        if near:
            needed = model.likelihood.bands_to_read(shared_bands(near))
        else:
            needed = ()
        if not near or any(lacking(raster, needed) for raster in near):
            return signal, colours, pictures
        # A ladder's evidence is the same on any grid, so one will do.
        if params.on_ladder:
            scales: tuple[float, ...] = (float(np.median(radii)),)
        else:
            scales = params.radii
        nearest = np.abs(np.log(radii[:, None] / scales)).argmin(axis=1)
        for n in np.unique(nearest):
            rows = np.flatnonzero(nearest == n)
            pixel = scales[n] / WORKING_RADIUS
            grid = self.imagery.grid(pixel)
            box = grid.box_around(bounds_of(spots[rows])).grown(_MARGIN).aligned(8)
            block = read_block(
                self.imagery.touching(grid.polygon(box)), grid, box, sorted({*needed, *names})
            )
            imagery = Imagery.of(self.imagery, grid, box, needed)
            scale = np.log(scales[n] / scales[0])
            bands = {name: block.bands[name] for name in needed}
            patch = Patch(bands, block.cover, grid, box, imagery, float(scale))
            maps = model.evidence(patch, self._resources)
            middles = grid.to_pixels(spots[rows], box)[:, None]
            sizes = radii[rows, None, None] / pixel
            core = middles + sizes * _CORE_POINTS
            is_imaged = _at(block.cover, core).mean(axis=1) > 0.7
            signal[rows] = np.where(
                is_imaged, _at(maps.signal, core).clip(-0.5, 1.5).mean(axis=1), np.nan
            )
            # One level for all bands: after a clear cut, each band's own would hide the change of
            # colour.
            level = np.mean([np.abs(block.bands[name]).mean() for name in names]) + 1e-12
            logs = [np.log(np.maximum(block.bands[name], 0) / level + 0.1) for name in names]
            colours[rows] = np.column_stack([_at(image, core).mean(axis=1) for image in logs])
            nudged = (middles + sizes * _PICTURE_POINTS)[:, None] + _NUDGES[:, None]
            pictures[rows] = _at(blur(logs[-1], 0.8), nudged)
        return signal, colours, pictures


def _at(image: np.ndarray, points: np.ndarray) -> np.ndarray:
    return sample(image, points.reshape(-1, 2)).reshape(points.shape[:-1])


def evidence_at(
    flights: tuple[Flight, Flight],
    spots: tuple[np.ndarray, np.ndarray],
    radii: np.ndarray,
    standing: np.ndarray,
) -> Evidence:
    """Compare the two flights at each place.

    ``spots`` are the places on each flight's map. The ``standing`` ones are crowns in both runs.
    """
    otherwise = next(params for flight in flights for params in flight.params.values())
    bands = [colour_bands(flight.imagery.bands) for flight in flights]
    common = [name for name in bands[0] if name in bands[1]]
    side = (
        _DISTRICT_SIDE
        * (np.median(radii) if otherwise.on_ladder else min(otherwise.radii))
        / WORKING_RADIUS
    )
    cells = np.unique((spots[0] * flights[0].imagery.scale // side) @ (1, 1j), return_inverse=True)[
        1
    ]
    districts = np.split(np.argsort(cells, kind="stable"), np.cumsum(np.bincount(cells))[:-1])
    signals = np.full((len(radii), 2), np.nan)
    likeness = np.full(len(radii), np.nan)
    moves = np.full((len(radii), len(common) or 1), np.nan, np.float32)

    def look(rows: np.ndarray) -> None:
        old = flights[0].look(spots[0][rows], radii[rows], common or bands[0][-1:], otherwise)
        new = flights[1].look(spots[1][rows], radii[rows], common or bands[1][-1:], otherwise)
        signals[rows] = np.column_stack([old[0], new[0]])
        moves[rows] = new[1] - old[1]
        first = _standardised(old[2][:, len(_NUDGES) // 2, None])
        second = _standardised(new[2])
        # Best nudge, worse picture.
        likeness[rows] = (first * second).mean(axis=3).max(axis=1).min(axis=1)
        usual = rows[standing[rows] & np.isfinite(moves[rows, 0])]
        if len(usual) >= 5:  # the light differs from place to place
            moves[rows] -= np.median(moves[usual], axis=0)

    with threads(thread_count(None)) as pool:
        list(pool.map(look, districts))
    return _against_standing(signals, moves, likeness, standing & np.isfinite(signals).all(axis=1))


def _standardised(pictures: np.ndarray) -> np.ndarray:
    """Return each picture with mean 0 and deviation 1, as (crowns, nudges, pictures, points)."""
    pictures = pictures.reshape(*pictures.shape[:2], -1, len(_DISC))
    return (pictures - pictures.mean(axis=3, keepdims=True)) / (
        pictures.std(axis=3, keepdims=True) + 1e-4
    )


def _against_standing(
    signals: np.ndarray, moves: np.ndarray, likeness: np.ndarray, standing: np.ndarray
) -> Evidence:
    """Scale each sign by how the standing trees behave.

    Where next to nothing stands, as after a clear cut, usual values take the standing trees' place.
    """
    bands = moves.shape[1]
    spread = 0.05**2 * np.eye(bands)
    usual_signal = np.full(2, 0.9)
    usual_likeness = 0.9
    scatter = _LEAST_SCATTER

    def distances() -> np.ndarray:
        return np.sqrt(np.einsum("ni,ij,nj->n", moves, np.linalg.inv(spread), moves) / bands)

    if standing.sum() >= 10:
        steady = standing
        for _ in range(4):  # a few are felled trees with a false crown in their place
            spread = np.cov(moves[steady].T) + 0.03**2 * np.eye(bands)
            far = distances()
            steady = standing & (far < max(2.5, np.median(far[standing]) * 1.01))
        usual_signal = np.median(signals[standing], axis=0).clip(0.3, None)
        low, usual_likeness = np.percentile(likeness[standing], (25, 50))
        scatter = max((usual_likeness - low) / 0.675, _LEAST_SCATTER)
    return Evidence(
        signals / usual_signal, distances(), np.maximum(usual_likeness - likeness, 0) / scatter
    )

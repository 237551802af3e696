"""Which crown sizes the imagery holds: the teacher looks at a few spots, an octave at a time."""

from collections.abc import Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass, field

import numpy as np

from treecrown.geo.features import SMALLEST_RADIUS
from treecrown.learn.sampling import Spot, view_at
from treecrown.learn.scenes import Scene
from treecrown.learn.teacher import VIEW, Teacher, View
from treecrown.model.likelihood import network_maps
from treecrown.model.seeds import find_seeds
from treecrown.params import WORKING_RADIUS, Weights

_OCTAVES = {"m": (0.7, 1.4, 2.8, 5.6, 11.2), "px": (3.0, 6.0, 12.0, 24.0, 48.0)}
_LOGS = np.arange(np.log(0.3), np.log(100), 0.02)
# In log radius: how far a crown's vote spreads, and how far from a view's own scale it still counts.
_SPREAD, _TRUSTED = 0.25, 0.6
# The least support for a radius; that for a further one, also as a share of the first's; and their least
# ratio.
_FAINT, _CLEAR, _SHARE, _APART = 0.002, 0.02, 0.3, 1.9
_MOST_RADII, _FINEST = 3, 1.3
# What has a radius of fewer pixels than this may be noise, and needs clear support.
_SPECK = 2.5
_BY_NUMBER, _NEAR = 2.0, 0.45
# Neighbours are parted better on a grid a little finer than their own. ``Marker.coarsening`` may undo this.
_FINER = 0.85


@dataclass
class Survey:
    """A radius's *support* at a spot is the share of the ground under sure crowns of about that radius."""

    teacher: Teacher
    spots: Sequence[Spot]
    given: float | None = None
    """The user's radius, which is then the only one looked for."""
    support: np.ndarray = field(default_factory=lambda: np.empty((0, len(_LOGS))))
    _seen: dict[tuple[int, float], list[tuple[np.ndarray, int]]] = field(default_factory=dict)
    _votes: list[np.ndarray] = field(default_factory=list)

    def extend(self, count: int, threads: Executor) -> None:
        """Look at the spots up to ``count``. One near the middle of an earlier view shares that."""
        new: list[Future[np.ndarray]] = []
        rows: list[list[int]] = []
        for spot in self.spots[len(self.support) : count]:
            rows.append([])
            for radius in self._radii_for(spot):
                earlier, reach = (
                    self._seen.setdefault((id(spot.mosaic), radius), []),
                    0.4 * VIEW * radius / WORKING_RADIUS,
                )
                near = [
                    n
                    for point, n in earlier
                    if np.abs((point - spot.point) * spot.mosaic.scale).max() < reach
                ]
                if not near:
                    earlier.append((spot.point, len(self._votes) + len(new)))
                    new.append(
                        threads.submit(
                            self._vote, view_at(spot, radius, VIEW), radius, spot.mosaic.pixel_sizes.min()
                        )
                    )
                rows[-1].append(near[0] if near else earlier[-1][1])
        self._votes += [vote.result() for vote in new]
        self.support = np.vstack(
            [self.support, *(_support(np.concatenate([self._votes[n] for n in row])) for row in rows)]
        )

    @property
    def _best(self) -> np.ndarray:
        best = np.sort(self.support, axis=0)[-2:].mean(axis=0)
        if self.given or not len(self.support):
            return best
        pixel = max(float(spot.mosaic.pixel_sizes.min()) for spot in self.spots)
        specks = best[np.exp(_LOGS) < _SPECK * pixel].max(initial=0)
        return np.where(best > specks, best, 0) if specks < _CLEAR else best

    @property
    def strength(self) -> float:
        return float(self._best.max()) if len(self.support) else 0.0

    @property
    def dominant(self) -> float:
        """The radius of the crowns that cover the most ground."""
        return float(np.exp(_LOGS[np.argmax(self._best)]))

    def radii(self) -> tuple[float, ...]:
        """The commonest first, then those of other stands. Empty if there seem to be no trees."""
        if self.strength < _FAINT or self.given:
            return (self.given,) if self.given and self.strength >= _FAINT else ()
        best = self._best
        logs = [int(np.argmax(np.sqrt(self.support).mean(axis=0) * (best > 0)))]
        least = max(_CLEAR, _SHARE * best[logs[0]])
        peaks = np.flatnonzero((best >= np.roll(best, 1)) & (best > np.roll(best, -1)) & (best > least))
        for n in peaks[np.argsort(-best[peaks])]:
            if len(logs) < _MOST_RADII and np.abs(_LOGS[logs] - _LOGS[n]).min() > np.log(_APART):
                logs.append(n)
        smallest = SMALLEST_RADIUS * max(float(spot.mosaic.pixel_sizes.max()) for spot in self.spots) * 1.005
        typical = (_FINER * self._typical(_LOGS[logs], n) for n in range(len(logs)))
        return tuple(dict.fromkeys(float(f"{max(radius, smallest):.3g}") for radius in typical))

    def spots_for(self, radius: float) -> list[Spot]:
        """All the spots. Every other one of the first is among the best for this radius."""
        support = self.support[:, np.argmin(np.abs(_LOGS - np.log(radius)))]
        best = np.flatnonzero(support > 0.4 * support.max(initial=0)).tolist()
        order = [n for pair in zip(best, range(len(self.spots)), strict=False) for n in pair]
        return [self.spots[n] for n in dict.fromkeys([*order, *range(len(self.spots))])]

    def _radii_for(self, spot: Spot) -> Sequence[float]:
        if self.given:
            return (self.given,)
        octaves, pixel = _OCTAVES["m" if spot.mosaic.crs else "px"], float(spot.mosaic.pixel_sizes.min())
        return [radius for radius in octaves if radius >= _FINEST * pixel] or octaves[-1:]

    def _vote(self, scene: Scene, radius: float, pixel: float) -> np.ndarray:
        """Rows of each crown's log radius and weight. What is too small for the pixels is their noise."""
        maps = network_maps(self.teacher.outputs(scene, [View(0, 0)]))
        _, _, sizes, chances = find_seeds(maps, scene.cover, Weights().for_student(), WORKING_RADIUS).T
        logs = np.log(sizes / WORKING_RADIUS)
        weights = chances**3 * np.pi * sizes**2 * _bell(logs / _TRUSTED) / max(scene.known.sum(), VIEW**2 / 2)
        return np.column_stack([logs + np.log(radius), weights])[radius * np.exp(logs) > _FINEST * pixel]

    def _typical(self, peaks: np.ndarray, n: int) -> float:
        """Support goes by area, which favours large crowns. This is the middle of a peak's, by number."""
        logs, weights = np.concatenate(self._votes).T
        log_radius, weights = peaks[n], weights * (np.abs(logs[:, None] - peaks).argmin(axis=1) == n)
        for _ in range(2):
            near = weights * np.exp(-_BY_NUMBER * logs) * _bell((logs - log_radius) / _NEAR)
            log_radius = float(np.average(logs, weights=near + 1e-300))
        return float(np.exp(log_radius))


def _bell(z: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * z**2)


def _support(votes: np.ndarray) -> np.ndarray:
    return _bell((_LOGS[:, None] - votes[:, 0]) / _SPREAD) @ votes[:, 1]

"""At which scales the imagery is to be worked: those at which the teacher's crowns have the working radius.

Seen too closely, a crown falls into lobes that the teacher takes to be larger than the scale; from too far,
neighbours join and seem smaller. So each spot is looked at an octave at a time, and votes for the scale between.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from treecrown.contour.likelihood import network_maps
from treecrown.contour.seeds import find_seeds
from treecrown.imagery.features import SMALLEST_RADIUS
from treecrown.learn.sampling import Spot, glances
from treecrown.learn.scenes import Scene
from treecrown.networks.teacher import VIEW, Teacher
from treecrown.params import WORKING_RADIUS, Weights

SPOTS = (12, 48)
"""How many it looks at: usually, and before it says that there are no trees."""
_OCTAVES = {True: (0.7, 1.4, 2.8, 5.6, 11.2), False: (3.0, 6.0, 12.0, 24.0, 48.0)}
"""In metres; and in pixels, for imagery without georeferencing."""
# The crowns' mean log size at their own scale; how fast it falls with the log of the scale; and how far from the
# first it may be before a look counts for little.
_OWN_SIZE, _SLOPE, _OFF_SCALE = -0.08, 0.6, 0.25
# With less support than this at every spot, there are no trees.
_FAINT = 0.003
# Spots within this factor of a scale belong to its stand.
_SAME_STAND = 2.2
# Another stand gets its own scale from this support on, if that is so many times what the others give there.
_CLEAR, _BETTER, _MOST_STANDS = 0.06, 1.6, 3
# The scales around a stand's vote that are compared. The surest wins, but a finer one parts neighbours better,
# and gets this power of its ratio as a bonus. Those within the last of the best, in log, share the choice.
_AROUND, _FINER, _TIED = (2**-0.5, 1.0, 2**0.5), 0.17, 0.025


class Survey(NamedTuple):
    radii: tuple[float, ...]
    """The commonest first, then those of other stands. Empty if there seem to be no trees."""
    support: float
    """The most at any spot."""


class _Sight(NamedTuple):
    """What the teacher makes of some views at one scale."""

    size: float
    """The crowns' mean log size, over the scale."""
    support: float
    """The share of the ground under sure crowns."""
    sureness: float
    """The usual chance of a crown's centre."""


class _Vote(NamedTuple):
    spot: Spot
    radius: float
    weight: float
    supports: dict[float, float]
    """At each octave."""

    def support_at(self, radius: float) -> float:
        return float(np.interp(np.log(radius), np.log(list(self.supports)), list(self.supports.values())))


def surveyed(teacher: Teacher, spots: Sequence[Spot], given: float | None, jobs: int | None) -> Survey:
    """``given`` is the user's radius, which is then the only one looked for."""
    for count in SPOTS:
        votes = _votes(teacher, spots[:count], given, jobs)
        if (support := max((vote.weight for vote in votes), default=0.0)) >= _FAINT:
            radii = [given] if given else [_refined(teacher, stand, jobs) for stand in _stands(votes)]
            return Survey(tuple(dict.fromkeys(radii)), support)
    return Survey((), 0.0)


def _sight(views: Sequence[Scene]) -> _Sight:
    weights = Weights().for_teacher()
    found = [
        find_seeds(network_maps(v.guide), v.cover, weights, WORKING_RADIUS)
        for v in views
        if v.guide is not None
    ]
    _, _, radii, chances = np.concatenate([np.empty((0, 4)), *found]).T
    if not len(radii):
        return _Sight(0.0, 0.0, 0.0)
    ground = sum(max(view.cover.sum(), VIEW**2 / 4) for view in views)
    return _Sight(
        float(np.average(np.log(radii / WORKING_RADIUS), weights=chances**2)),
        float(np.sum(chances**3 * np.pi * radii**2) / ground),
        float(np.average(chances, weights=chances)),
    )


def _votes(teacher: Teacher, spots: Sequence[Spot], given: float | None, jobs: int | None) -> list[_Vote]:
    if not spots:
        return []
    octaves = [given] if given else _OCTAVES[bool(spots[0].mosaic.crs)]
    visible = [radius for radius in octaves if radius >= 0.85 * _smallest(spots)] or octaves[-1:]
    for radius in visible:  # all spots at once, side by side; each then finds its own view kept
        glances(teacher, spots, radius, jobs)
    return [
        _vote(spot, {r: _sight(glances(teacher, [spot], r, 1)) for r in visible}, given) for spot in spots
    ]


def _vote(spot: Spot, sights: dict[float, _Sight], given: float | None) -> _Vote:
    sizes, supports, _ = np.array(list(sights.values())).T
    weights = supports * (1 if given else np.exp(-0.5 * ((sizes - _OWN_SIZE) / _OFF_SCALE) ** 2))
    best = int(np.argmax(weights))
    radius = list(sights)[best] * np.exp(np.clip((sizes[best] - _OWN_SIZE) / _SLOPE, -0.5, 0.5))
    return _Vote(spot, float(radius), float(weights[best]), dict(zip(sights, supports.tolist(), strict=True)))


def _stands(votes: list[_Vote]) -> list[list[_Vote]]:
    """The commonest kind first; then any that the scales so far serve poorly."""
    stands: list[list[_Vote]] = []
    while votes and len(stands) < _MOST_STANDS:
        stands.append(_commonest(votes))
        radii = [_radius(stand) for stand in stands]
        votes = [
            vote
            for vote in votes
            if vote.weight > max(_CLEAR, *(_BETTER * vote.support_at(radius) for radius in radii))
            and not any(_are_alike(vote.radius, radius) for radius in radii)
        ]
    return stands


def _are_alike(first: float, second: float) -> bool:
    return 1 / _SAME_STAND < first / second < _SAME_STAND


def _commonest(votes: list[_Vote]) -> list[_Vote]:
    logs = np.log([vote.radius for vote in votes])
    nearness = np.exp(-0.5 * ((logs[:, None] - logs) / (np.log(_SAME_STAND) / 2)) ** 2)
    middle = votes[int(np.argmax(nearness @ np.sqrt([vote.weight for vote in votes])))]
    return [vote for vote in votes if vote.weight and _are_alike(vote.radius, middle.radius)]


def _radius(stand: list[_Vote]) -> float:
    logs, weights = np.log([vote.radius for vote in stand]), np.sqrt([vote.weight for vote in stand])
    return float(np.exp(np.average(logs, weights=weights)))


def _refined(teacher: Teacher, stand: list[_Vote], jobs: int | None) -> float:
    spots, radii = [vote.spot for vote in stand], _radius(stand) * np.array(_AROUND)
    sureness = [_sight(glances(teacher, spots, radius, jobs)).sureness for radius in radii]
    merits = np.log(np.maximum(sureness, 1e-3)) - _FINER * np.log(radii)
    radius = np.exp(np.average(np.log(radii), weights=np.exp((merits - merits.max()) / _TIED)))
    return float(f"{max(radius, 1.005 * _smallest(spots)):.3g}")


def _smallest(spots: Sequence[Spot]) -> float:
    return SMALLEST_RADIUS * max(float(spot.mosaic.pixel_sizes.max()) for spot in spots)

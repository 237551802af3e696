"""At which scales the imagery is to be worked: those at which the teacher's crowns have the working radius.

Seen too closely, a crown falls into lobes that the teacher takes to be larger than the scale; from too far,
neighbours join and seem smaller. So each spot is looked at an octave at a time, and votes for the scale
between.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely

from treecrown.contour.likelihood import network_maps
from treecrown.contour.seeds import find_seeds
from treecrown.imagery.features import SMALLEST_RADIUS
from treecrown.learn.sampling import Spot, glances
from treecrown.learn.scenes import Scene
from treecrown.networks.teacher import VIEW, Teacher
from treecrown.networks.unet import CANOPY
from treecrown.params import WORKING_RADIUS, Weights

SPOTS = (12, 48)
"""How many it looks at: usually, and before it says that there are no trees."""
_OCTAVES = {True: (0.7, 1.4, 2.8, 5.6, 11.2), False: (3.0, 6.0, 12.0, 24.0, 48.0)}
"""In metres; and in pixels, for imagery without georeferencing."""
# The crowns' mean log size at their own scale; how fast it falls with the log of the scale; and how far from
# the first it may be before a look counts for little.
_OWN_SIZE, _SLOPE, _OFF_SCALE = -0.08, 0.6, 0.25
# With less support than this at every spot, there are no trees. The packaged network, where it stands in for
# the teacher, sees faint crowns in any mottle.
_FAINT, _FAINT_FOR_STAND_IN = 0.003, 0.04
# What seems to have less than this share of the smallest radius that the pixels can show is their grain.
_GRAIN = 0.7
# Spots within this factor of a scale belong to its stand.
_SAME_STAND = 2.2
# Another stand gets its own scale from this support on, if that is so many times what the others give there.
_CLEAR, _BETTER, _MOST_STANDS = 0.06, 1.6, 3
# The scales around a stand's vote that are compared. That with the most sure crowns wins, where each counts
# by this power of its chance. Those within the last of the best, in log, share the choice.
_AROUND, _SURE, _TIED = (2**-0.5, 1.0, 2**0.5), 5, 0.08
# An even stand whose centres have less than this chance is looked at closer in proportion, down to the
# second: that parts its neighbours, and the student puts the large crowns together again.
_PLAIN, _CLOSEST = 0.74, 0.8
# An uneven stand is looked at a little closer, for the sake of its small trees.
_UNEVEN = 0.9
# Stands are even from this mean support on, with at most this share of canopy, and with so many trees a
# mosaic and in all.
_DENSE, _OPEN, _TREES_A_MOSAIC, _TREES = 0.07, 0.85, 50, 200


class Survey(NamedTuple):
    radii: tuple[float, ...]
    """The commonest first, then those of other stands. Empty if there seem to be no trees."""
    support: float
    """The most at any spot."""
    even: bool = False
    """Are the trees many, distinct and alike? There a student learns to see better than its teacher."""


class _Sight(NamedTuple):
    """What the teacher makes of some views at one scale."""

    size: float
    """The crowns' mean log size, over the scale."""
    support: float
    """The share of the ground under sure crowns."""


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
    faint = _FAINT if teacher.backbone else _FAINT_FOR_STAND_IN
    for count in SPOTS:
        votes = _votes(teacher, spots[:count], given, jobs)
        if (support := max((vote.weight for vote in votes), default=0.0)) >= faint:
            stands = _stands(votes)
            radii = [given] if given else [_own_scale(teacher, stand, jobs) for stand in stands]
            even = len(radii) == 1 and _is_even(teacher, spots, radii[0], jobs)
            if not given:
                radii = [_refined(teacher, *pair, even, jobs) for pair in zip(stands, radii, strict=True)]
            return Survey(tuple(dict.fromkeys(radii)), support, even)
    return Survey((), 0.0)


def _seeds(view: Scene) -> np.ndarray:
    assert view.guide is not None
    return find_seeds(network_maps(view.guide), view.cover, Weights().for_teacher(), WORKING_RADIUS)


def _sight(views: Sequence[Scene]) -> _Sight:
    _, _, radii, chances = np.concatenate([np.empty((0, 4)), *map(_seeds, views)]).T
    if not len(radii):
        return _Sight(0.0, 0.0)
    ground = sum(max(view.cover.sum(), VIEW**2 / 4) for view in views)
    size = np.average(np.log(radii / WORKING_RADIUS), weights=chances**2)
    return _Sight(float(size), float(np.sum(chances**3 * np.pi * radii**2) / ground))


def _is_even(teacher: Teacher, spots: Sequence[Spot], radius: float, jobs: int | None) -> bool:
    views = glances(teacher, spots[: SPOTS[0]], radius, jobs)
    imaged = max(sum(int(view.known.sum()) for view in views), 1)
    canopy = (
        sum(np.sum(view.guide[CANOPY][view.known] > 0) for view in views if view.guide is not None) / imaged
    )
    density = sum(np.sum(_seeds(view)[:, 3] > 0.25) for view in views) / max(
        sum(view.cover.sum() for view in views), 1
    )
    mosaics = {id(spot.mosaic): spot.mosaic for spot in spots}.values()
    trees = density * sum(m.area * np.prod(m.scale) for m in mosaics) * (WORKING_RADIUS / radius) ** 2
    return bool(
        _sight(views).support > _DENSE
        and canopy < _OPEN
        and trees > max(_TREES, _TREES_A_MOSAIC * len(mosaics))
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
    sizes, supports = np.array(list(sights.values())).T
    radii = np.array(list(sights)) * np.exp(np.clip((sizes - _OWN_SIZE) / _SLOPE, -0.5, 0.5))
    fits = np.exp(-0.5 * ((sizes - _OWN_SIZE) / _OFF_SCALE) ** 2) * (radii > _GRAIN * _smallest([spot]))
    weights = supports if given else supports * fits
    best = int(np.argmax(weights))
    radius = radii[best]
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


def _own_scale(teacher: Teacher, stand: list[_Vote], jobs: int | None) -> float:
    """Votes go by area, which favours large crowns. Here all the stand's crowns count alike."""
    radius = _radius(stand)
    size = _sight(glances(teacher, [vote.spot for vote in stand], radius, jobs)).size
    return float(radius * np.exp(np.clip((size - _OWN_SIZE) / _SLOPE, -0.7, 0.7)))


def _refined(teacher: Teacher, stand: list[_Vote], own: float, even: bool, jobs: int | None) -> float:
    """Towards the scale with the most sure crowns; half-way in uneven stands, where lobes are sure too."""
    spots, radii = [vote.spot for vote in stand], own * np.array(_AROUND)
    for radius in radii:
        glances(teacher, spots, radius, jobs)
    counts = sum(
        _sure_crowns([view for r in radii for view in glances(teacher, [spot], r, 1)]) for spot in spots
    )
    merits = np.log(counts + np.ones(len(radii)))
    step = np.average(np.log(_AROUND), weights=np.exp((merits - merits.max()) / _TIED))
    radius = own * (np.exp(step) if even else _UNEVEN * np.exp(step / 2))
    if even:
        chances = np.concatenate(
            [[1e-3], *(_seeds(view)[:, 3] for view in glances(teacher, spots, own, jobs))]
        )
        radius *= np.clip(np.average(chances, weights=chances) / _PLAIN, _CLOSEST, 1)
    return float(f"{max(radius, 1.005 * _smallest(spots)):.3g}")


def _sure_crowns(views: Sequence[Scene]) -> np.ndarray | float:
    """In each of one spot's views, on the ground that they all show."""
    if len(views) < len(_AROUND):
        return 0.0
    shared = shapely.intersection_all([view.grid.polygon(view.box) for view in views])
    found = [
        (view.grid.to_map(seeds[:, :2], view.box), seeds[:, 3]) for view in views for seeds in [_seeds(view)]
    ]
    return np.array(
        [np.sum(chances[shapely.contains_xy(shared, *places.T)] ** _SURE) for places, chances in found]
    )


def _smallest(spots: Sequence[Spot]) -> float:
    return SMALLEST_RADIUS * max(float(spot.mosaic.pixel_sizes.max()) for spot in spots)

"""Fitting the weights that the paper set by eye, by scoring against the labels."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import cache

import numpy as np

from treecrown.contour.detect import Candidates, detect
from treecrown.contour.likelihood import Maps
from treecrown.evidence.likelihood import Resources
from treecrown.learn.scenes import Scene, label_count
from treecrown.learn.search import Axis, Point, maximise
from treecrown.learn.trial import Tally, Trial
from treecrown.params import Params, resolve
from treecrown.settings import WORKING_RADIUS, Weights

# "pressure" is α̃ = αd/λ. Up to 3.35 a circle costs energy, so none lasts without evidence for it.
_EVIDENCE = {
    "bias": Axis(-2, 2, 0.2),
    "gradient": Axis(0, 14, 0.3),
    "gradient_scale": Axis(0.1, 1, 1.4, ratio=True),
    "smoothing": Axis(0, 0.6, 0.1),
}
_PRIOR = {"lam": Axis(0.01, 1.2, 1.7, ratio=True), "pressure": Axis(0, 3.3, 0.8)}
_LAYERS = {
    "overlap": Axis(0.3, 5, 1.6, ratio=True),
    "duration": Axis(0.3, 3, 1.5, ratio=True),
    "seed_spacing": Axis(0.3, 1.1, 0.1),
}
_BLOBS = {
    "seed_threshold": Axis(0.02, 0.8, 1.5, ratio=True),
    "seed_rim": Axis(0, 1, 0.3),
    "seed_evenness": Axis(0, 1.5, 0.3),
    "size_spread": Axis(0.2, 3, 1.5, ratio=True),
}
# A network's usual score suits most imagery, so a few labels should not move it far.
_NETWORK_FIRMNESS = 6
_AREA_STEPS = (0.5, 1.5, 3.5)  # of the bias, that are tried last against an error of crown area
_MOST_PIXELS = 900_000  # that tuning works on
_MOST_LABELS = 1200  # that tuning works on


def candidates(scene: Scene, params: Params, resources: Resources = Resources()) -> Candidates:
    return detect(
        resolve(params).evidence(scene, resources), scene.cover, params.method, params.weights
    )


def judge(scenes: Sequence[Scene], params: Params, resources: Resources = Resources()) -> Tally:
    return Trial(scenes, [candidates(scene, params, resources) for scene in scenes]).tally(
        params.weights
    )


def tune(
    scenes: Sequence[Scene],
    params: Params,
    trials: int,
    tick: Callable[[], object],
    threads: Executor | None = None,
) -> Params:
    """Return ``params`` with the best weights found in ``trials`` runs.

    ``tick`` is called after each.
    """
    knows_sizes = params.texture and params.method == "layered"
    if knows_sizes:
        usual = params.weights
    else:
        usual = with_sizes(params.weights, scenes)
    scenes = affordable(scenes, 1 if params.method == "layered" else 3)

    @cache
    def maps_at(edge_level: float) -> list[Maps]:
        own = replace(params, weights=replace(usual, edge_level=edge_level))
        return [resolve(own).evidence(scene) for scene in scenes]

    return replace(params, weights=tune_on(scenes, maps_at, params, usual, trials, tick, threads))


def tune_on(
    scenes: Sequence[Scene],
    maps_at: Callable[[float], Sequence[Maps]],
    params: Params,
    usual: Weights,
    trials: int,
    tick: Callable[[], object],
    threads: Executor | None,
) -> Weights:
    """Search from the ``usual`` weights.

    ``maps_at`` gives each scene's evidence at an edge level.
    """
    axes = _axes(params.method, maps_at(usual.edge_level)[0], scenes[0].kind)
    tried: dict[tuple[float, ...], tuple[Weights, Tally]] = {}

    def merit(point: Point) -> float:
        values: dict = {name: value for name, value in point.items() if name != "pressure"}
        if "pressure" in point:
            values["alpha"] = round(point["pressure"] * point["lam"] / usual.d, 4)
        weights = replace(usual, **values)
        each = threads.map if threads else map
        maps = maps_at(weights.edge_level)
        found = each(
            lambda own, scene: detect(own, scene.cover, params.method, weights), maps, scenes
        )
        trial = Trial(scenes, list(found))
        selected = trial.with_selection(weights, usual, _NETWORK_FIRMNESS if params.texture else 1)
        # The paper's methods keep all that the descent leaves; their score only ranks it.
        if params.method == "layered":
            weights = selected
        else:
            weights = replace(selected, min_score=0.0)
        tally = trial.tally(weights)
        tried[tuple(point.values())] = weights, tally
        tick()
        return tally.merit

    first = {
        n: usual.alpha * usual.d / usual.lam if n == "pressure" else getattr(usual, n) for n in axes
    }
    starts = [first]
    if "lam" in axes and trials > 4:  # even crowns in noise want a far stronger prior
        starts += [
            first | {"lam": lam, "pressure": 3.0, "gradient": 0.0} for lam in (0.15, 0.3, 0.6)
        ]
    if params.method in ("single", "classical") and trials > 4:
        # A prior strong enough to collapse small things also closes the necks between crowns. Edges
        # hold them open.
        edges = {
            "gradient": 8.0,
            "gradient_scale": 0.1,
            "smoothing": 0.0,
            "bias": 0.0,
            "duration": 1.0,
        }
        starts.insert(
            0, first | edges | {"lam": 0.1, "edge_level": 0.0 if params.texture else 0.35}
        )
    if "bias" in axes and trials > 10:
        last: tuple[float, ...] = _AREA_STEPS
    else:
        last = ()
    # A gain of less than one label in all is chance; for the student, whose usual weights are good,
    # of two.
    least = (2.0 if params.texture else 0.6) / label_count(scenes)
    best = maximise(merit, starts, axes, trials - len(last), least=least)
    # A bias in area is no chance, though each small step against it gains less than a label.
    tally = tried[tuple(best.values())][1]
    options = [
        best | {"bias": axes["bias"].moved(best["bias"], -np.sign(tally.area_bias) * n)}
        for n in last
    ]
    merits = [tally.merit, *map(merit, options)]
    options.insert(0, best)
    best = options[int(np.argmax(merits))]
    return tried[tuple(best.values())][0]


def affordable(scenes: Sequence[Scene], cost: float = 1) -> list[Scene]:
    """Return a seeded sample of the scenes, small enough to be run some hundred times."""
    order = np.random.default_rng(0).permutation(len(scenes))
    shuffled = [scenes[n] for n in order if scenes[n].counted.any()]
    spent = np.cumsum(
        [max(s.cover.size / _MOST_PIXELS, len(s.labels) / _MOST_LABELS) for s in shuffled]
    )
    return shuffled[: 1 + int(np.searchsorted(spent, 1 / cost))]


def _axes(method: str, maps: Maps, kind: str) -> dict[str, Axis]:
    if method == "ml":
        return {"bias": _EVIDENCE["bias"]}
    if method != "layered":
        return _EVIDENCE | _PRIOR
    seeding = _BLOBS if maps.centres is None else {}
    # They say nothing of outlines, which would drift to whatever helps the count.
    if kind == "points":
        return {"seed_spacing": _LAYERS["seed_spacing"]} | seeding
    return _EVIDENCE | _PRIOR | _LAYERS | seeding


def with_sizes(weights: Weights, scenes: Sequence[Scene]) -> Weights:
    """Return ``weights`` with a ``min_size`` that suits the labels.

    What is far smaller than any label is not what the user calls a tree.
    """
    if scenes[0].kind == "points":
        return weights
    sizes = np.concatenate([scene.radii[scene.counted] for scene in scenes]) / WORKING_RADIUS
    least = np.percentile(sizes, 2) * np.exp(-0.25 - 1.5 * np.log(sizes).std())
    return replace(weights, min_size=round(float(np.clip(least, 0.2, 0.8)), 2))

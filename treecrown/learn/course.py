"""From a person's labels and their imagery to parameters, with the teacher's help where labels fall short."""

import logging
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import shapely

from treecrown.geo import radiometry
from treecrown.geo.features import (
    SMALLEST_RADIUS,
    coarseness,
    feature_named,
    features_of,
    lacking,
    shared_bands,
)
from treecrown.geo.mosaic import Mosaic, form_mosaics
from treecrown.learn import lesson
from treecrown.learn.fit import FEW, TRIALS, Fit, Learnt, steps_for
from treecrown.learn.marking import Marker
from treecrown.learn.opinion import estimate
from treecrown.learn.region import SCOUT_STEPS, labelled_region
from treecrown.learn.scenes import Scene, known_pixels, label_count, read_scenes
from treecrown.learn.sizes import radii_for, typical_radius
from treecrown.learn.sources import Sources, require
from treecrown.learn.survey import Survey
from treecrown.learn.teacher import PACKAGED, Teacher
from treecrown.params import WORKING_RADIUS, Params, Weights, bands_for, check_radius
from treecrown.util.alerts import alert

log = logging.getLogger(__name__)

ADAPTING = (32, 60)
"""So many views of the labels adapt the teacher, in so many steps."""
# With many labels the teacher is asked only if this share of the imagery has none, and then for fewer views.
_UNLABELLED, _FEWER = 0.5, 0.6


@dataclass
class Course:
    sources: Sources
    load_teacher: Callable[[], Teacher]
    threads: Executor
    tick: Callable[..., object]

    def learn(self, likelihood: str, method: str, radius: float | None, band: str | None) -> Learnt:
        trees, rasters = self.sources.trees, self.sources.rasters
        names = shared_bands(rasters)
        features = [feature_named(band, rasters[0])] if band else features_of(names)
        names += [name for name in bands_for(features[0]) if name not in names]
        if problem := next(filter(None, (lacking(raster, names) for raster in rasters)), None):
            raise problem
        self._given = None if radius is None else check_radius(radius)
        radii = self._radii(likelihood, method, names, features[0] if band else None)
        scenes = self._scenes(names, radii)
        others = [
            scene.on_grid(other, radii).like(scenes)
            for other in radii[1:]
            for scene in read_scenes(self._mosaics, trees.shapes, trees.kind, names, other, 2_000_000)
        ]
        start = Params(radii[0], "m" if trees.layer.crs else "px", method, other_radii=radii[1:])
        start = replace(start, weights=Weights().for_method(method))
        fit = Fit(scenes, [scene for scene in others if scene.known.any()], start, self.threads, self.tick)
        learnt = fit.best(likelihood, features, lambda fitting: self._marker(fitting, scenes, radii))
        assert learnt.params.gaussians
        own = [raster for mosaic in self._mosaics for raster in mosaic.rasters]
        reference = radiometry.measure(own, bands_for(learnt.params.gaussians.band)[0])
        return replace(
            learnt, params=replace(learnt.params, radiometry=reference, learnt_from=self.sources.samples)
        )

    @cached_property
    def _mosaics(self) -> list[Mosaic]:
        return form_mosaics(radiometry.alike(self.sources.rasters), self.sources.trees.layer.crs)

    @cached_property
    def _everywhere(self) -> list[Mosaic]:
        return form_mosaics(
            radiometry.alike(self.sources.rasters + self.sources.around), self.sources.trees.layer.crs
        )

    @cached_property
    def _survey(self) -> Survey:
        teacher = self.load_teacher()
        if teacher.name == PACKAGED:
            alert(
                log,
                "The packaged network stands in for the teacher, and is less accurate. "
                "Connect once, or give --model.",
            )
        return lesson.surveyed(teacher, self._everywhere, self._given, lesson.SPOTS[1], self.threads)

    def _seen(self) -> tuple[float, ...]:
        if not self._survey.radii():
            return ()
        return lesson.settled_radii(lesson.glanced(self._survey, self.threads, self.tick))

    @property
    def _fall_short(self) -> bool:
        """Are the labels too few, or without sizes?"""
        return len(self.sources.trees.shapes) < FEW or self.sources.trees.kind == "points"

    def _radii(
        self, likelihood: str, method: str, names: Sequence[str], band: str | None
    ) -> tuple[float, ...]:
        trees, mosaics = self.sources.trees, self._mosaics
        radii: tuple[float, ...] = (self._given,) if self._given else ()
        if not radii and likelihood != "gaussian":
            radii = radii_for(trees, mosaics[0].crs, self._seen() if self._fall_short else ())
        if not radii:
            largest = max(mosaics, key=lambda mosaic: shapely.area(mosaic.outlines).sum())
            seen = estimate(largest, Params(band=band)) if len(trees.shapes) < FEW else None
            radii = (typical_radius(trees, mosaics, names, seen.radius if seen else None),)
        for mosaic in mosaics:
            for raster, pixel in zip(mosaic.rasters, mosaic.pixel_sizes, strict=True):
                own = radii_for(trees, mosaic.crs, ())[:1] if not self._given else ()
                if problem := coarseness(raster, pixel, check_radius(min(radii[:1] + own))):
                    raise problem
        smallest = SMALLEST_RADIUS * max(mosaic.pixel_sizes.max() for mosaic in mosaics)
        return (radii[0], *(radius for radius in radii[1:] if radius >= smallest and method == "layered"))

    def _scenes(self, names: Sequence[str], radii: tuple[float, ...]) -> list[Scene]:
        """On the main grid, known only where every tree is labelled."""
        trees, area = self.sources.trees, self.sources.area
        scenes = read_scenes(self._mosaics, trees.shapes, trees.kind, names, radii[0], area=area)
        scenes = [scene.on_grid(radii[0], radii) for scene in scenes]
        if area:
            scenes = [scene.within(scene.mask_of(area)) for scene in scenes]
        require(
            label_count(scenes),
            trees.layer.path,
            f" on imaged ground{' within the labelled area' if area else ''}",
        )
        if not area:
            whole, scenes = scenes, labelled_region(scenes, self.threads, self.tick)
            share = known_pixels(scenes) / known_pixels(whole)
            why = "" if share > 0.995 else "; the rest seems to hold unlabelled trees and is left out"
            log.info(
                "No --area, so the labelled area is inferred: %.0f%% of the imagery around the labels%s.",
                100 * share,
                why,
            )
        return [scene for scene in scenes if scene.known.any()]

    def _marker(self, fitting: list[Scene], scenes: list[Scene], radii: tuple[float, ...]) -> Marker | None:
        """The teacher's labels, unless the person's leave no need."""
        imaged = (
            sum(shapely.area(m.outlines).sum() * np.prod(m.scale) for m in self._everywhere)
            * (WORKING_RADIUS / radii[0]) ** 2
        )
        if not self._fall_short and known_pixels(scenes) > (1 - _UNLABELLED) * imaged:
            return None
        before = self._survey.teacher
        teacher = before.adapted(fitting, *ADAPTING, self.threads)
        if self.sources.trees.kind == "points":  # a few show too little background, and make it overcount
            trust = min(label_count(scenes) / FEW, 1)
            teacher = replace(teacher, weights=before.weights + trust * (teacher.weights - before.weights))
        marker = Marker(self._survey, radii, self.threads, lambda views: self.tick(lesson.VIEW_COST * views))
        marker.all(teacher, int(lesson.VIEWS * (1 if label_count(scenes) < FEW else _FEWER)))
        return marker


def work_for(labels: int) -> int:
    """For the progress bar, in steps of training."""
    return SCOUT_STEPS + lesson.VIEW_COST * lesson.VIEWS + 2 * steps_for(labels) + 10 * TRIALS["texture"]

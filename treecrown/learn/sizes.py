"""What labels say of the size of one tree: the Gaussians' radius, and a network's scale."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from treecrown.contour.filters import sample
from treecrown.evidence.likelihood import Resources
from treecrown.evidence.on_ladder import Student
from treecrown.ground import Ground, centres, extent
from treecrown.layers.labels import Trees
from treecrown.learn.scenes import Scene

FEW_LABELS = 150  # from so many labels on, they speak for the whole imagery
_IMAGE_WORTH = 40  # the size that is seen in the image counts as much as so many labels
_SPACING = 2.6  # in crown radii: about how far apart the trees of a stand are
_USUAL_SCATTER = 0.5
"""In rungs: how far a stand's scale may lie from its crowns' size, with no harm."""
_SCALE_PERCENTILES = (25, 60)  # of the labels' sizes: the teacher's scale stays between these
_SCALE_SHARE = 0.87  # of those sizes, since the evidence is a blend of the rungs above the scale


def label_radii(trees: Trees) -> np.ndarray:
    """Return the radii of the polygons, or of the ellipses in the boxes, in metres."""
    areas = Ground(trees.layer.crs, extent(trees.shapes)).areas(trees.shapes)
    return np.sqrt(areas / (4 if trees.kind == "boxes" else np.pi))


def typical_radius(trees: Trees, seen: float | None) -> float:
    """Return the median labelled crown's radius.

    A few neighbours may all be small or large. So the radius ``seen`` in the whole image counts
    too, as far as the labels hold crowns of that size. Points have no size of their own.
    """
    if trees.kind == "points":
        return _rounded(seen or _spacing(trees) / _SPACING)
    radii = label_radii(trees)
    median = float(np.median(radii))
    if len(radii) >= FEW_LABELS or not seen:
        return _rounded(median)
    pull = min(_IMAGE_WORTH / len(radii), 1)
    return _rounded(median * (np.clip(seen, radii.min(), radii.max()) / median) ** pull)


def label_sizes(scenes: Sequence[Scene]) -> np.ndarray:
    """Return the radii of the labels that count, in metres. Points have none."""
    if scenes[0].kind == "points":
        return np.empty(0)
    return np.concatenate([scene.radii[scene.counted] * scene.pixel for scene in scenes])


def scales_between(scenes: Sequence[Scene]) -> tuple[float, ...]:
    """Return the least and greatest scale in metres for like ground; none for points."""
    sizes = label_sizes(scenes)
    if not len(sizes):
        return ()
    return tuple(_rounded(_SCALE_SHARE * size) for size in np.percentile(sizes, _SCALE_PERCENTILES))


def shifted(student: Student, scenes: Sequence[Scene]) -> Student:
    """Return ``student`` with the shift that takes the scale of the labelled ground towards the
    labels' size.

    The ladder grows if the labels lie beyond its ends.
    """
    sizes = label_sizes(scenes)
    if not len(sizes):
        return student
    typical = float(np.median(sizes))
    ladder = student.ladder.reaching(typical)
    student = replace(student, ladder=ladder)
    scales = []
    for scene in scenes:
        field = student.scale_field(
            scene.imagery, scene.grid.polygon(scene.box).bounds, Resources()
        )
        scales.append(sample(field.on(scene.grid, scene.box), scene.centres[scene.counted]))
    probed = float(np.median(np.concatenate(scales)))
    gap = ladder.rung_of(typical) - probed
    trust = len(sizes) / (len(sizes) + _IMAGE_WORTH)
    shift = np.sign(gap) * max(abs(gap) - _USUAL_SCATTER, 0) * trust
    probe = replace(
        student.probe,
        shift=round(float(shift), 2) + 0.0,
        shift_at=_rounded(ladder.radius_at(probed)),
    )
    return replace(student, probe=probe)


def _spacing(trees: Trees) -> float:
    from scipy.spatial import KDTree

    places = Ground(trees.layer.crs, extent(trees.shapes)).positions(centres(trees.shapes))
    return float(np.median(KDTree(places).query(places, 2)[0][:, 1]))


def _rounded(radius: float) -> float:
    return float(f"{radius:.3g}")

"""Applying the likelihood that some parameters hold. After this, all likelihoods look alike."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from treecrown.contour.likelihood import Maps, feature_image, gaussian_maps, network_maps
from treecrown.evidence import format_3
from treecrown.evidence.blending import blended_outputs
from treecrown.evidence.download import backbone_for
from treecrown.evidence.views import Imagery
from treecrown.imagery.mosaic import Box, Grid
from treecrown.networks import classifier, student
from treecrown.networks.backbone import Backbone
from treecrown.networks.planes import colour_bands, network_bands
from treecrown.networks.teacher import Network
from treecrown.networks.unet import packaged, stored, weights_of
from treecrown.params import LADDER_ENDS, Head, Ladder, Params, Student, Texture, Weights, bands_for
from treecrown.util.files import PathLike

_STUDENT_MIN_SCORE = 0.22  # untaught, the student sees faint crowns in mottled grass and soil
_STUDENT_EVEN_OFFSET = -0.7  # it sees less detail than the teacher, so it looks more closely


class Resources(NamedTuple):
    """What the teacher needs of the machine. It never changes a result."""

    model: PathLike | None = None
    jobs: int | None = None


@dataclass(frozen=True)
class Patch:
    """A box of imagery on a working grid."""

    bands: dict[str, np.ndarray]
    cover: np.ndarray
    grid: Grid
    box: Box
    imagery: Imagery
    scale: float
    """The log of its grid's radius over the main one. Only students without a ladder read it."""


def bands_needed(params: Params, available: Sequence[str] = ()) -> tuple[str, ...]:
    """Return the bands that ``maps_for`` reads. A network that names none takes those ``available``."""
    if params.texture:
        return params.texture.bands or tuple((network_bands if params.ladder else colour_bands)(available))
    return bands_for(params.gaussians.band) if params.gaussians else ()


def maps_for(patch: Patch, params: Params, resources: Resources = Resources()) -> Maps:
    """Apply the likelihood of ``params`` to a patch."""
    names, network = bands_needed(params, list(patch.bands)), params.texture
    place = patch.imagery._replace(bands=names), patch.grid, patch.box
    if params.ladder:
        runnable = network if isinstance(network, Student) else network_of(params, resources)
        return network_maps(blended_outputs(runnable, params.ladder, *place, resources.jobs))
    if isinstance(network, Head):
        teacher = network_of(params, resources)
        return network_maps(format_3.outputs(teacher, *place, network.looks, resources.jobs))
    bands = {name: patch.bands[name] for name in names}
    if isinstance(network, Student):
        return network_maps(student.outputs(bands, patch.cover, network, patch.scale))
    if isinstance(network, Texture):
        return network_maps(classifier.outputs(bands, network))
    assert params.gaussians
    image = feature_image(bands, params.gaussians.band)
    return gaussian_maps(image, params.gaussians, params.weights.edge_level)


def network_of(params: Params, resources: Resources) -> Network:
    """Make the teacher or the student of ``params`` ready to look at views."""
    assert isinstance(params.texture, Head | Student)
    backbone = backbone_for(resources.model) if isinstance(params.texture, Head) else None
    return _network(params.texture.network, backbone)


@lru_cache(maxsize=2)
def _network(weights: bytes, backbone: Backbone | None) -> Network:
    return Network(weights_of(weights), backbone)


def packaged_params(asked: Params, *, teacher: bool) -> Params:
    """Return the default parameters for the radius, unit and method of ``asked``.

    Their evidence is the packaged teacher's, or else the packaged student's.
    """
    probe = Student((), stored(packaged("student")))
    ladder = Ladder(probe, *LADDER_ENDS[asked.unit])
    ladder = ladder if teacher else replace(ladder, even_offset=_STUDENT_EVEN_OFFSET)
    weights = Weights().for_method(asked.method).for_ladder()
    if not teacher and asked.method == "layered":
        weights = replace(weights, min_score=_STUDENT_MIN_SCORE)
    network = Head((), stored(packaged("head"))) if teacher else probe
    ladder = ladder.fixed_at(asked.radius) if asked.radius else ladder
    return Params(asked.radius, asked.unit, asked.method, texture=network, weights=weights, ladder=ladder)

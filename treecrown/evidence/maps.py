"""Applying the likelihood that some parameters hold. After this, all likelihoods look alike."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from treecrown.contour.likelihood import Maps, feature_image, gaussian_maps, network_maps
from treecrown.evidence.download import backbone_for
from treecrown.evidence.views import LOOKS, Imagery, evidence_over
from treecrown.imagery.mosaic import Box, Grid
from treecrown.networks import classifier, student
from treecrown.networks.backbone import Backbone
from treecrown.networks.planes import network_bands
from treecrown.networks.teacher import Teacher
from treecrown.networks.unet import weights_of
from treecrown.params import Head, Params, Student, Texture, bands_for
from treecrown.util.files import PathLike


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
    """The log of its grid's radius over the main one."""


def bands_needed(params: Params, available: Sequence[str] = ()) -> tuple[str, ...]:
    """The bands that ``maps_for`` reads. A network that names none takes those ``available``."""
    if params.texture:
        return params.texture.bands or tuple(network_bands(available))
    return bands_for(params.gaussians.band) if params.gaussians else ()


def maps_for(patch: Patch, params: Params, resources: Resources = Resources()) -> Maps:
    names, network = bands_needed(params, list(patch.bands)), params.texture
    if isinstance(network, Head):
        teacher, imagery = teacher_of(network, resources), patch.imagery._replace(bands=names)
        looks = LOOKS[: network.looks]
        return network_maps(evidence_over(teacher, imagery, patch.grid, patch.box, looks, resources.jobs))
    bands = {name: patch.bands[name] for name in names}
    if isinstance(network, Student):
        return network_maps(student.outputs(bands, patch.cover, network, patch.scale))
    if isinstance(network, Texture):
        return network_maps(classifier.outputs(bands, network))
    assert params.gaussians
    image = feature_image(bands, params.gaussians.band)
    return gaussian_maps(image, params.gaussians, params.weights.edge_level)


def teacher_of(head: Head, resources: Resources) -> Teacher:
    return _teacher(head.network, backbone_for(resources.model))


@lru_cache(maxsize=1)
def _teacher(network: bytes, backbone: Backbone) -> Teacher:
    return Teacher(weights_of(network), backbone)

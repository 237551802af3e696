"""Params files of formats 1 to 4: what they hold that today's do not, and what they mean by a
missing key.

A file is also written in the oldest format that can hold it. Run records keep a checksum of that
layout, by which a rerun knows its own parameters.
"""

from dataclasses import replace

from treecrown.errors import TreecrownError
from treecrown.evidence.likelihood import Likelihood, Tables
from treecrown.evidence.tables import ladder_in, probe_in, weights_for
from treecrown.formats.paramkeys import FORMAT_VERSION, KEYS, Key, Keys
from treecrown.formats.paramtext import damaged, required
from treecrown.legacy import classifier
from treecrown.legacy.likelihoods import (
    STUDENT_OF_FORMAT_2,
    Classifier,
    FixedStudent,
    FixedTeacher,
    ProbedTeacher,
)
from treecrown.networks.unet import HEAD, STUDENT
from treecrown.params import Params
from treecrown.settings import NETWORK_WEIGHTS, ONE_LOOK_WEIGHTS, Weights, network_weights

_RETIRED_KEYS: Keys = {
    "teacher": {
        "looks": Key("without a [ladder], at how many scales it looks", int, 1, 3, optional=True)
    },
    "texture": {
        "levels": Key(
            "format 1: what each band is divided by", low=1e-30, many=True, optional=True
        ),
        "weights": Key(
            "format 1: the networks, one after another", float, -1e4, 1e4, many=True, optional=True
        ),
    },
}
ALL_KEYS: Keys = {title: _RETIRED_KEYS.get(title, {}) | keys for title, keys in KEYS.items()}
"""The keys of every format."""

_LATER_WEIGHTS = ("edge_level", "seed_link")
"""Formats 1 and 2 leave these out where they do nothing."""
_CLASSIFIER_WEIGHTS = Weights(
    gradient=0.5,
    bias=0.2,
    seed_threshold=0.1,
    seed_spacing=0.5,
    score=(1.5, 2.5, 1.0, 0.0, 0.0, 4.0, 1.5, -1.0, -2.0, 0.5, 0.0),
)
_FORMAT_2_WEIGHTS = replace(
    ONE_LOOK_WEIGHTS, bias=0.15, seed_threshold=0.08, seed_spacing=0.5, min_score=0.3, seed_link=1.0
)


def old_network(title: str, tables: Tables) -> tuple[Likelihood, Weights] | None:
    """Return the network under ``title`` with its usual weights, if it is of a kind that is no
    longer made.
    """
    table = tables[title]
    ladder = tables.get("ladder")
    found: tuple[Likelihood, Weights]
    if ladder is None:
        found = _at_fixed_radius(title, table)
    elif "weights" in table or len(table.get("network", b"")) == 2 * STUDENT_OF_FORMAT_2.size:
        raise TreecrownError("[ladder] does not fit the networks of an older format. Remove it.")
    elif title == "teacher" and "stop" not in ladder:
        weights = weights_for(HEAD, title, table)
        looks = required(title, table, "looks")
        teacher = ProbedTeacher(
            table["bands"], weights, probe_in(ladder), looks, ladder=ladder_in(ladder)
        )
        found = teacher, NETWORK_WEIGHTS
    else:
        return None
    return found[0], network_weights(found[1], tables.get("method", "layered"))


def _at_fixed_radius(title: str, table: Tables) -> tuple[Likelihood, Weights]:
    bands = table["bands"]
    if title == "teacher":
        looks = required(title, table, "looks")
        return FixedTeacher(bands, weights_for(HEAD, title, table), looks), ONE_LOOK_WEIGHTS
    if "weights" in table:
        return _classifier(table), _CLASSIFIER_WEIGHTS
    for net, usual in ((STUDENT, ONE_LOOK_WEIGHTS), (STUDENT_OF_FORMAT_2, _FORMAT_2_WEIGHTS)):
        if len(required(title, table, "network")) == 2 * net.size:
            return FixedStudent(bands, weights_for(net, title, table), net), usual
    raise damaged(f"{title}.network")


def _classifier(table: Tables) -> Classifier:
    bands = table["bands"]
    levels = required("texture", table, "levels")
    weights = table["weights"]
    are_whole = weights and len(weights) % classifier.weight_count(len(bands)) == 0
    if not (are_whole and 0 < len(bands) == len(levels)):
        raise TreecrownError(
            "texture.weights or levels do not fit texture.bands. Run learn-params again."
        )
    return Classifier(bands, levels, weights)


def as_first_meant(params: Params, version: int) -> Params:
    """Return parameters from a file of ``version`` as they worked then.

    What format 1 could hold was made before overviews were read, and keeps the very crowns that it
    gave.
    """
    return replace(params, overviews=version >= FORMAT_VERSION or not _fits_format_1(params))


def for_checksums(params: Params) -> Params:
    """Return ``params`` as every release has spelt them in the checksums of its run records."""
    return as_first_meant(params, 1)


def in_oldest_format(tables: Tables, params: Params) -> Tables:
    """Return the ``tables`` of ``params`` in the oldest format that can hold them."""
    version = _oldest_format(params)
    weights = dict(tables["weights"])
    if version < FORMAT_VERSION:
        del weights["rim"]
    if not _knows_canopy(params.texture):
        for name in _LATER_WEIGHTS:
            if weights[name] == getattr(Weights, name):
                del weights[name]
    return tables | {"format_version": version, "weights": weights}


def _oldest_format(params: Params) -> int:
    if params.weights.rim or (_fits_format_1(params) and params.overviews):
        return FORMAT_VERSION
    if params.texture and params.on_ladder:
        if {"stop", "restores"} & params.texture.tables()["ladder"].keys():
            return FORMAT_VERSION
        return 4
    if _knows_canopy(params.texture) or params.weights.seed_link < 1:
        return 3
    if _fits_format_1(params) and not (params.other_radii or params.learnt_from):
        return 1
    return 2


def _fits_format_1(params: Params) -> bool:
    reads_any_range = params.texture and params.texture.reads_any_range
    return not (reads_any_range or params.weights.edge_level)


def _knows_canopy(network: Likelihood | None) -> bool:
    if isinstance(network, FixedStudent):
        return network.net == STUDENT
    return network is not None and network.reads_any_range

"""Every key of a params file: what it may hold, and the comment that explains it there."""

from typing import NamedTuple

from treecrown.settings import LIKELIHOODS, METHODS, RADIUS_LIMITS, TRAITS

FORMAT_VERSION = 5
"""The newest.

A file is written in the oldest format that can hold it, which earlier releases read.
"""


class Key(NamedTuple):
    comment: str
    kind: type = float
    """Of the value, or of each item if ``many``."""
    low: float = -1e30
    high: float = 1e30
    choices: tuple[str, ...] = ()
    many: bool = False
    optional: bool = False
    """True if a table may leave it out. Any key at the top may be left out."""


Keys = dict[str, dict[str, Key]]
"""The keys of each table, by its title. The top of the file has the title ""."""


def _optional(keys: dict[str, Key]) -> dict[str, Key]:
    return {name: key._replace(optional=True) for name, key in keys.items()}


_CONTOUR = {
    "lambda": Key(
        "λ, in crown radii: the cost of outline; more makes crowns rounder", float, 1e-3, 5
    ),
    "alpha": Key(
        "α: the cost of area; more holds crowns to their radius. β is derived", float, 0, 20
    ),
    "d": Key("d, in crown radii: the reach of the interaction", float, 0.2, 3),
    "epsilon": Key("ε, in crown radii: the width of its fall; at most d", float, 0.1, 3),
    "gradient": Key("λi: the pull of edges in the image", float, 0, 100),
    "gradient_scale": Key("in crown radii: the smoothing before edges are taken", float, 0, 2),
    "smoothing": Key("in crown radii: the smoothing of the evidence", float, 0, 2),
    "bias": Key("added to the evidence; more makes crowns larger", float, -10, 10),
    "rim": Key(
        "networks: added to the evidence under closed canopy, so that crowns meet", float, 0, 10
    ),
    "edge_level": Key(
        "gaussian: an edge's level, from ground to crown; 0 is the paper's", float, 0, 1
    ),
    "duration": Key(
        "of the descent; in 1, evidence of 1 moves an outline one radius", float, 0, 500
    ),
    "start": Key(
        "single, classical: evidence or rectangle", str, choices=("evidence", "rectangle")
    ),
    "overlap": Key("layered: the cost of covering another crown", float, 0, 50),
    "seed_threshold": Key("layered: the weakest peak that starts a crown", float, 1e-3, 100),
    "seed_spacing": Key(
        "layered: the least distance of two seeds, over their summed radii", float, 0, 3
    ),
    "seed_link": Key(
        "layered: seeds join if the centre's probability keeps this share", float, 0, 1
    ),
    "seed_rim": Key(
        "layered, gaussian: how far a seed goes by its rim, not its height", float, 0, 1
    ),
    "seed_evenness": Key(
        "layered, gaussian: how much an uneven rim counts against it", float, 0, 3
    ),
    "size_spread": Key(
        "layered, gaussian: the spread of log radius that seeds expect", float, 0.01, 100
    ),
    "min_size": Key("in crown radii: smaller crowns are dropped", float, 0, 1000),
    "max_size": Key("in crown radii: larger crowns are dropped", float, 0, 1000),
    "min_score": Key("crowns with a lower score are dropped", float, 0, 1),
    "score": Key(f"the score's coefficients for {', '.join(TRAITS)}", float, -1e3, 1e3, many=True),
}
_WEIGHTS = _optional(_CONTOUR)
_TOP_DOWN = {
    "stop": Key(
        "the coefficients for going a rung finer: base, fit, explained",
        float,
        -100,
        100,
        many=True,
    ),
    "between": Key(
        "teacher: the least and greatest scale of labelled ground", float, *RADIUS_LIMITS, many=True
    ),
    "probe_under": Key(
        "texture: under this scale, the probe gives the evidence too", float, *RADIUS_LIMITS
    ),
}
_PROBE = {
    "shift": Key("the rungs by which labels raise the scale of stands like theirs", float, -8, 8),
    "shift_at": Key("the scale that those stands get without it", float, *RADIUS_LIMITS),
    "even_offset": Key("the rungs from an even stand's crowns to its scale", float, -4, 4),
    "network": Key("the next line holds the weights of the probe of scale; not for editing", bytes),
}
KEYS: Keys = {
    "": {
        "format_version": Key("of this file's layout", int, 1, FORMAT_VERSION),
        "method": Key(" | ".join(METHODS), str, choices=METHODS),
        "radius": Key(
            "r₀: the typical crown radius; a [ladder] takes its place", float, *RADIUS_LIMITS
        ),
        "other_radii": Key(
            "of stands with far smaller or larger crowns", float, *RADIUS_LIMITS, many=True
        ),
        "learnt_from": Key(
            "samples of plots that were learnt from, and so cannot check it", str, many=True
        ),
        "unit": Key(
            "m (ground metres), or px for images without georeferencing", str, choices=("m", "px")
        ),
        "band": Key("a band (nir, red, band5 …) or an index (ndvi, greenness, brightness)", str),
        "likelihood": Key(
            "gaussian, texture or teacher: the table in use", str, choices=LIKELIHOODS[1:]
        ),
    },
    "gaussian": {
        "mu": Key("μ: the band's mean in crowns"),
        "sigma": Key("σ: its standard deviation there", low=1e-30),
        "mu_background": Key("μ̄: its mean on the background"),
        "sigma_background": Key("σ̄: its standard deviation there", low=1e-30),
    },
    "imagery": {
        "dtype": Key("the pixel type that this was learnt on", str),
        "level": Key(
            "its 95th percentile; with these two, another bit depth is rescaled", low=1e-30
        ),
    },
    "weights": _WEIGHTS,
    "ladder": {
        "smallest": Key(
            "the lowest rung's radius; each next is √2 times that", float, *RADIUS_LIMITS
        ),
        "largest": Key(
            "that of the highest; the same as smallest fixes the scale", float, *RADIUS_LIMITS
        ),
        "restores": Key(
            "1 takes haze off the imagery and enlarges coarse pixels", int, 0, 1, optional=True
        ),
        **_optional(_TOP_DOWN),
        **_optional(_PROBE),
    },
    "teacher": {
        "bands": Key("what the teacher reads; if empty, whatever a raster has", str, many=True),
        "network": Key("the next line holds its head's weights; not for editing", bytes),
    },
    "texture": {
        "bands": Key("what the network reads; if empty, whatever a raster has", str, many=True),
        "network": Key(
            "the next line holds the network's weights; not for editing", bytes, optional=True
        ),
    },
    "likeness": {
        "radius": Key(
            "the rung from which ground is compared with the labelled", float, *RADIUS_LIMITS
        ),
        "least": Key(
            "the cosine from which it is alike; -1 applies the labels everywhere", float, -1, 1
        ),
        "looks": Key(
            "the next line holds what the labelled ground looks like; not for editing", bytes
        ),
    },
    "elsewhere": {
        **_WEIGHTS,
        "network": Key("the next line holds the plain teacher's head; not for editing", bytes),
    },
}

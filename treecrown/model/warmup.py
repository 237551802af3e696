"""After installing, a second process compiles the later half of the kernels while the first does the rest."""

import numpy as np

from treecrown.model import scoring
from treecrown.model.detect import prior_for
from treecrown.model.layered import evolve_layered
from treecrown.model.outline import shape_of, trace
from treecrown.params import WORKING_RADIUS, Weights
from treecrown.rings import Rings

MODULES = tuple(f"treecrown.model.{name}" for name in ("layered", "outline", "scoring"))


def run() -> None:
    image, seeds = np.ones((16, 16), np.float32), np.array([[8, 8, 3, 1]], np.float32)
    owner, depth = evolve_layered(seeds, image, prior_for(Weights(), WORKING_RADIUS), overlap=1, duration=1)
    rings, _, cut = trace(owner, depth, image)
    scoring.traits(rings, shape_of(rings), cut, seeds, image, image, WORKING_RADIUS)
    shape_of(Rings(rings.points.astype(float), rings.starts))


if __name__ == "__main__":
    run()

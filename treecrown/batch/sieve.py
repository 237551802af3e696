"""``--min-score`` and ``--min-diameter``. They act on finished windows, so they repeat no work."""

from dataclasses import dataclass, replace

import numpy as np

from treecrown.batch.window import Window
from treecrown.contour.outline import shape_of
from treecrown.contour.signs import COLUMNS, CROWNS, RADII, UNCLAIMED
from treecrown.errors import TreecrownError
from treecrown.ground import Ground
from treecrown.measures.found import Found

SPARE = "spare"
"""A window's column that marks the crowns under the model's own least score."""


@dataclass(frozen=True)
class Sieve:
    min_score: float | None = None
    min_diameter: float | None = None

    def __post_init__(self) -> None:
        if self.min_diameter is not None and not 0 <= self.min_diameter < np.inf:
            raise TreecrownError(
                f"--min-diameter is {self.min_diameter:g}. Give a number of metres, from 0 up."
            )

    def by_score(self, found: Found, window: Window) -> Found:
        """Return a window's crowns that count, with its signs of trouble as those leave them."""
        if SPARE not in found.columns:
            return found
        usual = ~found.columns[SPARE]
        if self.min_score is None:
            return found.take(usual)
        kept = found.columns["score"] >= self.min_score
        areas, centres, _ = shape_of(found.rings.take(kept != usual))
        gain = np.where(kept, 1, -1)[kept != usual]
        signs = np.zeros((len(gain), COLUMNS))
        signs[:, :2] = window.grid.to_map(centres, window.box)
        signs[:, CROWNS] = gain
        signs[:, RADII] = (
            gain * np.sqrt(areas / np.pi) * window.grid.dx / window.imagery.unit_grid.dx
        )
        signs[:, UNCLAIMED] = -gain * areas
        return replace(found.take(kept), signs=np.concatenate([found.signs, signs]))

    def by_size(self, found: Found, ground: Ground) -> Found:
        """Return those of some crowns on the map that are large enough."""
        if not (self.min_diameter and len(found.rings)):
            return found
        areas, centres, _ = shape_of(found.rings)
        diameters = 2 * np.sqrt(areas * ground.area_scale(centres) / np.pi)
        return found.take(diameters >= self.min_diameter)

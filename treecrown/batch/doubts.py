"""Which tiles and stands a run is unsure of, and why."""

from collections.abc import Iterator, Sequence

import numpy as np
import shapely

from treecrown.batch.plan import Part
from treecrown.batch.window import Found
from treecrown.contour.signs import BORDERLINE, CANOPY, COLUMNS, CROWNS, UNCLAIMED
from treecrown.evidence.download import PACKAGED
from treecrown.layers.stands import Stands
from treecrown.learn.lesson import Lesson

# A place is doubted from these on: borderline crowns for each that counts; the share of the canopy that no
# crown holds; and the share by which teacher and student differ.
BORDERLINE_SHARE, UNCLAIMED_SHARE, DIFFERENCE = 0.5, 0.45, 0.2
_FEWEST, _LEAST_CANOPY, _POOR_AGREEMENT = 4, 800, 0.7
# Crowns that span fewer of the raster's pixels than this, in radius, are often missed or joined.
_COARSE = 2.5
_REMEDY = "Look at it with treecrown check."


class Doubts:
    """Sums the windows' signs for each tile and each stand."""

    def __init__(self, parts: Sequence[Part], stands: Stands | None) -> None:
        self._parts, self._pieces = parts, 0
        self._places = [raster.path for part in parts for raster in part.mosaic.rasters]
        self._places += [f"stand {name}" for name in stands.names] if stands else []
        shapes = np.concatenate([*(part.mosaic.outlines for part in parts), stands.shapes if stands else []])
        self._index = shapely.STRtree(shapes)
        self.sums = np.zeros((len(shapes), COLUMNS))

    def add(self, found: Found) -> None:
        self._pieces += found.pieces
        self.sums += self._summed(found.signs)

    def _summed(self, rows: np.ndarray) -> np.ndarray:
        """For each place, the sum of the rows whose first two columns lie in it."""
        sums = np.zeros((len(self._places), rows.shape[1]))
        for n in (
            self._index.query(shapely.box(*rows[:, :2].min(axis=0), *rows[:, :2].max(axis=0)))
            if len(rows)
            else ()
        ):
            sums[n] = rows[shapely.intersects_xy(self._index.geometries[n], rows[:, 0], rows[:, 1])].sum(
                axis=0
            )
        return sums

    def warnings(self, lesson: Lesson | None, count: int) -> list[dict[str, str]]:
        found = [*self._of_the_run(lesson, count), *self._of_mosaics(), *self._of_places(lesson)]
        return [{"kind": kind, "place": place, "text": text} for kind, place, text in found]

    def _of_the_run(self, lesson: Lesson | None, count: int) -> Iterator[tuple[str, str, str]]:
        if lesson and lesson.teacher == PACKAGED:
            yield (
                "no_model",
                "",
                (
                    "the teacher's model could not be downloaded, so the run used what is in the package, "
                    "which is less accurate. "
                    "Connect once, or name the model's folder with --model; then run again with --fresh."
                ),
            )
        if lesson and lesson.agreement is not None and lesson.agreement < _POOR_AGREEMENT:
            yield (
                "disagreement",
                "",
                f"teacher and student agree at only F1 {lesson.agreement:.2f} on held-out plots. {_REMEDY}",
            )
        if self._pieces:
            yield (
                "cut",
                "",
                (
                    f"windows cut {self._pieces} pieces out of regions too wide to be one crown. "
                    "Use the layered method, or a --window that holds the whole image."
                ),
            )
        if not count and any(part.params for part in self._parts):
            yield (
                "no_crowns",
                "",
                "no crowns were found. If there are trees, check the bands, radius and parameters.",
            )

    def _of_mosaics(self) -> Iterator[tuple[str, str, str]]:
        for part in self._parts:
            for raster, pixel in zip(part.mosaic.rasters, part.mosaic.pixel_sizes, strict=True):
                if part.params is None:
                    yield (
                        "treeless",
                        raster.path,
                        (
                            "shows nothing like tree crowns, so it counts as treeless. If it has trees, "
                            "give --radius or --band, or label a few and run learn-params."
                        ),
                    )
                elif (span := min(part.params.radii) / pixel) < _COARSE:
                    yield (
                        "coarse",
                        raster.path,
                        f"its pixels are coarse: a crown's radius spans only {span:.1f} of them. {_REMEDY}",
                    )

    def _of_places(self, lesson: Lesson | None) -> Iterator[tuple[str, str, str]]:
        counts = self._summed(np.reshape(lesson.plots if lesson else [], (-1, 4)))[:, 2:]
        for place, sums, (taught, found) in zip(self._places, self.sums, counts, strict=True):
            if abs(found - taught) > max(DIFFERENCE * max(found, taught), _FEWEST):
                yield (
                    "disagreement",
                    place,
                    "on the plots there, "
                    f"the teacher counts {taught:.0f} trees and the student {found:.0f}. {_REMEDY}",
                )
            elif sums[BORDERLINE] > max(BORDERLINE_SHARE * sums[CROWNS], _FEWEST):
                yield (
                    "weak",
                    place,
                    f"the evidence is weak: about {sums[BORDERLINE]:.0f} crowns are borderline. {_REMEDY}",
                )
            if sums[UNCLAIMED] > max(UNCLAIMED_SHARE * sums[CANOPY], _LEAST_CANOPY):
                yield (
                    "unclaimed",
                    place,
                    f"{sums[UNCLAIMED] / sums[CANOPY]:.0%} of the canopy is in no crown, so the crown area "
                    "is too low, and perhaps the count. For cover, use canopy_pct.",
                )

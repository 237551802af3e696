"""Which tiles and stands a run is unsure of, and why."""

from collections.abc import Iterator, Sequence

import numpy as np
import shapely

from treecrown.batch.network_choice import Choice
from treecrown.batch.plan import Part
from treecrown.batch.window import Found
from treecrown.contour.signs import BORDERLINE, CANOPY, COLUMNS, CROWNS, RADII, UNCLAIMED
from treecrown.evidence.download import PACKAGED
from treecrown.layers.stands import Stands

BORDERLINE_SHARE = 0.5  # a place is weak if it has more borderline crowns than this for each that counts
FEWEST_BORDERLINE = 4  # and more than so many
UNCLAIMED_SHARE = 0.45  # its crown area is too low if more than this share of its canopy is in no crown
FEWEST_UNCLAIMED = 800  # and more than so many working pixels
POOR_AGREEMENT = 0.7  # a student's F1 against its teacher
COARSE_RADIUS = 2.5  # in the raster's pixels; smaller crowns are often missed or joined
USUAL_TOPS = (2.0, 90.0)  # a lone band whose 95th percentile lies between these may be heights in metres
MUCH_NODATA = 0.05  # of such a raster
_REMEDY = "Look at it with treecrown check."


class Doubts:
    """Sums the windows' signs for each tile and each stand."""

    def __init__(self, parts: Sequence[Part], stands: Stands | None, with_ndvi: bool) -> None:
        self._with_ndvi = with_ndvi
        self._parts, self._pieces = parts, 0
        self._places = [raster.path for part in parts for raster in part.mosaic.rasters]
        self._places += [f"stand {name}" for name in stands.names] if stands else []
        shapes = np.concatenate(
            [*(part.in_layer.outlines for part in parts), stands.shapes if stands else []]
        )
        self._index = shapely.STRtree(shapes)
        self.sums = np.zeros((len(shapes), COLUMNS))

    def add(self, found: Found) -> None:
        self._pieces += found.pieces
        self.sums += self._summed(found.signs)

    def _summed(self, rows: np.ndarray) -> np.ndarray:
        """Return for each place, the sum of the rows whose first two columns lie in it."""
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

    def warnings(
        self, choice: Choice | None, count: int, footprint: shapely.Geometry
    ) -> list[dict[str, str]]:
        """List the doubts for the run record. Within each kind, the worst place comes first."""
        of_places = sorted(
            [*self._of_rasters(), *self._of_reading(footprint), *self._of_places()],
            key=lambda doubt: (doubt[1], -doubt[0]),
        )
        found = [(kind, "", text) for kind, text in self._of_the_run(choice, count)]
        found += [(kind, place, text) for _, kind, place, text in of_places]
        return [{"kind": kind, "place": place, "text": text} for kind, place, text in found]

    def _of_the_run(self, choice: Choice | None, count: int) -> Iterator[tuple[str, str]]:
        origin = choice.origin if choice else {}
        if origin.get("teacher") == PACKAGED:
            again = "run again with --fresh" if "inputs" in origin else "run again"
            yield (
                "no_model",
                (
                    "the teacher's model could not be downloaded, so the run used what is in the package, "
                    "which is less accurate. Connect once, or name the model's folder with --model; "
                    f"then {again}."
                ),
            )
        if (agreement := origin.get("agreement")) is not None and agreement < POOR_AGREEMENT:
            yield (
                "disagreement",
                f"teacher and student agree at only F1 {agreement:.2f}. {_REMEDY}",
            )
        if self._pieces:
            yield (
                "cut",
                (
                    f"windows cut {self._pieces} pieces out of regions too wide to be one crown. "
                    "Use the layered method, or a --window that holds the whole image."
                ),
            )
        if not count and any(part.params and not part.params.ladder for part in self._parts):
            yield (
                "no_crowns",
                "no crowns were found. If there are trees, check the bands, radius and parameters.",
            )

    def _of_rasters(self) -> Iterator[tuple[float, str, str, str]]:
        """Yield each doubt's severity, kind, place and text."""
        rasters = [
            (part.params, raster, pixel)
            for part in self._parts
            for raster, pixel in zip(part.mosaic.rasters, part.mosaic.pixel_sizes, strict=True)
        ]
        for (params, raster, pixel), sums in zip(rasters, self.sums, strict=False):
            if params is None or (params.ladder and not sums[CROWNS]):
                yield (
                    raster.width * raster.height,
                    "treeless",
                    raster.path,
                    (
                        "shows nothing like tree crowns, so it counts as treeless. If it has trees, "
                        "give --radius or --band, or label a few and run learn-params."
                    ),
                )
                continue
            has_field = params.ladder and len(params.radii) > 1
            span = (sums[RADII] / sums[CROWNS] if has_field else min(params.radii)) / pixel
            if span < COARSE_RADIUS:
                yield (
                    -span,
                    "coarse",
                    raster.path,
                    (f"its pixels are coarse: a crown's radius spans only {span:.1f} of them. {_REMEDY}"),
                )

    def _of_reading(self, footprint: shapely.Geometry) -> Iterator[tuple[float, str, str, str]]:
        """Yield the same for what was assumed about a raster, where that changes a figure."""
        for part in self._parts:
            for raster, ground in zip(part.in_layer.rasters, part.in_layer.outlines, strict=True):
                if self._with_ndvi and not raster.layout.sure:
                    yield (
                        0,
                        "bands",
                        raster.path,
                        (
                            f"its bands are assumed to be {', '.join(raster.layout.roles)}, and the "
                            "NDVI depends "
                            "on that. Name them with --bands."
                        ),
                    )
                like_heights = len(raster.levels) == 1 and USUAL_TOPS[0] < raster.levels[0] < USUAL_TOPS[1]
                if like_heights and part.in_layer.focus is None:
                    missing = 1 - (ground & footprint).area / ground.area
                    if missing > MUCH_NODATA:
                        yield (
                            missing,
                            "nodata",
                            raster.path,
                            (
                                f"{missing:.0%} of it is nodata ({raster.nodata.describe()}), and is "
                                "left out of the "
                                "area. If this is a height model and that is open ground, the density "
                                "is too high: "
                                "set those pixels to 0, and give --nodata none."
                            ),
                        )

    def _of_places(self) -> Iterator[tuple[float, str, str, str]]:
        """Yield the same for the doubts that tiles and stands share."""
        for place, sums in zip(self._places, self.sums, strict=True):
            if sums[BORDERLINE] > max(BORDERLINE_SHARE * sums[CROWNS], FEWEST_BORDERLINE):
                yield (
                    sums[BORDERLINE] / (sums[CROWNS] + FEWEST_BORDERLINE),
                    "weak",
                    place,
                    (f"the evidence is weak: about {sums[BORDERLINE]:.0f} crowns are borderline. {_REMEDY}"),
                )
            if sums[UNCLAIMED] > max(UNCLAIMED_SHARE * sums[CANOPY], FEWEST_UNCLAIMED):
                share = sums[UNCLAIMED] / sums[CANOPY]
                yield (
                    share,
                    "unclaimed",
                    place,
                    (
                        f"{share:.0%} of the canopy is in no crown, so the crown area "
                        "is too low, and perhaps the count. For cover, use canopy_pct."
                    ),
                )

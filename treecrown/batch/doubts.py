"""Which tiles and stands a run is unsure of, and why."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import shapely

from treecrown.batch.network_choice import Choice
from treecrown.batch.plan import Part
from treecrown.contour.signs import BORDERLINE, CANOPY, COLUMNS, CROWNS, RADII, UNCLAIMED
from treecrown.evidence.download import PACKAGED
from treecrown.ground import bounds_of
from treecrown.imagery.bands import UNSURE
from treecrown.layers.stands import Stands
from treecrown.measures.found import Found

BORDERLINE_SHARE = 0.5
"""A place is weak if it has more borderline crowns than this for each that counts."""
FEWEST_BORDERLINE = 4  # and more than so many
UNCLAIMED_SHARE = 0.45
"""Its crown area is too low if more than this share of its canopy is in no crown."""
FEWEST_UNCLAIMED = 800  # and more than so many working pixels
POOR_AGREEMENT = 0.7  # a student's F1 against its teacher
COARSE_RADIUS = 2.5  # in the raster's pixels; smaller crowns are often missed or joined
USUAL_TOPS = (2.0, 90.0)
"""A lone band whose 95th percentile lies between these may be heights in metres."""
MUCH_NODATA = 0.05  # of such a raster
_REMEDY = "Look at it with treecrown check."


class _Doubt(NamedTuple):
    kind: str
    text: str
    place: str = ""
    severity: float = 0.0
    """It ranks the places that have one kind of doubt."""


class Doubts:
    """Sums the windows' signs for each tile and each stand."""

    def __init__(self, parts: Sequence[Part], stands: Stands | None) -> None:
        self._parts = parts
        self._pieces = 0
        self._places = [raster.path for part in parts for raster in part.mosaic.rasters]
        self._places += [f"stand {name}" for name in stands.names] if stands else []
        tiles = np.concatenate([part.in_layer.outlines for part in parts])
        if stands:
            shapes = np.append(tiles, stands.shapes)
        else:
            shapes = tiles
        self._index = shapely.STRtree(shapes)
        self.sums = np.zeros((len(shapes), COLUMNS))

    def add(self, found: Found) -> None:
        self._pieces += found.pieces
        if len(found.signs):
            places = found.signs[:, :2]
            for n in self._index.query(shapely.box(*bounds_of(places))):
                inside = shapely.intersects_xy(self._index.geometries[n], *places.T)
                self.sums[n] += found.signs[inside].sum(axis=0)

    def warnings(
        self,
        choice: Choice | None,
        count: int,
        footprint: shapely.Geometry,
        of_measures: Sequence[tuple[str, str, str]],
    ) -> list[dict[str, str]]:
        """List the doubts for the run record. Within each kind, the worst place comes first."""
        of_places = [*self._of_rasters(), *self._of_reading(footprint), *self._of_places()]
        of_places.sort(key=lambda doubt: (doubt.kind, -doubt.severity))
        doubts = [*self._of_the_run(choice, count), *of_places]
        doubts += [_Doubt(kind, text, place) for kind, place, text in of_measures]
        return [{"kind": doubt.kind, "place": doubt.place, "text": doubt.text} for doubt in doubts]

    def _of_the_run(self, choice: Choice | None, count: int) -> Iterator[_Doubt]:
        origin = choice.origin if choice else {}
        if origin.get("teacher") == PACKAGED:
            text = (
                "the teacher's model could not be downloaded, so the run used what is in the "
                "package, which is less accurate. Connect once, or name the model's folder with "
                "--model; "
            )
            yield _Doubt(
                "no_model", f"{text}then run again{' with --fresh' if 'inputs' in origin else ''}."
            )
        if (agreement := origin.get("agreement")) is not None and agreement < POOR_AGREEMENT:
            yield _Doubt(
                "disagreement", f"teacher and student agree at only F1 {agreement:.2f}. {_REMEDY}"
            )
        if self._pieces:
            text = f"windows cut {self._pieces} pieces out of regions too wide to be one crown. "
            yield _Doubt(
                "cut", text + "Use the layered method, or a --window that holds the whole image."
            )
        if not count and any(part.params and not part.params.on_ladder for part in self._parts):
            text = (
                "no crowns were found. If there are trees, check the bands, radius and parameters."
            )
            yield _Doubt("no_crowns", text)

    def _of_rasters(self) -> Iterator[_Doubt]:
        rasters = [(part.params, raster) for part in self._parts for raster in part.mosaic.rasters]
        pixels = np.concatenate([part.mosaic.pixel_sizes for part in self._parts])
        for (params, raster), pixel, sums in zip(rasters, pixels, self.sums, strict=False):
            if params is None or (params.on_ladder and not sums[CROWNS]):
                text = "shows nothing like tree crowns, so it counts as treeless. If it has trees, "
                text += "give --radius or --band, or label a few and run learn-params."
                yield _Doubt("treeless", text, raster.path, raster.width * raster.height)
                continue
            if raster.layout.reason == UNSURE:
                text = (
                    f"its bands are taken to be {', '.join(raster.layout.roles)}, but its pixels "
                    "hardly tell "
                )
                text += "CIR from RGB, and the count depends on that. Name them with --bands."
                yield _Doubt("bands", text, raster.path, sums[CROWNS])
            has_field = params.on_ladder and len(params.radii) > 1
            span = (sums[RADII] / sums[CROWNS] if has_field else min(params.radii)) / pixel
            if span < COARSE_RADIUS:
                text = (
                    f"its pixels are coarse: a crown's radius spans only {span:.1f} of them. "
                    f"{_REMEDY}"
                )
                yield _Doubt("coarse", text, raster.path, -span)

    def _of_reading(self, footprint: shapely.Geometry) -> Iterator[_Doubt]:
        """Yield what was assumed about a raster, where that changes a figure."""
        for part in self._parts:
            for raster, ground in zip(part.in_layer.rasters, part.in_layer.outlines, strict=True):
                like_heights = (
                    len(raster.levels) == 1 and USUAL_TOPS[0] < raster.levels[0] < USUAL_TOPS[1]
                )
                if not like_heights or part.in_layer.focus is not None:
                    continue
                if (missing := 1 - (ground & footprint).area / ground.area) > MUCH_NODATA:
                    text = (
                        f"{missing:.0%} of it is nodata ({raster.nodata.describe()}), and is left "
                        "out of the area. If this is a height model and that is open ground, the "
                        "density is too high: set those pixels to 0, and give --nodata none."
                    )
                    yield _Doubt("nodata", text, raster.path, missing)

    def _of_places(self) -> Iterator[_Doubt]:
        """Yield the doubts that tiles and stands share."""
        for place, sums in zip(self._places, self.sums, strict=True):
            if sums[BORDERLINE] > max(BORDERLINE_SHARE * sums[CROWNS], FEWEST_BORDERLINE):
                text = (
                    f"the evidence is weak: about {sums[BORDERLINE]:.0f} crowns are borderline. "
                    f"{_REMEDY}"
                )
                yield _Doubt(
                    "weak", text, place, sums[BORDERLINE] / (sums[CROWNS] + FEWEST_BORDERLINE)
                )
            if sums[UNCLAIMED] > max(UNCLAIMED_SHARE * sums[CANOPY], FEWEST_UNCLAIMED):
                share = sums[UNCLAIMED] / sums[CANOPY]
                text = f"{share:.0%} of the canopy is in no crown, so the crown area is too low, "
                text += "and perhaps the count. For cover, use canopy_pct."
                yield _Doubt("unclaimed", text, place, share)

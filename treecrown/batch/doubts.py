"""Which tiles and stands a run is unsure of, and why."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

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
"""A place's count is in doubt if it has more borderline crowns than this for each that counts."""
FEWEST_BORDERLINE = 4  # and more than so many
UNCLAIMED_SHARE = 0.45
"""Its crown area is too low if more than this share of its canopy is in no crown."""
FEWEST_UNCLAIMED = 800  # and more than so many working pixels
POOR_AGREEMENT = 0.7  # a student's F1 against its teacher
COARSE_RADIUS = 2.5  # in the raster's pixels; smaller crowns are often missed or joined
USUAL_TOPS = (2.0, 90.0)
"""A lone band whose 95th percentile lies between these may be heights in metres."""
MUCH_GROUND = 0.05  # of a place: so much that is nodata, or unseen, shows in its density
_REMEDY = "Look at it with treecrown check."


@dataclass(frozen=True)
class Doubt:
    kind: str
    text: str
    place: str = ""
    severity: float = 0.0
    """It ranks the places that have one kind of doubt."""
    shape: shapely.Geometry | None = None
    """Where on the map it is."""

    def as_warning(self) -> dict[str, str]:
        """Return it as the run record holds it."""
        return {"kind": self.kind, "place": self.place, "text": self.text}


class Doubts:
    """Sums the windows' signs for each tile and each stand."""

    def __init__(self, parts: Sequence[Part], stands: Stands | None) -> None:
        self._parts = parts
        self._pieces = 0
        self._unseen: list[shapely.Geometry] = []
        self._places = [raster.path for part in parts for raster in part.mosaic.rasters]
        shapes = np.concatenate([part.in_layer.outlines for part in parts])
        if stands:
            self._places += [f"stand {name}" for name in stands.names]
            shapes = np.append(shapes, stands.shapes)
        self._index = shapely.STRtree(shapes)
        self.sums = np.zeros((len(shapes), COLUMNS))

    def add(self, found: Found) -> None:
        self._pieces += found.pieces
        if not found.unseen.is_empty:
            self._unseen.append(found.unseen)
        if len(found.signs):
            places = found.signs[:, :2]
            for n in self._index.query(shapely.box(*bounds_of(places))):
                inside = shapely.intersects_xy(self._index.geometries[n], *places.T)
                self.sums[n] += found.signs[inside].sum(axis=0)

    @property
    def unseen(self) -> shapely.Geometry:
        """The ground that has pixels, but no detail at the scale of a crown."""
        return shapely.simplify(shapely.union_all([shapely.MultiPolygon(), *self._unseen]), 0)

    def listed(
        self,
        choice: Choice | None,
        count: int,
        footprint: shapely.Geometry,
        others: Sequence[Doubt],
    ) -> list[Doubt]:
        """List every doubt, with its shape. Within each kind, the worst place comes first."""
        of_places = [
            *self._of_rasters(),
            *self._of_reading(footprint),
            *self._of_places(),
            *self._of_unseen(footprint),
        ]
        of_places.sort(key=lambda doubt: (doubt.kind, -doubt.severity))
        outlines = dict(zip(self._places, self._index.geometries, strict=True))
        doubts = []
        for doubt in [*self._of_the_run(choice, count), *of_places, *others]:
            shape = doubt.shape or outlines.get(doubt.place, footprint)
            doubts.append(replace(doubt, shape=shape))
        return doubts

    def _of_the_run(self, choice: Choice | None, count: int) -> Iterator[Doubt]:
        origin = choice.origin if choice else {}
        if origin.get("teacher") == PACKAGED:
            again = "run again"
            if "inputs" in origin:
                again = "run again with --fresh"
            yield Doubt(
                "no_model",
                "the teacher's model could not be downloaded, so the run used what is in the "
                "package, which is less accurate. Connect once, or name the model's folder with "
                f"--model; then {again}.",
            )
        agreement = origin.get("agreement")
        if agreement is not None and agreement < POOR_AGREEMENT:
            text = f"teacher and student agree at only F1 {agreement:.2f}. {_REMEDY}"
            yield Doubt("disagreement", text)
        if self._pieces:
            yield Doubt(
                "cut",
                f"windows cut {self._pieces} pieces out of regions too wide to be one crown. "
                "Use the layered method, or a --window that holds the whole image.",
            )
        if not count and any(part.params and not part.params.on_ladder for part in self._parts):
            yield Doubt(
                "no_crowns",
                "no crowns were found. If there are trees, check the bands, radius and parameters.",
            )

    def _of_rasters(self) -> Iterator[Doubt]:
        rasters = [(part.params, raster) for part in self._parts for raster in part.mosaic.rasters]
        pixels = np.concatenate([part.mosaic.pixel_sizes for part in self._parts])
        for (params, raster), pixel, sums in zip(rasters, pixels, self.sums, strict=False):
            if raster.faults.is_ramp:
                text = (
                    "is no photograph, but an index such as NDVI shown in a colour ramp, so its "
                    "crowns cannot be trusted. Give the imagery itself, or the index as one band."
                )
                yield Doubt("colour_ramp", text, raster.path)
            if params is None or (params.on_ladder and not sums[CROWNS]):
                text = (
                    "shows nothing like tree crowns, so it counts as treeless. If it has trees, "
                    "give --radius or --band, or label a few and run learn-params."
                )
                yield Doubt("treeless", text, raster.path, raster.width * raster.height)
                continue
            if raster.layout.reason == UNSURE:
                text = (
                    f"its bands are taken to be {', '.join(raster.layout.roles)}, but its pixels "
                    "hardly tell CIR from RGB, and the count depends on that. Name them with "
                    "--bands."
                )
                yield Doubt("bands", text, raster.path, sums[CROWNS])
            if params.on_ladder and raster.veils.any():
                cause = "is hazy"
                if raster.veils.min() < 0:
                    cause = "has negative values in its shade"
                text = f"{cause}, so the count is less sure than in clear imagery. {_REMEDY}"
                yield Doubt("levels", text, raster.path, sums[CROWNS])
            radius = min(params.radii)
            if params.on_ladder and len(params.radii) > 1:
                radius = sums[RADII] / sums[CROWNS]
            span = radius / (pixel * raster.faults.block)
            if span < COARSE_RADIUS:
                text = f"its pixels are coarse: a crown's radius spans only {span:.1f} of them."
                if raster.faults.block > 1:
                    text += f" They were enlarged {raster.faults.block} times, in blocks."
                text += f" {_REMEDY}"
                yield Doubt("coarse", text, raster.path, -span)

    def _of_reading(self, footprint: shapely.Geometry) -> Iterator[Doubt]:
        """Yield what was assumed about a raster, where that changes a figure."""
        for part in self._parts:
            for raster, ground in zip(part.in_layer.rasters, part.in_layer.outlines, strict=True):
                like_heights = (
                    len(raster.levels) == 1 and USUAL_TOPS[0] < raster.levels[0] < USUAL_TOPS[1]
                )
                is_clipped = raster.faults.clipped > MUCH_GROUND
                if not (like_heights or is_clipped) or part.in_layer.focus is not None:
                    continue
                missing = 1 - (ground & footprint).area / ground.area
                if missing <= MUCH_GROUND:
                    continue
                text = (
                    f"{missing:.0%} of it is nodata ({raster.nodata.describe()}), and is left out "
                    "of the area. "
                )
                if is_clipped:
                    text += (
                        "Much of the picture is clipped at that value, so bright soil or deep "
                        "shade is likely among it, and the density too high. Give --nodata none, "
                        "and the true outline with --stands."
                    )
                else:
                    text += (
                        "If this is a height model and that is open ground, the density is too "
                        "high: set those pixels to 0, and give --nodata none."
                    )
                yield Doubt("nodata", text, raster.path, missing)

    def _of_places(self) -> Iterator[Doubt]:
        """Yield the doubts that tiles and stands share."""
        for place, sums in zip(self._places, self.sums, strict=True):
            if sums[BORDERLINE] > max(BORDERLINE_SHARE * sums[CROWNS], FEWEST_BORDERLINE):
                text = (
                    f"about {sums[BORDERLINE]:.0f} crowns are borderline, so the count may be off. "
                    f"{_REMEDY}"
                )
                # The kind has this name in stored records, and programs look for it.
                severity = sums[BORDERLINE] / (sums[CROWNS] + FEWEST_BORDERLINE)
                yield Doubt("weak", text, place, severity)
            if sums[UNCLAIMED] > max(UNCLAIMED_SHARE * sums[CANOPY], FEWEST_UNCLAIMED):
                share = sums[UNCLAIMED] / sums[CANOPY]
                text = (
                    f"{share:.0%} of the canopy is in no crown, so the crown area is too low, "
                    "and perhaps the count. For cover, use canopy_pct."
                )
                yield Doubt("unclaimed", text, place, share)

    def _of_unseen(self, footprint: shapely.Geometry) -> Iterator[Doubt]:
        unseen = self.unseen
        for n in self._index.query(unseen, "intersects"):
            imaged = self._index.geometries[n] & footprint
            hidden = imaged & unseen
            if hidden.area <= MUCH_GROUND * imaged.area:
                continue
            share = hidden.area / imaged.area
            text = (
                f"{share:.0%} of it shows no detail at the scale of a crown, and counts as "
                "treeless. That is right for water or a smooth field. If it is cloud, blur or a "
                "fill from coarse imagery, the density is too low: leave it out of the stands."
            )
            yield Doubt("unseen", text, self._places[n], share, hidden)

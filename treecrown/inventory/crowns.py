"""A crown layer together with its run record: its CRS, its imaged ground, and its imagery."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from treecrown.errors import TreecrownError
from treecrown.formats.record import Record, record_path
from treecrown.ground import Ground, esri_loses, esri_wkt, move_shapes, parse_crs, same_crs
from treecrown.imagery.bands import Layout
from treecrown.imagery.delivery import delivery_of, open_delivery
from treecrown.imagery.mosaic import Mosaic, outlines_of
from treecrown.imagery.raster import Raster, Reading
from treecrown.layers.geopackage import layer_name
from treecrown.layers.labelled.table import Images
from treecrown.layers.layer import Layer
from treecrown.layers.stands import Stands, read_stands
from treecrown.layers.store import Store, store_trees
from treecrown.layers.vectors import open_layer
from treecrown.stored import read_record
from treecrown.util.alerts import alert
from treecrown.util.files import PathLike, checksum, digest, is_there

log = logging.getLogger(__name__)

# From this size on, a layer's checksum costs less than checking each polygon.
_WORTH_A_CHECKSUM = 4 * 2**20
CLASS_FIELDS = ("species", "species_p")
_READ_FIELDS = ("id", "area_m2", "circ", "height_m", "ndvi", "weak", "dead", *CLASS_FIELDS)
"""These are found also where a spreadsheet or an old GIS has put them in capitals."""
_WORST_NAMED = 3  # places, in the line for one kind of warning


@dataclass(frozen=True)
class StandsFile:
    """The commands' options for stands."""

    path: PathLike | None = None
    field: str | None = None
    layer: str | None = None
    encoding: str | None = None

    def read(self, crs: str | None) -> Stands | None:
        if self.field and not self.path:
            raise TreecrownError(
                "--stand-id names a field of the stands. Give those with --stands."
            )
        if not self.path:
            return None
        return read_stands(
            self.path, crs, field=self.field, layer=self.layer, encoding=self.encoding
        )


@dataclass(frozen=True)
class Crowns:
    trees: Store
    record: Record | None
    footprint: shapely.Geometry | None
    """The imaged ground, in the trees' CRS. None without a record."""

    @property
    def ground(self) -> Ground:
        known = self.footprint is not None and not self.footprint.is_empty
        return Ground(
            self.trees.crs, shapely.bounds(self.footprint) if known else self.trees.extent
        )

    @property
    def known_ground(self) -> shapely.Geometry | None:
        """The imaged ground; or, without a record, the box around the trees."""
        unrecorded = self.footprint is None and len(self.trees)
        if unrecorded:
            return shapely.box(*self.trees.extent)
        return self.footprint

    def centres_in(self, shape: shapely.Geometry) -> np.ndarray:
        near = self.trees.centres[self.trees.near(shape.bounds)]
        return near[inside(near, shape)]

    @property
    def unseen(self) -> shapely.Geometry:
        """The imaged ground that shows no detail, in the trees' CRS."""
        if self.record is None or self.footprint is None:
            return shapely.MultiPolygon()
        return move_shapes(self.record.unseen, self.record.crs, self.trees.crs)

    def model_folder(self, given: PathLike | None) -> PathLike | None:
        """Return the folder that ``--model`` names; or else the run's own, if it is still there."""
        if given or not (self.record and self.record.model):
            return given
        if Path(self.record.model).exists():
            return self.record.model
        return None

    @property
    def learnt_from(self) -> list[str]:
        if self.record:
            return self.record.parameters.get("learnt_from", [])
        return []

    @property
    def fingerprint(self) -> str | None:
        """Of the run's imagery, where the record tells."""
        if self.record:
            samples = [entry.get("sample") for entry in self.record.inputs]
        else:
            samples = [None]
        if None in samples:
            return None
        return fingerprint(list(map(str, samples)))

    def imagery(self, given: Sequence[PathLike] = ()) -> Mosaic:
        """Open the imagery that ``given`` names; or else the run's rasters, which must be
        unchanged.
        """
        record = self.record
        path = self.trees.path
        if record:
            options = Reading(**record.options)
        else:
            options = Reading()
        if given:
            delivery = open_delivery(
                given, replace(options, crs=options.crs or self.trees.crs, prefer=None)
            )
            if delivery.failures:
                raise delivery.failures[0]
            rasters = delivery.rasters
        elif record:
            rasters = _recorded_rasters(record, path, options)
        else:
            raise TreecrownError(f"{path}: has no run record that names its imagery.")
        return Mosaic(tuple(rasters), outlines_of(rasters, self.trees.crs), self.trees.crs)


def images_of(record: Record | None) -> Images:
    """Return where to look for the images that labels name: among a run's rasters."""
    if record:
        return Images([entry["path"] for entry in record.inputs], record.crs)
    return Images()


def fingerprint(samples: Sequence[str]) -> str:
    """Return a digest of some rasters' pixels. It does not depend on where the files are."""
    return digest(sorted(samples))[:16]


def _recorded_rasters(record: Record, layer: str, options: Reading) -> list[Raster]:
    entries = {}
    for entry in record.inputs:
        for path in entry.get("parts") or [entry["path"]]:
            place = next((p for p in record.places_of(path, layer) if is_there(p)), None)
            if place is None:
                raise TreecrownError(f"{path}: the imagery of {layer} is no longer there.")
            entries[place] = entry
    # The run has said it all.
    logging.disable(max(before := logging.root.manager.disable, logging.WARNING))
    try:
        delivery = delivery_of(sorted(entries), options)
    finally:
        logging.disable(before)
    if delivery.failures:
        raise delivery.failures[0]
    rasters = []
    for raster in delivery.rasters:
        entry = entries[raster.path]
        same_bands = len(entry["bands"]) == len(raster.layout.roles)
        if entry.get("sample", raster.sample) != raster.sample or not same_bands:
            raise TreecrownError(f"{raster.path}: has changed since {layer} was made from it.")
        layout = Layout(tuple(entry["bands"]), "as in the run")
        rasters.append(replace(raster, layout=layout, gain=entry["gain"]))
    return rasters


@contextmanager
def open_crowns(
    path: PathLike,
    layer: str | None,
    option: str = "--crowns-layer",
    label_class: str | None = None,
) -> Iterator[tuple[Layer, Record | None]]:
    """Yield a crown layer and its run record, if it has one.

    The record is trusted for a CRS that the layer's format cannot spell.
    """
    record = read_record(path)
    usual = None
    if record:
        usual = layer_name(Path(path))
    choice: dict[str, Any] = {"layer": layer, "option": option, "usual": usual}
    with open_layer(path, images=Images(), label_class=label_class, **choice) as source:
        source.spell_as(_READ_FIELDS)
        if record and (not (record.crs and source.crs) or is_misspelt(source.crs, record.crs)):
            source.crs = record.crs
        # It is read by its degrees.
        if record and record.crs and Path(path).suffix.lower() == ".csv":
            source.move_to(record.crs)
        if record and Path(path).stat().st_size > _WORTH_A_CHECKSUM:
            source.sound = record.files.get(Path(path).name) == checksum(Path(path))
        yield source, record


def is_misspelt(declared: str | None, recorded: str | None) -> bool:
    return bool(
        recorded and esri_loses(recorded) and same_crs(declared, parse_crs(esri_wkt(recorded)))
    )


def read_crowns(
    path: PathLike, layer: str | None = None, crs: str | None = None, label_class: str | None = None
) -> Crowns:
    """Read a crown layer and its run record; into ``crs``, if one is given."""
    with open_crowns(path, layer, label_class=label_class) as (source, record):
        if crs and record and not source.crs:
            raise TreecrownError(
                f"{path}: is in pixels, so it cannot be laid on a map. Georeference its imagery."
            )
        trees = store_trees(source, crs or source.crs, as_discs=True, keep=CLASS_FIELDS)
    return Crowns(trees, record, footprint_of(path, record, trees.crs, trees.extent))


def footprint_of(
    crowns: PathLike, record: Record | None, crs: str | None, bounds: tuple[float, ...] | np.ndarray
) -> shapely.Geometry | None:
    """Return the imaged area in ``crs``, unless the record is of a layer that has since been
    replaced.
    """
    if record is None:
        return None
    footprint = shapely.make_valid(move_shapes(record.footprint, record.crs, crs))
    low, high = np.reshape(footprint.bounds, (2, 2))
    slack = 0.1 * (high - low).max()
    within = (bounds[:2] >= low - slack).all() and (bounds[2:] <= high + slack).all()
    if np.isfinite(bounds).all() and not within:
        log.warning(
            "%s: is ignored, because the crowns lie outside its footprint.", record_path(crowns)
        )
        return None
    return footprint


def tell_warnings(
    path: PathLike, warnings: Sequence[dict[str, str]], are_news: bool = True
) -> None:
    """Repeat the doubts of a layer's run, in one line for each kind. The worst come first."""
    by_kind: dict[str, list[dict[str, str]]] = {}
    for warning in warnings:
        by_kind.setdefault(warning["kind"], []).append(warning)
    for own in by_kind.values():
        places = [warning["place"] for warning in own if warning["place"]]
        if len(places) < 2:
            texts = " ".join(warning["text"] for warning in own)
            line = f"{places[0] if places else path}: {texts}"
        else:
            line = (
                f"{places[0]}: {own[0]['text']} The like holds for {len(places)} places in all; "
                f"the next worst: {', '.join(places[1:_WORST_NAMED])}. "
                f"{record_path(path)} lists them."
            )
        if are_news:
            alert(log, "%s", line)
        else:
            log.warning("%s", line)


def inside(points: np.ndarray, region: shapely.Geometry | None) -> np.ndarray:
    """Return which rows of (x, y) are in ``region``; all, if there is none."""
    if region is None:
        return np.ones(len(points), bool)
    shapely.prepare(region)
    return shapely.intersects_xy(region, *points.T)

"""The unit of heights, as a CRS, GeoTIFF keys or a tag declare it. Each is given in metres."""

import io
import re
from typing import Any

import rasterio

from treecrown.errors import TreecrownError

UNITS = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001, "ft": 0.3048}
_SPELLINGS = {
    "ft": r"f(oo|ee)?t",
    "dm": r"^(dm|decim)",
    "cm": r"^(cm|centim)",
    "mm": r"^(mm|millim)",
    "m": r"^(m$|met)",
}
_KEY_DIRECTORY = 34735  # a TIFF tag, and the LAS record of the same number
_KEY_DOUBLES = 34736  # the same, for the keys' numbers
_KEY_TEXTS = 34737  # the same, for their texts
_MODEL_TYPE_KEY = 1024  # GTModelTypeGeoKey
_PROJECTED_KEY = 3072  # ProjectedCRSGeoKey
_VERTICAL_UNIT_KEY = 4099  # VerticalUnitsGeoKey


def unit_named(path: str, text: str) -> float:
    for unit, spelling in _SPELLINGS.items():
        if re.search(spelling, text.strip(), re.I):
            return UNITS[unit]
    raise TreecrownError(
        f"{path}: its unit, '{text}', is no known length. Give --height-unit, one of "
        f"{', '.join(UNITS)}."
    )


def split_crs(wkt: str) -> tuple[str | None, float | None]:
    """Return the horizontal part of a CRS in any WKT, and the unit of its vertical part."""
    import pyproj

    crs = pyproj.CRS.from_wkt(wkt)
    parts = crs.sub_crs_list or [crs]
    unbound = [(part.source_crs if part.is_bound else None) or part for part in parts]
    axes = [axis for part in unbound for axis in part.axis_info]
    unit = next((axis.unit_conversion_factor for axis in axes if axis.direction == "up"), None)
    flat = next((part.to_2d() for part in parts if part.is_projected or part.is_geographic), None)
    return flat.to_wkt() if flat else None, unit


def cloud_reference(header: Any) -> tuple[str | None, float | None]:
    """Return the CRS and the unit of height that the header of a LAS file declares."""
    every = [*header.vlrs, *(header.evlrs or ())]
    records = {record.record_id: record for record in every if record.user_id == "LASF_Projection"}
    texts = (getattr(record, "string", "").strip("\0 ") for record in records.values())
    wkt = next(filter(None, texts), None)
    declared = [split_crs(wkt)] if wkt else []
    if _KEY_DIRECTORY in records:
        declared.append(_from_geotiff_keys(records))
    crs = next((crs for crs, _ in declared if crs), None)
    return crs, next((unit for _, unit in declared if unit), None)


def _from_geotiff_keys(records: dict[int, Any]) -> tuple[str | None, float | None]:
    """Let GDAL read them from a TIFF of one pixel. laspy takes their EPSG code alone, without their
    units.
    """
    import pyproj.database
    from PIL import Image, TiffImagePlugin, TiffTags

    directory = records[_KEY_DIRECTORY].geo_keys
    keys = {
        key.id: (key.tiff_tag_location, key.count, key.value_offset) for key in directory if key.id
    }
    if _PROJECTED_KEY in keys:
        keys.setdefault(_MODEL_TYPE_KEY, (0, 1, 1))
    tags = TiffImagePlugin.ImageFileDirectory_v2()
    tags.tagtype[_KEY_DIRECTORY] = TiffTags.SHORT
    tags.tagtype[_KEY_DOUBLES] = TiffTags.DOUBLE
    tags.tagtype[_KEY_TEXTS] = TiffTags.ASCII
    tags[_KEY_DIRECTORY] = (
        1,
        1,
        0,
        len(keys),
        *(n for key in sorted(keys) for n in (key, *keys[key])),
    )
    if doubles := getattr(records.get(_KEY_DOUBLES), "doubles", None):
        tags[_KEY_DOUBLES] = tuple(double.value for double in doubles)
    if _KEY_TEXTS in records:
        texts = records[_KEY_TEXTS].record_data_bytes().decode("ascii", "replace")
        tags[_KEY_TEXTS] = texts.replace("\0", "|")
    Image.new("L", (1, 1)).save(tiff := io.BytesIO(), "TIFF", tiffinfo=tags)
    with_vertical = rasterio.Env(GTIFF_REPORT_COMPD_CS=True)
    with with_vertical, rasterio.MemoryFile(tiff.getvalue()) as file, file.open() as source:
        if source.crs:
            crs, unit = split_crs(source.crs.to_wkt())
        else:
            crs = None
            unit = None
    lengths = {
        u.code: u.conv_factor for u in pyproj.database.get_units_map("EPSG", "linear").values()
    }
    return crs, lengths.get(str(keys.get(_VERTICAL_UNIT_KEY, (0, 0, 0))[2]), unit)

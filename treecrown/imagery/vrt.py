"""The files behind a VRT, and VRTs of our own that present files as plain bands."""

import os
from collections.abc import Sequence
from html import escape
from typing import NamedTuple
from urllib.parse import urljoin, urlsplit
from xml.etree import ElementTree

import numpy as np
import rasterio
import shapely
from rasterio import Affine
from rasterio.dtypes import dtype_rev, typename_fwd
from rasterio.errors import RasterioError

from treecrown.imagery import remote
from treecrown.util.files import is_url

# What a VRT that only lays files side by side says about each of them.
_PLAIN = {
    "SourceFilename",
    "SourceBand",
    "SourceProperties",
    "SrcRect",
    "DstRect",
    "NODATA",
    "UseMaskBand",
}


def _parse(path: str) -> ElementTree.Element | None:
    try:
        if is_url(path):
            is_vrt = urlsplit(path).path.lower().endswith(".vrt")
            if not is_vrt:
                return None
            return ElementTree.fromstring(remote.read_bytes(path))
        if not path.lower().endswith(".vrt"):
            return None
        return ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, OSError):
        return None


def _resolve(vrt: str, name: ElementTree.Element) -> str:
    text = name.text or ""
    if text.startswith("/vsi") or is_url(text):
        return text
    if is_url(vrt) and name.get("relativeToVRT") == "1":
        return urljoin(vrt.removeprefix("/vsicurl/"), text)
    if name.get("relativeToVRT") == "1":
        folder = os.path.dirname(vrt)
    else:
        folder = ""
    return os.path.abspath(os.path.join(folder, text))


def source_files(path: str) -> list[str]:
    """Return the files that a VRT reads; none for any other raster."""
    root = _parse(path)
    if root is None:
        names = []
    else:
        names = [*root.iter("SourceFilename"), *root.iter("SourceDataset")]
    return sorted({_resolve(path, name) for name in names})


def tiles_of(path: str) -> list[str]:
    """Return the tiles of a VRT that merely joins them, so that each can fail or change on its own.

    A VRT that crops, reorders, rescales, names, places or overlays its sources is a raster in its
    own right.
    """
    root = _parse(path)
    tiles = source_files(path)
    if root is None or len(tiles) < 2 or root.get("subClass") or root.find("MaskBand") is not None:
        return [path]
    bands = root.findall("VRTRasterBand")
    sources = [[s for s in band if s.tag.endswith("Source")] for band in bands]
    for number, (band, listed) in enumerate(zip(bands, sources, strict=True), 1):
        in_order = all(source.findtext("SourceBand") == str(number) for source in listed)
        as_they_are = in_order and all(
            setting.tag in _PLAIN for source in listed for setting in source
        )
        if band.get("subClass") or len(listed) != len(tiles) or not as_they_are:
            return [path]
    try:
        with rasterio.open(path) as mosaic:
            if not all(_is_whole(path, mosaic, s) for s in sources[0]):
                return [path]
    except (RasterioError, KeyError, ValueError):
        return [path]
    x, y, width, height = np.array([_rectangle(s.findall("DstRect")[0]) for s in sources[0]]).T
    places = shapely.box(x + 0.1, y + 0.1, x + width - 0.1, y + height - 0.1)
    overlaid = shapely.STRtree(places).query(places).shape[1] > len(places)
    if overlaid or any(tile.lower().endswith(".vrt") for tile in tiles):
        return [path]
    return tiles


def _rectangle(element: ElementTree.Element) -> list[float]:
    return [float(element.attrib[key]) for key in ("xOff", "yOff", "xSize", "ySize")]


def _is_whole(vrt: str, mosaic: rasterio.DatasetReader, source: ElementTree.Element) -> bool:
    """Return True if the tile, read alone, gives what the VRT shows of it."""
    name, cut, place = (source.find(tag) for tag in ("SourceFilename", "SrcRect", "DstRect"))
    if name is None or cut is None or place is None:
        return False
    x, y, width, height = _rectangle(place)
    try:
        with rasterio.open(_resolve(vrt, name)) as tile:
            scale = Affine.scale(width / tile.width, height / tile.height)
            shown = ~tile.transform @ mosaic.transform @ Affine.translation(x, y) @ scale
            return bool(
                _rectangle(cut) == [0, 0, tile.width, tile.height]
                and min(x, y, mosaic.width - x - width, mosaic.height - y - height) > -1
                and np.allclose(shown, Affine.identity(), atol=0.01)
                and (tile.crs, tile.count) == (mosaic.crs, mosaic.count)
                and str(mosaic.nodata) in ("None", str(tile.nodata))
                and (not any(mosaic.descriptions) or mosaic.descriptions == tile.descriptions)
            )
    except RasterioError:
        return True  # the run reports it by name


class Band(NamedTuple):
    """One band of a file."""

    source: str
    number: int
    size: tuple[int, int]
    transform: Affine
    name: str | None = None
    nodata: float | None = None
    component: int = 0
    """Of a paletted band: 1 to 4 for its red, green, blue and alpha."""
    calibration: tuple[float, float] = (1.0, 0.0)
    """Its scale and offset tags."""


def text_of(
    bands: Sequence[Band], size: tuple[int, int], transform: Affine, crs: str | None, dtype: str
) -> str:
    """Return a VRT that stacks ``bands`` on one grid.

    GDAL opens the text as it would a file's name.
    """
    parts = [f'<VRTDataset rasterXSize="{size[0]}" rasterYSize="{size[1]}">']
    if crs:
        parts.append(f"<SRS>{escape(crs)}</SRS>")
    if not transform.is_identity:
        parts.append(f"<GeoTransform>{','.join(map(repr, transform.to_gdal()))}</GeoTransform>")
    for number, band in enumerate(bands, 1):
        place = ~transform @ band.transform
        (width, height) = band.size
        x, y, wide, high = (
            round(v, 6) for v in (place.c, place.f, place.a * width, place.e * height)
        )
        parts.append(f'<VRTRasterBand dataType="{typename_fwd[dtype_rev[dtype]]}" band="{number}">')
        if band.name:
            parts.append(f"<Description>{escape(band.name)}</Description>")
        if band.nodata is not None and not band.component:
            parts.append(f"<NoDataValue>{band.nodata}</NoDataValue>")
        parts += [
            "<Scale>{}</Scale><Offset>{}</Offset>".format(*band.calibration),
            f'<ComplexSource><SourceFilename shared="0">{escape(band.source)}</SourceFilename>',
            f"<SourceBand>{band.number}</SourceBand>",
            f'<SrcRect xOff="0" yOff="0" xSize="{width}" ySize="{height}"/>',
            f'<DstRect xOff="{x}" yOff="{y}" xSize="{wide}" ySize="{high}"/>',
        ]
        if band.nodata is not None:
            parts.append(f"<NODATA>{band.nodata}</NODATA>")
        if band.component:
            parts.append(f"<ColorTableComponent>{band.component}</ColorTableComponent>")
        parts.append("</ComplexSource></VRTRasterBand>")
    return "".join([*parts, "</VRTDataset>"])


def plain_view(path: str, source: rasterio.DatasetReader, mask: str | None) -> str | None:
    """Return a VRT for a file with a palette, bands of several types, or a ``mask`` that GDAL will
    not find.

    Return None for any other file.
    """
    size = (source.width, source.height)
    place = source.transform
    if source.count and source.colorinterp[0].name == "palette":
        clear = source.nodata is not None or any(
            entry[3] == 0 for entry in source.colormap(1).values()
        )
        if clear:
            names = [None, None, None, "alpha"]
        else:
            names = [None, None, None]
        bands = [
            Band(path, 1, size, place, name, source.nodata, n) for n, name in enumerate(names, 1)
        ]
        dtype = "uint8"
    elif len(set(source.dtypes)) > 1 or mask:
        about = zip(
            source.descriptions, source.nodatavals, source.scales, source.offsets, strict=True
        )
        bands = [
            Band(path, n, size, place, name, nodata, calibration=(scale, offset))
            for n, (name, nodata, scale, offset) in enumerate(about, 1)
        ]
        dtype = np.result_type(*source.dtypes).name
    else:
        return None
    if mask and bands[-1].name != "alpha":
        bands.append(Band(mask, 1, size, place, "alpha"))
    return text_of(bands, size, place, source.crs.to_wkt() if source.crs else None, dtype)

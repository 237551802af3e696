"""The files behind a VRT."""

import os
from xml.etree import ElementTree

import numpy as np
import rasterio
from rasterio import Affine
from rasterio.errors import RasterioError

# What a VRT that only lays files side by side says about each of them.
_PLAIN = {"SourceFilename", "SourceBand", "SourceProperties", "SrcRect", "DstRect", "NODATA", "UseMaskBand"}


def _parse(path: str) -> ElementTree.Element | None:
    try:
        return ElementTree.parse(path).getroot() if path.lower().endswith(".vrt") else None
    except (ElementTree.ParseError, OSError):
        return None


def _resolve(vrt: str, name: ElementTree.Element) -> str:
    folder = os.path.dirname(vrt) if name.get("relativeToVRT") == "1" else ""
    return os.path.abspath(os.path.join(folder, name.text or ""))


def source_files(path: str) -> list[str]:
    """The files that a VRT reads; none for any other raster."""
    root = _parse(path)
    names = [] if root is None else [*root.iter("SourceFilename"), *root.iter("SourceDataset")]
    return sorted({_resolve(path, name) for name in names})


def tiles_of(path: str) -> list[str]:
    """The tiles of a VRT that merely joins them, so that each can fail or change on its own.

    A VRT that crops, reorders, rescales, names or places its sources is a raster in its own right.
    """
    root = _parse(path)
    tiles = source_files(path)
    if root is None or len(tiles) < 2 or root.get("subClass") or root.find("MaskBand") is not None:
        return [path]
    bands = root.findall("VRTRasterBand")
    sources = [[s for s in band if s.tag.endswith("Source")] for band in bands]
    for number, (band, listed) in enumerate(zip(bands, sources, strict=True), 1):
        as_they_are = all(
            s.findtext("SourceBand") == str(number) and {c.tag for c in s} <= _PLAIN for s in listed
        )
        if band.get("subClass") or len(listed) != len(tiles) or not as_they_are:
            return [path]
    try:
        with rasterio.open(path) as mosaic:
            return tiles if all(_is_whole(path, mosaic, s) for s in sources[0]) else [path]
    except (RasterioError, KeyError, ValueError):
        return [path]


def _is_whole(vrt: str, mosaic: rasterio.DatasetReader, source: ElementTree.Element) -> bool:
    """Does the tile, read alone, give what the VRT shows of it?"""
    name, cut, place = (source.find(tag) for tag in ("SourceFilename", "SrcRect", "DstRect"))
    if name is None or cut is None or place is None:
        return False
    x, y, width, height = (float(place.attrib[key]) for key in ("xOff", "yOff", "xSize", "ySize"))
    try:
        with rasterio.open(_resolve(vrt, name)) as tile:
            scale = Affine.scale(width / tile.width, height / tile.height)
            shown = ~tile.transform @ mosaic.transform @ Affine.translation(x, y) @ scale
            return bool(
                [float(cut.attrib[key]) for key in ("xSize", "ySize")] == [tile.width, tile.height]
                and min(x, y, mosaic.width - x - width, mosaic.height - y - height) > -1
                and np.allclose(shown, Affine.identity(), atol=0.01)
                and (tile.crs, tile.count) == (mosaic.crs, mosaic.count)
                and str(mosaic.nodata) in ("None", str(tile.nodata))
                and (not any(mosaic.descriptions) or mosaic.descriptions == tile.descriptions)
            )
    except RasterioError:
        return True  # the run reports it by name

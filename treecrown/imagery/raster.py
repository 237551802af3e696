"""Learning what a raster file holds without reading it whole."""

import logging
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
from rasterio import Affine
from rasterio._err import CPLE_BaseError
from rasterio.enums import MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from treecrown.errors import TreecrownError, UnreadableRasterError
from treecrown.ground import crs_name, is_geographic, parse_crs, same_crs
from treecrown.imagery import bands as band_rules
from treecrown.imagery import nodata as nodata_rules
from treecrown.imagery import remote
from treecrown.imagery.bands import Clues, Layout
from treecrown.imagery.faults import Faults, faults_of, veils
from treecrown.imagery.nodata import Nodata
from treecrown.imagery.overviews import USED_FROM, fresh_overviews
from treecrown.imagery.sample import middle_of, overview_of, sample_of
from treecrown.imagery.sidecars import (
    beside,
    files_of,
    stamp_of,
    suffix_of,
    text_in,
    world_transform,
)
from treecrown.imagery.vrt import plain_view
from treecrown.util.files import digest, is_url

log = logging.getLogger(__name__)

_MAX_SIDE = 4_000_000  # pixels
_MAX_BANDS = 512  # of one raster


@dataclass(frozen=True)
class Raster:
    """One file, as plain data that can be sent to a worker."""

    path: str
    """For a URL, without its tokens."""
    width: int
    height: int
    transform: Affine
    crs: str | None
    dtype: str
    nodata: Nodata
    layout: Layout
    levels: tuple[float, ...]
    """Each band's 95th percentile in a sample; NaN if the sample was blank."""
    sample: str
    """A checksum of that sample and of the raster's place.

    Copies share it; another flight does not.
    """
    stamp: str = ""
    """Changes whenever one of ``files`` does."""
    files: tuple[str, ...] = field(default=(), repr=False)
    """All that is read for it."""
    source: str = field(default="", repr=False)
    """What GDAL opens: the path, or the text of a VRT of ours."""
    parts: tuple[str, ...] = ()
    """If it is joined from files of one band each, their paths."""
    gain: float = 1.0
    """Brings its values into the range that the parameters expect."""

    rank: int = 0
    """1 if the user prefers other rasters to it."""
    overviews: tuple[tuple[int, int], ...] = ()
    """The width and height of each one that may be read in its place."""
    level: int | None = None
    """The overview that it stands for."""
    calibration: tuple[tuple[float, float], ...] = ()
    """Each band's scale and offset tags, which turn its pixels into the values that they stand for.
    """
    calibrated: bool = False
    """True if those values are to be read, and not the pixels."""
    faults: Faults = field(default=Faults(), repr=False)
    restored: bool = False
    """True if its ``veils`` are to be taken off as it is read."""

    @property
    def veils(self) -> np.ndarray:
        return veils(self.layout.roles, self.faults.darks, self.levels)

    def reduced(self, span: float) -> "Raster":
        """Return the coarsest overview that still has two pixels across ``span`` of the full
        pixels.
        """
        factors = (self.width / width for width, _ in self.overviews)
        fine = [n for n, factor in enumerate(factors) if USED_FROM < factor < 0.505 * span]
        if not fine:
            return self
        width, height = self.overviews[fine[-1]]
        place = self.transform @ Affine.scale(self.width / width, self.height / height)
        return replace(
            self, width=width, height=height, transform=place, overviews=(), level=fine[-1]
        )

    @property
    def mark(self) -> str:
        """Changes with what is read and with what was made of it, but not when files move."""
        made = self.transform, self.crs, self.nodata, self.layout.roles, self.sample, self.rank
        mark = digest(Path(self.path).name, self.stamp, *made)
        if self.nodata.is_given:
            return digest(mark, "nodata is given")
        return mark

    def band_index(self, name: str) -> int | None:
        """Return the position of the band that ``name`` (a role, or ``bandN``) stands for."""
        roles = self.layout.roles
        if name in roles:
            return roles.index(name)
        if name.startswith("band") and name[4:].isdigit():
            if 1 <= int(name[4:]) <= len(roles):
                return int(name[4:]) - 1
            return None
        stand_in = {"nir": "gray", "gray": "nir"}.get(name)  # a lone band is taken to be NIR
        if stand_in not in roles:
            return None
        return roles.index(stand_in)


@dataclass(frozen=True)
class Reading:
    """How the user wants rasters found and read: the commands' options of these names."""

    bands: str | Sequence[str] | None = None
    band: str | None = None
    crs: str | None = None
    nodata: str | float | None = None
    recursive: bool = False
    prefer: str | None = None


class Inspected(NamedTuple):
    """A raster whose bands have no roles yet."""

    raster: Raster
    clues: Clues
    make: tuple
    """Its pixel types, band descriptions and colour tags. Files of one make have the same bands."""
    address: str = ""
    """As it was given. A URL has its tokens, so this is never shown or stored."""

    def is_colour(self) -> bool:
        [layout] = band_rules.decide([self.clues])
        roles = layout.roles if layout else ()
        return roles[:3] == ("red", "green", "blue") and "nir" not in roles


@contextmanager
def reading(path: str) -> Iterator[None]:
    """Turn GDAL's errors about ``path`` into ours."""
    # Listing the folder for side files, on every open, is quadratic in the number of tiles.
    options = {"GDAL_CACHEMAX": 16 * 2**20, "GDAL_DISABLE_READDIR_ON_OPEN": "TRUE"}
    if is_url(path):
        remedy = remote.REMEDY
    else:
        remedy = "Check the file, or copy it again."
    if is_url(path):  # ``sidecars`` finds the files beside it
        options["GDAL_DISABLE_READDIR_ON_OPEN"] = "EMPTY_DIR"
    try:
        with rasterio.Env(**options, **remote.gdal_options()):
            yield
    except (RasterioError, CPLE_BaseError, OSError, UnicodeError) as error:
        cause = remote.without_secrets(str(error.__cause__ or error)).replace(path, Path(path).name)
        raise UnreadableRasterError(
            path, f"cannot be read as a raster ({cause.strip().rstrip('.')}). {remedy}"
        ) from (None if is_url(path) else error)


def open_dataset(path: str, level: int | None = None) -> rasterio.DatasetReader:
    warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)
    if level is None:
        return rasterio.open(path)
    return rasterio.open(path, overview_level=level)


def inspect_each(
    paths: Sequence[str], options: Reading
) -> tuple[list[Inspected], list[UnreadableRasterError]]:
    """Describe each readable file; the others come back as errors."""
    files = []
    failures = []
    for path in paths:
        try:
            files.append(inspect_one(path, options))
        except UnreadableRasterError as error:
            failures.append(error)
    given = options.crs and parse_crs(options.crs)
    if other := next(
        (f.raster for f in files if given and not same_crs(f.raster.crs, given)), None
    ):
        message = "%s: declares %s, which is kept; --crs is for files with none."
        log.warning(message, other.path, crs_name(other.crs))
    return files, failures


def inspect_one(
    path: str, options: Reading, view: str | None = None, parts: tuple[str, ...] = ()
) -> Inspected:
    """Describe one file.

    ``view`` is a VRT to read in its place, and ``parts`` are the rasters that the VRT joins.
    """
    crs = None
    if options.crs:
        crs = parse_crs(options.crs)
    nodata = _parse_nodata(options.nodata)
    if is_url(path):
        name = remote.public_name(path)
        opened = remote.for_gdal(path)
    else:
        name = path
        opened = path
    files = tuple(file for part in parts or (path,) for file in files_of(part))
    stamp = stamp_of(files)
    if is_url(path) and len(files) > 1:
        masks = beside(path, f"{suffix_of(path)}.msk")
    else:
        masks = []
    mask = None
    if masks:
        mask = remote.for_gdal(masks[0])
    with reading(name), open_dataset(view or opened) as source:
        if view is None and (view := plain_view(opened, source, mask)):
            return inspect_one(path, options, view)
        found = _inspect(name, source, place_of(path, source, crs), nodata)
    parts = tuple(remote.public_name(part) if is_url(part) else part for part in parts)
    raster = replace(found.raster, stamp=stamp, files=files, source=view or opened, parts=parts)
    return found._replace(raster=raster, address=path)


def _parse_nodata(nodata: str | float | None) -> Nodata | None:
    try:
        if nodata is None:
            return None
        if nodata == "none":
            return Nodata()
        return Nodata(float(nodata))
    except ValueError as error:
        raise TreecrownError(
            f"--nodata: '{nodata}' is not a number. Give a number, or none."
        ) from error


def _inspect(
    path: str,
    source: rasterio.DatasetReader,
    place: tuple[str | None, Affine],
    given: Nodata | None,
) -> Inspected:
    tags = [tag.name for tag in source.colorinterp]
    if not source.count and source.subdatasets:
        raise UnreadableRasterError(
            path,
            f"holds {len(source.subdatasets)} rasters. Export the imagery among them as GeoTIFFs.",
        )
    if not source.count or "palette" in tags or "complex" in source.dtypes[0]:
        raise UnreadableRasterError(
            path, "holds no plain image bands. Export it as an RGB or infrared GeoTIFF."
        )
    if max(source.shape) > _MAX_SIDE or source.count > _MAX_BANDS:
        raise UnreadableRasterError(
            path,
            f"is past the limit of {_MAX_SIDE:,} pixels a side and {_MAX_BANDS} bands. Cut it "
            "into tiles.",
        )
    crs, transform = place
    structure = source.tags(ns="IMAGE_STRUCTURE")
    is_jpeg = source.driver == "JPEG" or "JPEG" in structure.get("COMPRESSION", "")
    lossy = source.dtypes[0] == "uint8" and (
        is_jpeg or structure.get("COMPRESSION_REVERSIBILITY") == "LOSSY"
    )
    flags = source.mask_flag_enums[0]
    has_mask = MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags
    value = given.value if given else source.nodata
    pixels, rim = sample_of(source, value)
    sample = digest(
        zlib.crc32(pixels.tobytes()), source.shape, np.round(transform[:6], 6).tolist()
    )[:12]
    descriptions = tuple(_description(source, n) for n in source.indexes)
    clues = band_rules.gather_clues(descriptions, tags, pixels.astype(np.float32))
    colours = [n for n, role in enumerate(clues.named) if role != "alpha"]
    collars: set[float] = set()
    if given is None:
        collars = nodata_rules.collar_candidates(
            [block[colours] for block in rim], pixels[colours], lossy
        )
        collars -= set() if lossy else {value}
    if collars:
        overview = overview_of(source)[colours]
        collars = {v for v in collars if nodata_rules.is_collar(overview, v, lossy)}
    for collar in collars:
        pixels = pixels[:, (pixels[colours] != collar).any(axis=0)]
    rank = int(0.95 * pixels.shape[1])
    if pixels.size:
        levels = np.partition(pixels, rank, axis=1)[:, rank]
    else:
        levels = np.full(source.count, np.nan)
    marks = [mark for mark in (value, *collars) if mark is not None]
    raster = Raster(
        path=path,
        width=source.width,
        height=source.height,
        transform=transform,
        crs=crs,
        dtype=source.dtypes[0],
        nodata=Nodata(
            None if value != value else value, tuple(sorted(collars)), has_mask, lossy, bool(given)
        ),
        layout=Layout((), ""),
        levels=tuple(map(float, levels)),
        sample=sample,
        overviews=() if collars else fresh_overviews(path, source),
        calibration=tuple(zip(source.scales, source.offsets, strict=True)),
        faults=faults_of(pixels, colours, middle_of(source), marks),
    )
    return Inspected(raster, clues, (source.dtypes, descriptions, source.colorinterp))


def _description(source: rasterio.DatasetReader, band: int) -> str | None:
    """Return a band's description, or its wavelength where only a tag has that."""
    text = source.descriptions[band - 1]
    tags = {
        key.lower(): value
        for ns in (None, "IMAGERY")
        for key, value in source.tags(band, ns=ns).items()
    }
    keys = "wavelength", "centralwavelength", "central_wavelength_um"
    length = next((tags[key] for key in keys if key in tags), None)
    if length and not band_rules.role_of(text):
        return f"{length} nm"
    return text


def place_of(
    address: str, source: rasterio.DatasetReader, given: str | None
) -> tuple[str | None, Affine]:
    """Return a raster's CRS and transform, from the file, the files beside it, or the CRS
    ``given``.
    """
    if is_url(address):
        path = remote.public_name(address)
    else:
        path = address
    if source.transform.is_identity:
        t = world_transform(address) or source.transform
    else:
        t = source.transform
    if t.is_identity and (source.gcps[0] or source.rpcs):
        raise UnreadableRasterError(
            path, "is placed by control points only. Orthorectify it, with gdalwarp say."
        )
    if t.is_degenerate or not np.isfinite(t).all():
        raise UnreadableRasterError(path, "has pixels of no size. Repair its georeferencing.")
    if t.is_identity:
        return None, t
    if source.crs:
        crs: str | None = parse_crs(source.crs.to_wkt())
    else:
        crs = given
    if crs is None and (notes := beside(address, ".prj")):
        with suppress(TreecrownError):
            crs = parse_crs(text_in(notes[0]))
    if crs is None:
        raise UnreadableRasterError(
            path,
            "has map coordinates but no coordinate system. Name it with --crs, as in --crs "
            "EPSG:25832.",
        )
    if is_geographic(crs) and (abs(t.f) > 90.001 or abs(t.c) > 360):
        raise UnreadableRasterError(
            path,
            f"its coordinates are not degrees, yet its CRS is {crs_name(crs)}. Correct the file "
            "or --crs.",
        )
    return crs, t

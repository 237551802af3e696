"""Finding raster files, and learning what they hold without reading them whole."""

import logging
import os
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import rasterio
from rasterio import Affine
from rasterio._err import CPLE_BaseError
from rasterio.enums import MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.windows import Window

from treecrown.errors import TreecrownError, UnreadableRasterError
from treecrown.geo import bands as band_rules
from treecrown.geo import nodata as nodata_rules
from treecrown.geo.bands import Clues, Layout
from treecrown.geo.ground import crs_name, is_geographic, parse_crs, same_crs
from treecrown.geo.nodata import Nodata
from treecrown.geo.vrt import source_files, tiles_of
from treecrown.util.files import PathLike

log = logging.getLogger(__name__)

_SUFFIXES = (".tif", ".tiff", ".jp2", ".vrt", ".img")
_PICTURES = (".jpg", ".jpeg", ".png")
_MAX_SIDE, _MAX_BANDS = 4_000_000, 512
_PATCH, _OVERVIEW = 64, 400


@dataclass(frozen=True)
class Raster:
    """One file, as plain data that can be sent to a worker."""

    path: str
    stamp: str
    """Changes whenever the file does."""
    width: int
    height: int
    transform: Affine
    crs: str | None
    dtype: str
    nodata: Nodata
    layout: Layout
    levels: tuple[float, ...]
    """Each band's 95th percentile in a sample; NaN if the sample was blank."""
    gain: float = 1.0
    """Brings its values into the range that the parameters expect."""

    def band_index(self, name: str) -> int | None:
        """The position of the band that ``name`` (a role, or ``bandN``) stands for."""
        roles = self.layout.roles
        if name in roles:
            return roles.index(name)
        if name.startswith("band") and name[4:].isdigit():
            return int(name[4:]) - 1 if 1 <= int(name[4:]) <= len(roles) else None
        stand_in = {"nir": "gray", "gray": "nir"}.get(name)  # a lone band is taken to be NIR
        return roles.index(stand_in) if stand_in in roles else None


def find_rasters(inputs: Iterable[PathLike]) -> list[str]:
    """The raster files that files, folders and VRTs stand for, each once, in a fixed order."""
    found: set[str] = set()
    for path in map(Path, inputs):
        if not path.exists():
            raise TreecrownError(f"{path}: no such file or folder. Check the path.")
        files = rasters_in(path) if path.is_dir() else [path]
        if not files:
            raise TreecrownError(
                f"{path}: holds no raster ({', '.join(_SUFFIXES)}). "
                "Name the folder with the tiles, or the files."
            )
        if path.is_dir() and (nested := [p.name for p in path.iterdir() if p.is_dir() and rasters_in(p)]):
            log.warning("%s: rasters in its subfolders (%s) are not read unless named too.", path, nested[0])
        for file in files:
            found.update(tiles_of(os.path.abspath(file)))
    if not found:
        raise TreecrownError("No raster was given. Name a file or a folder.")
    return sorted(found)


def rasters_in(folder: Path) -> list[Path]:
    """The rasters directly in a folder. A JPEG or PNG counts only with a world file."""

    def is_raster(p: Path) -> bool:
        suffix = p.suffix.lower()
        if suffix in _PICTURES:
            return any(p.with_suffix(s).exists() for s in (f".{suffix[1]}{suffix[-1]}w", ".wld"))
        return suffix in _SUFFIXES and not p.is_dir()

    if folder.name.startswith(".") and folder.name.endswith(".treecrown"):
        return []
    try:
        return sorted(p for p in folder.iterdir() if not p.name.startswith(".") and is_raster(p))
    except PermissionError:
        return []


def stamp_of(path: str) -> str:
    """Size and modification time of a raster and of the files that change how it reads."""
    base, suffix = os.path.splitext(path)
    world = base + suffix[:2] + suffix[-1:] + "w"
    marks = []
    for file in (path, path + ".msk", world, base + ".wld", *source_files(path)):
        try:
            status = os.stat(file)
            marks.append(f"{status.st_size}:{status.st_mtime_ns}")
        except OSError:
            marks.append("")
    try:  # a GIS rewrites this file whenever it computes statistics; only georeferencing matters
        lines = Path(path + ".aux.xml").read_text(errors="replace").splitlines()
        marks += [
            t.strip() for t in lines if any(k in t for k in ("<SRS", "<GeoTransform", "<NoData", "<Descr"))
        ]
    except OSError:
        pass
    return ",".join(marks).rstrip(",")


@contextmanager
def reading(path: str) -> Iterator[None]:
    """Turn GDAL's errors about ``path`` into ours."""
    # Listing the folder for side files, on every open, is quadratic in the number of tiles.
    options = {"GDAL_CACHEMAX": 16 * 2**20, "GDAL_DISABLE_READDIR_ON_OPEN": "TRUE"}
    try:
        with rasterio.Env(**options):
            yield
    except (RasterioError, CPLE_BaseError, OSError) as error:
        cause = str(error.__cause__ or error).replace(path, Path(path).name).strip().rstrip(".")
        raise UnreadableRasterError(
            path, f"cannot be read as a raster ({cause}). Check the file, or copy it again."
        ) from error


def open_dataset(path: str) -> rasterio.DatasetReader:
    warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)
    return rasterio.open(path)


def inspect_rasters(
    paths: Sequence[str],
    *,
    bands: str | Sequence[str] | None = None,
    band: str | None = None,
    crs: str | None = None,
    nodata: str | float | None = None,
) -> tuple[list[Raster], list[UnreadableRasterError]]:
    """Describe each readable file; the others come back as errors. The options are the commands'."""
    roles = band_rules.parse_roles(bands) if bands else None
    given_crs = parse_crs(crs) if crs else None
    groups: dict[tuple, list[tuple[Raster, Clues]]] = defaultdict(list)
    failures = []
    for path in paths:
        try:
            with reading(path), open_dataset(path) as source:
                raster, clues = _inspect(path, source, given_crs, _parse_nodata(nodata))
                groups[source.dtypes, source.descriptions, source.colorinterp].append((raster, clues))
        except UnreadableRasterError as error:
            failures.append(error)
    rasters = []
    for group in groups.values():
        for (raster, clues), guess in zip(group, band_rules.decide([c for _, c in group]), strict=True):
            rasters.append(replace(raster, layout=_settle(raster.path, clues, guess, roles, band)))
    other = next((r for r in rasters if given_crs and not same_crs(r.crs, given_crs)), None)
    if other:
        log.warning(
            "%s: declares %s, which is kept; --crs is for files with none.", other.path, crs_name(other.crs)
        )
    return sorted(rasters, key=lambda r: r.path), failures


def tell_layouts(rasters: Sequence[Raster]) -> None:
    """Say what the bands were taken to be, and why: once for each layout."""
    groups = defaultdict(list)
    for raster in rasters:
        groups[raster.layout.roles].append(raster)
    for first, *others in groups.values():
        level = logging.WARNING if first.layout.reason == band_rules.BY_POSITION else logging.INFO
        more = f" (and {len(others)} more)" if others else ""
        log.log(level, "%s%s: %s.", first.path, more, first.layout.describe())


def _parse_nodata(nodata: str | float | None) -> Nodata | None:
    try:
        return None if nodata is None else Nodata() if nodata == "none" else Nodata(float(nodata))
    except ValueError as error:
        raise TreecrownError(f"--nodata: '{nodata}' is not a number. Give a number, or none.") from error


def _settle(
    path: str, clues: Clues, guess: Layout | None, roles: tuple[str, ...] | None, band: str | None
) -> Layout:
    count = len(clues.named)
    if band and band.isdigit() and not 1 <= int(band) <= count:
        raise TreecrownError(
            f"{path}: has no band {band}, only {count}. Give --band a number from 1 to {count}."
        )
    if roles:
        if len(roles) == count - 1 and clues.named[-1] == "alpha":
            roles += ("alpha",)
        if len(roles) != count:
            raise TreecrownError(
                f"{path}: has {count} bands, but --bands names {len(roles)}. Name each, in order."
            )
        return Layout(roles, "from --bands")
    if guess:
        return guess
    if band and band.isdigit():
        return Layout(
            tuple("nir" if n == int(band) else f"band{n}" for n in range(1, count + 1)), "from --band"
        )
    raise TreecrownError(
        f"{path}: neither the tags nor the pixels tell which of its {count} bands is NIR. "
        "Say so with --band N, or name them all, as in --bands nir,red,green."
    )


def _inspect(
    path: str, source: rasterio.DatasetReader, given_crs: str | None, given: Nodata | None
) -> tuple[Raster, Clues]:
    tags = [tag.name for tag in source.colorinterp]
    if not source.count or "palette" in tags or "complex" in source.dtypes[0]:
        raise UnreadableRasterError(
            path, "holds no plain image bands. Export it as an RGB or infrared GeoTIFF."
        )
    if max(source.shape) > _MAX_SIDE or source.count > _MAX_BANDS:
        raise UnreadableRasterError(
            path,
            f"is past the limit of {_MAX_SIDE:,} pixels a side and {_MAX_BANDS} bands. Cut it into tiles.",
        )
    crs = _crs_of(path, source, given_crs)
    structure = source.tags(ns="IMAGE_STRUCTURE")
    lossy = source.dtypes[0] == "uint8" and (
        source.driver == "JPEG"
        or "JPEG" in structure.get("COMPRESSION", "")
        or structure.get("COMPRESSION_REVERSIBILITY") == "LOSSY"
    )
    flags = source.mask_flag_enums[0]
    has_mask = MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags
    value = given.value if given else source.nodata
    pixels, rim = _sample(source, value)
    clues = band_rules.gather_clues(source.descriptions, tags, pixels.astype(np.float32))
    colours = [n for n, role in enumerate(clues.named) if role != "alpha"]
    collars: set[float] = set()
    if given is None:
        brightest = float(pixels[colours].max(initial=0))
        collars = nodata_rules.collar_candidates([block[colours] for block in rim], brightest, lossy)
        collars -= set() if lossy else {value}
    if collars:
        overview = _overview(source)[colours]
        collars = {v for v in collars if nodata_rules.is_collar(overview, v, lossy)}
    for collar in collars:
        pixels = pixels[:, (pixels[colours] != collar).any(axis=0)]
    rank = int(0.95 * pixels.shape[1])
    levels = np.partition(pixels, rank, axis=1)[:, rank] if pixels.size else np.full(source.count, np.nan)
    raster = Raster(
        path=path,
        stamp=stamp_of(path),
        width=source.width,
        height=source.height,
        transform=source.transform,
        crs=crs,
        dtype=source.dtypes[0],
        nodata=Nodata(None if value != value else value, tuple(sorted(collars)), has_mask, lossy),
        layout=Layout((), ""),
        levels=tuple(map(float, levels)),
    )
    return raster, clues


def _crs_of(path: str, source: rasterio.DatasetReader, given: str | None) -> str | None:
    t = source.transform
    if t.is_identity and (source.gcps[0] or source.rpcs):
        raise UnreadableRasterError(
            path, "is placed by control points only. Orthorectify it, with gdalwarp say."
        )
    if t.is_degenerate or not np.isfinite(t).all():
        raise UnreadableRasterError(path, "has pixels of no size. Repair its georeferencing.")
    if t.is_identity:
        return None
    crs = parse_crs(source.crs.to_wkt()) if source.crs else given
    if crs is None:
        raise UnreadableRasterError(
            path, "has map coordinates but no coordinate system. Name it with --crs, as in --crs EPSG:25832."
        )
    if is_geographic(crs) and (abs(t.f) > 90.001 or abs(t.c) > 360):
        raise UnreadableRasterError(
            path,
            f"its coordinates are not degrees, yet its CRS is {crs_name(crs)}. Correct the file or --crs.",
        )
    return crs


def _overview(source: rasterio.DatasetReader) -> np.ndarray:
    return source.read(out_shape=(source.count, min(source.height, _OVERVIEW), min(source.width, _OVERVIEW)))


def _sample(source: rasterio.DatasetReader, nodata: float | None) -> tuple[np.ndarray, list[np.ndarray]]:
    """Some (bands, n) pixels that hold data, and small blocks from the corners and the sides' middles."""
    height, width = source.shape
    whole = source.read() if height * width <= 600**2 else None

    def blocks(side: int, places: tuple[float, ...], middle: bool) -> list[np.ndarray]:
        h, w = min(side, height), min(side, width)
        spots = [(y, x) for y in places for x in places if middle or (y, x) != (0.5, 0.5)]
        windows = [Window(int(x * (width - w)), int(y * (height - h)), w, h) for y, x in spots]
        return [source.read(window=v) if whole is None else whole[:, *v.toslices()] for v in windows]

    def with_data(parts: list[np.ndarray], step: int) -> np.ndarray:
        pixels = np.concatenate([part[:, ::step, ::step].reshape(source.count, -1) for part in parts], axis=1)
        return pixels[:, ~nodata_rules.tagged(pixels, nodata)]

    if whole is not None:
        pixels = with_data([whole], max(1, int(np.sqrt(height * width / 4000))))
    else:
        pixels = with_data(blocks(_PATCH, (0.1, 0.37, 0.63, 0.9), True), 2)
        if np.count_nonzero(np.diff(pixels[0])) < 1000:  # the patches missed the picture
            pixels = with_data([_overview(source)], 2)
    return pixels, blocks(3, (0, 0.5, 1), False)

"""Imagery as delivered: files that cover the same ground are understood before any is used."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatch
from pathlib import Path

import numpy as np

from treecrown.errors import TreecrownError, UnreadableRasterError
from treecrown.imagery import vrt
from treecrown.imagery.bands import role_of
from treecrown.imagery.finding import find_rasters
from treecrown.imagery.flights import Overlaps, refuse_two_flights
from treecrown.imagery.layouts import with_layouts
from treecrown.imagery.raster import Inspected, Raster, Reading, inspect_each, inspect_one
from treecrown.imagery.remote import public_name
from treecrown.util.files import PathLike, is_url

log = logging.getLogger(__name__)

_NOT_IMAGERY = re.compile(
    r"\b(n?d[ste]m|n?dom|dgm|chm|mn[hst]|heights?|elevation|hillshade|g?ndvi|ndre|[se]a?vi|index|mask)\d*\b"
)
_SENTINEL = {2: "blue", 3: "green", 4: "red", 5: "rededge", 8: "nir"}
_SAME_GROUND = 0.9  # two rasters show the same ground if each covers this share of the other
_COVERED = 0.95  # a raster is hidden if others cover this share of it


@dataclass(frozen=True)
class Delivery:
    rasters: list[Raster]
    """Where they overlap, the first with real pixels is used."""
    failures: list[UnreadableRasterError]
    paths: list[str]
    """Every file that was given, used or not."""


def open_delivery(inputs: Iterable[PathLike], reading: Reading) -> Delivery:
    return delivery_of(find_rasters(inputs, recursive=reading.recursive), reading)


def delivery_of(paths: list[str], reading: Reading) -> Delivery:
    files, failures = inspect_each(paths, reading)
    if len(files) > 1:
        files = _stacked(_imagery_only(files), reading)
    rasters = with_layouts(files, reading)
    if len(rasters) > 1:
        rasters = _ordered(rasters, reading.prefer)
    return Delivery(
        rasters, failures, [public_name(path) if is_url(path) else path for path in paths]
    )


def _words(text: str) -> str:
    return re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text)).lower()


def _is_single(file: Inspected) -> bool:
    return sum(role != "alpha" for role in file.clues.named) == 1


def _band_in(file: Inspected) -> tuple[str | int | None, str]:
    """Return the role or number of a lone band, and what is left of the file's name without it."""
    path = Path(file.raster.path)
    for text in (path.stem, path.parent.name):
        words = re.sub(
            r"red edge|near (infra ?red|ir)", lambda m: m[0].replace(" ", ""), _words(text)
        )
        for word in reversed(re.sub(r"\b(band|b) (?=\d)", "b", words).split()):
            number = re.fullmatch(r"(?:b|band)(\d\d?)", word)
            role = None
            if not word.isdigit():
                role = role_of(word)
            if number or role not in (None, "alpha", "gray"):
                rest = " ".join(other for other in _words(path.stem).split() if other not in word)
                return file.clues.named[0] or (int(number[1]) if number else role), rest
    return file.clues.named[0], path.stem


def _imagery_only(files: list[Inspected]) -> list[Inspected]:
    """Drop the height models and index maps that lie over imagery, and a VRT's own files."""

    def standing(file: Inspected) -> int:
        words = _words(f"{Path(file.raster.path).stem} {' '.join(filter(None, file.make[1]))}")
        if _NOT_IMAGERY.search(words) and (
            _is_single(file) or not re.search(r"dom|ortho|rgb|cir", words)
        ):
            if _is_single(file):
                return 0
            return 3
        if not _is_single(file) or _band_in(file)[0]:
            return 4
        if file.raster.dtype.startswith("float"):
            return 1
        return 2

    ranks = list(map(standing, files))
    overlaps = Overlaps([file.raster for file in files])
    kept = []
    for n, file in enumerate(files):
        near = overlaps.of(n)
        path = file.raster.path
        better = [k for k in near if ranks[k] > ranks[n]]
        vrts = [k for k in near if files[k].raster.path.lower().endswith(".vrt")]
        shown_by = [k for k in vrts if path in files[k].raster.files]
        if overlaps.share(n, shown_by) > _COVERED:
            log.debug("%s: is read through %s.", path, files[shown_by[0]].raster.path)
        elif better and (
            ranks[n] < 2 or overlaps.share(n, better) > (_COVERED if ranks[n] == 3 else 0.5)
        ):
            what = "a height model, an index map or a grey copy"
            message = "%s: is set aside. It seems to be %s, on the ground of %s."
            log.warning(message, path, what, files[better[0]].raster.path)
        else:
            kept.append(file)
    return kept


def _stacked(files: list[Inspected], reading: Reading) -> list[Inspected]:
    """Join the files that hold one band each of the same ground into one image."""
    overlaps = Overlaps([file.raster for file in files])
    done = set[int]()
    result = []
    for n, file in enumerate(files):
        if n in done or not (_is_single(file) and _band_in(file)[0]):
            continue
        alike = [
            k for k in sorted({n, *overlaps.of(n)} - done) if overlaps.likeness(n, k) > _SAME_GROUND
        ]
        lone = [k for k in alike if _is_single(files[k]) and _band_in(files[k])[0]]
        by_name = defaultdict(list)
        for k in lone:
            by_name[_band_in(files[k])[1]].append(k)
        if _differ([files[k] for k in lone]):
            group = lone
        else:
            group = by_name[_band_in(file)[1]]
        if group == [n] == lone and _band_in(file)[0] == "nir":
            group = [n, *[k for k in alike if k != n and files[k].is_colour()][:1]]
        if len(group) > 1 and (_differ([files[k] for k in group]) or len(lone) == 1):
            result.append(_stack([files[k] for k in group], reading))
            done.update(group)
    return result + [file for n, file in enumerate(files) if n not in done]


def _differ(files: Sequence[Inspected]) -> bool:
    return len({_band_in(file)[0] for file in files}) == len(files)


def _stack(files: list[Inspected], reading: Reading) -> Inspected:
    bands: list[tuple[Raster, int, str | int | None]] = []
    for file in files:
        if _is_single(file):
            names = [_band_in(file)[0]]
        else:
            names = ["red", "green", "blue"]
        bands += [(file.raster, number, name) for number, name in enumerate(names, 1)]
    bands.sort(key=lambda band: band[2] if isinstance(band[2], int) else 0)
    # Other makers' numbers mean different things, so there the pixels decide.
    if {4, 8} <= {name for _, _, name in bands}:
        roles = _SENTINEL
    else:
        roles = {}
    finest = max((file.raster for file in files), key=lambda raster: raster.width * raster.height)
    layers = []
    for r, number, name in bands:
        if isinstance(name, int):
            role = roles.get(name)
        else:
            role = name
        band = vrt.Band(r.source, number, (r.width, r.height), r.transform, role, r.nodata.value)
        layers.append(band._replace(calibration=r.calibration[number - 1]))
    dtype = np.result_type(*(file.raster.dtype for file in files)).name
    text = vrt.text_of(layers, (finest.width, finest.height), finest.transform, finest.crs, dtype)
    parts = tuple(file.address for file in files)
    log.debug("%s: are the bands of one image.", ", ".join(file.raster.path for file in files))
    return inspect_one(parts[0], reading, text, parts)


def _ordered(rasters: list[Raster], prefer: str | None) -> list[Raster]:
    """Sort the rasters: the preferred first, then those with NIR, then the finer.

    Set aside any that the others hide.
    """
    overlaps = Overlaps(rasters)
    liked = [bool(prefer and (fnmatch(r.path, f"*{prefer}*"))) for r in rasters]
    if prefer and not any(liked):
        raise TreecrownError(
            f"--prefer {prefer}: no raster's path has that in it. Give a part of a name, such as "
            "2024."
        )
    ranks = [
        (not like, "nir" not in r.layout.roles) for like, r in zip(liked, rasters, strict=True)
    ]
    kept = []
    for n, raster in enumerate(rasters):
        fine_enough = [k for k in overlaps.of(n) if overlaps.pixels[k] < 4 * overlaps.pixels[n]]
        better = [k for k in fine_enough if ranks[k] < ranks[n]]
        if overlaps.share(n, better) > _COVERED and overlaps.hidden(n, better):
            if liked[better[0]] > liked[n]:
                why = "is preferred"
            else:
                why = "has NIR"
            message = "%s: is set aside, since %s shows the same ground and %s."
            log.warning(message, raster.path, rasters[better[0]].path, why)
        else:
            kept.append(n)
    refuse_two_flights(overlaps, {n: ranks[n] for n in kept})
    half_octaves = np.rint(2 * np.log2(overlaps.pixels / overlaps.pixels.min()))
    order = sorted(kept, key=lambda n: (ranks[n], half_octaves[n]))
    return [replace(rasters[n], rank=ranks[n][0]) for n in order]

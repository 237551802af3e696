"""Giving every band of every raster its role.

A raster's own tags and pixels decide. Only one that they leave in doubt, such as a treeless one,
follows the rasters of its make that it forms a mosaic with. A distant raster never has a say.
"""

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from treecrown.errors import TreecrownError
from treecrown.imagery import bands as band_rules
from treecrown.imagery.bands import BY_POSITION, UNSURE, Clues, Layout
from treecrown.imagery.features import lacking
from treecrown.imagery.mosaic import form_mosaics
from treecrown.imagery.raster import Inspected, Raster, Reading

log = logging.getLogger(__name__)


def with_layouts(files: Sequence[Inspected], options: Reading) -> list[Raster]:
    """Return the rasters by path, each with a role for every band."""
    roles = None
    if options.bands:
        roles = band_rules.parse_roles(options.bands)
    rasters = []
    for group in _touching_of_one_make(files):
        guesses = band_rules.decide([file.clues for file in group])
        for file, guess in zip(group, guesses, strict=True):
            layout = _settle(file.raster.path, file.clues, guess, roles, options.band)
            rasters.append(replace(file.raster, layout=layout))
    return sorted(rasters, key=lambda raster: raster.path)


def as_expected(rasters: Sequence[Raster], needed: Sequence[str]) -> list[Raster]:
    """Spare a lone, bare tile from being refused for bands that its pixels cannot vouch for.

    If its own guess lacks what is ``needed``, it takes the bands of a sure raster of its kind that
    has them.
    """
    serving = {}
    for raster in rasters:
        if raster.layout.sure and not lacking(raster, needed):
            serving[raster.dtype, len(raster.levels)] = replace(
                raster.layout, reason=UNSURE, sure=False
            )
    expected = []
    for raster in rasters:
        if not raster.layout.sure and lacking(raster, needed):
            raster = replace(
                raster, layout=serving.get((raster.dtype, len(raster.levels)), raster.layout)
            )
        expected.append(raster)
    return expected


def tell_layouts(rasters: Sequence[Raster]) -> None:
    """Say what the bands were taken to be, and why: once for each layout."""
    groups = defaultdict(list)
    for raster in rasters:
        groups[raster.layout.roles].append(raster)
    for first, *others in groups.values():
        if first.layout.reason == BY_POSITION:
            level = logging.WARNING
        else:
            level = logging.INFO
        if others:
            more = f" (and {len(others)} more)"
        else:
            more = ""
        log.log(level, "%s%s: %s.", first.path, more, first.layout.describe())


def _touching_of_one_make(files: Sequence[Inspected]) -> Iterator[list[Inspected]]:
    makes = defaultdict(list)
    for file in files:
        makes[file.make, file.raster.crs].append(file)
    for (_, crs), group in makes.items():
        if crs is None or len(group) == 1:
            yield from ([file] for file in group)
            continue
        by_raster = {id(file.raster): file for file in group}
        for mosaic in form_mosaics([file.raster for file in group], crs):
            yield [by_raster[id(raster)] for raster in mosaic.rasters]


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
        numbered = tuple("nir" if n == int(band) else f"band{n}" for n in range(1, count + 1))
        return Layout(numbered, "from --band")
    raise TreecrownError(
        f"{path}: neither the tags nor the pixels tell which of its {count} bands is NIR. "
        "Say so with --band N, or name them all, as in --bands nir,red,green."
    )

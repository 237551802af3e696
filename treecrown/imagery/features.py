"""Which band or index crowns are told by, and whether a raster can serve at all."""

from collections.abc import Collection, Sequence

from treecrown.errors import TreecrownError, UnreadableRasterError
from treecrown.ground import unit_of
from treecrown.imagery.bands import ROLES, role_of
from treecrown.imagery.raster import Raster
from treecrown.settings import INDEX_BANDS, bands_for

SMALLEST_RADIUS = 1.5
"""In the raster's own pixels."""


def shared_bands(rasters: Sequence[Raster]) -> list[str]:
    """Return the bands that all the rasters have, in a fixed order: those with a role, else the
    first few.
    """
    shared = set.intersection(*(set(raster.layout.roles) for raster in rasters)) - {"alpha"}
    named = [role for role in ROLES if role in shared]
    if len(named) >= 3:
        return named
    return (named + sorted(shared - set(named)))[:6] or ["band1"]


def features_of(bands: Collection[str]) -> list[str]:
    """List the bands and indices that crowns could be told by. The first is the usual choice."""
    usual = "nir", "ndvi", "brightness", "greenness"
    found = [name for name in usual if set(bands_for(name)) <= set(bands)]
    return found or list(bands)[:1]


def feature_named(text: str, raster: Raster) -> str:
    """Parse the value of --band: a number, a band's role or an index."""
    if text.isdecimal():
        role = raster.layout.roles[int(text) - 1]
        if role == "alpha":
            return f"band{int(text)}"
        return role
    if text.lower() in INDEX_BANDS:
        feature: str | None = text.lower()
    else:
        feature = role_of(text)
    if feature is None or feature == "alpha":
        names = ", ".join((*ROLES[:-1], *INDEX_BANDS))
        raise TreecrownError(
            f"{raster.path}: has no band '{text}'. Give --band a number, or one of {names}."
        )
    return feature


def lacking(raster: Raster, bands: Sequence[str]) -> UnreadableRasterError | None:
    """Return an error if ``raster`` lacks one of ``bands``, and else None."""
    missing = [name for name in bands if raster.band_index(name) is None]
    if not missing:
        return None
    return UnreadableRasterError(
        raster.path,
        f"has no {missing[0]} band; its bands are taken to be {', '.join(raster.layout.roles)}. "
        "If that is wrong, name them with --bands; if not, choose another --band or learn "
        "parameters on it.",
    )


def coarseness(raster: Raster, pixel: float, radius: float | None) -> UnreadableRasterError | None:
    """Return an error if pixels of this size cannot show a crown of ``radius``, and else None."""
    if radius is None or radius >= SMALLEST_RADIUS * pixel * 0.999:
        return None
    unit = unit_of(raster.crs)
    return UnreadableRasterError(
        raster.path,
        f"its {pixel:.3g} {unit} pixels are too coarse for a crown radius of {radius:.3g} {unit}, "
        f"which must span {SMALLEST_RADIUS} pixels. Use finer imagery, or check --radius.",
    )

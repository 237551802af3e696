"""Each stem's volume: the sheet's own, or else form factor × basal area × height."""

import logging
import re
from typing import NamedTuple

import numpy as np

from treecrown.errors import TreecrownError
from treecrown.inventory.cruise.columns import METRES, words_of
from treecrown.inventory.cruise.sheet import Sheet, basal_areas
from treecrown.inventory.cruise.table import listed
from treecrown.util.alerts import alert

log = logging.getLogger(__name__)
USUAL_FORM_FACTOR = 0.45
_VOLUME = (
    r"(stem |tree |total |gross )?(v|vol|volume|volumen|vfm)"
    r"( (m3|dm3|l|litres?|liters?|ft3|cu ?ft|cum))?"
)
_CUBIC_METRES = {"dm3|l|lit\\w+": 0.001, "ft3|ft|cuft": METRES["ft"] ** 3}
_FEWEST = 5  # stems with a height or a volume, for a curve
_BREAST_HEIGHT = 1.3  # metres
_FORM_HEIGHTS = (0.5, 45.0)  # metres: a credible volume over its basal area
_OFF_THE_CURVE = 2.5  # a value this many times above or below the curve is a slip, or a broken stem
_POOLED_WORTH = 3.0  # a species' curve is drawn towards that of all stems as by so many stems


class Volumes(NamedTuple):
    values: np.ndarray | None
    """Of each stem, in m³. None if the sheet gives no way to them."""
    error: float
    """The relative standard error that the curve adds to their sum."""
    note: str


def volumes_of(sheet: Sheet, form_factor: float | None) -> Volumes:
    basal = basal_areas(sheet.diameters)
    if name := sheet.table.named(_VOLUME):
        form_heights = _own_volumes(sheet, name) / basal
        blanks = np.isnan(form_heights).sum()
        if len(basal) - blanks >= min(_FEWEST, len(basal)):
            form_heights, error = _filled(sheet, form_heights, name)
            note = f"Volume is the sheet's own '{name}'"
            if blanks:
                note += f"; {blanks} stems without one take it from a curve over the diameter"
            if form_factor:
                note += ". --form-factor is not used"
            return Volumes(form_heights * basal, error, f"{note}.")
    heights = sheet.heights() - _BREAST_HEIGHT
    measured = np.isfinite(heights).sum()
    if measured < _FEWEST:
        note = (
            f"There is no volume, since {measured} stems have a height. Add a column height_m, "
            f"with at least {_FEWEST} heights and a few of each species; or a column volume_m3."
        )
        return Volumes(None, 0.0, note)
    heights, error = _filled(sheet, heights, "height")
    if form_factor:
        source = "by --form-factor"
    else:
        source = "assumed; --form-factor sets another"
    factor = form_factor or USUAL_FORM_FACTOR
    note = f"Volume is a form factor of {factor:g} ({source}) × basal area × height."
    if measured < len(heights):
        note += (
            f" {measured} heights were measured, and the others are from a curve for each species."
        )
    return Volumes(factor * basal * (heights + _BREAST_HEIGHT), error, note)


def _own_volumes(sheet: Sheet, name: str) -> np.ndarray:
    """Return the sheet's volumes in m³, with NaN for a blank."""
    unit = words_of(name).rpartition(" ")[2]
    size = next(
        (size for pattern, size in _CUBIC_METRES.items() if re.fullmatch(pattern, unit)), 1.0
    )
    volumes = sheet.table.numbers(name) * size
    volumes[~(volumes > 0)] = np.nan
    if np.isnan(volumes).all():
        return volumes
    usual = np.nanmedian(volumes / basal_areas(sheet.diameters))
    if not _FORM_HEIGHTS[0] <= usual <= _FORM_HEIGHTS[1]:
        raise TreecrownError(
            f"{sheet.path}: its volumes in '{name}' are about {usual:.3g} times the stems' basal "
            "area, which no tree's is. Give one stem's volume, in a column volume_m3, volume_dm3 "
            "or volume_ft3."
        )
    return volumes


def _filled(sheet: Sheet, values: np.ndarray, what: str) -> tuple[np.ndarray, float]:
    """Fill the blanks from a curve for each species: log value = a − b / diameter, after Michailoff
    (1943).

    Also return the relative standard error that this adds to the volume of all stems.
    """
    known = np.isfinite(values)
    logs = np.log(values)
    thinness = 1 / (sheet.diameters + 5)  # the 5 cm keep the curve of saplings above the ground
    thinness = (thinness - thinness[known].mean()) / (thinness[known].std() + 0.1 * thinness.mean())
    of_species = np.unique(sheet.species().astype(str), return_inverse=True)[1]
    members = np.eye(of_species.max() + 1)[of_species]
    design = np.column_stack([np.ones(len(values)), thinness, members, members * thinness[:, None]])
    ridge = np.diag([1e-9, 1e-3, *np.full(2 * members.shape[1], _POOLED_WORTH)])
    fitted = known
    for _ in range(2):  # the second time without what lies far off
        rows = design[fitted]
        curve = design @ np.linalg.solve(rows.T @ rows + ridge, rows.T @ logs[fitted])
        misses = logs - curve - np.median((logs - curve)[known])
        fitted = known & (
            np.abs(misses) <= max(np.log(_OFF_THE_CURVE), np.nanmedian(np.abs(misses)))
        )
    slips = known & ~fitted & (misses > 0)
    if slips.any():
        message = (
            "%s: the %s is far too great for the diameter in %s. It is taken from the curve there."
        )
        alert(log, message, sheet.path, what, listed(sheet.rows[slips]))
    basal = basal_areas(sheet.diameters)
    curve = np.exp(curve)
    curve *= (basal * values)[fitted].sum() / (basal * curve)[fitted].sum()
    known &= ~slips
    error = np.std(misses[fitted]) / np.sqrt(fitted.sum()) * basal[~known].sum() / basal.sum()
    return np.where(known, values, curve), float(error)

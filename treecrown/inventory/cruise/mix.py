"""How a stand's stems, basal area and volume divide among species and diameter classes."""

from typing import NamedTuple

import numpy as np

from treecrown.inventory.cruise.expansion import Sample
from treecrown.inventory.cruise.sheet import basal_areas

CLASS_WIDTH = 4  # centimetres
_CROWNS_WORTH = 2.0
"""The mix that classified crowns give counts as much as so many of a stand's own plots."""
_NAME_WORTH = 0.5  # the prior on what a class of crowns stands for counts as so many plots
_ROUNDS = 50
_BORROWED = 1e-4
"""The weight of other stands' stems beside a stand's own; it matters for a species it lacks."""


class Cells(NamedTuple):
    """Stems, basal area and volume, each as (species, diameter classes)."""

    stems: np.ndarray
    basal: np.ndarray
    volume: np.ndarray


class Mix:
    """Splits the totals of each stand, so that the parts add up to them."""

    def __init__(self, sample: Sample, volumes: np.ndarray | None, stands: np.ndarray) -> None:
        """``stands`` is that of each plot."""
        diameters = sample.sheet.diameters
        names, species_of = np.unique(sample.sheet.species().astype(str), return_inverse=True)
        self.species: list[str] = names.tolist()
        classes, class_of = np.unique(np.floor(diameters / CLASS_WIDTH + 1e-9), return_inverse=True)
        self.middles: list[int] = ((classes + 0.5) * CLASS_WIDTH).astype(int).tolist()
        self._hectares = np.array([piece.hectares for piece in sample.pieces])
        self._stands = stands
        values = np.stack(
            [np.ones(len(diameters)), basal_areas(diameters), np.zeros(len(diameters))], axis=1
        )
        if volumes is not None:
            values[:, 2] = volumes
        values *= (sample.per_ha * self._hectares[sample.piece_of])[:, None]
        self._on_plots = np.zeros((len(stands), len(names), len(classes), 3))
        np.add.at(self._on_plots, (sample.piece_of, species_of, class_of), values)
        self._everywhere = self._on_plots.sum(axis=0)
        self._yields: np.ndarray | None = None

    def learn_from_crowns(self, classes: list[str], areas: np.ndarray) -> None:
        """Find how much basal area of each species a m² of each class of crowns stands for.

        ``areas`` is (plots, classes), for a hectare. This is a Poisson regression by expectation
        and maximisation, so the classes need not be the species: conifer and broadleaf will do.
        """
        basal = self._on_plots[..., 1].sum(axis=2)
        areas = areas * self._hectares[:, None]
        if not (areas.any() and basal.any()):
            return
        same = np.array(
            [[own.casefold() == name.casefold() for name in self.species] for own in classes]
        )
        overall = basal.sum(axis=0) / basal.sum()
        # A species with crowns of its own goes with those alone. A few plots cannot tell under
        # which others it grows, and guessing would even out the stands.
        is_named = same.any(axis=1, keepdims=True)
        unnamed = overall * ~(same.any(axis=0) & is_named)
        prior = (same + unnamed) * basal.sum() / areas.sum()
        worth = _NAME_WORTH * areas.sum(axis=1).mean()
        yields = prior
        for _ in range(_ROUNDS):
            credited = yields * (areas.T @ (basal / (areas @ yields + 1e-12)))
            yields = (credited + worth * prior) / (areas.sum(axis=0)[:, None] + worth)
        self._yields = yields

    def shares(self, stand: int, hectares: float, crown_areas: np.ndarray | None) -> np.ndarray:
        """Return each species' share of a stand's basal area."""
        own = self._stands == stand
        on_plots = self._on_plots[own, :, :, 1].sum(axis=(0, 2))
        if self._yields is None or crown_areas is None or not crown_areas.any():
            return _shares(on_plots if on_plots.any() else self._everywhere[..., 1].sum(axis=1))
        of_crowns = _shares(crown_areas @ self._yields)
        if not on_plots.any():
            return of_crowns
        searched = min(self._hectares[own].sum() / hectares, 1)
        trust = (1 - searched) * _CROWNS_WORTH / (_CROWNS_WORTH + own.sum())
        return trust * of_crowns + (1 - trust) * _shares(on_plots)

    def cells(
        self, stand: int, shares: np.ndarray, stems: float, basal: float, volume: float
    ) -> Cells:
        """Spread a stand's totals over the species by ``shares``, and over the diameters as on its
        plots.

        The diameters are tilted towards the thick or the thin, until the stems have the stand's
        mean basal area.
        """
        from scipy.optimize import brentq

        own = self._on_plots[self._stands == stand].sum(axis=0)
        is_lacking = ~own[..., 0].any(axis=1)
        table = own + _BORROWED * self._everywhere * is_lacking[:, None, None]
        thickness = np.log(self.middles)

        def tilted(tilt: float) -> np.ndarray:
            weighted = table * np.exp(tilt * (thickness - thickness.mean()))[:, None]
            return (
                weighted * (basal * shares / (weighted[..., 1].sum(axis=1) + 1e-300))[:, None, None]
            )

        def surplus(tilt: float) -> float:
            return float(tilted(tilt)[..., 0].sum() - stems)

        if surplus(-3) * surplus(3) < 0:
            tilt = brentq(surplus, -3, 3)
        else:
            tilt = 0.0
        parts = np.moveaxis(tilted(tilt), 2, 0)
        return Cells(
            *(
                _shares(part) * total
                for part, total in zip(parts, (stems, basal, volume), strict=True)
            )
        )


def _shares(values: np.ndarray) -> np.ndarray:
    return values / max(values.sum(), 1e-300)

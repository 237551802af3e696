"""What each band of a raster is: from its description, colour tag, pixels or position."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from treecrown.errors import TreecrownError
from treecrown.imagery import false_colour

ROLES = ("nir", "red", "green", "blue", "rededge", "gray", "alpha")
_SPELLINGS = {
    "rededge": r"red ?edge|^re$",
    "nir": r"\b(nir\d?|near ?(infra ?red|ir)|ir)\b"
    r"|^(n|infra ?red|(nahes )?infrarot|(proche )?infrarouge|pir)$",
    "red": r"(?<!infra )\b(red|rot|rouge)\b|^r$",
    "green": r"\b(green|grün|vert)\b|^g$",
    "blue": r"\b(blue|blau|bleu)\b|^b$",
    "alpha": r"\b(alpha|mask)\b|^a$",
    "gray": r"^(gr[ae]y|pan|panchromatic)$",
}

# The least, the usual and the greatest of each, in nanometres.
_WAVELENGTHS = {
    "blue": (430, 480, 510),
    "green": (510, 555, 600),
    "red": (600, 665, 695),
    "rededge": (695, 717, 755),
    "nir": (755, 840, 1000),
}
_UNUSED = re.compile(r"|[-_x]|other|none|skip|thermal|coastal|yellow|swir\d?|band\d+")  # in --bands
_SOME_EXCESS = 0.14
"""The normalised difference by which living leaves may lift NIR above the other bands."""
_CLEAR_EXCESS = 0.25  # from this difference on, the band is surely NIR
_LIKELY_ODDS = 1.4  # the log-odds, 4 to 1, below which three bands are said to be in doubt
_SURE_ODDS = 4.0
"""From these on, the rasters that they touch have no say. Bare ground stays below them."""
UNSURE = "a guess, as the pixels hardly tell CIR from RGB; if it is wrong, give --bands"
BY_POSITION = "its usual place, as the pixels do not tell; if not, give --band or --bands"


@dataclass(frozen=True)
class Layout:
    """A role for each band (``bandN`` where it has none), and why."""

    roles: tuple[str, ...]
    reason: str
    sure: bool = True

    def describe(self) -> str:
        if "nir" in self.roles:
            nir = f"NIR is band {self.roles.index('nir') + 1}"
        else:
            nir = "no NIR band"
        return f"{nir} ({self.reason}); bands are {', '.join(self.roles)}"


@dataclass(frozen=True)
class Clues:
    """All that a file reveals about its bands."""

    named: tuple[str | None, ...]
    """The role that each band is known to have."""
    source: str
    """What named them."""
    statistics: tuple[float, ...] | None
    """See ``pixel_statistics``."""
    infrared: float
    """For three bands, the log-odds that they are CIR and not RGB; else 0."""


def role_of(text: str | None) -> str | None:
    """Return the role that a band description or a user's word stands for."""
    words = re.sub(r"[\W_]+", " ", text or "").strip().lower()
    return next((role for role, pattern in _SPELLINGS.items() if re.search(pattern, words)), None)


def _roles_described(descriptions: Sequence[str | None]) -> list[str | None]:
    """Return each band's role by its name, or else by its wavelength.

    A role goes to the band nearest to its usual wavelength.
    """
    named = [role_of(text) for text in descriptions]
    lengths = np.full(len(descriptions), np.nan)
    for n, text in enumerate(descriptions):
        if found := re.search(
            r"(\d+(?:[.,]\d+)?)\s*(nm|nanomet|[uµμ]m|micromet|micron)", text or "", re.I
        ):
            lengths[n] = float(found[1].replace(",", "."))
    lengths = np.where(lengths < 20, 1000 * lengths, lengths)
    for role, (low, usual, high) in _WAVELENGTHS.items():
        fitting = [n for n, length in enumerate(lengths) if low <= length < high and not named[n]]
        if fitting and role not in named:
            named[min(fitting, key=lambda n: abs(lengths[n] - usual))] = role
    return [role or (f"band{n + 1}" if lengths[n] > 0 else None) for n, role in enumerate(named)]


def parse_roles(names: str | Sequence[str]) -> tuple[str, ...]:
    """Parse the value of --bands. A band that plays no part is written ``-`` or ``other``."""
    roles = []
    for number, name in enumerate(names.split(",") if isinstance(names, str) else names, 1):
        unused = _UNUSED.fullmatch(name.strip().lower())
        if unused:
            role: str | None = f"band{number}"
        else:
            role = role_of(name)
        if role is None or role in roles:
            if role is None:
                problem = "is not a band name"
            else:
                problem = "is there twice"
            raise TreecrownError(
                f"--bands: '{name}' {problem}. List each band once, in file order, "
                f"from {', '.join(ROLES)} and other."
            )
        roles.append(role)
    return tuple(roles)


def gather_clues(
    descriptions: Sequence[str | None], tags: Sequence[str], pixels: np.ndarray
) -> Clues:
    """Collect what a file reveals about its bands. ``pixels`` is a (bands, n) sample of it."""
    named = _roles_described(descriptions)
    source = "band descriptions"
    if not any(named):
        # GDAL tags three or four plain bands as red, green, blue, alpha whatever they hold.
        default = list(tags[:3]) == ["red", "green", "blue"] and "nir" not in tags
        named = [None if default or tag in ("gray", "alpha") else role_of(tag) for tag in tags]
        source = "colour tags"
    named = [role if role not in named[:n] else None for n, role in enumerate(named)]
    last = len(named) - 1
    if last and not named[last] and pixels.size and (tags[last] == "alpha" or last in (1, 3, 4)):
        values = pixels[last]
        top = pixels[last].max()
        two_valued = np.mean((values == 0) | (values == top)) > 0.9
        tagged_mask = tags[last] == "alpha" and (values.min() == 0 or top == 1)
        if two_valued and (top in (255, 65535) or tagged_mask):
            named[last] = "alpha"
            pixels = pixels[:, values > 0]
    spectral = [n for n, role in enumerate(named) if role != "alpha"]
    pixels = pixels[spectral]
    coloured = (pixels != pixels[:1]).any(axis=0) & (pixels > 0).any(axis=0)
    pixels = np.maximum(pixels[:, coloured], 0)
    statistics = pixel_statistics(pixels)
    if statistics and len(pixels) == 3:
        infrared = false_colour.log_odds(pixels)
    else:
        infrared = 0.0
    return Clues(tuple(named), source, statistics, infrared)


def pixel_statistics(pixels: np.ndarray) -> tuple[float, ...] | None:
    """Return three figures for each band, one after the other; None without enough pixels.

    *Excess*: how far it stands above the others in the greenest pixels. *Oddness*: how much less it
    correlates with the others than they do with each other. *Redness*: red varies more than blue
    and is brighter, so of the two it scores higher.
    """
    count = len(pixels)
    if count < 2 or pixels.shape[1] < 16:
        return None
    logs = np.log(pixels + 0.05 * pixels.mean() + 1e-12)
    spread = logs.std(axis=1)
    standard = (logs - logs.mean(axis=1, keepdims=True)) / (spread[:, None] + 1e-9)
    unlike = 1 - np.einsum("in,jn->ij", standard, standard) / pixels.shape[1]
    figures: list[float] = []
    rank = int(0.98 * pixels.shape[1])
    for n in range(count):
        rest = np.delete(np.arange(count), n)
        if count == 3:
            others = pixels[rest].max(axis=0)
        else:
            others = pixels[rest].mean(axis=0)
        excess = np.partition((pixels[n] - others) / (pixels[n] + others + 1e-12), rank)[rank]
        among = unlike[np.ix_(rest, rest)].sum() / max(len(rest) * (len(rest) - 1), 1)
        is_flat = spread[n] < 0.1 * np.median(spread)  # a thermal band, say
        oddness = (unlike[n, rest].mean() + 0.005) / (among + 0.005)
        redness = 2 * np.log(spread[n] + 1e-6) + 3 * logs[n].mean()
        figures += [0.0 if is_flat else float(excess), float(oddness), float(redness)]
    return tuple(figures)


def decide(clues: Sequence[Clues]) -> list[Layout | None]:
    """Return a layout for each of several touching files of one make; None where it stays
    ambiguous.

    A file whose own pixels are not telling, such as a treeless one, follows the others.
    """
    own = [_guess(c) for c in clues]
    votes = Counter(layout.roles for layout in own if layout and layout.sure)
    telling = [c for c in clues if c.statistics]
    if len(clues) == 1 or not telling:
        return own
    alike = [c for c in telling if c.named == telling[0].named]
    statistics = tuple(np.mean(np.array([c.statistics for c in alike]), axis=0))
    infrared = float(np.mean([c.infrared for c in alike]))
    pooled = _guess(replace(telling[0], statistics=statistics, infrared=infrared))
    if votes:
        roles = votes.most_common(1)[0][0]
        pooled = next(layout for layout in own if layout and layout.sure and layout.roles == roles)
    return [layout if layout and layout.sure else pooled for layout in own]


def _guess(clues: Clues) -> Layout | None:
    spectral = [n for n, role in enumerate(clues.named) if role != "alpha"]
    named = [clues.named[n] for n in spectral]
    table = np.array(clues.statistics or (0.0, 1.0, 0.0) * len(spectral)).reshape(-1, 3)
    if all(named) or (len(named) == 3 and set(named) == {"red", "green", "blue"}):
        roles = named
        reason = f"from the {clues.source}"
        sure = True
    elif len(named) == 1:
        roles = ["gray"]
        reason = "there is only one band"
        sure = True
    else:
        found = _find_nir(named, table, clues.infrared, clues.source)
        if found is None:
            return None
        nir, reason, sure = found
        roles, ordered = _fill_visible(named, nir, table)
        sure = sure and ordered
    by_band = dict(zip(spectral, roles, strict=True))
    of_all = tuple(by_band.get(n, "alpha") or f"band{n + 1}" for n in range(len(clues.named)))
    return Layout(of_all, reason, sure)


def _find_nir(
    named: list[str | None], table: np.ndarray, infrared: float, source: str
) -> tuple[int | None, str, bool] | None:
    """Return the NIR band's position or None, the reason, and whether that is sure.

    None if ambiguous.
    """
    if "nir" in named:
        return named.index("nir"), f"from the {source}", True
    excess = np.where([role is None for role in named], table[:, 0], -1)
    oddness = table[:, 1]
    best = int(np.argmax(excess))
    by_pixels = "from the pixels: vegetation is far brighter in it than in the other bands"
    if len(named) == 3:
        if excess[2] >= _CLEAR_EXCESS and oddness[2] >= 2.5 and table[2, 2] > table[:2, 2].max():
            return 2, by_pixels, False
        nir = None
        if infrared > 0 and named[0] is None:
            nir = 0
        sure = abs(infrared) >= _SURE_ODDS
        if abs(infrared) < _LIKELY_ODDS:
            return nir, UNSURE, sure
        if nir is None:
            return None, "no band shows vegetation as infrared does", sure
        return nir, "from the pixels: it shows vegetation as infrared does", sure
    is_plausible = len(named) != 4 or best in (0, 3) or excess[best] > excess[3] + 0.15
    if excess[best] >= _SOME_EXCESS and is_plausible:
        return best, by_pixels, bool(excess[best] >= _CLEAR_EXCESS)
    if (
        len(named) >= 4
        and named[3] is None
        and (len(named) == 4 or excess[best] < _SOME_EXCESS / 2)
    ):
        return 3, BY_POSITION, False
    return None


def _fill_visible(
    named: list[str | None], nir: int | None, table: np.ndarray
) -> tuple[list[str | None], bool]:
    """Name the other bands after the usual products, and say whether red is surely red."""
    roles: list[str | None] = ["nir" if n == nir else role for n, role in enumerate(named)]
    rest = [n for n in range(len(roles)) if n != nir]
    sure = True
    if len(roles) > 6:
        usual: list[str] = []
    elif len(rest) < 3:
        if nir == 0 or len(rest) == 1:
            usual = ["red", "green"]
        else:
            usual = ["green", "red"]
    elif (
        nir == 3
        and len(roles) == 4
        and table[2, 2] - table[:2, 2].max() > 2
        and table[2, 0] > _SOME_EXCESS
    ):
        usual = ["green", "red", "rededge"]
    else:
        # Aerial products start with red and drone cameras with blue; the pixels can overrule both.
        lean = table[rest[0], 2] - table[rest[2], 2] + (0.15 if len(roles) <= 4 else -0.15)
        if lean > 0 or nir is None:
            usual = ["red", "green", "blue"]
        else:
            usual = ["blue", "green", "red"]
        usual.append("rededge")
        sure = bool(abs(lean) > 0.8 or nir is None)
    for n, role in zip(rest, usual, strict=False):
        if roles[n] is None and role not in roles:
            roles[n] = role
    return roles, sure

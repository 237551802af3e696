"""Making the parts of a network's likelihood from the checked tables of a params file."""

import numpy as np

from treecrown.errors import TreecrownError
from treecrown.evidence.ladder import Ladder
from treecrown.evidence.likelihood import Tables
from treecrown.evidence.likeness import Likeness
from treecrown.evidence.probe import Probe
from treecrown.evidence.top_down import SIGNS, TopDown
from treecrown.formats.paramtext import damaged, required
from treecrown.networks.unet import HEAD, STUDENT, UNet, weights_of

_LONGEST_LADDER = 64  # the ratio of its ends


def weights_for(net: UNet, title: str, table: Tables) -> bytes:
    """Return the table's ``network``, which must hold finite weights of that shape."""
    data: bytes = required(title, table, "network")
    if len(data) != 2 * net.size or not np.isfinite(weights_of(data)).all():
        raise damaged(f"{title}.network")
    return data


def ladder_in(table: Tables) -> Ladder:
    if not 1 <= table["largest"] / table["smallest"] <= _LONGEST_LADDER:
        raise TreecrownError(
            f"ladder.largest must be 1 to {_LONGEST_LADDER} times ladder.smallest."
        )
    return Ladder(table["smallest"], table["largest"], bool(table.get("restores")))


def probe_in(table: Tables) -> Probe:
    shift = required("ladder", table, "shift")
    shift_at = required("ladder", table, "shift_at")
    even_offset = table.get("even_offset", Probe.even_offset)
    return Probe(shift, shift_at, even_offset, network=weights_for(STUDENT, "ladder", table))


def top_down_in(table: Tables) -> TopDown:
    stop = table["stop"]
    if len(stop) != len(SIGNS):
        raise TreecrownError(
            f"ladder.stop has {len(stop)} numbers. Give {len(SIGNS)}, or learn them again."
        )
    between = table.get("between", ())
    if between and (len(between) != 2 or between[0] > between[1]):
        raise TreecrownError(
            "ladder.between must be two radii, the smaller first. Mend it, or remove it."
        )
    return TopDown(stop, between)


def likeness_in(table: Tables) -> Likeness:
    likeness = Likeness(**table)
    rows, rest = divmod(len(likeness.looks), 2 * HEAD.features)
    if rest or rows < 3 or not np.isfinite(likeness.rows).all() or not likeness.rows[1].all():
        raise damaged("likeness.looks")
    return likeness

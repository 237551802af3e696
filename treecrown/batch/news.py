"""Saying what an update has changed, in a few lines."""

import logging
from collections.abc import Sequence
from pathlib import Path

from treecrown.formats.record import Record
from treecrown.inventory.crowns import tell_warnings
from treecrown.util.alerts import news

log = logging.getLogger(__name__)
_MOST_NAMED = 5  # rasters in one line; and stands, each in a line of its own


def tell_news(output: Path, before: Record | None, now: Record) -> None:
    """Say which rasters and counts differ from those ``before``, and which doubts are new."""
    known = set()
    if before:
        _tell_rasters(output, before, now)
        _tell_counts(output, before, now)
        known = {_subject(warning) for warning in before.warnings}
    tell_warnings(output, [w for w in now.warnings if _subject(w) in known], are_news=False)
    tell_warnings(output, [w for w in now.warnings if _subject(w) not in known])


def _subject(warning: dict[str, str]) -> tuple[str, str]:
    """A doubt is the same one when its figures have moved, or the project's folder has."""
    return warning["kind"], Path(warning["place"]).name


def _tell_rasters(output: Path, before: Record, now: Record) -> None:
    old, new = (
        {(Path(entry["path"]).name, entry["stamp"]) for entry in record.inputs}
        for record in (before, now)
    )
    came = {name for name, _ in new - old}
    went = {name for name, _ in old - new}
    for what, names in (("new", came - went), ("changed", came & went), ("gone", went - came)):
        if names:
            listed = sorted(names)
            news(log, "%s: %d raster(s) %s: %s.", output, len(names), what, _some_of(listed))
            if len(names) > _MOST_NAMED:
                log.info("Those are: %s.", ", ".join(listed))


def _some_of(names: Sequence[str]) -> str:
    text = ", ".join(names[:_MOST_NAMED])
    if len(names) > _MOST_NAMED:
        text += f" and {len(names) - _MOST_NAMED} more"
    return text


def _tell_counts(output: Path, before: Record, now: Record) -> None:
    if before.count != now.count:
        step = now.count - before.count
        news(log, "%s: went from %d to %d trees (%+d).", output, before.count, now.count, step)
    old = {row["stand"]: row["count"] or 0 for row in before.statistics}
    moves = [
        (row["stand"], old[row["stand"]], row["count"] or 0)
        for row in now.statistics
        if row["stand"] in old.keys() - {"all"} and old[row["stand"]] != (row["count"] or 0)
    ]
    moves.sort(key=lambda move: -abs(move[2] - move[1]))
    for n, (stand, was, count) in enumerate(moves):
        line = f"Stand {stand}: from {was} to {count} trees ({count - was:+d})."
        if n < _MOST_NAMED:
            news(log, "%s", line)
        else:
            log.info("%s", line)
    if len(moves) > _MOST_NAMED:
        news(log, "%d more stands moved less; the log has them.", len(moves) - _MOST_NAMED)

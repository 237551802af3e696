"""What ``--quiet`` does not hide: warnings that a count may be wrong, and news.

A nightly run says each of those warnings once. After that it is an ordinary warning.
"""

import logging
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from treecrown.util.files import digest

_memory: ContextVar[tuple[Collection[str], list[str]] | None] = ContextVar("alerts", default=None)


def alert(log: logging.Logger, message: str, *values: object) -> None:
    is_new = True
    if memory := _memory.get():
        earlier, said = memory
        said.append(digest(message, *map(str, values)))
        is_new = said[-1] not in earlier
    log.warning(message, *values, extra={"alert": is_new})


def news(log: logging.Logger, message: str, *values: object) -> None:
    log.info(message, *values, extra={"alert": True})


def is_alert(record: logging.LogRecord) -> bool:
    return getattr(record, "alert", False)


@contextmanager
def remembering(earlier: Collection[str]) -> Iterator[list[str]]:
    """Yield a list that gathers a checksum of each alert. The ``earlier`` ones are no news."""
    said: list[str] = []
    token = _memory.set((earlier, said))
    try:
        yield said
    finally:
        _memory.reset(token)

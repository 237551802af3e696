"""Warnings that a count may be wrong. Unlike other warnings, ``--quiet`` does not hide them."""

import logging


def alert(log: logging.Logger, message: str, *values: object) -> None:
    log.warning(message, *values, extra={"alert": True})


def is_alert(record: logging.LogRecord) -> bool:
    return getattr(record, "alert", False)

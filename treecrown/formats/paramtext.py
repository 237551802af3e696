"""The text of a params file: TOML whose keys and values are checked against a schema."""

import base64
import difflib
import json
import re
import tomllib
from collections.abc import Sequence
from typing import Any, cast

from treecrown.errors import TreecrownError
from treecrown.formats.paramkeys import FORMAT_VERSION, Key, Keys

_COMMENT_COLUMN = 27


def parse(text: str) -> dict[str, Any]:
    text = re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff"))
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        line = text.rstrip().rpartition("\n")[2]
        if at := re.search(r"at line (\d+)", str(error)):
            line = text.split("\n")[int(at[1]) - 1]
        if comma := re.match(r"\s*(\w+)\s*=\s*([-+]?\d*,\d+)", line):
            raise TreecrownError(
                f"{comma[1]} has a decimal comma. Write {comma[2].replace(',', '.')}, with a point."
            ) from error
        raise TreecrownError(
            f"is not valid TOML: {error}, near {line[:40]!r}. Mend that line, or run learn-params "
            "again."
        ) from error


def text_of(tables: dict[str, Any], schema: Keys, notes: Sequence[str]) -> str:
    """Return ``tables`` as commented TOML, with ``notes`` at the top."""
    lines = [f"# {' '.join(note.splitlines())}" for note in ("treecrown parameters", *notes)]
    lines += ["", *_lines_of(tables, schema[""])]
    for title, keys in schema.items():
        if title and tables.get(title):
            lines += ["", f"[{title}]", *_lines_of(tables[title], keys)]
    return "\n".join(lines) + "\n"


def _lines_of(values: dict[str, Any], keys: dict[str, Key]) -> list[str]:
    lines = []
    for name, key in keys.items():
        if name not in values:
            continue
        statement = f"{name} = {json.dumps(values[name])}"  # for these values JSON is TOML
        if key.kind is bytes:
            lines += [f"# {key.comment}", statement]
        else:
            lines.append(f"{statement:<{_COMMENT_COLUMN}} # {key.comment}")
    return lines


def encoded(value: Any) -> Any:
    """Return tables, or a value, with all bytes as text."""
    if isinstance(value, dict):
        return {name: encoded(item) for name, item in value.items()}
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    return value


def checked(given: dict[str, Any], schema: Keys) -> dict[str, Any]:
    """Return the tables with each value as its key's type, or raise an error that names the first
    mistake.
    """
    version = given.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise TreecrownError(
            f"format_version is {version}, but this treecrown reads up to {FORMAT_VERSION}. "
            "Upgrade treecrown."
        )
    titles = [
        name for name, value in given.items() if name and name in schema and isinstance(value, dict)
    ]
    tables = _checked_table("", {name: given[name] for name in given if name not in titles}, schema)
    for title in titles:
        tables[title] = _checked_table(title, given[title], schema)
    if version is None:
        raise TreecrownError(
            f"format_version is missing. Begin the file with: format_version = {FORMAT_VERSION}"
        )
    for title in titles:
        for name, key in schema[title].items():
            if not key.optional:
                required(title, tables[title], name)
    return tables


def required(title: str, table: dict[str, Any], name: str) -> Any:
    """Return the value of a key that the table may not leave out."""
    if name not in table:
        raise TreecrownError(f"{title}.{name} is missing. Add it, or remove all of [{title}].")
    return table[name]


def damaged(name: str) -> TreecrownError:
    return TreecrownError(f"{name} is cut short or damaged. Copy the file again, or learn it anew.")


def _checked_table(title: str, values: dict[str, Any], schema: Keys) -> dict[str, Any]:
    table = {}
    for name, value in values.items():
        full = f"{title}.{name}".lstrip(".")
        key = schema[title].get(name)
        if key is None:
            raise TreecrownError(
                f"{full[:60]} is not a known key. {_suggestion(title, name, schema)}"
            )
        if not key.many:
            table[name] = _value(full, value, key)
        elif isinstance(value, list | tuple):
            table[name] = tuple(_value(full, item, key) for item in value)
        else:
            raise TreecrownError(f"{full} must be a list. Put its values in [brackets].")
    return table


def _suggestion(title: str, name: str, schema: Keys) -> str:
    if name == "beta":
        return "Remove it: β always follows from the stability condition."
    here = list(schema[title])
    if not title:
        here += filter(None, schema)
    homes = {key: home for home in reversed(schema) for key in schema[home]} | dict.fromkeys(
        here, title
    )
    close = difflib.get_close_matches(name.lower(), list(homes), n=1)
    if not close:
        return f"Remove it, or use one of: {', '.join(here)}."
    home = homes[close[0]]
    if home == title:
        return f"Did you mean {close[0]}?"
    if home:
        return f"Did you mean {close[0]}, under [{home}]?"
    return f"Did you mean {close[0]}, at the top?"


def _value(name: str, value: Any, key: Key) -> Any:
    if key.kind is bytes:
        try:
            return base64.b64decode(value, validate=True)
        except (ValueError, TypeError) as error:
            raise damaged(name) from error
    shown = repr(value)[:40]
    if key.kind is str:
        if not isinstance(value, str) or not value or (key.choices and value not in key.choices):
            raise TreecrownError(
                f"{name} is {shown}. Give {' or '.join(key.choices) or 'a name'}, in quotes."
            )
        return value
    if isinstance(value, bool) or not isinstance(value, key.kind | int):
        if key.kind is int:
            kind = "whole number"
        else:
            kind = "number with a decimal point"
        raise TreecrownError(f"{name} is {shown}. Give a {kind}, without quotes.")
    if not key.low <= cast(float, value) <= key.high:
        raise TreecrownError(f"{name} is {shown}. Give a {_range_of(key)}.")
    return key.kind(value)


def _range_of(key: Key) -> str:
    if key.high < 1e30:
        return f"number from {key.low:g} to {key.high:g}"
    if key.low > 0:
        return "positive number"
    return "finite number"

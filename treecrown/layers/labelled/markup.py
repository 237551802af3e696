"""Reading XML as people's editors leave it, within limits on its size and depth."""

import re
from collections.abc import Callable
from pathlib import Path
from xml.etree import ElementTree
from xml.parsers import expat

from treecrown.errors import TreecrownError
from treecrown.layers.labelled.table import read_limited
from treecrown.util.files import decode

MOST_DEPTH = 100  # of the nesting in XML or WKT
MOST_XML_BYTES = 2**26


def xml_text(data: bytes) -> str:
    """Decode XML, whatever encoding it declares.

    People's editors change the encoding and leave the declaration.
    """
    declared = re.match(rb"<\?xml[^>]{0,99}encoding=.([\w-]+)", data)
    try:
        if b"\0" not in data[:4]:
            text = data.decode("utf-8")
        else:
            text = decode(data)
    except UnicodeDecodeError:
        try:
            if declared:
                text = data.decode(declared[1].decode())
            else:
                text = decode(data)
        except (LookupError, ValueError):
            text = decode(data)
    return re.sub(r"^<\?xml[^>]*>", "", text.lstrip("\ufeff \t\r\n"))


def parse_xml(
    text: str, path: Path, spelling: Callable[[str], str] = str.lower
) -> ElementTree.Element:
    """Return the root, with every tag in this ``spelling`` and without its prefix.

    A prefix need not be declared.
    """
    builder = ElementTree.TreeBuilder()
    parser = expat.ParserCreate()
    depth = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if (depth := depth + 1) > MOST_DEPTH:
            raise TreecrownError(f"{path}: is nested more than {MOST_DEPTH} deep. Export it again.")
        builder.start(spelling(tag.rpartition(":")[2]), attributes)

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(spelling(tag.rpartition(":")[2]))

    def refuse_entities(*_: object) -> None:
        raise TreecrownError(
            f"{path}: defines XML entities, which can grow without limit. Export it again."
        )

    parser.buffer_text = True
    parser.StartElementHandler = start
    parser.EndElementHandler = end
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = refuse_entities
    try:
        parser.Parse(text, True)
    except (expat.ExpatError, ValueError) as error:
        raise TreecrownError(
            f"{path}: is not well-formed XML ({error}). Export it again."
        ) from error
    return builder.close()


def read_xml_file(path: Path) -> ElementTree.Element:
    return parse_xml(xml_text(read_limited(path, MOST_XML_BYTES)), path)

"""Imagery on a web server: its name without secrets, and what the server says of it.

GDAL is the only client, so every request has its retries, its agent and its logins. rasterio does
not offer GDAL's functions for plain files and their headers, so they are called in the library that
rasterio loaded.
"""

import ctypes
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from urllib.parse import unquote, urlsplit, urlunsplit

from treecrown.errors import UnreadableRasterError
from treecrown.util.files import digest

REMEDY = (
    "Check the address, and that the server is up and gives byte ranges. "
    "Then run the same command again: finished windows are kept."
)
_PATIENCE = 15  # seconds that a server may stay silent
_RETRIES = 2  # after an answer such as 429 or 503
_MOST_BYTES = 2**26  # of a VRT or world file
_ABSENT = re.compile(r"\b(40[0-7]|410)\b")
"""Some stores answer 400 or 403 for a file that they lack."""
_CREDENTIAL = re.compile(
    r"token|sig|secret|auth|pass|pwd|cred|expir|policy|session|jwt|hmac|nonce|ticket|login|user|access|api"
    r"|^(x-amz|x-goog|x-oss|key-pair)|^(key|code|hash|exp|ts|timestamp|s[eiprstv]|s[pr][rt]|sip|sk\w+)$",
    re.I,
)
_HARMLESS_KEY = re.compile(
    r"file(name)?|name|path|tile|sheet|layer|year|version|format|row|col|[xyz]", re.I
)
_HARMLESS_VALUE = re.compile(r".*\.(tiff?|jp2|vrt|img|png|jpe?g)|\d{0,8}|~[0-9a-f]{8}", re.I)


def gdal_options() -> dict[str, str | int]:
    """Return GDAL's settings for reading from a server. The user's own limits and retries win."""
    limits = {
        "GDAL_HTTP_CONNECTTIMEOUT": _PATIENCE,
        "GDAL_HTTP_LOW_SPEED_TIME": _PATIENCE,
        "GDAL_HTTP_LOW_SPEED_LIMIT": 1,
        "GDAL_HTTP_MAX_RETRY": _RETRIES,
        "GDAL_HTTP_RETRY_DELAY": 1,
    }
    return {name: value for name, value in limits.items() if name not in os.environ} | {
        "CPL_VSIL_CURL_NON_CACHED": "/vsicurl/",
        "CPL_VSIL_CURL_USE_HEAD": "NO",  # a signed address is often good for GET alone
        "CPL_VSIL_CURL_USE_S3_REDIRECT": "NO",
    }


def for_gdal(address: str) -> str:
    return "/vsicurl/" + address.removeprefix("/vsicurl/")


def public_name(address: str) -> str:
    """Return the whole address less its credentials. It is the raster's identity."""
    parts = urlsplit(address.removeprefix("/vsicurl/"))
    return urlunsplit(
        (parts.scheme, parts.netloc.rpartition("@")[2], parts.path, _public(parts.query), "")
    )


def without_query(address: str) -> str:
    return public_name(address).partition("?")[0]


def _public(query: str) -> str:
    """Drop the credentials. A value that might be one is replaced by its checksum."""
    kept = []
    for key, equals, value in (part.partition("=") for part in query.split("&") if part):
        if _HARMLESS_VALUE.fullmatch(unquote(value if equals else key)) or _HARMLESS_KEY.fullmatch(
            key
        ):
            shown = key + equals + value
        else:
            if equals:
                shown = f"{key}=~{digest(value)[:8]}"
            else:
                shown = f"~{digest(key)[:8]}"
        if not _CREDENTIAL.search(key) or value.lower().endswith((".tif", ".tiff")):
            kept.append(shown)
    return "&".join(kept)


def without_secrets(text: str) -> str:
    """Cut every address in ``text`` to its public name.

    GDAL also quotes a bare name with its query.
    """

    def cut(found: re.Match[str]) -> str:
        query = _public(found[1])
        if query:
            return f"?{query}"
        return ""

    text = re.sub(r"(https?://)[^\s/@]*@", r"\1", text)
    return re.sub(r"(?<=[\w/])\?([^\s'\"]*[^\s'\":.,)])", cut, text)


def beside(address: str, ending: str) -> str | None:
    """Return the address of the file with another ending, if the server has it."""
    parts = urlsplit(address.removeprefix("/vsicurl/"))
    stem, suffix = os.path.splitext(parts.path)
    other = parts._replace(path=stem + ending).geturl()
    if not suffix:  # a script that takes the file's name from the query
        return None
    try:
        if stamp_of(other) == stamp_of(address):
            return None
        return other
    except UnreadableRasterError as error:
        if _ABSENT.search(error.cause):
            return None
        raise


def stamp_of(address: str) -> str:
    """Return a digest of the file's size, tag and date on the server."""
    with _opened(address) as (gdal, _):
        lines = gdal.VSIGetFileMetadata(for_gdal(address).encode(), b"HEADERS", None)
        pairs = (lines[n].decode("latin-1").partition("=") for n in range(gdal.CSLCount(lines)))
        headers = {name.lower(): value.strip() for name, _, value in pairs}
        gdal.CSLDestroy(lines)
    # The size is spelt as earlier releases did, so that their stamps stay valid.
    size = f"bytes 0-0/{headers.get('content-length')}"
    return digest(size, headers.get("etag"), headers.get("last-modified"))


def read_bytes(address: str) -> bytes:
    """Return the content of a small file."""
    chunks = list[bytes]()
    buffer = ctypes.create_string_buffer(2**16)
    with _opened(address) as (gdal, file):
        while len(chunks) * len(buffer) < _MOST_BYTES and (
            count := gdal.VSIFReadL(buffer, 1, len(buffer), file)
        ):
            chunks.append(buffer.raw[:count])
    return b"".join(chunks)


@contextmanager
def _opened(address: str) -> Iterator[tuple[ctypes.CDLL, int]]:
    import rasterio

    gdal = _gdal()
    with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR", **gdal_options()):
        gdal.VSIErrorReset()
        if not (file := gdal.VSIFOpenExL(for_gdal(address).encode(), b"rb", 1)):
            cause = (
                without_secrets(gdal.VSIGetLastErrorMsg().decode(errors="replace")) or "no answer"
            )
            raise UnreadableRasterError(
                public_name(address), f"cannot be read from the server ({cause}). {REMEDY}"
            )
        try:
            yield gdal, file
        finally:
            gdal.VSIFCloseL(file)


@cache
def _gdal() -> ctypes.CDLL:
    import rasterio._base

    module = Path(rasterio._base.__file__)
    # Windows finds no symbol through another library, so GDAL's own is named there.
    on_windows = sorted(module.parents[1].glob("rasterio.libs/gdal*.dll"))
    gdal = ctypes.CDLL(str(on_windows[0] if on_windows else module))
    text = ctypes.c_char_p
    pointer = ctypes.c_void_p
    size = ctypes.c_size_t
    texts = ctypes.POINTER(ctypes.c_char_p)
    for function, result, arguments in (
        (gdal.VSIFOpenExL, pointer, [text, text, ctypes.c_int]),
        (gdal.VSIFReadL, size, [pointer, size, size, pointer]),
        (gdal.VSIFCloseL, ctypes.c_int, [pointer]),
        (gdal.VSIGetFileMetadata, texts, [text, text, pointer]),
        (gdal.VSIGetLastErrorMsg, text, []),
        (gdal.CSLCount, ctypes.c_int, [texts]),
        (gdal.CSLDestroy, None, [texts]),
    ):
        function.restype, function.argtypes = result, arguments  # type: ignore[assignment]
    return gdal

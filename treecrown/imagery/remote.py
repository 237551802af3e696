"""Imagery on a web server. GDAL reads it by ranges; here it gets a name without secrets, and a stamp."""

import re
from urllib.parse import urlsplit, urlunsplit

from treecrown.errors import UnreadableRasterError
from treecrown.util.files import digest

_PATIENCE = 15
"""Seconds that a server may stay silent."""
GDAL_OPTIONS = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "CPL_VSIL_CURL_NON_CACHED": "/vsicurl/",
    "CPL_VSIL_CURL_USE_S3_REDIRECT": "NO",
    "GDAL_HTTP_CONNECTTIMEOUT": _PATIENCE,
    "GDAL_HTTP_LOW_SPEED_TIME": _PATIENCE,
    "GDAL_HTTP_LOW_SPEED_LIMIT": 1,
    "GDAL_HTTP_MAX_RETRY": 1,
    "GDAL_HTTP_RETRY_DELAY": 1,
}
REMEDY = "Check the address and the server, then run the same command again: finished windows are kept."


def for_gdal(address: str) -> str:
    return "/vsicurl/" + address.removeprefix("/vsicurl/")


def public_name(address: str) -> str:
    """Without a user, a password or a query, where tokens are."""
    parts = urlsplit(address.removeprefix("/vsicurl/"))
    return urlunsplit((parts.scheme, parts.netloc.rpartition("@")[2], parts.path, "", ""))


def without_secrets(text: str) -> str:
    """``text``, with every address cut to its public name. GDAL also quotes a bare name with its query."""
    text = re.sub(r"(https?://)[^\s/@]*@", r"\1", text)
    return re.sub(r"(?<=[\w/])\?[^\s'\"]*=[^\s'\"]*|(https?://[^\s?'\"]+)\?[^\s'\"]+", r"\1", text)


def stamp_of(address: str) -> str:
    """What the server says of the file: its size, its tag and its date."""
    import base64
    import http.client
    import urllib.error
    import urllib.request
    from urllib.parse import quote, unquote

    headers = {"Range": "bytes=0-0"}  # a signed address is often good for GET alone
    try:
        parts = urlsplit(address.removeprefix("/vsicurl/"))
        login, _, host = parts.netloc.rpartition("@")
        request = urllib.request.Request(
            parts._replace(netloc=host, path=quote(parts.path, "%/:@+=,")).geturl(), None, headers
        )
        if login:
            request.add_unredirected_header(
                "Authorization", f"Basic {base64.b64encode(unquote(login).encode()).decode()}"
            )
        with urllib.request.urlopen(request, timeout=_PATIENCE) as answer:
            if answer.status == http.client.PARTIAL_CONTENT:
                return digest(*map(answer.headers.get, ("Content-Range", "ETag", "Last-Modified")))
        cause = "the server does not give byte ranges, so download the file"
    except urllib.error.HTTPError as error:
        cause = f"the server answers {error.code} {error.reason}"
    except (OSError, ValueError, http.client.HTTPException) as error:
        cause = f"the server does not answer: {getattr(error, 'reason', error)}"
    raise UnreadableRasterError(public_name(address), f"cannot be read ({without_secrets(cause)}). {REMEDY}")

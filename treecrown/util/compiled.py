"""The one decorator for numba kernels: GIL-free, and cached wherever there is room."""

import os
import pickle
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Everything that lets loops vectorise, short of assuming that there is no NaN or infinity.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
}


def kernel(function: F) -> F:
    """Compile ``function`` on first use.

    numba caches beside the source or in the home folder. Where both are read-only, a private
    temporary folder serves; failing that, each run compiles anew.

    numba's cache does not notice an edit to a kernel that is called from another file: delete the
    ``__pycache__`` folders after such an edit.
    """
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        folder = _private_folder()
        if folder:
            numba.config.CACHE_DIR = folder  # type: ignore[attr-defined]
        compiled = numba.njit(cache=bool(folder), **_OPTIONS)(function)
    if cached_in := getattr(getattr(compiled, "stats", None), "cache_path", None):
        _drop_torn(cached_in)
    return cast(F, compiled)


@cache
def _drop_torn(folder: str) -> None:
    """Delete the damaged files of numba's cache.

    numba fails on a cache file that a crash cut short. Without the file, it compiles again.
    """
    for path in Path(folder).glob("*.nb[ic]"):
        with suppress(OSError):
            with path.open("rb") as file:
                file.seek(max(file.seek(0, os.SEEK_END) - 1, 0))
                whole = file.read() == pickle.STOP
            if not whole:
                path.unlink()


def _private_folder() -> str:
    """Return a temporary folder that only this user can write to, or "": the cache holds executable
    code.

    Windows has no user numbers, and gives each user a temporary folder of their own.
    """
    user = None
    if hasattr(os, "getuid"):
        user = os.getuid()
    try:
        folder = Path(tempfile.gettempdir(), f"treecrown-kernels-{user}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return ""
    private = user is None or (status.st_uid == user and not status.st_mode & 0o077)
    if private and os.access(folder, os.W_OK):
        return str(folder)
    return ""

"""The one decorator for numba kernels: GIL-free, and cached wherever there is room."""

import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.runtime import rtsys

F = TypeVar("F", bound=Callable[..., Any])

# Everything that lets loops vectorise, short of assuming that there is no NaN or infinity.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
}

# By module: the cache of its last kernel, and the process that is compiling it.
_caches: dict[str, Any] = {}
_helpers: dict[str, subprocess.Popen[bytes]] = {}


@contextmanager
def compiling_beside(script: str, modules: Sequence[str]) -> Iterator[None]:
    """If the kernels of ``modules`` are not cached yet, let the module ``script`` compile them meanwhile."""
    helper = None
    with suppress(Exception):  # this only saves time
        cache = _caches[modules[0]]
        if cache.cache_path and not cache._cache_file._load_index():
            quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
            helper = subprocess.Popen([sys.executable, "-P", "-m", script], **quiet)
            _helpers.update(dict.fromkeys(modules, helper))
    try:
        yield
    finally:
        _helpers.clear()
        if helper:
            helper.kill()
            helper.wait()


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
    if hasattr(compiled, "_cache"):
        _forgive(compiled._cache, function.__module__)
        _caches[function.__module__] = compiled._cache
    return cast(F, compiled)


def _forgive(cache: Any, module: str) -> None:
    """A cache file that a crash left empty or torn, or that cannot be written, only costs a compilation."""
    usual_load, save = cache.load_overload, cache.save_overload

    def load(signature: Any, context: Any) -> Any:
        """numba first imports all that compiling needs, which is slow. Loading needs less."""
        try:
            rtsys.initialize(context)
            return cache._load_overload(signature, context)
        except Exception:
            return usual_load(signature, context)

    def loading(*arguments: Any) -> Any:
        try:
            while module in _helpers and _helpers[module].poll() is None:
                if found := load(*arguments):
                    return found
                time.sleep(0.05)
            return load(*arguments)
        except Exception:
            with suppress(OSError):
                cache.flush()
            return None

    def saving(*arguments: Any) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            save(*arguments)

    cache.load_overload, cache.save_overload = loading, saving


def _private_folder() -> str:
    """A temporary folder that only this user can write to, or "": the cache holds executable code.

    Windows has no user numbers, and gives each user a temporary folder of their own.
    """
    user = os.getuid() if hasattr(os, "getuid") else None
    try:
        folder = Path(tempfile.gettempdir(), f"treecrown-kernels-{user}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return ""
    private = user is None or (status.st_uid == user and not status.st_mode & 0o077)
    return str(folder) if private and os.access(folder, os.W_OK) else ""

"""Getting the teacher's frozen model: from a named folder, the hub's cache, or one download."""

import errno
import logging
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import ExitStack
from functools import lru_cache, partial
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO

from treecrown.errors import TreecrownError
from treecrown.networks.backbone import Backbone
from treecrown.networks.teacher import SIDE
from treecrown.util.files import PathLike, checksum
from treecrown.util.progress import progress_bar
from treecrown.version import VERSION

log = logging.getLogger(__name__)
NAME = "facebook/dinov2-small"
FILE = "model.safetensors"
REVISION = "ed25f3a31f01632728cabb09d1542f84ab7b0056"
SHA256 = "ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1"
VARIABLE = "TREECROWN_MODEL"
PACKAGED = "packaged"
"""The name of the teacher's stand-in."""
_MODEL_BYTES = 88_249_960  # for the progress bar
_ANSWER_SECONDS = 10  # that the hub gets to start sending
_STALL_SECONDS = 30  # that a download may go without a byte
_MOST_DROPS = 8  # so often a dropped connection is taken up again
_BUSY = (429, 500, 502, 503, 504)  # the answers after which it asks again
_THE_REST = 206  # the answer to a request for a range of bytes
_loading = threading.Lock()


class ModelUnavailableError(TreecrownError):
    """No folder was named, and the model is not to be had from the hub or its cache."""


def teacher_is_available(folder: PathLike | None, progress: bool) -> bool:
    """Return True if the model is there, or could be downloaded. If not, log why."""
    try:
        model_file(folder, progress)
    except ModelUnavailableError as error:
        log.warning("%s is not available: %s.", NAME, error)
        return False
    return True


def backbone_for(folder: PathLike | None, progress: bool = False, side: int = SIDE) -> Backbone:
    """Load DINOv2 for pictures of ``side`` pixels, or raise an error that says how to get it."""
    try:
        with _loading:
            return _backbone(_identity(model_file(folder, progress)), side)
    except ModelUnavailableError as error:
        raise TreecrownError(
            f"{NAME}: the teacher's evidence needs this model, but {error}. Connect once, or name "
            "its folder with --model; or take --likelihood texture, which can do without."
        ) from error


def model_file(folder: PathLike | None, progress: bool) -> Path:
    """Return the path of the model's weights, after verifying their checksum.

    Download them if need be.
    """
    if folder := folder or os.environ.get(VARIABLE):
        return _named(Path(folder))
    import huggingface_hub as hub

    try:
        found = (
            hub.try_to_load_from_cache(NAME, FILE, revision=name) for name in (REVISION, "main")
        )
        cached = [Path(path) for path in found if isinstance(path, str)]
        path = next(filter(_is_sound, cached), None)
    except OSError as error:
        raise _cache_fault(error) from error
    return path or _download(progress)


def _named(folder: Path) -> Path:
    if folder.is_dir():
        path = folder / FILE
    else:
        path = folder
    try:
        if _is_sound(path):
            return path
        cause = "has the wrong checksum"
    except OSError as error:
        is_missing = isinstance(error, FileNotFoundError)
        if is_missing:
            cause = "no such file"
        else:
            cause = f"cannot be read ({error.strerror})"
    raise TreecrownError(
        f"{path}: {cause}. Copy {FILE} of {NAME} there, or name another folder with --model."
    )


def _identity(path: Path) -> tuple[Path, int, int]:
    status = path.stat()
    return path.absolute(), status.st_size, status.st_ctime_ns


def _is_sound(path: Path) -> bool:
    return _checksum(_identity(path)) == SHA256


@lru_cache(maxsize=4)
def _checksum(identity: tuple[Path, int, int]) -> str:
    return checksum(identity[0])


@lru_cache(maxsize=1)
def _backbone(identity: tuple[Path, int, int], side: int) -> Backbone:
    from safetensors import safe_open

    with safe_open(identity[0], "numpy") as tensors:
        return Backbone(tensors.get_tensor, side)


def _cache_fault(error: OSError) -> ModelUnavailableError:
    from huggingface_hub import constants

    return ModelUnavailableError(
        f"its cache, {constants.HF_HUB_CACHE}, cannot be used ({error.strerror}); "
        "check its permissions and free space, or set HF_HOME to another folder"
    )


def _download(progress: bool) -> Path:
    """Fetch the model into its place in the hub's cache.

    It goes through the hub's own HTTP client, with its proxies, mirror and timeout.
    ``hf_hub_download`` would retry for minutes where there is no network, and send telemetry.
    """
    import huggingface_hub as hub

    cache = Path(hub.constants.HF_HUB_CACHE)
    target = cache / f"models--{NAME.replace('/', '--')}" / "snapshots" / REVISION / FILE
    unfinished = target.with_name(f".{FILE}.{os.getpid()}.part")
    try:
        if not hub.constants.HF_HUB_OFFLINE:
            target.parent.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            response = _response(stack, 0)
            log.info("Downloading %s (88 MB, Apache-2.0) into %s. This happens once.", NAME, cache)
            stack.callback(unfinished.unlink, missing_ok=True)
            with (
                unfinished.open("wb") as file,
                progress_bar(_MODEL_BYTES, "Downloading", progress) as advance,
            ):
                _receive(response, stack, file, advance)
            if not _is_sound(unfinished):
                raise ValueError("it came with the wrong checksum")
            return unfinished.replace(target)
    except Exception as error:
        if isinstance(error, OSError) and (
            error.filename or error.errno in (errno.ENOSPC, errno.EDQUOT)
        ):
            raise _cache_fault(error) from error
        first_line = str(error).partition("\n")[0][:120]
        if hub.constants.HF_HUB_OFFLINE:
            cause = "HF_HUB_OFFLINE is set"
        else:
            cause = first_line
        raise ModelUnavailableError(
            f"it cannot be downloaded ({cause or type(error).__name__})"
        ) from error


def _patience(usual: float) -> float:
    """Return how many seconds to wait: the user's setting for the hub, or else ``usual``."""
    given = os.environ.get("HF_HUB_DOWNLOAD_TIMEOUT", "")
    if given.isdecimal() and int(given):
        return int(given)
    return usual


def _receive(
    response: Any, stack: ExitStack, file: BinaryIO, advance: Callable[[int], object]
) -> None:
    """Write the answer into ``file``. Where the connection drops, ask for the rest."""
    for drops in count():
        start = file.tell()
        read_chunk = partial(next, response.iter_bytes(), b"")
        try:
            while chunk := _within(_patience(_STALL_SECONDS), read_chunk):
                advance(file.write(chunk))
            return
        except Exception as error:
            is_of_disk = isinstance(error, OSError) and not isinstance(error, TimeoutError)
            if is_of_disk or file.tell() == start or drops == _MOST_DROPS:
                raise
            log.info("The connection dropped after %d bytes; asking for the rest.", file.tell())
        response = _response(stack, file.tell())
        if response.status_code != _THE_REST:
            file.seek(0)
            file.truncate()


def _response(stack: ExitStack, start: int) -> Any:
    return _within(_patience(_ANSWER_SECONDS), lambda: _asked(stack, start))


def _asked(stack: ExitStack, start: int) -> Any:
    """Ask for the model from byte ``start`` on, and again while the hub is busy.

    The model is public, and a stale token would only be refused. So one is sent only if a mirror
    asks for it.
    """
    import huggingface_hub as hub

    address = hub.hf_hub_url(NAME, FILE, revision=REVISION)
    deadline = time.monotonic() + _patience(_ANSWER_SECONDS)
    headers = {"User-Agent": f"treecrown/{VERSION}"}
    if start:
        headers["Range"] = f"bytes={start}-"
    while True:
        request = hub.get_session().stream(
            "GET", address, headers=headers, timeout=_patience(_STALL_SECONDS) + 1
        )
        response = stack.enter_context(request)
        wanted = response.headers.get("Retry-After", "")
        if wanted.isdecimal():
            pause = max(int(wanted), 1)
        else:
            pause = 1
        if response.status_code in (200, _THE_REST):
            return response
        if (
            response.status_code == 401
            and "Authorization" not in headers
            and (token := hub.get_token())
        ):
            headers["Authorization"] = f"Bearer {token}"
        elif response.status_code in _BUSY and time.monotonic() + pause < deadline:
            time.sleep(pause)
        else:
            raise ValueError(f"the hub answers {response.status_code}")


def _within(seconds: float, work: Callable[[], Any]) -> Any:
    """Return the result of ``work``, or give up.

    The client's own timeouts do not cover a name server.
    """
    result: Future[Any] = Future()

    def run() -> None:
        try:
            result.set_result(work())
        except Exception as error:
            result.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    if not wait([result], seconds).done:
        raise TimeoutError(f"no answer for {seconds} s")
    return result.result()

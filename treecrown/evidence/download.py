"""Getting the teacher's frozen model: from a named folder, the hub's cache, or one download."""

import logging
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from treecrown.errors import TreecrownError
from treecrown.networks.backbone import Backbone
from treecrown.networks.teacher import SIDE
from treecrown.util.files import PathLike, checksum

log = logging.getLogger(__name__)
NAME, FILE = "facebook/dinov2-small", "model.safetensors"
REVISION = "ed25f3a31f01632728cabb09d1542f84ab7b0056"
SHA256 = "ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1"
VARIABLE = "TREECROWN_MODEL"
PACKAGED = "packaged"
"""The name of the teacher's stand-in."""
# Seconds that the hub gets to answer, and that a download may go without a byte.
_ANSWER, _STALL = 10, 30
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


def backbone_for(folder: PathLike | None, progress: bool = False) -> Backbone:
    """For evidence that cannot do without it."""
    try:
        with _loading:
            return _backbone(_identity(model_file(folder, progress)))
    except ModelUnavailableError as error:
        raise TreecrownError(
            f"{NAME}: the teacher's evidence needs this model, but {error}. Connect once, or name its folder "
            "with --model; or take --likelihood texture, which can do without."
        ) from error


def model_file(folder: PathLike | None, progress: bool) -> Path:
    """The model's weights, with their checksum verified."""
    if folder := folder or os.environ.get(VARIABLE):
        return _named(Path(folder))
    import huggingface_hub as hub

    try:
        found = (hub.try_to_load_from_cache(NAME, FILE, revision=name) for name in (REVISION, "main"))
        cached = [Path(path) for path in found if isinstance(path, str)]
        path = next(filter(_is_sound, cached), None)
    except OSError as error:
        raise _cache_fault(error) from error
    path = path or _download(bool(cached), progress)
    if not _is_sound(path):
        raise ModelUnavailableError("the download has the wrong checksum")
    return path


def _named(folder: Path) -> Path:
    path = folder / FILE if folder.is_dir() else folder
    try:
        if _is_sound(path):
            return path
        cause = "has the wrong checksum"
    except OSError as error:
        cause = (
            "no such file" if isinstance(error, FileNotFoundError) else f"cannot be read ({error.strerror})"
        )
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
def _backbone(identity: tuple[Path, int, int]) -> Backbone:
    from safetensors import safe_open

    with safe_open(identity[0], "numpy") as tensors:
        return Backbone(tensors.get_tensor, SIDE)


def _cache_fault(error: OSError) -> ModelUnavailableError:
    from huggingface_hub import constants

    return ModelUnavailableError(
        f"its cache, {constants.HF_HUB_CACHE}, cannot be used ({error.strerror}: {error.filename}); "
        "check its permissions and free space, or set HF_HOME to another folder"
    )


def _download(damaged: bool, progress: bool) -> Path:
    import huggingface_hub as hub

    hub.utils.logging.set_verbosity_error()
    blobs = Path(hub.constants.HF_HUB_CACHE, f"models--{NAME.replace('/', '--')}", "blobs")

    def received() -> int:
        with suppress(OSError):
            return sum(path.stat().st_size for path in blobs.iterdir())
        return 0

    try:
        if not hub.constants.HF_HUB_OFFLINE:
            blobs.mkdir(parents=True, exist_ok=True)
        with _plain_requests(hub.constants):
            token = _patiently(_token_needed, _ANSWER + 1)
            log.info("Downloading %s (88 MB, Apache-2.0) into %s. This happens once.", NAME, blobs.parents[1])
            if not progress:
                hub.utils.disable_progress_bars()
            options = {"revision": REVISION, "force_download": damaged, "token": token}
            return Path(_patiently(lambda: hub.hf_hub_download(NAME, FILE, **options), _STALL, received))
    except Exception as error:
        if isinstance(error, OSError) and error.filename:
            raise _cache_fault(error) from error
        cause = str(error).partition("\n")[0].partition(". ")[0][:120] or type(error).__name__
        raise ModelUnavailableError(f"it cannot be downloaded ({cause})") from error


def _token_needed() -> bool:
    """The model is public, and a stale token would only be refused. A company's mirror may want one."""
    import huggingface_hub as hub

    address = hub.hf_hub_url(NAME, FILE, revision=REVISION)
    try:
        hub.get_hf_file_metadata(address, token=False, timeout=_ANSWER)
    except hub.errors.HfHubHTTPError as error:
        if error.response.status_code == 401 and hub.get_token():
            return True
        raise
    return False


@contextmanager
def _plain_requests(constants: Any) -> Iterator[None]:
    """No telemetry; and no Xet, whose threads cannot be given up on. Small chunks show slow progress."""
    wanted = {"HF_HUB_DISABLE_TELEMETRY": True, "HF_HUB_DISABLE_XET": True, "DOWNLOAD_CHUNK_SIZE": 2**16}
    before = {name: getattr(constants, name, None) for name in wanted}
    vars(constants).update(wanted)
    try:
        yield
    finally:
        vars(constants).update(before)


def _patiently(work: Callable[[], Any], seconds: float, progress: Callable[[], int] = int) -> Any:
    """The result of ``work``, unless ``progress`` stands still for so many ``seconds``.

    The hub's own timeouts retry for minutes, and do not cover a name server that never answers.
    """
    result: Future[Any] = Future()

    def run() -> None:
        try:
            result.set_result(work())
        except Exception as error:
            result.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    done, since = progress(), time.monotonic()
    while not wait([result], 0.5).done:
        if (now := progress()) != done:
            done, since = now, time.monotonic()
        elif time.monotonic() - since > seconds:
            raise TimeoutError(f"no answer for {seconds} s")
    return result.result()

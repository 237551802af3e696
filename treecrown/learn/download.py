"""Getting the teacher's frozen model: from a named folder, the hub's cache, or one download."""

import logging
import os
import threading
from pathlib import Path

from treecrown.errors import TreecrownError
from treecrown.util.files import PathLike, checksum

log = logging.getLogger(__name__)

NAME, FILE = "facebook/dinov2-small", "model.safetensors"
REVISION = "ed25f3a31f01632728cabb09d1542f84ab7b0056"
SHA256 = "ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1"
VARIABLE = "TREECROWN_MODEL"
_PATIENCE = 10
"""Seconds that the hub gets to answer."""


class ModelUnavailableError(TreecrownError):
    """No folder was named, and the hub cannot be reached."""


def model_file(folder: PathLike | None, progress: bool) -> Path:
    """The model's weights, with their checksum verified."""
    if folder := folder or os.environ.get(VARIABLE):
        path = Path(folder, FILE) if Path(folder).is_dir() else Path(folder)
        if not path.is_file() or checksum(path) != SHA256:
            cause = "has the wrong checksum" if path.is_file() else "no such file"
            raise TreecrownError(
                f"{path}: {cause}. Copy {FILE} of {NAME} there, or name another folder with --model."
            )
        return path
    from huggingface_hub import try_to_load_from_cache

    cached = [
        p
        for revision in (REVISION, "main")
        if isinstance(p := try_to_load_from_cache(NAME, FILE, revision=revision), str)
    ]
    for path in map(Path, cached):
        if checksum(path) == SHA256:
            return path
    path = _download(bool(cached), progress)
    if checksum(path) != SHA256:
        raise ModelUnavailableError("the download has the wrong checksum")
    return path


def _download(damaged: bool, progress: bool) -> Path:
    import huggingface_hub as hub

    hub.utils.logging.set_verbosity_error()
    answers: list[object] = []

    def ask() -> None:
        try:
            answers.append(
                hub.get_hf_file_metadata(hub.hf_hub_url(NAME, FILE, revision=REVISION), timeout=_PATIENCE)
            )
        except Exception as error:
            answers.append(error)

    # The hub's own timeout does not cover a name server that never answers.
    asking = threading.Thread(target=ask, daemon=True)
    asking.start()
    asking.join(_PATIENCE + 1)
    try:
        if not answers or isinstance(answers[0], Exception):
            raise answers[0] if answers else TimeoutError("no answer")  # type: ignore[misc]
        log.info(
            "Downloading %s (88 MB, Apache-2.0) into %s. This happens once.", NAME, hub.constants.HF_HUB_CACHE
        )
        if not progress:
            hub.utils.disable_progress_bars()
        return Path(hub.hf_hub_download(NAME, FILE, revision=REVISION, force_download=damaged))
    except Exception as error:
        raise ModelUnavailableError(
            str(error).partition("\n")[0].partition(". ")[0][:120] or type(error).__name__
        ) from error

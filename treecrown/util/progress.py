"""A progress bar that costs nothing when it is not shown."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(total: int, what: str, wanted: bool) -> Iterator[Callable[..., None]]:
    """Yield a function that any thread may call to advance. The bar shows only on a terminal."""
    if not (wanted and total and sys.stderr and sys.stderr.isatty()):
        yield lambda amount=1: None
        return
    from tqdm import tqdm

    turn = threading.Lock()
    with tqdm(total=total, desc=what, bar_format="{l_bar}{bar}| {elapsed}<{remaining}") as bar:

        def advance(amount: int = 1) -> None:
            with turn:
                bar.update(min(amount, total - bar.n))

        yield advance
        advance(total)

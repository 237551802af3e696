"""A cache of arrays that threads share, bounded by bytes."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from weakref import WeakValueDictionary

import numpy as np

_ENTRY_BYTES = 1024  # a rough allowance for each entry's key


class ArrayCache:
    """Keeps the arrays that were used last.

    Unlike ``functools.lru_cache``, it makes a thread wait for a result that another is computing.
    """

    def __init__(self, most_bytes: int) -> None:
        self._most_bytes = most_bytes
        self._bytes = 0
        self._arrays: OrderedDict[Hashable, np.ndarray] = OrderedDict()
        self._computing: WeakValueDictionary[Hashable, threading.Semaphore] = WeakValueDictionary()
        self._lock = threading.Lock()

    def get(
        self, key: Hashable, compute: Callable[[], np.ndarray], keep: bool = True
    ) -> np.ndarray:
        """Return the array for ``key``, which the caller must not change.

        ``compute`` makes a missing one, and it is stored if ``keep`` is true.
        """
        with self._lock:
            turn = self._computing.setdefault(key, threading.Semaphore())
        with turn:
            with self._lock:
                if key in self._arrays:
                    self._arrays.move_to_end(key)
                    return self._arrays[key]
            array = compute()
            if not keep:
                return array
            with self._lock:
                self._arrays[key] = array
                self._bytes += array.nbytes + _ENTRY_BYTES
                while self._bytes > self._most_bytes:
                    self._bytes -= self._arrays.popitem(last=False)[1].nbytes + _ENTRY_BYTES
            return array

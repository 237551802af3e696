"""The mean distance from a tree to its nearest neighbour in the same stand, for any number of trees."""

import tempfile
from collections import defaultdict

import numpy as np

from treecrown.util.compiled import kernel

_CELL = 1000.0
_IN_MEMORY = 8 * 2**20
# A fourth coordinate holds the stands this far apart, so that one search serves them all.
_APART = 1e9


class Spacing:
    """Positions go to a temporary file, filed by square kilometre, and come back a few cells at a time."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115 (closed by ``means``)
        self._chunks: dict[tuple[float, ...], list[tuple[int, int]]] = defaultdict(list)

    def add(self, positions: np.ndarray, stands: np.ndarray) -> None:
        """``positions`` are rows of three coordinates in metres."""
        cells = np.floor(positions / _CELL)
        order = np.lexsort(cells.T)
        rows, cells = np.column_stack([positions, stands * _APART])[order], cells[order]
        firsts = np.flatnonzero(np.diff(cells, axis=0, prepend=np.nan).any(axis=1))
        for first, chunk in zip(firsts, np.split(rows, firsts[1:]), strict=False):
            self._chunks[tuple(cells[first])].append((self._file.tell(), chunk.nbytes))
            self._file.write(chunk.tobytes())

    def means(self, counts: np.ndarray) -> np.ndarray:
        """For each stand, given its number of trees; NaN with fewer than two. Call it once."""
        totals = np.zeros(len(counts))
        cells = sorted(self._chunks)
        with self._file:
            for cell in cells:
                rows = self._read(cell)
                stands = np.rint(rows[:, 3] / _APART).astype(int)
                paired = counts[stands] > 1
                if paired.any():
                    nearest = self._nearest(rows[paired], cell, cells)
                    totals += np.bincount(stands[paired], nearest, len(counts))
        return np.where(counts > 1, totals / np.maximum(counts, 1), np.nan)

    def _read(self, cell: tuple[float, ...]) -> np.ndarray:
        parts = []
        for offset, size in self._chunks[cell]:
            self._file.seek(offset)
            parts.append(self._file.read(size))
        return np.frombuffer(b"".join(parts)).reshape(-1, 4)

    def _nearest(
        self, rows: np.ndarray, cell: tuple[float, ...], cells: list[tuple[float, ...]]
    ) -> np.ndarray:
        axis = int(np.argmax(np.ptp(rows[:, :3], axis=0)))
        best = _search(rows, np.full(len(rows), np.inf), rows, axis, skip=1)
        gaps = _CELL * np.linalg.norm(np.maximum(np.abs(np.subtract(cells, cell)) - 1, 0), axis=1)
        for n in np.argsort(gaps, kind="stable"):
            if gaps[n] >= best.max():
                break
            beyond = np.abs(rows[:, :3] - (np.array(cells[n]) + 0.5) * _CELL) - _CELL / 2
            unsure = np.linalg.norm(np.maximum(beyond, 0), axis=1) < best
            if cells[n] != cell and unsure.any():
                best[unsure] = _search(rows[unsure], best[unsure], self._read(cells[n]), axis, skip=0)
        return best


def _search(rows: np.ndarray, best: np.ndarray, others: np.ndarray, axis: int, skip: int) -> np.ndarray:
    """Each row's distance to the nearest of ``others``, if below ``best``.

    ``skip`` is 1 if the rows are among the others.
    A sweep along one axis serves for one cell's trees, and is done before scipy's k-d tree has loaded.
    """
    others = others[np.argsort(others[:, axis])]
    return _sweep(
        np.ascontiguousarray(rows), best, others, np.searchsorted(others[:, axis], rows[:, axis]), axis, skip
    )


@kernel
def _sweep(
    rows: np.ndarray, best: np.ndarray, others: np.ndarray, places: np.ndarray, axis: int, skip: int
) -> np.ndarray:
    out = np.empty_like(best)
    for i in range(len(rows)):
        least, itself = best[i] ** 2, skip
        for step in (1, -1):
            j = places[i] - (step < 0)
            while 0 <= j < len(others) and (others[j, axis] - rows[i, axis]) ** 2 < least:
                squared = 0.0
                for k in range(4):
                    squared += (others[j, k] - rows[i, k]) ** 2
                if squared == 0 and itself:
                    itself = 0
                else:
                    least = min(least, squared)
                j += step
        out[i] = np.sqrt(least)
    return out

"""The mean distance from a tree to its nearest neighbour in the same stand, for any number of
trees.
"""

import tempfile
from collections import defaultdict

import numpy as np

_CELL = 1000.0
_IN_MEMORY = 8 * 2**20
# A fourth coordinate holds the stands this far apart, so that one search serves them all.
_APART = 1e9


class Spacing:
    """Positions go to a temporary file, filed by square kilometre, and come back a few cells at a
    time.
    """

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115 (closed by ``means``)
        self._chunks: dict[tuple[float, ...], list[tuple[int, int]]] = defaultdict(list)

    def add(self, positions: np.ndarray, stands: np.ndarray) -> None:
        """Store trees. ``positions`` are rows of three coordinates in metres."""
        cells = np.floor(positions / _CELL)
        order = np.lexsort(cells.T)
        rows = np.column_stack([positions, stands * _APART])[order]
        cells = cells[order]
        firsts = np.flatnonzero(np.diff(cells, axis=0, prepend=np.nan).any(axis=1))
        for first, chunk in zip(firsts, np.split(rows, firsts[1:]), strict=False):
            self._chunks[tuple(cells[first])].append((self._file.tell(), chunk.nbytes))
            self._file.write(chunk.tobytes())

    def means(self, counts: np.ndarray) -> np.ndarray:
        """Return each stand's mean spacing, given its number of trees; NaN with fewer than two.

        Call this only once.
        """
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
        best = _search(rows, rows, 2)  # the nearest is the tree itself
        gaps = _CELL * np.linalg.norm(np.maximum(np.abs(np.subtract(cells, cell)) - 1, 0), axis=1)
        for n in np.argsort(gaps, kind="stable"):
            if gaps[n] >= best.max():
                break
            beyond = np.abs(rows[:, :3] - (np.array(cells[n]) + 0.5) * _CELL) - _CELL / 2
            unsure = np.linalg.norm(np.maximum(beyond, 0), axis=1) < best
            if cells[n] != cell and unsure.any():
                best[unsure] = np.minimum(
                    best[unsure], _search(rows[unsure], self._read(cells[n]), 1)
                )
        return best


def _search(rows: np.ndarray, others: np.ndarray, rank: int) -> np.ndarray:
    """Return each row's distance to the nearest of ``others``, or with ``rank`` 2 to the second
    nearest.
    """
    from scipy.spatial import KDTree

    return KDTree(others, balanced_tree=False).query(rows, [rank])[0][:, 0]

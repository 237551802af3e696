"""A seeded pattern search over named numbers."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

Point = dict[str, float]


class Axis(NamedTuple):
    """The range of one number, and its first step; a step is a factor if ``ratio`` is set."""

    low: float
    high: float
    step: float
    ratio: bool = False

    def moved(self, value: float, steps: float) -> float:
        if self.ratio:
            value = value * self.step**steps
        else:
            value = value + self.step * steps
        return float(f"{min(max(value, self.low), self.high):.3g}")


def maximise(
    merit: Callable[[Point], float],
    starts: Sequence[Point],
    axes: Mapping[str, Axis],
    trials: int,
    least: float,
) -> Point:
    """Return the best point found in ``trials`` calls of ``merit``.

    A move must gain more than ``least``.
    """
    rng = np.random.default_rng(0)
    names = list(axes)
    merits = [merit(start) - least * (n > 0) for n, start in enumerate(starts)]
    best = starts[int(np.argmax(merits))]
    top = max(merits)
    done = len(starts)
    while done < trials:
        for name in rng.permutation(names).tolist():
            # Later moves take a second number along, to follow ridges that no axis does.
            move = {str(rng.choice(names)): rng.normal() * (done > trials / 3)}
            move[name] = rng.choice((-1, 1)) * rng.uniform(0.5, 1.5) * (1.2 - 0.7 * done / trials)
            turns = 0
            while turns < 2 and done < trials:
                way = 1 - 2 * turns
                point = best | {
                    key: axes[key].moved(best[key], way * by) for key, by in move.items()
                }
                value = merit(point) if point != best else top
                done = done + 1
                if value > top + least:
                    best = point
                    top = value
                    move = {key: (1 - 2 * turns) * -by for key, by in move.items()}
                    turns = 1  # go on the same way, and do not turn back
                else:
                    turns += 1
    return best

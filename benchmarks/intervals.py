"""Does the 95 % interval hold? Many samples of plots, each answered from a set's labels."""

from pathlib import Path

import numpy as np

from treecrown.ground import centres
from treecrown.inventory.check.estimator import estimate, inclusion
from treecrown.inventory.check.plots import Frame
from treecrown.inventory.crowns import inside, read_crowns
from treecrown.layers.labels import read_trees

HEADER = ("Crowns", "Count error", "Interval holds", "Median width", "Plots alone: holds", "width")


def coverage(crowns: Path, labels: Path, samples: int = 1000, plots: int = 40) -> tuple[str, ...]:
    found = read_crowns(crowns)
    assert found.footprint
    trees = centres(read_trees(labels).to(found.trees.crs).shapes)
    trees = trees[inside(trees, found.footprint)]
    ours = found.trees.centres
    frame = Frame(found.footprint, ours, found.ground)
    answers = {}
    intervals = []
    for seed in range(samples):
        drawn = frame.draw(plots, np.random.default_rng(seed))
        for plot in (plot for plot in drawn if id(plot.shape) not in answers):
            answers[id(plot.shape)] = (
                inside(trees, plot.shape).sum(),
                inside(ours, plot.shape).sum(),
                plot.shape.area,
                (plot.shape & frame.blank).area,
            )
        true, counted, areas, blanks = np.array([answers[id(plot.shape)] for plot in drawn]).T
        included = inclusion(
            np.array([plot.chance for plot in drawn]), sum(plot.draws for plot in drawn)
        )
        intervals.append(
            [
                estimate(
                    true,
                    use * counted,
                    areas,
                    included,
                    use * len(ours),
                    found.footprint.area,
                    use * blanks,
                    use * frame.blank.area,
                )
                for use in (1, 0)
            ]
        )
    _, low, high = np.transpose(intervals, (2, 1, 0))
    holds = ((np.floor(low) <= len(trees)) & (len(trees) <= np.ceil(high))).mean(axis=1)
    widths = np.median(high - low, axis=1) / 2 / len(trees)
    figures = (
        text
        for held, width in zip(holds, widths, strict=True)
        for text in (f"{100 * held:.1f} %", f"±{100 * width:.1f} %")
    )
    return f"{100 * (len(ours) / len(trees) - 1):+.0f} %", *figures

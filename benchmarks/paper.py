"""Run the paper's three synthetic experiments, print their tables and draw their figures.

python -m benchmarks.paper [FOLDER]
"""

import logging
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import shapely
from matplotlib.figure import Figure

import treecrown
from benchmarks import experiments
from benchmarks.common import print_table
from treecrown.report.stability_plot import plot_stability

# False positives, false negatives and joined circles in percent, from Horváth et al. (2006).
PAPER = {
    20: (0, 0, 0),
    15: (0, 0, 0),
    10: (0, 0, 0),
    5: (2, 0, 0),
    0: (6.4, 4, 0),
    -5: (27.6, 3.6, 23),
}


def panels(rows: int, columns: int, width: float, height: float) -> tuple[Figure, np.ndarray]:
    figure = Figure((width * columns, height * rows), 70, layout="constrained")
    return figure, figure.subplots(
        rows, columns, squeeze=False, subplot_kw={"xticks": [], "yticks": []}
    )


def outline(axes, shapes, colour: str) -> None:
    for ring in shapely.get_rings(shapes):
        axes.plot(*ring.xy, color=colour, linewidth=1.3)


def stability(folder: Path) -> None:
    plot_stability(treecrown.stability(1, alpha=0.8), folder / "stability.png")


def geometry(folder: Path) -> None:
    figure, grid = panels(4, len(experiments.STARTS), 2.3, 2.3)
    rows = []
    for column, (name, shapes) in zip(grid.T, experiments.STARTS.items(), strict=True):
        rows.append([name])
        column[0].set_title(name)
        for axes, radius in zip(column, (None, 15, 10, 5), strict=True):
            phi = experiments.settle(shapes, radius or 10, 3000 if radius else 0)
            axes.imshow(np.clip(phi + 0.5, 0, 1), cmap="Greys", vmin=0, vmax=1)
            axes.set_ylabel("" if len(rows) > 1 else f"r₀ = {radius}" if radius else "start")
            radii = experiments.radii_of(phi)
            if radius:
                rows[-1].append(
                    f"{len(radii)}"
                    + (f", radius {radii.min():.2f} to {radii.max():.2f}" if len(radii) else "")
                )
    figure.savefig(folder / "geometry.png")
    print_table(
        "Geometry: the circles that remain", ("Start", "r₀ = 15", "r₀ = 10", "r₀ = 5"), rows
    )


def noise(folder: Path) -> None:
    def one(task: tuple[str, int]) -> tuple[np.ndarray, np.ndarray]:
        params = experiments.learn_noise(*task)
        return experiments.noise_errors(params, task[1]), experiments.crowns_in(
            experiments.noise_scene(0, task[1]), params
        )

    tasks = [(method, level) for level in PAPER for method in ("single", "layered")]
    with ThreadPoolExecutor(2) as pool:
        results = dict(zip(tasks, pool.map(one, tasks), strict=True))
    figure, grid = panels(2, len(PAPER), 2.1, 2.2)
    for axes, (method, level) in zip(grid.T.ravel(), tasks, strict=True):
        axes.imshow(experiments.noise_scene(0, level).bands["gray"], cmap="gray")
        outline(axes, results[method, level][1], "#ffd400")
        axes.set(title=f"{method}, {level} dB", xlim=(7.5, 87.5), ylim=(87.5, 7.5))
    figure.savefig(folder / "noise.png")
    rows = []
    for level, paper in PAPER.items():
        errors = (
            paper,
            results["single", level][0],
            results["layered", level][0],
            by_commands(level),
        )
        rows.append((level, *(" / ".join(f"{e:g}" for e in three) for three in errors)))
    header = ("dB", "Paper", "single", "layered", "learn-params, segment")
    print_table("Noise: FP / FN / joined, in percent of 500 discs", header, rows)


def by_commands(decibels: int) -> tuple[float | None, ...]:
    """The same scenes as GeoTIFFs, through the commands with no options."""
    with tempfile.TemporaryDirectory() as scratch:
        learning = experiments.write_noise(Path(scratch, "learn"), range(1000, 1020), decibels)
        labels = experiments.write_noise(Path(scratch, "test"), range(50), decibels)
        params = treecrown.learn_params(learning).params
        run = treecrown.segment(labels.parent, Path(scratch, "out.shp"), params=params)
        result = treecrown.evaluate(run.output, labels)
    return result.fp_pct, result.fn_pct, result.joined_pct


def dumbbells(folder: Path) -> None:
    results = {
        "gas of circles (single)": experiments.best_for_dumbbells("single"),
        "classical, same grid of weights": experiments.best_for_dumbbells("classical"),
        "classical, any area weight": experiments.best_for_dumbbells("classical", free_area=True),
    }
    figure, grid = panels(len(results), 1, 7.5, 2.3)
    for axes, (name, result) in zip(grid[:, 0], results.items(), strict=True):
        axes.imshow(experiments.dumbbells()[0], cmap="gray", vmin=0, vmax=255)
        outline(axes, result.crowns, "#ff5a00")
        axes.set_title(name)
    grid[-1, 0].set_xticks(
        44 * np.arange(len(experiments.BAR_LEVELS)) + 21.5,
        [f"bar {v}" for v in experiments.BAR_LEVELS],
    )
    figure.savefig(folder / "dumbbells.png")
    rows = [
        (
            name,
            f"{sum(r.separated)} of {len(r.separated)}",
            f"{r.iou:.2f}",
            f"{w.lam:g}, {w.alpha - w.bias:.3g}, {w.gradient:g}",
        )
        for name, r in results.items()
        for w in [r.weights]
    ]
    print_table("Dumbbells", ("Contour", "Separated", "Mean IoU of the bells", "λ, α, λi"), rows)


if __name__ == "__main__":
    target = Path(sys.argv[1] if len(sys.argv) > 1 else "docs/figures")
    logging.disable(logging.WARNING)
    target.mkdir(parents=True, exist_ok=True)
    for experiment in (stability, geometry, noise, dumbbells):
        experiment(target)

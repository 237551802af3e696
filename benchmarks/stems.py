"""Basal area on lysva, where every stem was mapped; and heights and stems on idtrees.

python -m benchmarks.stems DATA [--part NAME] [--keep FOLDER]
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyogrio.raw
import shapely

import treecrown
from benchmarks import stands
from benchmarks.common import print_table, run_parts
from treecrown.example.plantation import plantation
from treecrown.ground import centres
from treecrown.inventory import matching
from treecrown.inventory.crowns import inside, read_crowns
from treecrown.inventory.stats.sheet import read_sheet
from treecrown.inventory.stats.stems import VisibleStems, basal_areas

_SAMPLES = 50
_PLOT_RADIUS = 10.0  # metres


def _field_file(path: Path, places: np.ndarray, diameters: np.ndarray) -> Path:
    np.savetxt(path, np.column_stack([places, diameters]), "%.3f", ",", header="x,y,dbh_cm", comments="")
    return path


def trials(work: Path, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each sample's relative error on a generated stand, and whether its interval held."""
    stand = plantation(300)
    crowns = stands.write_tile(work / "stand.tif", stand.image, stand.crowns)
    treecrown.segment(work / "stand.tif", work / "stand.shp", likelihood="gaussian", overwrite=True)
    errors, held = [], []
    for rng in map(np.random.default_rng, range(count)):
        diameters = 5 * shapely.area(crowns) ** 0.6 * np.exp(rng.normal(0, 0.12, len(crowns)))
        measured = rng.choice(len(crowns), 60, replace=False)
        places = centres(crowns[measured]) + rng.normal(0, 0.5, (60, 2))
        [row] = treecrown.stats(
            work / "stand.shp", field_trees=_field_file(work / "field.csv", places, diameters[measured])
        )
        true = np.pi / 4e4 * np.sum(diameters**2) / row.area_ha
        errors.append(row.basal_m2_ha / true - 1)
        held.append(row.basal_low <= true <= row.basal_high)
    return np.array(errors), np.array(held)


def _read(path: Path) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    about, _, blobs, values = pyogrio.raw.read(path)
    return shapely.from_wkb(blobs), dict(zip(about["fields"], values, strict=True))


def on_idtrees(folder: Path, work: Path) -> Iterator[tuple[str, str]]:
    """Only some trees were measured, so basal area is compared on those that a crown matches."""
    run = treecrown.segment(
        folder, work / "real.gpkg", height=folder / "chm", height_unit="m", overwrite=True
    )
    (crowns, ours), (boxes, field) = _read(run.output), _read(folder / "labels.shp")
    pairs = matching.one_to_one(matching.by_outline(crowns, boxes, 0.4, boxes=True))
    misses = (ours["height_m"][pairs.crowns] - field["height_m"][pairs.labels])[
        field["height_m"][pairs.labels] > 0
    ]
    yield (
        "height",
        f"{np.sqrt(np.nanmean(misses**2)):.1f} m RMS, {np.nanmean(misses):+.1f} m bias, {len(misses)} trees",
    )
    pairs = pairs.take(field["stem_cm"][pairs.labels] > 0)
    true, found, total = field["stem_cm"][pairs.labels], read_crowns(run.output), 0.0
    row = run.rows[0]

    def fitted(some: np.ndarray | slice) -> VisibleStems:
        path = _field_file(work / "field.csv", centres(boxes[pairs.labels[some]]), true[some])
        return VisibleStems(read_sheet(path, found, None), found)

    for half in (np.arange(len(true)) % 2 == n for n in (0, 1)):
        total += fitted(half).columns(row, pairs.crowns[~half])["basal_m2_ha"] * row.area_ha
    yield "basal area, each half fitted on the other", f"{100 * (total / basal_areas(true).sum() - 1):+.0f} %"
    yield "diameter", fitted(slice(None)).verdict


def idtrees(data: Path, work: Path) -> None:
    print_table("idtrees/test", ("Figure", "Error"), on_idtrees(data / "idtrees/test", work))


def _random_plots(rng: np.random.Generator, stand: shapely.Polygon, count: int) -> list[shapely.Polygon]:
    """Draw plots that lie within the stand, and do not overlap."""
    plots: list[shapely.Polygon] = []
    while len(plots) < count:
        plot = shapely.Point(rng.uniform(*np.reshape(stand.bounds, (2, 2)))).buffer(_PLOT_RADIUS)
        plots += [plot] if stand.contains(plot) and not any(map(plot.intersects, plots)) else []
    return plots


def lysva(data: Path, work: Path) -> None:
    """Each of its mapped plots is a stand. A sample has two small plots in each."""
    areas = data / "lysva/plots.shp"
    crowns = treecrown.segment(data / "lysva", work / "lysva.shp", overwrite=True).output
    (stems, field), shapes, crs = (
        _read(data / "lysva/labels.shp"),
        _read(areas)[0],
        read_crowns(crowns).trees.crs,
    )
    places, diameters = centres(stems[field["dbh_cm"] > 0]), field["dbh_cm"][field["dbh_cm"] > 0]
    own = [(diameters[inside(places, shape)], shape.area / 1e4) for shape in shapes]
    true = np.array([(basal_areas(d).sum() / ha, len(d) / ha, d.mean()) for d, ha in own])
    found: dict[str, list[list[tuple[float, ...]]]] = {"with --field-plots": [], "the same sheet without": []}
    for rng in map(np.random.default_rng, range(_SAMPLES)):
        plots = np.array([plot for shape in shapes for plot in _random_plots(rng, shape, 2)])
        measured = inside(places, shapely.union_all(plots))
        sheet = _field_file(work / "field.csv", places[measured], diameters[measured])
        for samples, path in zip(
            found.values(), (stands.write_layer(work / "plots.gpkg", plots, crs), None), strict=True
        ):
            rows = treecrown.stats(crowns, stands=areas, field_trees=sheet, field_plots=path)
            names = "basal_m2_ha", "stems_per_ha", "dbh_mean_cm", "basal_low", "basal_high"
            samples.append([tuple(vars(row).get(name) or np.nan for name in names) for row in rows])
    table = []
    for name, samples in found.items():
        values = np.array(samples)
        errors, low, high = values[..., :3] / true - 1, values[..., 3], values[..., 4]
        held, width = (low <= true[:, 0]) & (true[:, 0] <= high), (high - low) / 2 / values[..., 0]
        shares = (
            np.nanmean(errors[..., 0]),
            *np.nanmean(np.abs(errors), axis=(0, 1)),
            held.mean(),
            np.nanmedian(width),
        )
        table.append((name, *("none" if np.isnan(share) else f"{100 * share:.1f} %" for share in shares)))
    header = ("Run", "Bias", "Error of basal area", "Of stems", "Of diameter", "Interval holds", "Half width")
    print_table(f"lysva: {_SAMPLES} samples of two plots in each of {len(shapes)} stands", header, table)


if __name__ == "__main__":
    run_parts(__doc__, {"lysva": lysva, "idtrees": idtrees})

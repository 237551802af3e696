"""Basal area from 60 field trees on a generated stand; with DATA, heights and stems on its idtrees.

python -m benchmarks.stems [DATA]
"""

import logging
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyogrio.raw
import shapely

import treecrown
from benchmarks import stands
from benchmarks.common import print_table
from treecrown.example.plantation import plantation
from treecrown.ground import centres
from treecrown.inventory import matching


def _field_file(path: Path, places: np.ndarray, diameters: np.ndarray) -> Path:
    np.savetxt(path, np.column_stack([places, diameters]), "%.3f", ",", header="x,y,dbh_cm", comments="")
    return path


def trials(work: Path, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's relative error, and whether its interval held. Stems follow a power law, ± 12 %."""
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
    from treecrown.inventory.crowns import read_crowns
    from treecrown.inventory.stats.stems import Stems

    run = treecrown.segment(folder, work / "real.gpkg", height=folder / "chm", height_unit="m")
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
    for half in (np.arange(len(true)) % 2 == n for n in (0, 1)):
        stems = Stems(_field_file(work / "field.csv", centres(boxes[pairs.labels[half]]), true[half]), found)
        total += stems.columns(row, pairs.crowns[~half])["basal_m2_ha"] * row.area_ha
    yield (
        "basal area, each half fitted on the other",
        f"{100 * (total / np.sum(np.pi / 4e4 * true**2) - 1):+.0f} %",
    )
    yield (
        "diameter",
        Stems(_field_file(work / "field.csv", centres(boxes[pairs.labels]), true), found).verdict,
    )


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        errors, held = trials(Path(scratch), 200)
        row = (
            f"{100 * np.median(np.abs(errors)):.1f} %",
            f"{np.mean(np.abs(errors) < 0.05):.0%}",
            f"{held.mean():.0%}",
        )
        print_table("200 samples of 60 field trees", ("Median error", "Within 5 %", "Interval holds"), [row])
        if len(sys.argv) > 1:
            print_table(
                "idtrees/test",
                ("Figure", "Error"),
                on_idtrees(Path(sys.argv[1], "idtrees/test"), Path(scratch)),
            )

"""Heights and the visible trees' stems on idtrees, and the same on a generated stand for the tests.

python -m benchmarks.stems DATA [--part NAME] [--keep FOLDER]
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import shapely

import treecrown
from benchmarks import stands
from benchmarks.common import print_table, run_parts
from treecrown.example.plantation import plantation
from treecrown.ground import centres
from treecrown.inventory import matching
from treecrown.inventory.crowns import read_crowns
from treecrown.inventory.cruise.sheet import basal_areas, read_sheet
from treecrown.inventory.cruise.visible_stems import VisibleStems


def _field_file(path: Path, places: np.ndarray, diameters: np.ndarray) -> Path:
    np.savetxt(
        path, np.column_stack([places, diameters]), "%.3f", ",", header="x,y,dbh_cm", comments=""
    )
    return path


def trials(work: Path, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each sample's relative error on a generated stand, and whether its interval held."""
    stand = plantation(300)
    crowns = stands.write_tile(work / "stand.tif", stand.image, stand.crowns)
    treecrown.segment(work / "stand.tif", work / "stand.shp", likelihood="gaussian", overwrite=True)
    errors = []
    held = []
    for rng in map(np.random.default_rng, range(count)):
        diameters = 5 * shapely.area(crowns) ** 0.6 * np.exp(rng.normal(0, 0.12, len(crowns)))
        measured = rng.choice(len(crowns), 60, replace=False)
        places = centres(crowns[measured]) + rng.normal(0, 0.5, (60, 2))
        [row] = treecrown.stats(
            work / "stand.shp",
            field_trees=_field_file(work / "field.csv", places, diameters[measured]),
        )
        true = np.pi / 4e4 * np.sum(diameters**2) / row.area_ha
        errors.append(row.basal_m2_ha / true - 1)
        held.append(row.basal_low <= true <= row.basal_high)
    return np.array(errors), np.array(held)


def on_idtrees(folder: Path, work: Path) -> Iterator[tuple[str, str]]:
    """Only some trees were measured, so basal area is compared on those that a crown matches."""
    run = treecrown.segment(
        folder, work / "real.gpkg", height=folder / "chm", height_unit="m", overwrite=True
    )
    crowns, ours, _ = stands.read_layer(run.output)
    boxes, field, _ = stands.read_layer(folder / "labels.shp")
    pairs = matching.one_to_one(matching.by_outline(crowns, boxes, 0.4, boxes=True))
    misses = (ours["height_m"][pairs.crowns] - field["height_m"][pairs.labels])[
        field["height_m"][pairs.labels] > 0
    ]
    yield (
        "height",
        f"{np.sqrt(np.nanmean(misses**2)):.1f} m RMS, {np.nanmean(misses):+.1f} m bias, "
        f"{len(misses)} trees",
    )
    pairs = pairs.take(field["stem_cm"][pairs.labels] > 0)
    true = field["stem_cm"][pairs.labels]
    found = read_crowns(run.output)
    total = 0.0
    row = run.rows[0]

    def fitted(some: np.ndarray | slice) -> VisibleStems:
        path = _field_file(work / "field.csv", centres(boxes[pairs.labels[some]]), true[some])
        return VisibleStems(read_sheet(path, found, None), found)

    for half in (np.arange(len(true)) % 2 == n for n in (0, 1)):
        total += fitted(half).columns(row, pairs.crowns[~half])["basal_m2_ha"] * row.area_ha
    yield (
        "basal area, each half fitted on the other",
        f"{100 * (total / basal_areas(true).sum() - 1):+.0f} %",
    )
    yield "diameter", fitted(slice(None)).verdict


def idtrees(data: Path, work: Path) -> None:
    print_table("idtrees/test", ("Figure", "Error"), on_idtrees(data / "idtrees/test", work))


if __name__ == "__main__":
    run_parts(__doc__, {"idtrees": idtrees})

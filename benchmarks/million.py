"""Time and memory of the commands that read crown layers, on a quarter of a million crowns and on a
million.

python -m benchmarks.million
"""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely

import treecrown
from benchmarks import stands
from benchmarks.common import TREECROWN, measure, print_table
from treecrown.example.plantation import plantation
from treecrown.formats.record import record_path
from treecrown.ground import parse_crs
from treecrown.layers.shapefile import Field
from treecrown.layers.writers import Batch, write_crowns
from treecrown.rings import Rings
from treecrown.stored import read_record
from treecrown.util.files import checksum

_SPACING = 6.0
_MISSING = 0.05
_RING = np.exp(-2j * np.pi * (np.arange(41) % 40) / 40)


def write_run(path: Path, side: int, seed: int, like: Path) -> Path:
    """A planted square of ``side`` × ``side`` crowns, under a record like that of a small run.

    It has no imagery.
    """

    def rows() -> Iterator[Batch]:
        for row in range(side):
            same = np.random.default_rng(row)
            own = np.random.default_rng([seed, row])
            places = _SPACING * (np.arange(side) + 0.5 + 1j * (row + 0.5)) + same.normal(
                0, 0.25, (side, 2)
            ) @ (1, 1j)
            places += own.normal(0, 0.1, (side, 2)) @ (1, 1j) + complex(*stands.CORNER)
            kept = own.random(side) > _MISSING
            points = (places[:, None] + same.uniform(1.6, 2.2, (side, 1)) * _RING)[kept]
            yield (
                Rings.from_counts(points.view(float).reshape(-1, 2), np.full(len(points), 41)),
                {"id": row * side + np.flatnonzero(kept) + 1},
            )

    write_crowns(path, parse_crs(stands.CRS), [Field("id", int, 9)], rows())
    footprint = shapely.box(*stands.CORNER, *np.add(stands.CORNER, side * _SPACING))
    record_path(path).write_text(
        replace(read_record(like), footprint=footprint, files={path.name: checksum(path)}).to_json()
    )
    return path


def main(work: Path) -> None:
    stand = plantation(200)
    stands.write_tile(work / "tile.tif", stand.image, stand.crowns)
    like = treecrown.segment(work / "tile.tif", work / "small.shp", likelihood="gaussian").output
    (work / "tile.tif").unlink()
    costs: dict[str, list[str]] = {}
    for side in (513, 1026):
        old, new = (write_run(work / f"{seed}.shp", side, seed, like) for seed in (1, 2))
        output = "-o", work / "out.gpkg", "--overwrite"
        for name, arguments in {
            "stats": (new,),
            "evaluate": (new, old),
            "gaps": (new, *output),
            "change": (old, new, *output),
        }.items():
            cost = measure(*TREECROWN, name, *arguments)
            costs.setdefault(name, []).append(f"{cost.seconds:.0f} s, {cost.megabytes:.0f} MB")
    print_table(
        "Large layers",
        ("Command", "250,000 crowns", "1,000,000"),
        ((name, *cells) for name, cells in costs.items()),
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))

"""On large crowns: what finding the scale costs, and how far JPEG moves a count.

python -m benchmarks.large_crowns DATA [--part NAME] [--keep FOLDER]
"""

from pathlib import Path

import rasterio.shutil

import treecrown
from benchmarks.common import TREECROWN, measure, print_table, run_parts


def cost(data: Path, work: Path) -> None:
    command = *TREECROWN, "segment", data / "oil_palm/test", "--fresh", "-o"
    given = measure(*command, work / "given.shp", "--radius", 5).cpu_seconds
    found = measure(*command, work / "found.shp").cpu_seconds
    row = f"{given:.0f}", f"{found:.0f}", f"{found / given:.1f}"
    print_table("Core-seconds for oil_palm/test", ("--radius 5", "No options", "Ratio"), [row])


def jpeg(data: Path, work: Path) -> None:
    (work / "jpeg").mkdir(exist_ok=True)
    for tile in (data / "bonn/test").glob("*.tif"):
        options = {"compress": "JPEG", "jpeg_quality": 95, "photometric": "YCBCR"}
        rasterio.shutil.copy(tile, work / "jpeg" / tile.name, driver="GTiff", **options)
    plain = treecrown.segment(data / "bonn/test", work / "plain.shp").count
    saved = treecrown.segment(work / "jpeg", work / "saved.shp").count
    row = plain, saved, f"{100 * (saved / plain - 1):+.1f} %"
    print_table("Crowns of bonn/test", ("As it is", "As JPEG at 95", "Change"), [row])


if __name__ == "__main__":
    run_parts(__doc__, {"cost": cost, "jpeg": jpeg})

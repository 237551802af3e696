"""A run with its sample of plots, and answers to them."""

import json
import shutil
from contextlib import chdir
from pathlib import Path

import pytest
import shapely

import treecrown
from tests.builders import (
    PARAMS,
    on_map,
    raster,
    stand,
    vector,
)

TREES = on_map(stand(520).crowns)


@pytest.fixture(scope="module")
def checked_project(tmp_path_factory):
    """A folder with a run that misses every tree of a dark corner, and its plots; and that run."""
    image = stand(520).image.copy()
    image[0, 330:, 330:] //= 2
    with chdir(tmp_path_factory.mktemp("project")):
        vector("truth.shp", TREES)
        run = treecrown.segment(
            raster("tile.tif", image), "out.shp", params=PARAMS, bands="nir,red,green"
        )
        treecrown.check("out.shp")
        return Path.cwd(), run


@pytest.fixture
def checked_run(checked_project):
    shutil.copytree(checked_project[0], ".", dirs_exist_ok=True)
    return checked_project[1]


def answer(count=40, plots="plots", trees=TREES):
    """Save answers for the first plots, as the page does."""
    page = Path(f"{plots}.html").read_text("utf-8")
    answers = json.loads(page.split('type="application/json">')[1].split("</script>")[0])["answers"]
    for plot in answers["plots"][:count]:
        plot["trees"] = [
            shapely.get_coordinates(tree).tolist()
            for tree in trees[shapely.intersects(trees, shapely.from_wkt(plot["wkt"]))]
        ]
    Path(f"{plots}_answers.json").write_text(json.dumps(answers))
    return f"{plots}_answers.json"

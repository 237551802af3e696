"""A class for each crown, from a few whose class is known."""

import json
from pathlib import Path

import numpy as np
import pytest
import shapely
from rasterio.features import rasterize

import treecrown
from tests.builders import PARAMS, PLACE, alerts, cli, pixels, raster, read, refused, truth, vector

CROWNS = truth()
KINDS = np.where(np.random.default_rng(0).random(len(CROWNS)) < 0.4, "Fichte", "not a tree")


@pytest.fixture
def crowns():
    """A run on a stand whose one kind is darker in NIR."""
    image = pixels()
    dark = rasterize(CROWNS[KINDS == "Fichte"], image.shape[1:], transform=PLACE) > 0
    image[0, dark] -= 35
    return treecrown.segment(raster("tile.tif", image), "out.shp", params=PARAMS).output


def labels(kinds, step=3):
    return vector(
        "labels.gpkg", shapely.centroid(CROWNS[::step]), columns={"species": kinds[::step].tolist()}
    )


def share_right(layer):
    shapes, columns = read(layer)
    return np.mean(
        columns["species"] == KINDS[shapely.STRtree(CROWNS).nearest(shapely.centroid(shapes))]
    )


def test_classes_are_learnt_stored_and_counted(crowns):
    result = treecrown.classify(crowns, "kinds.gpkg", labels=labels(KINDS), save="kinds.json")
    assert result.accuracy > 0.9 > result.commonest_share and share_right("kinds.gpkg") > 0.95
    cli("classify", crowns, "--classifier", "kinds.json", "-o", "again.shp")
    assert read("again.shp")[1]["species"].tolist() == read("kinds.gpkg")[1]["species"].tolist()
    [whole] = treecrown.stats(crowns)
    assert treecrown.stats("kinds.gpkg")[0].area_ha == whole.area_ha
    counts = {row.species: row.count for row in treecrown.stats("kinds.gpkg", by="species")}
    assert set(counts) == set(KINDS) and sum(counts.values()) == whole.count


def test_labels_that_teach_nothing_are_a_warning_and_nothing_is_sure(crowns):
    shuffled = np.random.default_rng(1).permutation(KINDS)
    shuffled[:6] = "Eibe"
    result = cli("classify", crowns, "--labels", labels(shuffled), "-o", "kinds.shp")
    assert "Eibe" in alerts(result) and "no better" in alerts(result)
    assert read("kinds.shp")[1]["species_p"].mean() < 0.7


@pytest.mark.parametrize("damage", [{"format_version": 2}, {"taps": [[1.0]]}, {"classes": 3}])
def test_a_damaged_or_newer_classifier_is_refused(crowns, damage):
    treecrown.classify(crowns, "kinds.shp", labels=labels(KINDS, 8), save="kinds.json")
    Path("kinds.json").write_text(json.dumps(json.loads(Path("kinds.json").read_text()) | damage))
    refused("classify", crowns, "--classifier", "kinds.json", saying=["kinds.json"])

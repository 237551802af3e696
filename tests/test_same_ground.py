"""The same ground gives the same trees.

These run the default, which is here the packaged student; those marked so run the teacher.
"""

from pathlib import Path

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from rasterio import Affine

import treecrown
from benchmarks import stands
from tests.builders import (
    PLACE,
    agreement,
    assert_tidy,
    cut,
    pixels,
    raster,
    read,
    record,
    square,
    stand,
)
from treecrown.batch import compute
from treecrown.contour.scales import merged
from treecrown.evidence.packaged import stand_in
from treecrown.ground import centres, move_shapes, parse_crs
from treecrown.rings import Rings


def rough(seed=0):
    """A crowded, uneven stand under mottle, so that many crowns are borderline."""
    image = stand(320, spacing=2.0, spread=0.3, seed=seed).image * (
        1 + 0.15 * stands.mottle(2, seed, 320)
    )
    return image.clip(1, 254).astype("uint8")


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    return read(treecrown.segment(raster(folder / "tile.tif", rough()), folder / "out.shp").output)[
        0
    ]


def on_the_tile(shapes):
    return shapes[shapely.contains_xy(square(0, 0, 160), *centres(shapes).T)]


@pytest.mark.parametrize("crs", ["EPSG:25832", "EPSG:32611"])
def test_other_mosaics_change_nothing_even_in_another_crs(alone, crs):
    raster("tiles/tile.tif", rough())
    for n, radius in enumerate((2.5, 12)):
        image = stand(120, radius=radius).image.astype("uint16") * 16
        raster(
            f"tiles/{n}.tif", image, crs=crs, transform=Affine.translation(900 * n + 900, 0) @ PLACE
        )
    run = treecrown.segment("tiles", "out.shp", jobs=3)
    found = on_the_tile(move_shapes(read("out.shp")[0], record()["crs"], parse_crs("EPSG:25832")))
    assert len(found) == len(alone) < run.count and agreement(found, alone, 0.999) == 1
    assert run.rows[0].area_ha == pytest.approx(2.56 + 2 * 0.36, rel=0.005)
    assert run.rows[0].cover_pct <= run.rows[0].canopy_pct < run.rows[0].cover_pct + 15


@pytest.mark.parametrize("window", [72, 200])
def test_the_window_hardly_changes_the_count(alone, window):
    found = read(treecrown.segment(raster("tile.tif", rough()), window=window).output)[0]
    assert len(found) == pytest.approx(len(alone), rel=0.01)
    assert_tidy(found)


@pytest.mark.teacher
def test_the_teacher_gives_a_tile_the_same_crowns_in_pieces_and_in_company():
    image = rough()[:, :120, :120]
    alone = read(treecrown.segment(raster("tile.tif", image), "alone.shp").output)[0]
    cut("tiles", image, (0, 47, 120), (0, 83, 120))
    far = Affine.translation(900, 0) @ PLACE
    raster("tiles/far.tif", stand(120, radius=12).image[[1, 2, 1]], transform=far)
    found = on_the_tile(read(treecrown.segment("tiles", "all.shp", window=200).output)[0])
    assert len(alone) > 50 and agreement(found, alone, 0.9) > 0.98


def test_a_rasters_bands_are_its_own():
    image = stand(120).image
    alone = read(
        treecrown.segment(raster("tiles/a.tif", pixels("rgb")[:, :120, :120]), "alone.shp").output
    )[0]
    raster("tiles/b.tif", image, transform=Affine.translation(5000, 0) @ PLACE)
    found = on_the_tile(read(treecrown.segment("tiles", "all.shp").output)[0])
    firsts = {Path(entry["path"]).name: entry["bands"][0] for entry in record("all.shp")["inputs"]}
    assert firsts == {"a.tif": "red", "b.tif": "nir"}
    assert agreement(found, alone, 0.999) == 1


def test_an_rgb_neighbour_takes_the_nir_from_no_far_ground():
    strip = np.tile(pixels("rgbn")[:, :50], (1, 1, 3))
    raster("tiles/strip.tif", strip, names=["red", "green", "blue", "nir"])
    alone = read(treecrown.segment("tiles", "alone.shp").output)[0]
    beside = PLACE @ Affine.translation(strip.shape[2], 0)
    raster("tiles/rgb.tif", strip[:3, :, :50], transform=beside, names=["red", "green", "blue"])
    found = read(treecrown.segment("tiles", "all.shp").output)[0]
    far = [shapes[centres(shapes)[:, 0] < PLACE.c + 130] for shapes in (found, alone)]
    assert len(far[0]) > 50 and agreement(*far, 0.999) == 1


def test_cutting_it_up_changes_nothing(alone):
    tiles = cut("tiles", rough(), (0, 111, 320), (0, 203, 320))
    assert agreement(read(treecrown.segment(tiles, "out.shp").output)[0], alone, 0.99) == 1


def test_neighbours_change_little_and_an_update_equals_a_fresh_run(alone):
    raster("tiles/tile.tif", rough())
    treecrown.segment("tiles", "out.shp", window=256)
    raster(
        "tiles/east.tif", stand(320, radius=10).image, transform=PLACE @ Affine.translation(320, 0)
    )
    for name in ("out.shp", "fresh.shp"):
        treecrown.segment("tiles", name, window=256)
    assert Path("out.shp").read_bytes() == Path("fresh.shp").read_bytes()
    assert len(on_the_tile(read("out.shp")[0])) == pytest.approx(len(alone), rel=0.03)


@pytest.mark.parametrize("seed", range(2))
def test_the_last_bit_hardly_changes_the_count(alone, seed):
    flipped = rough() ^ np.random.default_rng(seed).integers(0, 2, rough().shape, "uint8")
    assert treecrown.segment(raster("tile.tif", flipped)).count == pytest.approx(
        len(alone), rel=0.02
    )


def test_a_far_tile_of_the_same_mosaic_redoes_no_window(monkeypatch):
    strip = np.tile(pixels()[:, :60], (1, 1, 6))
    tiles = cut("tiles", strip, (0, 200, 1360, 1560), (0, 60))
    treecrown.segment(tiles, "out.shp", window=256)
    raster(tiles[2], pixels()[:, 60:120, :200], transform=PLACE @ Affine.translation(1360, 0))
    lefts, process = [], compute.process
    monkeypatch.setattr(
        compute, "process", lambda w: lefts.append(w.ground.bounds[0]) or process(w)
    )
    treecrown.segment(tiles, "out.shp", window=256)
    assert lefts and min(lefts) > PLACE.c + 200


def test_three_ages_are_each_found_at_their_own_size():
    ages = stands.three_ages(Path("ages.tif"), 400)
    found = read(treecrown.segment("ages.tif", "out.shp").output)[0]
    thirds = (centres(found)[:, 0] - stands.CORNER[0]) // 100
    assert [np.sum(thirds == n) for n in range(3)] == pytest.approx(
        [len(trees) for trees in ages], rel=0.05
    )
    assert_tidy(found)


def test_the_params_file_repeats_the_run(tile):
    run = treecrown.segment(tile, "out.shp", min_score=0.5)
    treecrown.segment(tile, "again.shp", params=run.params)
    assert Path("again.shp").read_bytes() == Path("out.shp").read_bytes()
    assert "format_version = 5" in run.params.read_text("utf-8")
    assert treecrown.load_params(run.params).texture == stand_in("m")


def test_the_radius_fixes_the_scale(tile):
    assert treecrown.load_params(treecrown.segment(tile, radius=2.2).params).radii == (2.2,)
    stands.three_ages(Path("ages.tif"), 240)
    field = treecrown.segment("ages.tif", "field.shp")
    fixed = treecrown.segment("ages.tif", "fixed.shp", params=field.params, radius=5.5)
    assert fixed.count < field.count / 2


@given(st.integers(0, 10_000))
def test_merging_scales_leaves_no_overlap(seed):
    rng, layers = np.random.default_rng(seed), []
    for radius in (1, 2.5, 6):
        places = np.argwhere(rng.random((int(15 / radius),) * 2) < 0.5) * 2.1 * radius
        layers.append(
            Rings.from_polygons(shapely.buffer(shapely.points(places), radius, quad_segs=3))
        )
    rings, rows = merged(layers, [rng.random(len(layer)) for layer in layers])
    assert len(set(rows)) == len(rings)
    assert_tidy(rings.polygons())

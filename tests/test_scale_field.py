"""The field of scale, from votes that the tests choose; and the cache of its probes."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree

import treecrown
from tests.builders import raster, read, stand
from treecrown.evidence import blending, top_down
from treecrown.evidence.ladder import USUAL_LADDERS, Field, Ladder
from treecrown.evidence.packaged import (
    STUDENT_WEIGHTS,
    TEACHER_WEIGHTS,
    plain_student,
    primed_student,
)
from treecrown.evidence.probe import Probe
from treecrown.evidence.top_down import TopDown, between_rungs
from treecrown.evidence.views import Imagery
from treecrown.ground import centres
from treecrown.imagery.mosaic import Box, Grid
from treecrown.networks.unet import CROWN
from treecrown.params import Params
from treecrown.stored import params_text
from treecrown.util.memo import ArrayCache

LADDER = USUAL_LADDERS["m"]
NO_IMAGERY = Imagery((), (), (), Grid(None, 1.0, -1.0))
PLACES = np.argwhere(np.ones((40, 40))) * 8.0 - 160


def radius_from(radii, probability=0.9, evenness=None):
    """The scale in the middle of a stand whose crowns take turns at these radii, in metres."""
    votes = np.column_stack(
        [PLACES, np.resize(radii, len(PLACES)), np.full(len(PLACES), probability)]
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Probe, "_votes", lambda *_: votes)
        patch.setattr(Ladder, "finest_rung", lambda *_: 0)
        bounds = (-4, -4, 4, 4)
        if evenness is not None:
            evenness = Field.even(evenness, bounds, NO_IMAGERY.unit_grid)
        rungs = Probe(network=b"").field(LADDER, NO_IMAGERY, bounds, evenness).values
    return LADDER.radius_at(rungs[len(rungs) // 2, rungs.shape[1] // 2])


@given(st.floats(1.5, 3), st.floats(1, 1.5))
def test_the_scale_grows_in_proportion_with_the_crowns(radius, factor):
    radii = radius * np.array([0.9, 1, 1.1])
    assert radius_from(factor * radii) == pytest.approx(factor * radius_from(radii), rel=0.01)


def test_an_even_stand_is_seen_from_further_off_than_a_mixed_one():
    assert radius_from([1.5, 2.5, 3.5]) < 2.5 < radius_from([2.4, 2.5, 2.6])


def test_a_stand_that_the_teacher_calls_even_is_seen_from_as_far_off_whatever_the_votes():
    boughs_and_trees = [1.5, 2.5, 3.5]
    assert radius_from(boughs_and_trees, evenness=1) > 2.5 > radius_from(boughs_and_trees)
    assert radius_from([2.4, 2.5, 2.6], evenness=0) == radius_from([2.4, 2.5, 2.6])


def test_a_window_computes_its_field_of_scale_twice_however_many_rungs_it_has(monkeypatch):
    sizes = (stand(160, radius=radius).image for radius in (3, 10))
    asked = []
    field = Probe.field
    monkeypatch.setattr(Probe, "field", lambda *args: asked.append(args) or field(*args))
    tile = raster("tile.tif", np.concatenate(list(sizes), axis=2))
    assert treecrown.segment(tile, window=4096).count > 0
    assert len(asked) == 2


def test_faint_votes_leave_the_scale_of_open_ground():
    assert radius_from([1.2], probability=0.05) == pytest.approx(4, rel=0.01)


@given(st.floats(0, 6))
def test_no_rung_is_looked_at_that_lies_over_half_a_rung_below_the_scale(scale):
    """Each finer rung would double the cost."""
    grid, box, looked_at = Grid(None, 1.0, -1.0), Box(0, 0, 4, 4), []

    def look(rung, own, around, is_needed):
        looked_at.append(rung)
        return np.full((4, *around.shape), 3.0, "f4")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Ladder, "finest_rung", lambda *_: 0)
        scales = np.full(box.shape, scale, "f4")
        blended = blending.blended_outputs(look, LADDER, scales, NO_IMAGERY, grid, box)
    assert abs(min(looked_at) - scale) <= 0.5 + 1e-6 and blended[CROWN] == pytest.approx(3.0)


def test_the_cache_forgets_what_was_used_longest_ago():
    cache, computed = ArrayCache(25_000), []
    for key in "abacab":
        cache.get(key, lambda key=key: computed.append(key) or np.zeros(10_000, "uint8"))
    assert computed == list("abcb")


@given(st.floats(-5, -0.01), st.floats(0.01, 5))
def test_a_place_stops_between_two_rungs_and_the_surer_stop_is_the_coarser(odds, above):
    here, surer = between_rungs(np.array([odds, 2 * odds]), np.array([above, above]))
    assert -blending.FINER_REACH < here < surer < 1 - blending.FINER_REACH


def rung_at(odds):
    """The scale of a place with these log-odds at the lowest stop. The probe gives it rung 0."""

    def signs_at(sums, ladder, rung, unit_grid, cells, needed):
        signs = np.zeros((*cells.box.shape, len(top_down.SIGNS)))
        signs[..., 0] = odds if ladder.radius_at(rung) < 33 else 3
        return signs, np.zeros(cells.box.shape, bool)

    ladder = USUAL_LADDERS["px"]
    bounds = (-4, -4, 4, 4)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(top_down, "signs_at", signs_at)
        patch.setattr(Ladder, "finest_rung", lambda *_: 0)
        patch.setattr(Imagery, "near", lambda _, cells: np.ones(cells.box.shape, bool))
        patch.setattr(Probe, "field", lambda *_: Field.even(0, bounds, NO_IMAGERY.unit_grid))
        field = TopDown((1, 0, 0)).field(None, Probe(network=b""), ladder, NO_IMAGERY, bounds)
    return field.values.mean()


def test_the_scale_has_no_cliff_where_the_descent_hands_over_to_the_probe():
    rungs = np.array([rung_at(odds) for odds in np.arange(-0.5, 1.5, 0.05)])
    assert rungs[0] > 5.5 and rungs[-1] == 0
    assert np.abs(np.diff(rungs)).max() < 0.3


@pytest.mark.teacher
def test_the_teacher_stops_at_large_crowns_and_never_asks_the_probe(monkeypatch):
    scene = stand(300, radius=13)
    monkeypatch.setattr(Probe, "field", None)
    run = treecrown.segment(raster("tile.tif", scene.image))
    assert run.count == pytest.approx(len(scene.crowns), rel=0.05)


def test_a_student_that_descends_stops_at_large_crowns_also_from_its_file(monkeypatch):
    scene = stand(300, radius=13)
    params = Params(texture=primed_student("m"), weights=TEACHER_WEIGHTS)
    Path("params.toml").write_text(params_text(params), "utf-8")
    assert treecrown.load_params("params.toml").texture == params.texture
    monkeypatch.setattr(Probe, "field", None)
    run = treecrown.segment(raster("tile.tif", scene.image), params="params.toml")
    assert run.count == pytest.approx(len(scene.crowns), rel=0.05)


def palms():
    """A closed stand of crowns of 6 m, each with nine fronds; and how many there are."""
    scene = stand(300, radius=12, spacing=2.0)
    middles = centres(scene.crowns)
    places = np.dstack(np.indices((300, 300))[::-1])
    away = places - middles[KDTree(middles).query(places)[1]]
    fronds = 0.6 - 0.4 * np.cos(9 * np.arctan2(away[..., 1], away[..., 0]))
    return (scene.image * fronds).astype("uint8"), len(middles)


PLAIN = Params(texture=plain_student("m"), weights=STUDENT_WEIGHTS)


def test_without_the_model_fronds_are_not_counted_as_trees():
    image, count = palms()
    tile = raster("tile.tif", image)
    assert treecrown.segment(tile, "out.shp").count == pytest.approx(count, rel=0.25)
    assert treecrown.segment(tile, "plain.shp", params=PLAIN).count > 2 * count


def test_without_the_model_small_crowns_are_those_of_the_plain_student():
    tile = raster("tile.tif", stand(160).image)
    treecrown.segment(tile, "out.shp")
    treecrown.segment(tile, "plain.shp", params=PLAIN)
    assert len(read("out.shp")[0]) > 100
    assert Path("out.shp").read_bytes() == Path("plain.shp").read_bytes()

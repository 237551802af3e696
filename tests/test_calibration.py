"""What labels settle beyond a network's weights: its scale, and its least score."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from treecrown.evidence.packaged import TEACHER_WEIGHTS
from treecrown.learn.adapting import _with_room
from treecrown.learn.trial import Tally, Trial
from treecrown.params import Params, with_packaged_network


def scales_after(labels, between):
    params = with_packaged_network(Params(), teacher=True)
    top_down = replace(params.texture.top_down, between=between)
    params = replace(params, texture=replace(params.texture, top_down=top_down))
    return _with_room(params, labels).texture.top_down.between


@given(st.integers(5, 200))
def test_fewer_labels_leave_more_room_for_larger_trees(labels):
    least, most = scales_after(labels, (1.5, 2.0))
    assert least == 1.5 and 2.0 < scales_after(5 * labels, (1.5, 2.0))[1] < most < 3.0


def test_points_bound_no_scale():
    assert scales_after(40, ()) == ()


@pytest.mark.parametrize(("searched", "kept"), [(0.1, 0.4), (0.55, 0.55)])
def test_a_least_score_under_half_the_f1_is_raised_to_that(monkeypatch, searched, kept):
    monkeypatch.setattr(Trial, "__init__", lambda _: None)
    monkeypatch.setattr(Trial, "tally", lambda *_: Tally(80, 100, 100, 0.0, 1.0))
    weights = replace(TEACHER_WEIGHTS, min_score=searched)
    assert Trial().without_long_shots(weights) == replace(weights, min_score=kept)

"""The field of scale, from votes that the tests choose; and the cache that it keeps its probes in."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from treecrown.evidence import blending, scale_field
from treecrown.evidence.maps import packaged_params
from treecrown.evidence.views import Imagery
from treecrown.imagery.mosaic import Box, Grid
from treecrown.params import Params
from treecrown.util.memo import ArrayCache

LADDER = packaged_params(Params(), teacher=True).ladder
PLACES = np.argwhere(np.ones((40, 40))) * 8.0 - 160


def radius_from(radii, probability=0.9):
    """The scale in the middle of a stand whose crowns take turns at these radii, in metres."""
    votes = np.column_stack([PLACES, np.resize(radii, len(PLACES)), np.full(len(PLACES), probability)])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scale_field, "_votes", lambda *_: votes)
        patch.setattr(scale_field, "finest_rung", lambda *_: 0)
        field = scale_field.scale_field(LADDER, Imagery((), (), (), Grid(None, 1.0, -1.0)), (-4, -4, 4, 4))
    return LADDER.radius_at(field.rungs[len(field.rungs) // 2, field.rungs.shape[1] // 2])


@given(st.floats(1.5, 3), st.floats(1, 1.5))
def test_the_scale_grows_in_proportion_with_the_crowns(radius, factor):
    radii = radius * np.array([0.9, 1, 1.1])
    assert radius_from(factor * radii) == pytest.approx(factor * radius_from(radii), rel=0.01)


def test_an_even_stand_is_seen_from_further_off_than_a_mixed_one():
    assert radius_from([1.5, 2.5, 3.5]) < 2.5 < radius_from([2.4, 2.5, 2.6])


def test_faint_votes_leave_the_scale_of_open_ground():
    assert radius_from([1.2], probability=0.05) == pytest.approx(4, rel=0.01)


@given(st.floats(0, 6))
def test_no_rung_is_looked_at_that_lies_over_half_a_rung_below_the_scale(scale):
    """Each finer rung would double the cost."""
    grid, box, looked_at = Grid(None, 1.0, -1.0), Box(0, 0, 4, 4), []

    def outputs(network, ladder, rung, *_):
        looked_at.append(rung)
        return np.full((4, 4, 4), 3.0)

    with pytest.MonkeyPatch.context() as patch:
        field = scale_field.ScaleField(grid, box, np.full(box.shape, scale, "f4"))
        patch.setattr(blending, "scale_field", lambda *_: field)
        patch.setattr(blending, "finest_rung", lambda *_: 0)
        patch.setattr(blending, "_rung_outputs", outputs)
        blended = blending.blended_outputs(None, LADDER, Imagery((), (), (), grid), grid, box, 1)
    assert abs(min(looked_at) - scale) <= 0.5 + 1e-6 and blended == pytest.approx(3.0)


def test_the_cache_forgets_what_was_used_longest_ago():
    cache, computed = ArrayCache(25_000), []
    for key in "abacab":
        cache.get(key, lambda key=key: computed.append(key) or np.zeros(10_000, "uint8"))
    assert computed == list("abcb")

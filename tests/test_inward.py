"""Views that step back from the imagery's edge."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import treecrown
from benchmarks import stands
from tests.builders import raster
from treecrown.evidence.inward import inward_outputs, moved_inward, step_inward
from treecrown.evidence.views import VIEW_STRIDE, Imagery, views_from
from treecrown.imagery.delivery import open_delivery
from treecrown.imagery.mosaic import common_crs, form_mosaics
from treecrown.imagery.raster import Reading
from treecrown.networks.teacher import VIEW, Network
from treecrown.networks.unet import packaged

LINES = np.arange(VIEW)


@given(st.integers(0, VIEW_STRIDE - 1), st.integers(1, 200))
def test_every_imaged_line_is_in_a_view_that_shows_all_it_can(start, length):
    imaged = set(range(start, start + length))
    shown = set()
    for corner in range(-VIEW_STRIDE, start + length, VIEW_STRIDE):
        step = step_inward(np.isin(corner + LINES, list(imaged)))
        if step is not None:
            in_view = imaged & set(corner + step + LINES)
            assert step % 2 == 0
            assert in_view >= imaged & set(corner + LINES)
            assert len(in_view) >= min(length, VIEW_STRIDE - 1)
            shown |= in_view
    assert shown == imaged


def test_a_view_that_the_imagery_fills_stays_on_the_lattice():
    assert step_inward(LINES >= 0) == 0


def opened(path):
    """A raster's imagery, its grid for crowns of 2 m, and its box on that."""
    rasters = open_delivery([path], Reading("nir,red,green", nodata=0)).rasters
    [mosaic] = form_mosaics(rasters, common_crs(rasters))
    grid = mosaic.unit_grid.scaled(0.4)
    box = grid.box_around(mosaic.bounds)
    return Imagery.of(mosaic, grid, box, ()), grid, box


def views_of(path):
    imagery, grid, box = opened(path)
    return {moved_inward(square, imagery) for square in views_from(0, grid, box)} - {None}


def test_a_collar_of_nodata_moves_the_views_as_the_rasters_edge_does():
    image = stands.TREELESS["soil"]()[:, :110, :110]
    cropped = views_of(raster("cropped.tif", image))
    assert any(view.left % VIEW_STRIDE for view in cropped)
    assert views_of(raster("collar.tif", np.pad(image, ((0, 0), (0, 70), (0, 70))))) == cropped


def test_any_part_of_a_box_gets_the_outputs_that_it_has_in_the_whole():
    imagery, grid, whole = opened(raster("tile.tif", stands.TREELESS["soil"]()[:, :150, :150]))

    def outputs(box):
        return inward_outputs(Network(packaged("student")), imagery, 1, 0, grid, box, bool)

    for part in whole.parts(50):
        part = part.clipped(whole)
        assert outputs(part) == pytest.approx(outputs(whole)[:, *part.within(whole)], abs=1e-4)


@pytest.mark.teacher
@pytest.mark.parametrize("start", [0, 50])
def test_the_teacher_sees_neither_crown_nor_canopy_in_a_corner_of_water(start):
    image = stands.TREELESS["water"]()[:, start : start + 100, start : start + 100]
    run = treecrown.segment(raster("bare.tif", image), radius=2)
    assert run.count == 0 and run.rows[0].canopy_pct == 0

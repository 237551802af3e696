import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.builders import cli, refused
from treecrown import stability
from treecrown.contour.prior import Interaction


def polygon_energy(result, amplitude, m, n=900):
    """The paper's energy, summed directly over a rippled circle."""
    angle = np.arange(n + 1) * 2 * np.pi / n
    z = (result.radius + amplitude * np.cos(m * angle)) * np.exp(1j * angle)
    side, middle = np.diff(z), (z[1:] + z[:-1]) / 2
    phi = Interaction(result.d, result.epsilon).value(np.abs(middle[:, None] - middle))
    area = (z[:-1].conj() * z[1:]).imag.sum() / 2
    pairs = ((side[:, None] * side.conj()).real * phi).sum()
    return result.lam * np.abs(side).sum() + result.alpha * area - result.beta / 2 * pairs


def test_reference_values():
    result = stability(1, lam=1, alpha=0.8)
    assert Interaction(1, 1).g10(1) == pytest.approx(1.29661, abs=1e-5)
    assert (result.beta, result.e0) == pytest.approx((1.388, 1.84), abs=5e-3)
    assert result.e2[:6] == pytest.approx(
        [16.09, 0, 30.83, 101.3, 145.5, 195.1], rel=1e-3, abs=1e-9
    )
    assert result.stable


@pytest.mark.parametrize(
    ("lam", "alpha", "radius", "printed", "slack"),
    [
        (5.88, 5.88, 4, 5.64, 0.011),
        (6.7, 39, 4.2, 31, 0.015),
        (25, 130, 3.5, 100, 0.06),
        (20, 100, 3.5, 82, 0.011),
    ],
)
def test_betas_of_the_papers_real_images(lam, alpha, radius, printed, slack):
    assert stability(radius, lam=lam, alpha=alpha).beta == pytest.approx(printed, rel=slack)


@pytest.mark.parametrize("m", [0, 2, 3, 5])
@pytest.mark.parametrize(
    "shape", [{"radius": 1.0}, {"radius": 4.0, "d": 3.5, "epsilon": 2.0, "alpha": 0.3}]
)
def test_energies_agree_with_finite_differences(shape, m):
    result = stability(**shape)
    h = 2e-3 * result.radius
    below, at, above = (polygon_energy(result, a, m) for a in (-h, 0, h))
    assert at == pytest.approx(result.e0, abs=2e-3)
    assert (above - below) / (2 * h) == pytest.approx(0, abs=5e-3)
    # A cosine is the two frequencies ±m, each with half its amplitude.
    assert (above + below - 2 * at) / h**2 * (2 if m else 1) == pytest.approx(
        result.e2[m], rel=5e-3
    )


def test_the_folds_other_branch_is_a_maximum():
    result = stability(0.6, d=1)
    assert not result.stable and "maximum" in result.verdict and result.alpha_range is None


def test_the_barrier_is_the_energys_maximum():
    result = stability(1)
    h = 1e-2
    near = [polygon_energy(result, result.barrier_radius - 1 + a, 0) for a in (-h, 0, h)]
    assert near[1] > max(near[0], near[2]) and near[1] > result.e0


@given(st.floats(0.7, 1.5), st.floats(0, 20))
def test_the_range_of_alpha_holds_exactly_the_stable_ones(radius, alpha):
    result = stability(radius, alpha=alpha, d=1)
    low, high = result.alpha_range or (np.inf, None)
    assert result.stable == (low <= alpha <= (np.inf if high is None else high))


def test_an_unstable_answer_is_a_result():
    answer = json.loads(
        cli(
            *[
                "stability",
                "--radius",
                "1.25",
                "--d",
                "1",
                "--alpha",
                "3",
                "--format",
                "json",
                "--plot",
                "s.png",
            ]
        ).stdout
    )
    assert answer["stable"] is False and answer["alpha_range"][1] == pytest.approx(2.23, abs=0.01)
    assert {"beta", "e0", "e2"} <= answer.keys()
    assert Path("s.png").read_bytes().startswith(b"\x89PNG")
    assert "barrier radius" in cli("stability", "--radius", 5).stdout


@pytest.mark.parametrize("radius", ["-1", "0", "nan", "inf"])
def test_a_meaningless_radius_is_refused(radius):
    refused("stability", "--radius", radius, saying=["radius", "positive"])

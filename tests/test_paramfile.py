from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import treecrown
from tests.builders import (
    PARAMS,
    agreement,
    read,
    truth,
)
from treecrown.contour.likelihood import network_maps
from treecrown.legacy import classifier as network
from treecrown.legacy.likelihoods import Classifier
from treecrown.params import Params, with_packaged_network
from treecrown.settings import Gaussians
from treecrown.stored import params_text, presets

TEXT = params_text(PARAMS)


def load(text, encoding="utf-8", newline="\n"):
    Path("params.toml").write_text(text, encoding, newline=newline)
    return treecrown.load_params("params.toml")


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_any_editors_file_reads_the_same(encoding, newline):
    assert load(TEXT, encoding, newline) == PARAMS


@given(st.floats(0.05, 1000), st.floats(-1e6, 1e6), st.floats(1e-9, 1e6), st.booleans())
def test_what_is_written_is_read(radius, mu, sigma, textured):
    texture = (
        Classifier(("nir",), (sigma,), (mu / 1e3,) * network.weight_count(1)) if textured else None
    )
    params = replace(
        PARAMS, radius=radius, gaussians=Gaussians("ndvi", mu, sigma, 2e6, sigma), texture=texture
    )
    assert load(params_text(params)) == params


def test_the_networks_of_format_1_keep_their_meaning():
    """Stored weights are only as good as the layers and inputs that they are poured into."""
    n, (y, x) = np.arange(2 * 27156), np.indices((64, 64), "f4")
    bands = 100 + 50 * np.sin(x / 3), 60 + y
    maps = network_maps(network.outputs(bands, (150.0, 100.0), tuple(0.12 * np.sin(n * n))))
    middle = [maps.odds[32, 32], maps.centres[32, 32], maps.log_sizes[32, 32]]
    assert middle == pytest.approx([0.0922, -0.1902, -0.1954], abs=2e-4)


def test_a_file_of_format_1_stays_readable():
    params = load(
        'format_version = 1\nmethod = "single"\nradius = 2\nunit = "m"\nband = "nir"\nlikelihood = '
        '"gaussian"\n'
        "[gaussian]\nmu = 180\nsigma = 20\nmu_background = 90\nsigma_background = 25\n"
        '[imagery]\ndtype = "uint8"\nlevel = 200\n[weights]\nlambda = 0.2\nalpha = 0.3\nd '
        "= 0.9\nepsilon "
        "= 0.8\n"
    )
    assert (params.method, params.radius, params.gaussians) == (
        "single",
        2,
        Gaussians("nir", 180, 20, 90, 25),
    )
    assert (params.weights.lam, params.weights.d, params.weights.epsilon) == (0.2, 0.9, 0.8)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("radius =", "raduis =", "raduis is not a known key. Did you mean radius"),
        ("[weights]", "[weigths]", "Did you mean weights"),
        ("sigma =", "radius =", "Did you mean radius, at the top"),
        ("bias =", "beta =", "β always follows"),
        ("radius = 2.4", "radius = 2,4", "radius has a decimal comma. Write 2.4"),
        ("radius = 2.4", 'radius = "2,4"', "radius is '2,4'. Give a number"),
        ("radius = 2.4", "radius = nan", "radius is nan"),
        ("radius = 2.4", "radius = 1e7", "radius .* 0.05 to 1000"),
        ("sigma = 16", "sigma = -16", "gaussian.sigma is -16. Give a positive number"),
        ("mu = 188", "mu = 92", "gaussian.mu equals mu_background"),
        ("mu = 188", "", "gaussian.mu is missing"),
        ("format_version = 5", "format_version = 6\nnovelty = 1", "format_version is 6.*Upgrade"),
        ("format_version = 5", "", "format_version is missing"),
        ('"layered"', '"snake"', "method is 'snake'"),
        ('likelihood = "gaussian"', 'likelihood = "texture"', r"\[texture\]"),
        ("\n[gaussian]", "\n[gaussian", "not valid TOML"),
    ],
)
def test_a_mistake_is_named(old, new, message):
    with pytest.raises(treecrown.TreecrownError, match=f"params.toml: .*{message}"):
        load(TEXT.replace(old, new, 1))


def test_an_unstable_radius_is_refused_with_the_alpha_that_would_work():
    text = "format_version = 1\n[weights]\nlambda = 0.8\nd = 0.8\nalpha = {}"
    with pytest.raises(treecrown.TreecrownError, match=r"no stable minimum.*alpha from 0 to 2\.2"):
        load(text.format(3))
    assert load(text.format(2.2)).weights.alpha == 2.2


def test_a_huge_file_is_refused():
    with pytest.raises(treecrown.TreecrownError, match="4 MB"):
        load("#" * 5_000_000)


@pytest.mark.parametrize("name", ["poplar-50cm", "orchard"])
def test_presets_work_by_name(tile, name):
    assert name in presets()
    assert agreement(read(treecrown.segment(tile, params=name).output)[0], truth()) > 0.95


def test_a_ladder_needs_every_key_but_the_optional_ones():
    params = with_packaged_network(Params(), teacher=False)

    def without(key):
        return "".join(
            line for line in params_text(params).splitlines(True) if not line.startswith(f"{key} ")
        )

    assert load(without("even_offset")).texture.probe.even_offset == 0.45
    with pytest.raises(treecrown.TreecrownError, match=r"ladder\.shift_at is missing"):
        load(without("shift_at"))

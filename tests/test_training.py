"""``make model``, on a few rendered scenes."""

from pathlib import Path

import numpy as np
import pytest

from treecrown.evidence.download import model_file

pytestmark = pytest.mark.teacher


@pytest.mark.parametrize("name", ["head", "student"])
def test_training_is_seeded_and_resumes_to_the_same_weights(monkeypatch, name):
    from training import examples, pretrain

    monkeypatch.setattr(examples, "SCENES", 1)
    monkeypatch.setattr(pretrain, "_SAVED_EVERY", 2)
    for folder in map(Path, "ab"):
        folder.mkdir()
        examples.make_shard(Path(), model_file(None, False), folder, "open", 0)
    whole = pretrain.pretrain(Path("a"), name, {"open": 1}, 5)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        rate = pretrain.rate_at
        patch.setattr(pretrain, "rate_at", lambda step, steps: rate(step, steps) / (step != 3))
        pretrain.pretrain(Path("b"), name, {"open": 1}, 5)
    assert (
        np.isfinite(whole).all()
        and (pretrain.pretrain(Path("b"), name, {"open": 1}, 5) == whole).all()
    )


def test_an_outline_replaces_its_ellipse_unless_it_fills_too_little_of_the_box():
    from training import real

    boxes = np.array([[2.0, 2, 22, 22], [30, 2, 50, 22]])
    image = np.ones((30, 60, 3), "f4")
    ellipses = real._from_boxes(image, boxes[:, :2] - 0.5, boxes[:, 2:] - 0.5, False, 1.0)[0]
    log_odds = np.full((2, 30, 60), -5.0)
    log_odds[0, :14, :25] = 5  # it spills over its box
    log_odds[1, 10:14, 38:42] = 5
    outlined = real._with_outlines(ellipses, boxes, log_odds, loose=False)
    assert np.argwhere(outlined.owner == 1)[[0, -1]].tolist() == [[2, 2], [13, 21]]
    assert outlined.radii[0] == pytest.approx(np.sqrt(12 * 20 / np.pi))
    assert ((outlined.owner == 2) == (ellipses.owner == 2)).all()

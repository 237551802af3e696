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

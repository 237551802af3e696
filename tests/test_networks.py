"""Our own forward and backward passes, against torch's."""

import shutil

import numpy as np
import pytest

from tests.builders import pixels, tiny_tensors
from treecrown.evidence import download
from treecrown.networks.backbone import Backbone
from treecrown.networks.teacher import TURNS
from treecrown.networks.unet import HEAD, STUDENT


def in_torch(net, weights, planes, features=None):
    """Returns the output, and each layer's taps and biases as leaves."""
    import torch
    from torch.nn import functional

    leaves = {
        name: [torch.tensor(array, requires_grad=True) for array in layer]
        for name, layer in net.layers(weights).items()
    }

    def layer(name, x):
        taps, bias = leaves[name]
        return functional.conv2d(x, taps.permute(1, 3, 0, 2), bias, padding=len(taps) // 2)

    skips = [layer("first", torch.tensor(planes).swapaxes(0, 1)).relu()]
    for n in (1, 2, 3):
        x = layer(f"down{n}", functional.avg_pool2d(skips[-1], 2)).relu()
        if features is not None and n == 2:
            x = x + layer("features", torch.tensor(features).swapaxes(0, 1)).relu()
        skips.append(layer(f"deep{n}", x).relu())
    x = skips.pop()
    for n in (3, 2, 1):
        x = layer(f"narrow{n}", x)
        if features is not None and n <= 2:
            x = functional.pixel_shuffle(x.unflatten(1, (4, -1)).swapaxes(1, 2).flatten(1, 2), 2)
        else:
            x = functional.interpolate(x, scale_factor=2)
        x = layer(f"up{n}", x + skips.pop()).relu()
    return layer("last", x).swapaxes(0, 1), leaves


@pytest.mark.teacher
@pytest.mark.parametrize("net", [STUDENT, HEAD], ids=["student", "head"])
def test_outputs_and_gradients_are_those_of_torch(net):
    import torch

    rng = np.random.default_rng(0)
    weights = 0.05 * rng.standard_normal(net.size, "f4")
    inputs = [rng.standard_normal((net.inputs, 2, 16, 24), "f4")]
    inputs += [rng.standard_normal((net.features, 2, 4, 6), "f4")] * bool(net.features)
    error = rng.standard_normal((net.outputs, 2, 16, 24), "f4")
    ours, backward = net.traced(weights, *inputs)
    theirs, leaves = in_torch(net, weights, *inputs)
    theirs.backward(torch.tensor(error))
    np.testing.assert_allclose(ours, theirs.detach(), atol=1e-4)
    for name, gradients in net.layers(backward(error)).items():
        for gradient, leaf in zip(gradients, leaves[name], strict=True):
            assert np.abs(gradient - leaf.grad.numpy()).max() < 1e-3 * np.abs(gradient).max(), name


def test_eight_bit_products_stay_near_the_exact_features():
    tensors, picture = (
        tiny_tensors().__getitem__,
        np.random.default_rng(0).random((3, 56, 56), "f4"),
    )
    quick, exact = (Backbone(tensors, 56, exact=exact)(picture) for exact in (False, True))
    assert exact.shape == (1152, 4, 4) and 0 < np.abs(quick - exact).mean() < 0.05


@pytest.mark.parametrize("turn", TURNS)
def test_a_view_turns_back(turn):
    array = np.arange(32).reshape(2, 4, 4)
    assert (turn.undone(turn.of(array)) == array).all()
    assert (turn.of(array) == array).all() == (turn == TURNS[0])


@pytest.mark.teacher
def test_the_backbone_is_that_of_transformers():
    import torch
    from safetensors.numpy import load_file
    from transformers import Dinov2Config, Dinov2Model

    tensors = load_file(download.model_file(None, False))
    Dinov2Config(hidden_size=384, num_attention_heads=6, image_size=518).save_pretrained("model")
    shutil.copy(download.model_file(None, False), "model/model.safetensors")
    model = Dinov2Model.from_pretrained("model").eval()
    picture = (pixels()[:, :224, :224] / 255).astype("f4")
    normal = (picture - np.reshape([0.485, 0.456, 0.406], (3, 1, 1))) / np.reshape(
        [0.229, 0.224, 0.225], (3, 1, 1)
    )
    with torch.no_grad():
        states = model(
            torch.from_numpy(normal[None]).float(), output_hidden_states=True
        ).hidden_states
    theirs = (
        torch.cat([torch.nn.functional.layer_norm(states[n][0, 1:], [384]) for n in (3, 6, 9)], 1)
        .numpy()
        .T
    )
    exact, quick = (
        Backbone(tensors.__getitem__, 224, exact=exact)(picture).reshape(1152, -1)
        for exact in (True, False)
    )
    assert (
        np.abs(exact - theirs).mean() < 0.01
        and np.corrcoef(quick.ravel(), theirs.ravel())[0, 1] > 0.97
    )

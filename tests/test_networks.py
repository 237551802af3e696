"""Our own forward and backward passes, against torch's."""

import numpy as np
import pytest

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

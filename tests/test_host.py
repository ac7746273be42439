"""Apple's MPS, played by a device that holds values, and refuses what MPS refuses."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from tests.models.samples import noise, random_predictor, shapes
from tests.training import toys
from tv_param import TVDenoiseLayer, host, optimal_alpha
from tv_param.training import RunSettings, refine, train_model

DEVICE = torch.device("meta")
NOISY = shapes(18, 23) + 0.1 * noise(2, 1, 18, 23)


class Held(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        if values.dtype == torch.float64:
            raise TypeError("this device has no float64")
        layout = values.shape, values.stride(), values.storage_offset()
        held = cls._make_wrapper_subclass(cls, *layout, dtype=values.dtype, device=DEVICE)
        held.content = values
        return held

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return Limited().__torch_dispatch__(function, types, args, kwargs)


class Limited(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        places = {isinstance(x, Held) for x in tensors if x.ndim or isinstance(x, Held)}
        there = True in places
        if function is torch.ops.aten.copy_.default:
            there = isinstance(args[0], Held)
        elif len(places) > 1 or (there and "eigh" in str(function)):
            raise RuntimeError(f"{function} mixes devices, or this one lacks it")
        if kwargs.get("device") is not None:
            there, kwargs["device"] = kwargs["device"] == DEVICE, torch.device("cpu")
        args, kwargs = tree_map_only(Held, lambda x: x.content, (args, kwargs))
        result = function(*args, **kwargs)
        return tree_map_only(torch.Tensor, Held, result) if there else result


@pytest.fixture
def device(monkeypatch):
    monkeypatch.setattr(host, "_LIMITED", (DEVICE.type,))
    return Limited()


def to_cpu(tensors):
    assert all(x.device == DEVICE for x in tree_leaves(tensors) if x is not None)
    return tree_map(lambda x: x if x is None else x.cpu(), tensors)


@pytest.mark.parametrize("kind", ["auto", "learned", "quadratic", "parameter"])
def test_the_layer_gives_the_cpus_results_and_gradients(kind, device):
    def run(layer, images):
        images = images.clone().requires_grad_()
        layer(images).square().sum().backward()
        gradients = [images.grad, *(p.grad for p in layer.parameters())]
        return gradients, tuple(layer.solve(images, images.new_full((2,), 0.1)))

    if kind == "auto":
        layer = TVDenoiseLayer.pretrained("auto").requires_grad_()
    elif kind == "parameter":
        layer = TVDenoiseLayer(nn.Parameter(torch.tensor(0.1)))
    else:
        layer = TVDenoiseLayer(random_predictor(kind))
    expected = run(layer, NOISY)
    layer.zero_grad()
    with device:
        found = to_cpu(run(layer.to(DEVICE), NOISY.to(DEVICE)))
    assert_close(found, expected, atol=1e-4, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:.*to a meta parameter")  # This one does hold values.
def test_both_stages_train_a_model_there_as_on_the_cpu(device):
    def train(place):
        model = toys.predictor("pixel", dtype=torch.float32).to(place)
        pair = tuple(x.to(place) for x in data)
        fitted = toys.fit(model, pair, max_iter=2)[0].clone()
        refine(model, lambda _: pair, 2)
        return fitted, model.A.detach()

    data = toys.patches(dtype=torch.float32)
    expected = train("cpu")
    with device:
        assert_close(to_cpu(train(DEVICE)), expected)
    assert not torch.equal(*expected)


def test_a_whole_run_and_the_oracle_end_there(device, tmp_path):
    def run(place):
        trained = train_model(images, RunSettings("constant", max_patches=9), device=place)
        return trained.predictor.A.detach(), optimal_alpha(*(x.to(place) for x in pair))

    images, pair = toys.draw(tmp_path / "set", count=2), toys.patches(2, dtype=torch.float32)
    expected = run("cpu")
    with device:
        assert_close(to_cpu(run(DEVICE)), expected)

"""The automatic model as one operator, against the same model run step by step."""

import os
import shutil

import pytest
import torch
from torch.testing import assert_close

from tests.models.samples import noise, rms, shapes
from tv_param import TVDenoiseLayer


def noisy(*shape):
    return shapes(*shape[-2:]) + 0.05 * noise(*shape)


def assert_alike(run, module, *arguments, **options):
    """The results, and the gradients of all that asks for one."""
    leaves = [x for x in (*arguments, *module.parameters()) if x.requires_grad]
    found, expected = run(*arguments, **options), module(*arguments, **options)
    assert rms(found - expected) < 1e-4
    gradients = (
        torch.autograd.grad(u.square().sum(), leaves, materialize_grads=True)
        for u in (found, expected)
    )
    for gradient, truth in zip(*gradients, strict=True):
        assert rms(gradient - truth) <= 0.02 * rms(truth)


@pytest.fixture
def layer():
    torch.compiler.reset()
    return TVDenoiseLayer.pretrained("auto")


@pytest.mark.skipif(os.name == "nt" and not shutil.which("cl"), reason="needs a C++ compiler")
@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_the_default_compiler_makes_one_graph_for_all_sizes(layer):
    compiled = torch.compile(layer, fullgraph=True, dynamic=True)
    assert_alike(compiled, layer, noisy(2, 3, 27, 36).requires_grad_())
    with torch.compiler.set_stance("fail_on_recompile"):
        assert_alike(compiled, layer, noisy(4, 3, 17, 20).requires_grad_())


def test_gradients_reach_the_weights_and_sigma(layer):
    compiled = torch.compile(layer.requires_grad_(), fullgraph=True, backend="aot_eager")
    assert_alike(compiled, layer, noisy(2, 1, 16, 19))
    assert_alike(compiled, layer, noisy(2, 1, 16, 19), torch.tensor([0.04, 0.1]).requires_grad_())


def test_a_volume_keeps_its_spacing_under_autocast(layer):
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    with torch.autocast("cpu"):
        assert_alike(compiled, layer, noisy(1, 1, 16, 16, 3).requires_grad_(), spacing=(1, 1, 2))


def test_the_whole_record_comes_through(layer):
    images = noisy(2, 3, 16, 19).double()
    solve = torch.compile(layer.solve, fullgraph=True, backend="aot_eager")
    assert_close(solve(images, 0.05), layer.solve(images, 0.05))
    images[1, 2, 3, 4] = torch.nan
    with pytest.raises(ValueError, match=r"NaN.* sample 1$"):
        solve(images, 0.05)


def test_an_exported_layer_takes_any_size(layer):
    sizes = dict.fromkeys((0, 2, 3), torch.export.Dim.DYNAMIC)
    program = torch.export.export(layer, (noisy(2, 3, 16, 19),), dynamic_shapes=(sizes,)).module()
    assert_alike(program, layer, noisy(3, 3, 24, 17).requires_grad_())
    images = noisy(2, 3, 16, 19).requires_grad_()
    (gradient,) = torch.autograd.grad(program(images).square().sum(), images, create_graph=True)
    with pytest.raises(NotImplementedError, match="second derivatives"):
        gradient.sum().backward()

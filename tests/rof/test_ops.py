"""The solver inside torch's compilers, modes and function transforms."""

import copy
import io
import os
import pickle
import shutil

import pytest
import torch
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

from tests.rof.problems import blocks, weight_map
from tv_param import solve_rof, tv_denoise
from tv_param.rof.ops import backward_op, solve_op

# Torch's compilers and forward mode use parts of torch that it has deprecated.
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script")


class Denoiser(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.alpha = torch.nn.Parameter(torch.tensor(0.1))

    def forward(self, noisy):
        return tv_denoise(2 * noisy, self.alpha) / 2


def loss(noisy, alpha=0.1):
    return tv_denoise(noisy, alpha).square().sum()


def output_and_gradients(module, noisy):
    noisy = noisy.clone().requires_grad_()
    output = module(noisy)
    return output, *torch.autograd.grad(output.square().sum(), (noisy, *module.parameters()))


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # Raised by opcheck's own copies.
@pytest.mark.parametrize(("coupled", "keep_dual"), [(True, True), (False, False)])
def test_opcheck(coupled, keep_dual):
    noisy = blocks(2, 1 if coupled else 3, 6, 7).mT.requires_grad_()
    alpha = (weight_map(noisy) if coupled else torch.full((2, 1, 1, 1), 0.1)).requires_grad_()
    settings = 1e-3, 5000, coupled
    torch.library.opcheck(solve_op, (noisy, alpha, None, *settings, keep_dual, "auto"))
    noisy, alpha = noisy.detach(), alpha.detach()
    dual = solve_rof(noisy, alpha, coupled=coupled).dual
    torch.library.opcheck(backward_op, (noisy.square(), noisy, alpha, dual, *settings, "auto"))


def test_compiles_to_one_graph_for_any_size():
    module = Denoiser()
    compiled = torch.compile(module, fullgraph=True, dynamic=True, backend="aot_eager")
    for shape in (2, 1, 6, 7), (4, 1, 9, 8):
        noisy = blocks(*shape)
        assert_close(output_and_gradients(compiled, noisy), output_and_gradients(module, noisy))


@pytest.mark.skipif(os.name == "nt" and not shutil.which("cl"), reason="needs a C++ compiler")
def test_compiles_with_the_default_compiler():
    noisy = blocks(2, 1, 6, 7)
    alpha = weight_map(noisy)
    compiled = torch.compile(solve_rof, fullgraph=True)
    assert_close(compiled(noisy, alpha), solve_rof(noisy, alpha))


def test_a_compiled_call_takes_numbers_and_still_checks_values():
    compiled = torch.compile(tv_denoise, fullgraph=True, backend="aot_eager")
    noisy = blocks(2, 1, 6, 7)
    for alpha in 0.1, 0.2, 0.3:
        assert_close(compiled(noisy, alpha), tv_denoise(noisy, alpha))
    with pytest.raises(ValueError, match="NaN or infinity in samples 0, 1"):
        compiled(noisy / 0, 0.1)


@pytest.mark.parametrize("strict", [False, True])
def test_an_exported_program_can_be_saved_resized_and_trained(strict):
    module, sizes = Denoiser(), dict.fromkeys((0, 2, 3), torch.export.Dim.DYNAMIC)
    with torch.no_grad():
        program = torch.export.export(
            module, (blocks(2, 1, 6, 7),), dynamic_shapes=(sizes,), strict=strict
        )
    file = io.BytesIO()
    torch.export.save(program, file)
    loaded, noisy = torch.export.load(io.BytesIO(file.getvalue())).module(), blocks(3, 1, 9, 8)
    assert_close(output_and_gradients(loaded, noisy), output_and_gradients(module, noisy))


def test_autocast_does_not_lower_the_precision():
    module, noisy = Denoiser(), blocks(2, 1, 6, 7)
    with torch.autocast("cpu", torch.bfloat16):
        found = output_and_gradients(module, noisy)
    assert_close(found, output_and_gradients(module, noisy), atol=0, rtol=0)


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_inference_mode(backend):
    with torch.inference_mode():
        found = solve_rof(blocks(2, 1, 6, 7), Denoiser().alpha, backend=backend)
    assert_close(found, solve_rof(blocks(2, 1, 6, 7), 0.1, backend=backend), atol=0, rtol=0)


def test_the_default_device_and_dtype_do_not_matter():
    noisy = blocks(2, 1, 6, 7)
    expected = solve_rof(noisy, 0.1)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"):
            found = solve_rof(noisy, 0.1)
    finally:
        torch.set_default_dtype(torch.float32)
    assert_close(found, expected, atol=0, rtol=0)


@pytest.mark.filterwarnings("ignore:.*torch.jit.trace", "ignore::torch.jit.TracerWarning")
def test_tracers_see_the_operator_and_not_its_result():
    def denoise(noisy):
        return tv_denoise(noisy, 0.1)

    first, second = blocks(1, 1, 6, 7), blocks(1, 1, 6, 7, seed=1)
    assert_close(make_fx(denoise)(first)(second), denoise(second))
    assert_close(make_fx(denoise, pre_dispatch=True)(first)(second), denoise(second))
    assert_close(torch.jit.trace(denoise, first)(second), denoise(second))


def test_meta_tensors_give_shapes():
    result = solve_rof(torch.empty(2, 3, 6, 7, device="meta"), 0.1)
    assert (result.image.shape, result.dual.shape) == ((2, 3, 6, 7), (2, 3, 2, 6, 7))


def test_results_and_functions_can_be_copied_and_pickled():
    result = solve_rof(blocks(1, 1, 6, 7), 0.1)
    assert_close(copy.deepcopy(result), result)
    assert_close(pickle.loads(pickle.dumps(result)), result)
    assert pickle.loads(pickle.dumps(tv_denoise)) is tv_denoise


def test_checkpointing_gives_the_same_gradient():
    noisy = blocks(2, 1, 6, 7).requires_grad_()
    checkpointed = torch.utils.checkpoint.checkpoint(loss, noisy, use_reentrant=False)
    assert_close(torch.autograd.grad(checkpointed, noisy), torch.autograd.grad(loss(noisy), noisy))


def test_vmap_over_images_or_weights():
    noisy, alphas = blocks(3, 1, 6, 7), torch.tensor([0.05, 0.1, 0.2])
    assert_close(torch.vmap(tv_denoise)(noisy, alphas), tv_denoise(noisy, alphas))
    swept = torch.vmap(solve_rof, (None, 0))(noisy[:2], alphas)
    for index, alpha in enumerate(alphas):
        assert_close([field[index] for field in swept], list(solve_rof(noisy[:2], alpha)))


def test_reverse_mode_transforms_agree_with_autograd():
    noisy, alphas = blocks(3, 1, 4, 5), torch.tensor([0.05, 0.1, 0.2])
    leaves = noisy.clone().requires_grad_(), alphas.clone().requires_grad_()
    expected = torch.autograd.grad(loss(*leaves), leaves)
    assert_close(torch.func.grad(loss, (0, 1))(noisy, alphas), expected)
    assert_close(torch.vmap(torch.func.grad(loss, (0, 1)))(noisy, alphas), expected)
    assert_close(torch.autograd.grad(torch.vmap(loss)(*leaves).sum(), leaves), expected)
    assert_close(
        torch.func.jacrev(tv_denoise)(noisy[0], 0.1),
        torch.autograd.functional.jacobian(lambda image: tv_denoise(image, 0.1), noisy[0]),
    )


def with_dual_number(function, primal):
    with forward_ad.dual_level():
        return function(forward_ad.make_dual(primal, primal))


@pytest.mark.parametrize(
    "differentiate",
    [
        lambda x: with_dual_number(loss, x),
        lambda x: with_dual_number(lambda alpha: loss(x, alpha), torch.tensor(0.1)),
        lambda x: torch.func.jvp(loss, (x,), (x,)),
        lambda x: torch.func.jvp(torch.vmap(loss), (x,), (x,)),
        lambda x: torch.func.jacfwd(loss)(x),
        lambda x: torch.func.hessian(loss)(x),
        lambda x: torch.func.jacrev(torch.func.grad(loss))(x),
        lambda x: torch.compile(lambda x: torch.func.jvp(loss, (x,), (x,)), backend="eager")(x),
    ],
)
def test_other_derivatives_are_refused_and_not_taken_for_zero(differentiate):
    with pytest.raises(NotImplementedError, match="derivatives of TV denoising are not supported"):
        differentiate(blocks(2, 1, 4, 5))


class ByAxisAndChannel(torch.nn.Module):
    def __init__(self, spatial_dims):
        super().__init__()
        self.options = {"coupled": False, "isotropic": False, "spatial_dims": spatial_dims}
        self.alpha = torch.nn.Parameter(torch.tensor([0.05, 0.2]).view(1, 2, *[1] * spatial_dims))

    def forward(self, noisy):
        alphas = (0.02, self.alpha)[-self.options["spatial_dims"] :]
        return tv_denoise(noisy, alphas, **self.options)


@pytest.mark.filterwarnings("ignore:The .grad attribute")
def test_opcheck_with_a_weight_for_each_axis_and_channel():
    noisy, alpha = blocks(2, 3, 6, 7), 0.2 * blocks(2, 3, 2, 1, 1, noise=0)
    dual = solve_rof(noisy, alpha, coupled=False, isotropic=False).dual
    settings = 1e-3, 5000, False
    torch.library.opcheck(backward_op, (noisy.square(), noisy, alpha, dual, *settings, "auto"))
    leaves = noisy.requires_grad_(), alpha.requires_grad_()
    torch.library.opcheck(solve_op, (*leaves, None, *settings, True, "auto"))


@pytest.mark.parametrize("axes", [1, 2])
def test_weights_by_axis_and_channel_compile_export_and_map(axes):
    module = ByAxisAndChannel(axes)
    example, noisy = blocks(3, 2, *(6, 7)[-axes:]), blocks(4, 2, *(5, 9)[-axes:])
    sizes = dict.fromkeys((0, *range(2, 2 + axes)), torch.export.Dim.DYNAMIC)
    expected = output_and_gradients(module, noisy)
    for traced in (
        torch.compile(module, fullgraph=True, dynamic=True, backend="aot_eager"),
        torch.export.export(module, (example,), dynamic_shapes=(sizes,)).module(),
        torch.fx.symbolic_trace(module),
    ):
        assert_close(output_and_gradients(traced, noisy), expected)
    assert_close(torch.vmap(module)(noisy), expected[0])

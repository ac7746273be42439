"""Unusual input that must work, and bad input that must be refused with its cause."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.rof.problems import blocks, exact_solution, rms, spread, weight_map
from tv_param import ConvergenceWarning, solve_rof, tv_denoise

backends = pytest.mark.parametrize("backend", ["numba", "torch"])


@pytest.mark.parametrize("shape", [(6, 7), (3, 6, 7), (2, 3, 6, 7), (2, 2, 3, 6, 7)])
def test_every_layout_keeps_its_shape(shape):
    batch = blocks(*(1, 1, *shape)[-max(4, len(shape)) :])
    result = solve_rof(batch.view(shape), 0.1)
    assert torch.equal(result.image, tv_denoise(batch, 0.1).view(shape))
    assert result.dual.shape == (*batch.shape[:2], batch.ndim - 2, *batch.shape[2:])
    assert result.error.shape == result.iterations.shape == result.converged.shape == (len(batch),)


def test_strided_input_is_read_by_value_and_left_alone():
    wide = blocks(2, 3, 20, 18)
    views = [
        wide[:, :, ::2, 1::3],
        wide.transpose(2, 3),
        wide.contiguous(memory_format=torch.channels_last),
        wide[:1].expand(2, -1, -1, -1),
    ]
    for view in views:
        alpha = weight_map(view.mT).mT
        assert torch.equal(
            tv_denoise(view, alpha), tv_denoise(view.contiguous(), alpha.contiguous())
        )
    assert torch.equal(wide, blocks(2, 3, 20, 18))


@pytest.mark.parametrize("shape", [(6, 7), (1, 6, 7), (6, 1), (2, 1, 1, 7), (1,), ()])
def test_alpha_broadcasts(shape):
    noisy = blocks(2, 1, 6, 7)
    alpha = torch.linspace(0.05, 0.2, math.prod(shape), dtype=torch.float64).view(shape)
    expected = tv_denoise(noisy, alpha.float().expand(2, 1, 6, 7).clone())
    assert torch.equal(tv_denoise(noisy, alpha), expected)


def test_numpy_scalars_count_as_numbers():
    noisy = blocks(1, 1, 6, 7)
    result = tv_denoise(noisy, np.float32(0.125), np.float32(2**-10), np.int64(1000))
    assert torch.equal(result, tv_denoise(noisy, 0.125, 2**-10))


@backends
@pytest.mark.parametrize("space", [(1, 1), (1, 23), (23, 1)])
def test_thin_images(backend, space):
    noisy = blocks(2, 1, *space)
    result = solve_rof(noisy, 0.1, backend=backend)
    assert (rms(result.image - exact_solution(noisy, 0.1)) <= result.error + 1e-7).all()


def test_an_empty_batch_passes_both_ways():
    noisy, alpha = torch.zeros(0, 3, 6, 7, requires_grad=True), torch.ones((), requires_grad=True)
    result = solve_rof(noisy, alpha)
    result.image.sum().backward()
    assert result.image.shape == noisy.grad.shape == noisy.shape
    assert result.error.shape == (0,)
    assert alpha.grad == 0


@backends
@pytest.mark.parametrize("value", [0.0, 0.1, -3e30])
def test_a_constant_image_is_returned_exactly(backend, value):
    flat = torch.full((1, 1, 7, 19), value)
    for start in None, blocks(1, 1, 2, 7, 19):
        result = solve_rof(flat, 0.5, dual=start, backend=backend)
        assert torch.equal(result.image, flat)
        assert (result.error.item(), result.iterations.item()) == (0, 0)


@backends
def test_zero_alpha_is_the_identity_at_any_tolerance(backend):
    noisy = blocks(2, 1, 7, 9) + 1000
    assert torch.equal(tv_denoise(noisy, 0, tol=1e-12, backend=backend), noisy)


@backends
@pytest.mark.parametrize("alpha", [100.0, 1e10, 1e38, 1e300])
def test_a_huge_alpha_gives_the_mean_at_once(backend, alpha):
    noisy = blocks(2, 1, 91, 100)
    result = solve_rof(noisy, alpha, backend=backend)
    assert_close(result.image, noisy.mean((2, 3), keepdim=True).expand_as(noisy))
    assert result.iterations.tolist() == [0, 0]


@pytest.mark.parametrize("large", [3.0, 50.0, 1e4])
@pytest.mark.parametrize("share", [0.05, 0.5])
def test_a_map_with_large_values_does_not_stall(large, share):
    noisy = blocks(1, 1, 12, 20)
    alpha = weight_map(noisy)
    alpha[..., : int(share * 20)] = large
    result = solve_rof(noisy, alpha, tol=3e-4, max_iter=10_000)
    assert rms(result.image - exact_solution(noisy, alpha.clamp_max(50))) <= result.error


@pytest.mark.parametrize("alpha", [0.01, 0.1, 0.5, 2.0])
def test_no_tolerance_falls_between_the_precisions(alpha):
    checkerboard = (torch.arange(16)[:, None] + torch.arange(24)) % 2
    noisy = blocks(2, 1, 16, 24)
    noisy[1] = checkerboard
    for tol in np.geomspace(2e-3, 2e-5, 30):
        assert solve_rof(noisy, alpha, tol).converged.all()


@backends
@pytest.mark.parametrize("factor", [2.0**-100, 1e-20, 1e-3, 4095.0, 1e30])
def test_scaling_image_and_alpha_scales_the_result(backend, factor):
    noisy = blocks(2, 1, 12, 13)
    plain = solve_rof(noisy, 0.1, backend=backend)
    scaled = solve_rof(noisy * factor, 0.1 * factor, backend=backend)
    assert_close(scaled.image / factor, plain.image)
    assert_close(scaled.error / factor, plain.error, atol=0, rtol=0.02)


@pytest.mark.parametrize("factor", [1e-200, 1e200])
def test_float64_scales_as_far(factor):
    noisy = blocks(1, 2, 6, 7, dtype=torch.float64)
    for alpha in 0.1, 100:
        scaled = tv_denoise(noisy * factor, alpha * factor, coupled=False)
        assert_close(scaled / factor, tv_denoise(noisy, alpha, coupled=False))


@backends
@pytest.mark.parametrize("offset", [-1000.0, 3000.0])
def test_a_large_offset_costs_no_accuracy(backend, offset):
    noisy = blocks(1, 1, 12, 13) + offset
    result = solve_rof(noisy, 0.1, backend=backend)
    exact = exact_solution(noisy.double() - offset, 0.1) + offset
    assert rms(result.image - exact) <= result.error <= 1e-3 * spread(noisy)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_computes_in_float32(dtype):
    noisy = blocks(2, 1, 9, 10, dtype=dtype).requires_grad_()
    result = tv_denoise(noisy, 0.1)
    result.sum().backward()
    assert result.dtype == noisy.grad.dtype == dtype
    assert torch.equal(result, tv_denoise(noisy.float(), 0.1).to(dtype))


@backends
def test_running_out_of_iterations_warns_and_names_the_sample(backend):
    with pytest.warns(ConvergenceWarning, match=r"in sample 1: .*max_iter=5"):
        result = solve_rof(blocks(2, 1, 9, 9), torch.tensor([0, 0.3]), max_iter=5, backend=backend)
    assert result.converged.tolist() == [True, False]
    assert result.iterations.tolist() == [0, 5]


@pytest.mark.parametrize(
    ("dtype", "offset", "tol", "advice"),
    [
        (torch.float32, 0, 1e-9, "pass float64"),
        (torch.float32, 1e6, 1e-3, "pass float64"),
        (torch.float64, 0, 1e-12, "float64 cannot"),
    ],
)
def test_a_tolerance_beyond_the_dtype_warns_and_gives_up_early(dtype, offset, tol, advice):
    noisy = blocks(1, 1, 16, 16, dtype=dtype) + offset
    with pytest.warns(ConvergenceWarning, match=advice):
        result = solve_rof(noisy, 0.1, tol)
    assert not result.converged
    assert result.iterations <= 2000
    exact = exact_solution(noisy.double() - offset, 0.1) + offset
    assert rms(result.image - exact) <= result.error + 1e-5
    assert result.error < 1e-4 + 1e-7 * offset


@pytest.mark.parametrize("shape", [(20, 30, 3), (20, 30, 1), (2, 20, 30, 4)])
def test_a_shape_that_looks_channels_last_warns(shape):
    with pytest.warns(UserWarning, match=r"movedim\(-1"):
        tv_denoise(torch.zeros(shape), 0.1)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int64, torch.bool])
def test_other_dtypes_are_refused_with_the_conversion(dtype):
    with pytest.raises(TypeError, match=r"\.float\(\)"):
        tv_denoise(torch.ones(4, 4, dtype=dtype), 0.1)


@backends
@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("name", ["noisy", "alpha", "dual"])
@pytest.mark.parametrize("position", [0, -1])
def test_a_value_that_is_not_finite_is_traced_to_its_sample(backend, value, name, position):
    noisy = blocks(3, 2, 5, 7)
    arguments = {"noisy": noisy, "alpha": weight_map(noisy), "dual": torch.zeros(3, 2, 2, 5, 7)}
    arguments[name][1].view(-1)[position] = value
    with pytest.raises(ValueError, match=f"{name} has NaN or infinity in sample 1$"):
        solve_rof(**arguments, backend=backend)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"noisy": np.zeros((4, 4))}, TypeError, "torch.from_numpy"),
        ({"noisy": torch.zeros(4)}, ValueError, r"not \(4,\)"),
        ({"noisy": torch.zeros([2] * 6)}, ValueError, "must be"),
        ({"noisy": torch.zeros(2, 1, 0, 4)}, ValueError, "no pixels"),
        ({"alpha": -0.1}, ValueError, "alpha is negative"),
        ({"alpha": torch.tensor([0.1, -1e-9])}, ValueError, "negative in sample 1"),
        ({"alpha": math.nan}, ValueError, "alpha has NaN"),
        ({"alpha": math.inf}, ValueError, "alpha has NaN or infinity"),
        ({"alpha": torch.ones(5)}, ValueError, r"alpha of shape \(5,\)"),
        ({"alpha": torch.ones(2, 3, 4, 5)}, ValueError, "alpha of shape"),
        ({"alpha": torch.ones(1, 1, 1, 1, 1)}, ValueError, "alpha of shape"),
        ({"alpha": "0.1"}, TypeError, "alpha must be a number"),
        ({"alpha": True}, TypeError, "alpha must be a number"),
        ({"alpha": torch.tensor(1j)}, TypeError, "alpha must be real"),
        ({"tol": 0}, ValueError, "tol must be positive"),
        ({"tol": math.nan}, ValueError, "tol must be positive"),
        ({"tol": None}, TypeError, "tol must be a number"),
        ({"max_iter": 0}, ValueError, "max_iter"),
        ({"max_iter": 2.5}, ValueError, "max_iter"),
        ({"dual": torch.zeros(2, 3, 4, 5)}, ValueError, r"shape \(2, 3, 2, 4, 5\)"),
        ({"backend": "cuda"}, ValueError, "backend must be"),
    ],
)
def test_bad_arguments_are_refused(change, error, message):
    with pytest.raises(error, match=message):
        solve_rof(**{"noisy": blocks(2, 3, 4, 5), "alpha": 0.1} | change)


@pytest.mark.parametrize("axes", [1, 2, 3])
@pytest.mark.parametrize("leading", [(), (3,), (2, 3)])
def test_spatial_dims_says_which_axes_are_space(axes, leading):
    space = (4, 5, 6)[-axes:]
    batch = blocks(*(1, 1, *leading)[-2:], *space)
    result = solve_rof(batch.view(*leading, *space), 0.1, spatial_dims=axes)
    assert result.image.shape == (*leading, *space)
    assert (rms(result.image.view(batch.shape) - exact_solution(batch, 0.1)) <= result.error).all()


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"alpha": torch.ones(3)}, ValueError, r"shape \(1, 3, 1, 1\) and needs coupled=False"),
        ({"alpha": torch.ones(1, 3, 1, 1)}, ValueError, "needs coupled=False"),
        ({"alpha": torch.ones(1, 2, 1, 1), "coupled": False}, ValueError, r"to \(2, 3, 4, 5\)"),
        ({"alpha": (0.1, 0.2)}, TypeError, "needs isotropic=False"),
        ({"alpha": (0.1,) * 3, "isotropic": False}, ValueError, "each of the 2 spatial axes"),
        ({"alpha": (0.1, -0.1), "isotropic": False}, ValueError, "alpha is negative"),
        ({"alpha": (0.1, None), "isotropic": False}, TypeError, "alpha must be a number"),
        ({"spatial_dims": 1}, ValueError, r"\(B, C, L\) with spatial_dims=1, not \(2, 3, 4, 5\)"),
        ({"spatial_dims": 0}, ValueError, "spatial_dims must be"),
        ({"spatial_dims": 2.0}, ValueError, "spatial_dims must be"),
    ],
)
def test_bad_weights_and_axes_are_refused(change, error, message):
    with pytest.raises(error, match=message):
        solve_rof(**{"noisy": blocks(2, 3, 4, 5), "alpha": 0.1} | change)


def test_an_empty_batch_passes_with_a_weight_for_each_axis_and_channel():
    noisy, alpha = torch.zeros(0, 3, 6, 7), torch.ones(1, 3, 1, 1, requires_grad=True)
    tv_denoise(noisy, (alpha, 0.1), coupled=False, isotropic=False).sum().backward()
    assert torch.equal(alpha.grad, torch.zeros(1, 3, 1, 1))

import weakref

import pytest
import torch
from torch.testing import assert_close

from tests.rof.problems import blocks, weight_map
from tv_param import ConvergenceWarning, solve_rof, tv_denoise


def gradients(noisy, alpha, incoming, **options):
    noisy, alpha = noisy.clone().requires_grad_(), alpha.clone().requires_grad_()
    return torch.autograd.grad(tv_denoise(noisy, alpha, **options), (noisy, alpha), incoming)


@pytest.mark.parametrize(
    ("shape", "alpha_shape", "coupled", "backend"),
    [
        ((2, 1, 7, 8), (), True, "numba"),
        ((2, 1, 7, 8), (2,), True, "numba"),
        ((2, 1, 7, 8), (2, 1, 7, 8), True, "numba"),
        ((2, 1, 1, 9), (1, 9), True, "numba"),
        ((2, 3, 5, 6), (2, 1, 5, 6), False, "numba"),
        ((1, 3, 5, 6), (1, 1, 5, 6), True, "torch"),
        ((1, 2, 3, 4, 5), (1, 1, 3, 4, 5), True, "torch"),
    ],
)
def test_gradients_match_finite_differences(shape, alpha_shape, coupled, backend):
    generator = torch.Generator().manual_seed(0)
    noisy = blocks(*shape, dtype=torch.float64)
    alpha = 0.04 + 0.04 * torch.rand(alpha_shape, generator=generator, dtype=torch.float64)
    incoming = torch.randn(shape, generator=generator, dtype=torch.float64)
    options = {"tol": 1e-7, "coupled": coupled, "backend": backend}
    for index, gradient in enumerate(gradients(noisy, alpha, incoming, **options)):
        direction = torch.randn(gradient.shape, generator=generator, dtype=torch.float64)
        losses = []
        for step in 1e-5, -1e-5:
            moved = [noisy, alpha]
            moved[index] = moved[index] + step * direction
            losses.append((tv_denoise(*moved, **options) * incoming).sum())
        expected = (losses[0] - losses[1]) / 2e-5
        assert_close((gradient * direction).sum(), expected, rtol=2e-3, atol=0)


def test_the_jacobian_of_a_step_averages_each_side():
    step, alpha = torch.tensor([[0.0, 0.1, 1.0, 1.0, 0.9]]), torch.full((1, 5), 0.3)
    for_noisy, for_alpha = gradients(step, alpha, torch.tensor([[1.0, 3.0, 0.0, 0.0, 3.0]]))
    assert_close(for_noisy, torch.tensor([[2.0, 2.0, 1.0, 1.0, 1.0]]), atol=0.02, rtol=0)
    assert_close(for_alpha, torch.tensor([[0.0, 1.0, 0.0, 0.0, 0.0]]), atol=0.02, rtol=0)


@pytest.mark.parametrize(("mapped", "white"), [(False, False), (True, False), (True, True)])
def test_default_gradients_are_within_two_percent_of_converged_ones(mapped, white):
    noisy, clean = blocks(1, 1, 96, 96), blocks(1, 1, 96, 96, noise=0)
    alpha = weight_map(noisy, 0.06, 0.1) if mapped else torch.tensor(0.06)
    incoming = tv_denoise(noisy, alpha) - clean
    if white:
        incoming = torch.randn(clean.shape, generator=torch.Generator().manual_seed(5))
    converged = gradients(noisy.double(), alpha.double(), incoming.double(), tol=1e-5)
    for found, expected in zip(gradients(noisy, alpha, incoming), converged, strict=True):
        assert (found - expected).norm() < 0.02 * expected.norm()


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_flat_regions_and_zero_alpha_have_finite_gradients(backend):
    noisy, incoming = blocks(4, 1, 9, 10, noise=0), blocks(4, 1, 9, 10, noise=1, seed=2)
    noisy[0] = 0.5
    alpha = torch.tensor([0.1, 0.0, 0.1, 1e30])
    for_noisy, for_alpha = gradients(noisy, alpha, incoming, backend=backend)
    assert for_noisy.isfinite().all()
    assert for_alpha.isfinite().all()
    assert_close(for_noisy[1], incoming[1])
    for flat in 0, 3:
        assert_close(for_noisy[flat], incoming[flat].mean().expand(1, 9, 10), atol=0.02, rtol=0)
        assert for_alpha[flat] == 0


def test_alpha_can_leave_zero():
    step, incoming = torch.tensor([[0.0, 1.0]]), torch.tensor([[1.0, 0.0]])
    assert_close(gradients(step, torch.tensor(0.0), incoming)[1], torch.tensor(1.0))


@pytest.mark.parametrize(("data", "loss"), [(2.0**-70, 1.0), (2.0**70, 1.0), (1.0, 2.0**-90)])
def test_gradients_follow_the_scales_of_data_and_loss(data, loss):
    noisy, incoming = blocks(1, 1, 9, 10), blocks(1, 1, 9, 10, seed=2)
    alpha = weight_map(noisy)
    scaled = gradients(noisy * data, alpha * data, incoming * loss)
    for found, expected in zip(scaled, gradients(noisy, alpha, incoming), strict=True):
        assert_close(found / loss, expected)


def test_a_gradient_depends_on_neither_earlier_calls_nor_other_samples():
    noisy, incoming = blocks(3, 1, 14, 17), blocks(3, 1, 14, 17, noise=1, seed=2)
    alpha = weight_map(noisy) * torch.tensor([0.2, 1, 4]).view(3, 1, 1, 1)
    together = gradients(noisy, alpha, incoming)
    for sample in map(slice, range(3), range(1, 4)):
        alone = gradients(noisy[sample], alpha[sample], incoming[sample])
        assert torch.equal(alone[0], together[0][sample])
        assert torch.equal(alone[1], together[1][sample])


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("value", [torch.inf, torch.nan])
def test_an_overflowed_gradient_stays_visible_and_in_its_sample(backend, value):
    noisy, incoming = blocks(2, 1, 6, 7), torch.zeros(2, 1, 6, 7)
    incoming[0, 0, 2, 3] = value
    for gradient in gradients(noisy, torch.full((2,), 0.1), incoming, backend=backend):
        assert not gradient[0].isfinite().all()
        assert (gradient[1] == 0).all()


def test_what_autograd_keeps_does_not_grow_with_the_iterations():
    def kept_values(tol):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()), id):
            result = solve_rof(blocks(1, 1, 20, 20).requires_grad_(), 0.2, tol)
        return sum(sizes), result.iterations.item()

    (loose, few), (tight, many) = kept_values(1e-2), kept_values(1e-4)
    assert many > 4 * few
    assert loose == tight == 3 * 400 + 1


def test_nothing_outlives_a_call(set_threads):
    set_threads(1)
    noisy = blocks(1, 1, 9, 9).requires_grad_()
    result = solve_rof(noisy, 0.1)
    result.image.sum().backward()
    references = [weakref.ref(tensor) for tensor in (noisy, *result)]
    del noisy, result
    assert [reference() for reference in references] == [None] * 6


def test_an_unconverged_gradient_warns():
    noisy = blocks(1, 1, 20, 20).requires_grad_()
    with pytest.warns(ConvergenceWarning):
        image = tv_denoise(noisy, 0.3, max_iter=4)
    with pytest.warns(ConvergenceWarning, match="the gradient"):
        image.square().sum().backward()


def test_only_the_image_is_differentiable():
    result = solve_rof(blocks(1, 1, 6, 7).requires_grad_(), 0.1)
    assert [field.requires_grad for field in result] == [True, False, False, False, False]


def test_a_second_derivative_is_refused():
    noisy = blocks(1, 1, 6, 7).requires_grad_()
    (first,) = torch.autograd.grad(tv_denoise(noisy, 0.1).square().sum(), noisy, create_graph=True)
    with pytest.raises(NotImplementedError, match="second derivatives"):
        first.sum().backward()


@pytest.mark.parametrize(
    ("shape", "alpha_shapes", "options"),
    [
        ((2, 3, 5, 6), [(1, 3, 1, 1)], {"coupled": False}),
        ((2, 3, 5, 6), [(2, 3, 5, 6)], {"coupled": False}),
        ((2, 3, 9), [(1, 3, 1)], {"coupled": False, "spatial_dims": 1}),
        ((2, 2, 5, 18), [(1, 2, 1, 1), (5, 18)], {"coupled": False, "isotropic": False}),
        ((2, 1, 5, 6), [()], {"isotropic": False, "spacing": (2, 0.5)}),
        ((1, 1, 5, 6), [(), (5, 6)], {"isotropic": False, "backend": "torch"}),
        ((1, 2, 3, 4, 5), [(), (3, 4, 5), ()], {"isotropic": False, "backend": "torch"}),
    ],
)
def test_weights_by_channel_and_axis_match_finite_differences(shape, alpha_shapes, options):
    generator = torch.Generator().manual_seed(0)
    draw = {"generator": generator, "dtype": torch.float64}
    inputs = [blocks(*shape, dtype=torch.float64)]
    inputs += [0.04 + 0.04 * torch.rand(each, **draw) for each in alpha_shapes]
    incoming = torch.randn(shape, **draw)

    def loss(noisy, *alphas):
        alpha = alphas if len(alphas) > 1 else alphas[0]
        return (tv_denoise(noisy, alpha, 1e-7, **options) * incoming).sum()

    found = torch.func.grad(loss, tuple(range(len(inputs))))(*inputs)
    for index, gradient in enumerate(found):
        direction = torch.randn(gradient.shape, **draw)
        ahead, behind = (
            loss(*inputs[:index], inputs[index] + step * direction, *inputs[index + 1 :])
            for step in (1e-6, -1e-6)  # One edge is only 1e-5 high, and must not close.
        )
        assert_close((gradient * direction).sum(), (ahead - behind) / 2e-6, rtol=2e-3, atol=0)


@pytest.mark.parametrize("shape", [(2, 1, 9, 33), (2, 1, 4, 5, 17), (2, 3, 6, 7)])
def test_anisotropic_gradients_agree_between_back_ends(shape):
    noisy, incoming = blocks(*shape), blocks(*shape, noise=1, seed=2)
    alpha = torch.stack([weight_map(noisy, seed=axis) for axis in range(len(shape) - 2)], 2)
    alpha[..., :2] = 0
    fused, plain = (
        gradients(noisy, alpha, incoming, isotropic=False, backend=name)
        for name in ("numba", "torch")
    )
    for found, expected in zip(fused, plain, strict=True):
        assert (found - expected).norm() < 0.02 * expected.norm()


def test_regions_do_not_depend_on_the_threads(set_threads):
    noisy, incoming, found = blocks(1, 1, 190, 190), blocks(1, 1, 190, 190, seed=2), []
    for threads in 1, 2:
        set_threads(threads)
        found.append(gradients(noisy, weight_map(noisy), incoming, isotropic=False))
    assert_close(*found, atol=0, rtol=0)

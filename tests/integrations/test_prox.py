import copy
import pickle
import random

import pytest
import torch

from tv_param import ConvergenceWarning, solve_rof
from tv_param.integrations.prox import Prox


def blocks(*shape, seed=0):
    generator = torch.Generator().manual_seed(seed)
    image = 0.1 * torch.randn(shape, generator=generator)
    image[..., shape[-2] // 3 :, shape[-1] // 2 :] += 1
    return image


def constant(value, samples=1):
    return torch.full((samples, 1, 1, 1), value)


def fresh(tol=1e-3, warm_start=True):
    return Prox(tol, 50_000, warm_start)


@pytest.mark.parametrize("seed", range(3))
def test_no_history_moves_a_result_beyond_the_tolerance(seed):
    choose, prox = random.Random(seed), fresh()
    shape, dtype = (2, 2, 12, 17), torch.float32
    for call in range(30):
        if choose.random() < 0.25:
            shape = choose.choice([(2, 2, 12, 17), (2, 2, 17, 12), (1, 2, 12, 17), (4, 1, 12, 17)])
            dtype = choose.choice([torch.float32, torch.float64])
        scale, coupled = choose.choice([1e-12, 1, 1, 1e12]), choose.random() < 0.5
        images = scale * blocks(*shape, seed=call % 3).to(dtype)
        alpha = constant(scale * choose.choice([0, 0.003, 0.1, 0.3, 50]), shape[0]).to(dtype)
        if choose.random() < 0.4:
            alpha = (blocks(shape[0], 1, *shape[2:], seed=call) > 0) * alpha.clamp_max(scale)
        exact = solve_rof(images.double(), alpha.double(), 1e-5, coupled=coupled).image
        error = (prox(images, alpha, coupled) - exact).square().mean((1, 2, 3)).sqrt()
        spread = images.amax((1, 2, 3)) - images.amin((1, 2, 3))
        assert (error <= 1e-3 * spread.minimum(32 * alpha.mean((1, 2, 3))) + 1e-7 * scale).all()


def test_a_warm_start_saves_most_iterations_of_a_converging_loop():
    warm, cold = fresh(), fresh(warm_start=False)
    for step in range(20):
        images = blocks(1, 1, 32, 32) + 0.5**step * blocks(1, 1, 32, 32, seed=1)
        for prox in warm, cold:
            prox(images, constant(0.2), False)
    assert 0 < warm.iterations < cold.iterations / 2


def test_the_start_follows_a_weight_that_changed_in_place():
    prox, images, alpha = fresh(), blocks(1, 1, 32, 32), constant(0.2)
    first = prox(images, alpha, False)
    before = prox.iterations
    torch.testing.assert_close(prox(4 * images, alpha.mul_(4), False), 4 * first)
    assert prox.iterations == before


def test_cold_calls_repeat_to_the_last_bit():
    prox, images = fresh(warm_start=False), blocks(1, 1, 16, 16)
    first = prox(images, constant(0.2), False)
    prox(images.flip(-1), constant(0.3), False)
    assert torch.equal(prox(images, constant(0.2), False), first)


def test_a_refused_call_does_not_spoil_the_next():
    prox, images = fresh(), blocks(1, 1, 16, 16)
    first = prox(images, constant(0.2), False)
    for bad, alpha, cause in (images / 0, 0.2, "NaN"), (images, -1.0, "negative"):
        with pytest.raises(ValueError, match=cause):
            prox(bad, constant(alpha), False)
    torch.testing.assert_close(prox(images, constant(0.2), False), first)


def test_a_prox_that_is_cut_short_warns():
    with pytest.warns(ConvergenceWarning, match="max_iter=2"):
        Prox(1e-3, 2, True)(blocks(1, 1, 16, 16), constant(0.2), False)


def test_copies_leave_the_last_image_behind():
    prox, images = fresh(), blocks(1, 1, 32, 32)
    first = prox(images, constant(0.2), False)
    assert len(pickle.dumps(prox)) < 500
    assert torch.equal(copy.deepcopy(prox)(images, constant(0.2), False), first)


def test_calls_may_alternate_between_torchs_modes():
    prox, images = fresh(), blocks(1, 1, 16, 16)
    with torch.inference_mode():
        first = prox(images, constant(0.2), False)
    mapped = torch.vmap(lambda x: prox(x, constant(0.2), False))(torch.stack([images, -images]))
    torch.testing.assert_close(mapped[1], -first, atol=2e-3, rtol=0)
    prox(images.requires_grad_(), constant(0.2), False).sum().backward()
    # The prox keeps the mean.
    torch.testing.assert_close(images.grad, torch.ones_like(images))

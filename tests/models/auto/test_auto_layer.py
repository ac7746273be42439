import copy
import pickle

import cvxpy
import pytest
import torch
from torch.testing import assert_close

from tests.models.samples import noise, rms, shapes
from tests.rof.problems import exact_solution
from tv_param import TVDenoiseLayer
from tv_param.models.auto import solve
from tv_param.models.auto.inputs import Inputs
from tv_param.models.auto.pyramid import join
from tv_param.models.auto.survey import survey_batch

TINT = torch.tensor([1.0, 0.9, 0.7])[:, None, None]
CLEAN = TINT * shapes(27, 36)
NOISY = CLEAN + 0.05 * noise(2, 3, 27, 36)
VOLUME = shapes(16, 19) + 0.05 * noise(2, 1, 3, 16, 19)


@pytest.fixture(scope="module")
def layer():
    return TVDenoiseLayer.pretrained("auto")


def test_alpha_is_a_semidefinite_form_of_eight_features(layer):
    predictor, grey = layer.predictor, NOISY[:, :1]
    z = predictor.features(grey)
    assert z.shape == (2, 8, 27, 36)
    assert torch.linalg.eigvalsh(predictor.A.double()).min() > -1e-6
    expected = torch.einsum("bfhw,fg,bghw->bhw", z, predictor.A, z)
    assert_close(layer.solve(grey).alpha[:, 0], expected, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("name", ["auto", "auto-1"])
def test_the_certificate_bounds_the_distance_from_cvxpys_solutions(name):
    layer, batch = TVDenoiseLayer.pretrained(name), NOISY[:1, :, :16, :19]
    survey = survey_batch(layer.predictor.feature_map.meter, batch, revised=name == "auto")
    planes = survey.frame.to_planes(batch)

    def exact_change(planes, origin):
        weighed = layer.predictor.weigh(Inputs.of_planes(planes, survey, origin))
        changes = [exact_solution(x, alpha) - x for x, alpha in zip(*weighed[:2], strict=False)]
        if name == "auto":  # It also solves the mirror image.
            x, alpha = weighed.images[0].flip(2, 3), weighed.alphas[3].flip(2, 3)
            changes[0] = (changes[0] + (exact_solution(x, alpha) - x).flip(2, 3)) / 2
        return join(changes, weighed.shares)[None, :, 0]

    change = exact_change(planes, (0, 0))[..., :16, :19]
    if name == "auto":  # It also solves the brightness one pixel further on.
        moved = planes[:, :, [0, *range(16)]][..., [0, *range(19)]]
        change[:, 0] = (change[:, 0] + exact_change(moved, (-1, -1))[:, 0, 1:17, 1:20]) / 2
    exact = batch + survey.frame.to_channels(change)
    if name == "auto":  # It keeps each channel's mean and range.
        nearest, (given, found) = cvxpy.Variable((3, 16 * 19)), torch.cat([batch, exact]).flatten(2)
        rules = [cvxpy.sum(nearest - given, 1) == 0, nearest >= given.amin(1, True)]
        rules += [nearest <= given.amax(1, True)]
        cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(nearest - found)), rules).solve("CLARABEL")
        exact = torch.tensor(nearest.value).view_as(batch)
    result = layer.solve(batch)
    assert result.converged
    assert rms(result.image - exact) <= result.error <= 1e-3 * (batch.max() - batch.min())


@pytest.mark.parametrize(("scale", "offset"), [(1e-20, 0), (3e12, 0), (1, 500)])
def test_the_result_follows_scale_and_offset(layer, scale, offset):
    assert rms((layer(scale * NOISY + offset) - offset) / scale - layer(NOISY)) < 3e-4


@pytest.mark.parametrize("name", ["auto", "auto-1"])
def test_gradients_match_finite_differences(name):
    layer = TVDenoiseLayer.pretrained(name)
    exact = TVDenoiseLayer(copy.deepcopy(layer.predictor).double().requires_grad_(), 1e-7, 10**6)
    images = NOISY[:1, :2, :16, :19].double().requires_grad_()
    weights = noise(16, 19, seed=1, dtype=torch.float64)
    (exact(images) * weights).sum().backward()
    features = exact.predictor.feature_map
    chosen = exact.predictor.A, features.meter.first.weight, features.network.stages[0].first.weight
    chosen = chosen[::2] if name == "auto" else chosen  # It does not use its meter on so little.
    for seed, tensor in enumerate([images, *chosen]):
        # Partly along the gradient, so that the change stands clear of the solver's error.
        direction = noise(*tensor.shape, seed=seed + 2) + tensor.grad / rms(tensor.grad)
        step = 2e-7 * tensor.detach().abs().mean() * direction
        losses = []
        with torch.no_grad():
            for move in step, -2 * step:
                tensor += move
                losses.append((exact(images) * weights).sum().item())
            tensor += step
        assert (tensor.grad * step).sum().item() == pytest.approx(
            (losses[0] - losses[1]) / 2, rel=0.02, abs=0
        )


@pytest.mark.parametrize("sigma", [None, 0.0, 0.1])
def test_blank_images_and_margins_have_finite_gradients(layer, sigma):
    images = NOISY.clone()
    images[0], images[1, :, :18] = 0.3, 0
    result = layer(images.requires_grad_(), sigma)
    result.sum().backward()
    assert torch.equal(result[0], images[0])
    assert images.grad.isfinite().all()


@pytest.mark.parametrize("shape", [(0, 3, 20, 20), (1, 1, 1, 1), (2, 3, 2, 9), (1, 6, 17, 16)])
def test_any_size_works(layer, shape):
    result = layer.solve(noise(*shape))
    assert result.image.shape == shape
    assert result.image.isfinite().all()
    assert result.converged.all()


def test_a_sample_depends_on_neither_the_batch_nor_copying_nor_autocast(layer):
    alone = layer(NOISY[:1])
    assert rms(layer(torch.cat([NOISY[:1], 50 * NOISY[1:]]))[:1] - alone) < 1e-4
    assert torch.equal(pickle.loads(pickle.dumps(layer))(NOISY[:1]), alone)
    with torch.autocast("cpu"), torch.inference_mode():
        assert_close(layer(NOISY[:1]), alone)


def test_a_volumes_gradient_matches_finite_differences(layer):
    predictor = copy.deepcopy(layer.predictor).double()
    exact = TVDenoiseLayer(predictor, 1e-6, 10**6, spacing=(2, 1, 1))
    volume = VOLUME[:1].double().requires_grad_()
    weights = noise(*volume.shape, seed=1, dtype=torch.float64)
    (exact(volume) * weights).sum().backward()
    step = 2e-6 * (noise(*volume.shape, seed=2) + volume.grad / rms(volume.grad))
    change = ((exact.solve(volume + step).image - exact.solve(volume - step).image) * weights).sum()
    assert (volume.grad * step).sum().item() == pytest.approx(change.item() / 2, rel=0.02, abs=0)


def test_a_volume_may_lie_any_way(layer):
    turned = layer(VOLUME.movedim(2, 4), spacing=(1, 1, 2)).movedim(4, 2)
    assert_close(turned, layer(VOLUME, spacing=(2, 1, 1)))


def test_a_volumes_result_is_mirrored_with_it(layer):
    # With σ given, no measurement depends on where its cells lie. Sides of 8n need no border.
    volume = VOLUME[:1, ..., :16]
    assert rms(layer(volume.flip(2, 3, 4), 0.05).flip(2, 3, 4) - layer(volume, 0.05)) < 1e-4


@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_vmap_gives_each_samples_gradient(layer):
    images = NOISY[..., :16, :19].clone().requires_grad_()
    (expected,) = torch.autograd.grad(layer(images).square().sum(), images)
    found = torch.vmap(torch.func.grad(lambda image: layer(image).square().sum()))(images)
    assert rms(found - expected) < 0.02 * rms(expected)


def test_windows_and_groups_give_the_whole_images_weights(layer, monkeypatch):
    images = TINT * shapes(40, 300) + 0.05 * noise(1, 3, 40, 300)
    whole = layer.solve(images)
    for name, value in ("_WINDOW", 72), ("_WEIGHED_PIXELS", 1), ("_SOLVED_PIXELS", 25_000):
        monkeypatch.setattr(solve, name, value)
    parts = layer.solve(images)
    assert_close(parts.alpha, whole.alpha, rtol=1e-3, atol=1e-5)
    assert rms(parts.image - whole.image) < 1e-4


def test_photographs_are_rotated_and_unrelated_channels_are_not(layer):
    texture = noise(3, 1, 48, 48, seed=4).cumsum(2).cumsum(3) / 30
    grain = 0.02 * noise(1, 3, 48, 48)
    unequal = TINT * shapes(48, 48) + grain * torch.tensor([10, 0.25, 2])[:, None, None]
    stains = texture.clamp_min(0).transpose(0, 1) * 3 + grain
    batch = torch.cat([TINT * texture[:1] + grain, unequal, stains])
    frame = survey_batch(layer.predictor.feature_map.meter, batch).frame
    assert frame.rotated.tolist() == [True, False, False]
    assert_close(frame.to_channels(frame.to_planes(batch)) + frame.centre[..., None, None], batch)


def test_grey_stored_as_colour_comes_out_as_grey(layer):
    grey = NOISY[:1, :1]
    assert rms(layer(grey.expand(-1, 3, -1, -1)) - layer(grey)) < 2e-4


def test_only_colour_pictures_in_a_batch_are_solved_twice(layer):
    images = torch.cat([NOISY[:1], NOISY[1:, :1].expand(-1, 3, -1, -1)])
    together = layer.solve(images)
    for number, image in enumerate(images.split(1)):
        alone = layer.solve(image)
        assert rms(together.image[number] - alone.image[0]) < 1e-5
        assert together.error[number].item() == pytest.approx(alone.error.item(), rel=0.05)


def test_bad_input_is_named(layer):
    with pytest.raises(ValueError, match=r"NaN.* sample 1$"):
        layer(torch.cat([NOISY[:1], NOISY[1:] * torch.nan]))
    with pytest.raises(ValueError, match="one scale"):
        TVDenoiseLayer(layer.predictor, patchwise=True)(NOISY)
    with pytest.raises(ValueError, match="sigma must"):
        layer(NOISY, -1.0)

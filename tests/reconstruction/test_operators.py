import numpy as np
import pytest
import torch
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from torch.testing import assert_close

from tests.reconstruction.problems import blur_of, by_matrix, randn, shapes
from tv_param import reconstruct

SPACE = 8, 9
MATRIX = randn(50, 72) / 7
Y = MATRIX @ shapes(*SPACE).flatten() + 0.05 * randn(50, seed=1)
FORWARD, ADJOINT = by_matrix(MATRIX, SPACE)


@pytest.fixture(scope="module")
def expected():
    return reconstruct(Y, FORWARD, ADJOINT, alpha=0.03).image


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_autograd_finds_the_adjoint(expected, mode):
    with mode():
        assert_close(reconstruct(Y, FORWARD, shape=SPACE, alpha=0.03).image, expected)


def test_scipy_and_pylops_take_arrays_and_give_arrays(expected):
    import pylops

    for operator in aslinearoperator(MATRIX.numpy()), pylops.MatrixMult(MATRIX.numpy()):
        found = reconstruct(Y.numpy(), operator, shape=SPACE, alpha=0.03)
        assert isinstance(found.alpha, np.ndarray)
        np.testing.assert_allclose(found.image, expected.numpy(), atol=1e-7)
        again = reconstruct(Y.numpy(), operator, shape=SPACE, alpha=found.alpha)
        np.testing.assert_array_equal(again.image, found.image)


@pytest.mark.filterwarnings("ignore")
def test_a_deepinverse_physics_needs_nothing_else():
    import deepinv

    mask = (randn(1, 1, 1, 32) > 0).float().expand(1, 2, 32, 32).clone()
    mask[..., 13:19] = 1
    clean = torch.stack([0.8 * shapes(32, 32), 0.6 * shapes(32, 32)])[None].float()
    for physics, image in (
        (deepinv.physics.MRI(mask), clean),
        (deepinv.physics.Tomography(12, 32, normalize=False), clean[:, :1]),
    ):
        found = reconstruct(physics.A(image), physics, alpha=0.003)
        assert (found.image - image).abs().mean() < 0.01
    # Its back-projection is only like the adjoint, and it gives autograd the same.
    rough = deepinv.physics.Tomography(12, 32, normalize=False, adjoint_via_backprop=False)
    with pytest.raises(ValueError, match="not the adjoint"):
        reconstruct(rough.A(clean[:, :1]), rough, alpha=0.003)


def test_complex_data_give_a_real_image_if_there_are_bounds_or_the_adjoint_is_real():
    y = torch.fft.fft2(shapes(*SPACE), norm="ortho")

    def solve(*adjoint, **options):
        return reconstruct(
            y, lambda x: torch.fft.fft2(x, norm="ortho"), *adjoint, alpha=0.01, **options
        ).image

    assert solve(shape=SPACE).is_complex()
    bounded = solve(shape=SPACE, bounds=(-5, None))
    assert_close(bounded, solve(lambda v: torch.fft.ifft2(v, norm="ortho").real), atol=1e-3, rtol=0)
    with pytest.raises(ValueError, match="bounds need a real image"):
        solve(lambda v: torch.fft.ifft2(v, norm="ortho"), bounds=(0, None))


def test_functions_that_work_in_place_spoil_nothing():
    known = (randn(*SPACE) > 0).double()
    y = known * shapes(*SPACE)
    before = y.clone()
    found = reconstruct(y, lambda x: x.mul_(known), lambda v: v.mul_(known), alpha=0.02)
    assert torch.equal(y, before)
    assert_close(found.image, reconstruct(y, known.mul, known.mul, alpha=0.02).image)


def test_samples_that_the_operator_mixes_are_solved_together():
    clean = torch.stack([shapes(*SPACE), 1 - shapes(*SPACE)])[:, None]

    def mix(x):
        return x + 0.4 * x.flip(0)

    assert (reconstruct(mix(clean), mix, mix, alpha=1e-4).image - clean).abs().max() < 0.01


BLUR = blur_of(16, 1.0, torch.float64)
SQUARE = BLUR(shapes(16, 16))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((Y, FORWARD, lambda y: 1.1 * ADJOINT(y)), {}, "not the adjoint"),
        ((Y, FORWARD, lambda y: (MATRIX.pinverse() @ y).view(SPACE)), {}, "not the adjoint"),
        ((SQUARE, lambda x: BLUR(x).roll(1, 0), lambda y: BLUR(y).roll(1, 0)), {}, "not the adj"),
        ((Y, lambda x: FORWARD(x).abs(), ADJOINT), {}, "not linear"),
        ((Y, lambda x: FORWARD(x) + 1, ADJOINT), {}, "not linear"),
        ((Y, lambda x: FORWARD(x.clamp(0, 1))), {"shape": SPACE}, "not linear"),
        ((Y, lambda x: 0 * FORWARD(x), ADJOINT), {}, "only zeros"),
        ((Y, lambda x: FORWARD(x) / 0, ADJOINT), {}, "NaN or infinity"),
        ((Y[:40], FORWARD), {"shape": SPACE}, r"to \(50,\), but y has shape \(40,\)"),
        ((Y[:40], FORWARD, ADJOINT), {}, r"the adjoint fails on .* shape \(40,\)"),
        ((Y, FORWARD), {"shape": (8, 8)}, r"the operator fails on .* shape \(8, 8\)"),
        ((Y, FORWARD, ADJOINT), {"shape": (9, 8)}, r"adjoint\(y\) has \(8, 9\)"),
        ((Y, FORWARD), {}, "give adjoint, or the image's shape"),
        ((Y, lambda x: FORWARD(x.detach())), {"shape": SPACE}, "autograd cannot follow"),
        ((SQUARE, torch.fft.fft2), {"shape": (16, 16)}, "complex values, but y is real"),
        ((Y, aslinearoperator(MATRIX.numpy())), {}, "give the image's shape"),
        ((Y, aslinearoperator(MATRIX.numpy())), {"shape": (8, 8)}, "50×72"),
        ((Y, LinearOperator((50, 72), MATRIX.numpy().dot)), {"shape": SPACE}, "no adjoint"),
        ((Y * torch.nan, FORWARD, ADJOINT), {}, "y has NaN"),
        ((Y, FORWARD, ADJOINT), {"sigma": torch.zeros(50)}, "sigma must be positive"),
        ((Y, FORWARD, ADJOINT), {"sigma": torch.ones(7)}, "does not broadcast"),
        ((Y, FORWARD, ADJOINT), {"alpha": -1.0}, "not negative"),
        ((Y, FORWARD, ADJOINT), {"alpha": torch.ones(3, 3)}, "alpha of shape"),
        ((Y, FORWARD, ADJOINT), {"alpha": 1.0, "model": "cartoon"}, "give only one"),
        ((Y, FORWARD, ADJOINT), {"bounds": (1, 0)}, "lower bound must be less"),
    ],
)
def test_bad_input_is_named(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        reconstruct(*arguments, **options)


def test_wrong_types_are_named():
    with pytest.raises(TypeError, match="aslinearoperator"):
        reconstruct(Y, MATRIX, shape=SPACE)
    with pytest.raises(TypeError, match="must return a tensor"):
        reconstruct(Y, FORWARD, lambda y: ADJOINT(y).numpy())
    with pytest.raises(TypeError, match="y must be a tensor"):
        reconstruct(Y.tolist(), FORWARD, ADJOINT)

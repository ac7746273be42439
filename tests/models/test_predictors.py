import pytest
import torch

from tests.models.samples import noise, random_predictor
from tv_param import AlphaPredictor, ConstantAlphaPredictor, QuadraticAlphaPredictor


def test_quadratic_model_is_the_form_in_row_major_pixels_and_one():
    predictor, patches = random_predictor("quadratic"), noise(5, 1, 4, 4)
    for patch, alpha in zip(patches, predictor(patches), strict=True):
        z = [patch[0, row, column].item() for row in range(4) for column in range(4)] + [1.0]
        form = sum(z[i] * predictor.A[i, j].item() * z[j] for i in range(17) for j in range(17))
        assert alpha.item() == pytest.approx(form, rel=1e-5)


def test_a_feature_map_may_give_one_alpha_a_pixel():
    predictor = AlphaPredictor(lambda noisy, _: torch.cat([noisy, noisy * 0 + 1], 1), 2)
    predictor.A.data = torch.tensor([[4.0, 2.0], [2.0, 1.0]])
    images = noise(2, 1, 3, 5)
    torch.testing.assert_close(predictor(images), (2 * images + 1) ** 2)


def test_alpha_is_not_negative_when_the_matrix_is_indefinite():
    predictor = QuadraticAlphaPredictor(1)
    predictor.A.data = torch.diag(torch.tensor([1.0, -1.0]))
    assert predictor(torch.tensor([0.5, 2.0]).view(2, 1, 1, 1)).tolist() == [0, 3]


def test_autocast_does_not_round_alpha():
    predictor, patches = random_predictor("quadratic"), noise(5, 1, 4, 4)
    with torch.autocast("cpu"):
        under_autocast = predictor(patches)
    assert torch.equal(under_autocast, predictor(patches))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: QuadraticAlphaPredictor(0), ValueError, "patch_size"),
        (lambda: QuadraticAlphaPredictor(4)(noise(2, 1, 8, 8)), ValueError, r"\(B, 1, 4, 4\)"),
        (lambda: QuadraticAlphaPredictor(4)(noise(2, 1, 4, 4).byte()), TypeError, "floating"),
        (lambda: ConstantAlphaPredictor(-1), ValueError, "negative"),
        (lambda: AlphaPredictor(lambda x, _: x, 2)(noise(2, 1, 4, 4)), ValueError, "feature map"),
        (lambda: AlphaPredictor(None, 2), TypeError, "callable"),
    ],
)
def test_bad_input_names_its_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()

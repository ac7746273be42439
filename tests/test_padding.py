import numpy as np
import pytest
import torch

from tv_param.padding import mirror_to


@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (5, 13), (9, 20)])
def test_an_image_of_any_size_is_mirrored_as_numpy_does(shape):
    image = np.random.default_rng(0).random(shape)
    expected = np.pad(image, [(0, 9 - shape[0]), (0, max(0, 16 - shape[1]))], "symmetric")
    np.testing.assert_array_equal(mirror_to(torch.from_numpy(image), (9, 16)), expected)

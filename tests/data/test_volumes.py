import numpy as np
import torch

from tv_param.data import cartoons, load_images
from tv_param.data.volumes import THICKNESSES, Volumes


def test_volumes_are_seeded_and_their_slices_are_as_far_apart_as_stated():
    photos = load_images(cartoons("test")).subset(range(5))
    volumes, ratios = Volumes(photos, 8, 32, seed=3), {}
    for index in range(3 * len(THICKNESSES)):
        noisy, clean = volumes[index]
        assert noisy.shape == clean.shape == (1, 8, 32, 32)
        assert 0 <= clean.min() <= clean.max() <= 1
        assert 0.005 < (noisy - clean).std() < 0.2
        across, within = (clean.diff(dim=axis).abs().mean() + 1e-9 for axis in (1, 3))
        ratios.setdefault(volumes.spacing(index)[0], []).append(across / within)
    assert 0.6 < np.median(ratios[1.0]) < 1.2
    assert np.median(ratios[3.0] + ratios[4.0]) > 1.5
    assert torch.equal(Volumes(photos, 8, 32, seed=3)[7][0], volumes[7][0])
    assert not torch.equal(Volumes(photos, 8, 32, seed=4)[7][0], volumes[7][0])

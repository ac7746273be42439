import numpy as np
import pytest
import torch
from scipy import ndimage

from tests.pictures import gaussian
from tv_param.models import load_pretrained
from tv_param.models.auto.geometry import as_seen, couplings
from tv_param.models.auto.survey import survey_batch
from tv_param.pipeline.geometry import upright


@pytest.mark.parametrize(
    ("space", "spacing", "order"),
    [
        ((40, 40), (3, 1), (0, 1)),
        ((40, 50, 60), None, (0, 1, 2)),
        ((40, 50, 60), (1, 1, 5), (2, 0, 1)),
        ((40, 50, 60), (1, 0.5, 1), (1, 0, 2)),
        ((40, 50, 6), None, (2, 0, 1)),
        ((40, 6, 60), (5, 1, 1), (1, 0, 2)),
        ((9, 4, 9), None, (1, 0, 2)),
    ],
)
def test_slices_are_the_squarest_that_are_wide_enough(space, spacing, order):
    assert upright(space, spacing) == order


def test_ties_weaken_with_distance_and_ignore_the_unit():
    assert couplings((0.2, 0.2, 0.2)) == pytest.approx(couplings(None))
    ties = np.array([couplings((step, 1, 1)) for step in (1, 2, 4, 8)])
    assert (np.diff(ties[:, 0]) < 0).all()
    assert ties[0, 0] == couplings((0.7, 1, 1))[0] == 1
    assert 0 < ties[-1].max() < 1e-3


def test_the_thickness_grows_as_slices_are_skipped():
    solid = 1.0 * (ndimage.gaussian_filter(gaussian(96, 48, 48), 2.5) > 0)
    solid = ndimage.gaussian_filter(solid, 0.6)
    volumes = np.stack([solid[::step][:8] for step in (1, 2, 4, 12)])
    batch = torch.tensor(volumes + 0.1 * gaussian(*volumes.shape, seed=2)).float()[:, None]
    found = survey_batch(load_pretrained("auto").feature_map.meter, batch).thickness
    np.testing.assert_allclose(found[:3].log2(), [0, 1, 2], atol=1)
    assert found[3] > 8


def test_a_spacing_stands_unless_the_slices_look_otherwise():
    assert as_seen((1.0, 0.5, 0.5), 0, 2.2) == (1.0, 0.5, 0.5)
    assert as_seen(None, 0, 10) == pytest.approx((8, 1, 1))
    assert as_seen((8, 2, 2), 0, 1) == pytest.approx((2.5, 2, 2))
    assert as_seen((1, 1, 1), 2, 10) == pytest.approx((1, 1, 8))
    assert as_seen(None, 0, 0.5) is as_seen(None, 0, 1.9) is None

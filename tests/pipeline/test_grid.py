import math

import numpy as np
import pytest
import torch

from tests.pictures import gaussian
from tv_param import estimate_sigma
from tv_param.denoising.tiles.stats import combine, measure_block
from tv_param.noise.cells import cell_index
from tv_param.noise.samples import block_index
from tv_param.pipeline.grid import Grid, cut


@pytest.mark.parametrize("seed", range(40))
def test_cores_cover_the_space_once_and_windows_stay_small(seed):
    random = np.random.default_rng(seed)
    axes = seed % 3 + 1
    space = random.integers(1, [10**5, 700, 150][axes - 1], axes).tolist()
    multiple = int(random.choice([4, 8]))
    overlaps = (multiple * random.integers(0, 2, axes)).tolist()
    most = (7 * multiple) ** axes
    grid = Grid(cut(space, overlaps, multiple, most), overlaps)
    covered = np.zeros(space, int)
    for tile in grid.windows():
        covered[tile.outer][tile.inner] += 1
        assert covered[tile.core].all()
        assert all(span.start % multiple == 0 for span in tile.outer)
        assert 0 < covered[tile.outer].size <= most
    assert (covered == 1).all()
    assert grid.is_whole == (math.prod(space) <= most)


@pytest.mark.parametrize("space", [(70, 90), (20, 40, 50), (3, 200)])
@pytest.mark.parametrize("make", [block_index, cell_index])
def test_blocks_in_any_order_give_the_census_of_the_whole(space, make):
    values = gaussian(4, *space)
    values[1], values[3] = 5, values[0]
    valid = np.broadcast_to(gaussian(*space, seed=2) > -1, values.shape)
    index, overlaps = [np.asarray(x) for x in make(space)], [0] * len(space)
    boxes = [x.core for x in Grid(cut(space, overlaps, 8, 500), overlaps).windows()][::-1]

    def census():
        return combine([measure_block(values[:, *x], valid[:, *x], x, index) for x in boxes], index)

    assert census().sources == {0: 0, 2: 2, 3: 3}
    values[2] = np.where(valid[0], values[0], 9)
    found = census()
    assert found.sources == {0: 0, 2: 0, 3: 0}
    np.testing.assert_array_equal(found.sample[0], values[0][*index])
    np.testing.assert_array_equal(found.valid[0], valid[0][*index])
    assert found.extremes.tolist() == [[values[0][valid[0]].min(), values[0][valid[0]].max()]]


@pytest.mark.parametrize(
    "space", [(50, 60), (645, 660), (700, 1500), (900, 1200), (5, 10**5), (20, 10**5)]
)
def test_the_sample_has_the_sigma_of_the_whole(space):
    image = gaussian(*space) * np.linspace(1, 2, space[1])
    whole, part = (estimate_sigma(torch.tensor(x)) for x in (image, image[*block_index(space)]))
    assert part.item() == pytest.approx(whole.item(), rel=1e-9)

import numpy as np
import pytest
import torch

from tests.models.samples import noise
from tv_param.noise.cells import cell_places, cut_cells, describe_cells, octave_powers
from tv_param.noise.description import Noise, Regression


def test_white_noise_has_its_variance_in_every_octave_whatever_the_slope():
    y, x = torch.meshgrid(*[torch.arange(16.0).double()] * 2, indexing="ij")
    cells = 2 * noise(4000, 16, 16, dtype=torch.float64)
    np.testing.assert_allclose(octave_powers(cells).mean(0), 4, rtol=0.05)
    steep = octave_powers(cells + 1e3 * x + 50 * y**2)
    np.testing.assert_allclose(steep[:, :2], octave_powers(cells)[:, :2])


@pytest.mark.parametrize(("wave", "octave"), [(12, 0), (6, 1), (3, 2), (1, 3)])
def test_a_wave_falls_in_its_octave(wave, octave):
    cell = torch.cos(torch.pi * wave * (torch.arange(16) + 0.5) / 16).expand(16, 16)
    assert (octave_powers(cell) * torch.tensor([192, 48, 12, 3]))[octave] > 0.98 * 128


def test_sigma_adds_up_the_octaves():
    assert Noise.white(torch.tensor([1e-30, 2.0])).sigma.tolist() == pytest.approx([1e-30, 2])
    finest = Noise.white(torch.ones(1))._replace(levels=torch.tensor([[2.0, 0, 0, 0]]))
    assert finest.sigma.item() == pytest.approx(3**0.5)


def test_the_plain_fit_recovers_a_gain_by_brightness_and_place():
    rows, columns = torch.meshgrid(*[torch.linspace(0, 1, 256)] * 2, indexing="ij")
    brightness = (0.5 + 0.5 * torch.sin(12 * rows))[None]
    sigma = (0.1 + brightness).sqrt() * (0.8 * columns).exp()
    parts = cut_cells(torch.stack([sigma * noise(1, 256, 256), brightness]))
    cells = describe_cells(*parts, cell_places((256, 256)))
    regression = Regression(cells)
    line = regression.fit(cells.log_levels, regression.typical, torch.full((1, 3), 1e-4))
    fitted = regression.noise(line)
    ratio = fitted.levels[0, 0] * fitted.gain(brightness[None]) / sigma
    assert (ratio - 1).abs().mean() < 0.04

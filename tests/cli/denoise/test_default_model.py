import re

import numpy as np
import pytest
import tifffile

from tests import image_files as files
from tv_param.cli import main

SIGMA = 0.05
CLEAN = np.full((64, 80), 0.3)
CLEAN[10:40, 20:60] = 0.7
NOISE = np.random.default_rng(0).normal(0, SIGMA, (6, *CLEAN.shape))


def denoised(folder, array, *flags):
    files.fill(folder, {"in.tif": files.tiff(array)})
    output = folder / "out.tif"
    assert main(["denoise", str(folder / "in.tif"), "-o", str(output), "--overwrite", *flags]) == 0
    return tifffile.imread(output)


def error(result):
    return np.sqrt(np.mean((result - CLEAN) ** 2))


def test_no_flag_is_needed_at_any_depth(tmp_path, capsys):
    levels = np.rint((CLEAN + NOISE[0]) * 255).astype(np.uint8)
    result = denoised(tmp_path, levels) / 255
    assert error(result) < SIGMA / 2
    reported = re.search(
        r"sigma (\S+) \(estimated\), alpha \S+ on average", capsys.readouterr().out
    )
    assert float(reported[1]) == pytest.approx(SIGMA, rel=0.15)
    for same in (
        denoised(tmp_path, levels.astype(np.uint16) * 16) / (16 * 255),
        denoised(tmp_path, levels + 1000.0) / 255 - 1000 / 255,
        denoised(tmp_path, files.as_rgb(levels))[..., 2] / 255,
    ):
        np.testing.assert_allclose(same, result, atol=1 / 255)


def test_a_given_sigma_is_used_and_one_in_grey_levels_is_refused(tmp_path, capsys):
    levels = np.rint((CLEAN + NOISE[0]) * 255).astype(np.uint8)
    assert error(denoised(tmp_path, levels, "--sigma", "1/255") / 255) > 0.7 * SIGMA
    assert "sigma 0.003922 (given)" in capsys.readouterr().out
    assert (
        main(["denoise", str(tmp_path / "in.tif"), "-o", str(tmp_path / "b.tif"), "--sigma=25"])
        == 1
    )
    assert "write 25/255" in capsys.readouterr().err


def test_a_volume_has_one_noise_level(tmp_path, capsys):
    stack = (CLEAN + NOISE).astype(np.float32)
    assert error(denoised(tmp_path, stack, "--volume")) < SIGMA / 2
    (level,) = re.findall(r"sigma (\S+)", capsys.readouterr().out)
    assert float(level) == pytest.approx(SIGMA, rel=0.15)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (2, 2), (40, 40)])
def test_a_tiny_or_blank_image_comes_back_as_it_is(tmp_path, shape):
    blank = np.full(shape, 200, np.uint8)
    np.testing.assert_array_equal(denoised(tmp_path, blank), blank)


def test_decorrelating_removes_colour_noise_from_textured_brightness(tmp_path):
    textured = CLEAN + 0.15 * np.sin(np.arange(80))
    colour = np.rint(np.moveaxis(textured + NOISE[:3], 0, -1) * 255).astype(np.uint8)
    coupled, apart = (
        denoised(tmp_path, colour, "--model", "photo", *flags) for flags in ([], ["--decorrelate"])
    )
    assert apart.std(2).mean() < coupled.std(2).mean() / 2
    assert denoised(tmp_path, colour).std(2).mean() < coupled.std(2).mean() / 2

"""The way of a CUDA tensor through ``denoise``, taken here by a tensor of the CPU."""

import warnings

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.pictures import discs, gaussian
from tv_param import denoise
from tv_param.denoising import denoiser, resident

GREY = torch.tensor(0.2 + 0.6 * discs(64) + 0.1 * gaussian(64, 64)).float()
STACK = torch.stack([GREY, GREY.T, GREY.flip(0), GREY.flip(1)])
CALLS = {
    "grey": (GREY, {}),
    "bytes": ((255 * GREY.clamp(0, 1)).byte(), {}),
    "counts": ((3 * GREY.clamp(0, 1)).short(), {"dtype": torch.float32}),
    "half": (GREY.half(), {}),
    "colour": (STACK[:3].movedim(0, 2), {"channel_axis": -1}),
    "repeats": (torch.stack([0 * GREY, GREY, GREY]), {"channel_axis": 0}),
    "blank": (0 * GREY, {}),
    "one slice": (GREY.double()[None], {"axes": "ZYX"}),
    "frames": (GREY + 0.05 * STACK, {"axes": "TYX"}),
    "joint": (STACK.view(2, 2, 64, 64).transpose(0, 1), {"axes": "TPYX", "joint": "TP"}),
    "tiles": (GREY.repeat(5, 6), {"alpha": 0.1, "despike": True}),
}


def heard(image, options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return denoise(image, **options), [str(x.message) for x in caught]


@pytest.mark.parametrize(("image", "options"), CALLS.values(), ids=CALLS)
def test_the_result_and_the_warnings_are_those_of_an_array(image, options, monkeypatch):
    monkeypatch.setattr(denoiser, "TILE_VALUES", 300 * 300)
    before, (expected, said) = image.clone(), heard(image, options)
    monkeypatch.setattr(resident, "_is_on", lambda *_: True)
    monkeypatch.setattr(denoiser.TileDenoiser, "run", lambda *_: pytest.fail("it left the device"))
    found, also_said = heard(image, options)
    assert_close(found, expected)
    assert also_said == said
    assert torch.equal(image, before)


@pytest.mark.parametrize("value", [torch.nan, torch.inf, 1e20])
def test_gaps_are_left_to_the_host(value, monkeypatch):
    image = GREY.where(torch.eye(64) == 0, value)
    expected, _ = heard(image, {})
    monkeypatch.setattr(resident, "_is_on", lambda *_: True)
    assert_close(heard(image, {})[0], expected, equal_nan=True)


@pytest.mark.parametrize(("device", "cause"), [("gpu", "must be"), ("cuda:99", "CUDA devices")])
def test_a_wrong_device_is_named(device, cause):
    with pytest.raises(ValueError, match=cause):
        denoise(np.eye(8), device=device)

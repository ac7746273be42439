import pytest
import torch
from PIL import Image
from torchvision import tv_tensors
from torchvision.transforms import v2

from tests.models.samples import noise, random_predictor
from tv_param import TVDenoise, tv_denoise


def test_images_are_denoised_and_the_rest_of_a_sample_passes_through():
    pixels = (128 + 20 * noise(3, 12, 14)).byte()
    mask = tv_tensors.Mask(pixels[0] > 128)
    scale = v2.ToDtype(torch.float32, scale=True)
    sample = {"image": tv_tensors.Image(pixels), "mask": mask, "label": torch.tensor(3)}
    result = v2.Compose([scale, TVDenoise(0.1)])(sample)
    assert isinstance(result["image"], tv_tensors.Image)
    assert torch.equal(result["image"], tv_denoise(scale(pixels), 0.1))
    assert result["mask"] is mask
    assert result["label"] == 3


def test_a_batch_of_videos_is_denoised_frame_by_frame():
    videos = noise(2, 4, 1, 8, 8)
    result = TVDenoise(0.3)(tv_tensors.Video(videos))
    assert torch.equal(result[1, 2], tv_denoise(videos[1, 2], 0.3))


def test_a_trainable_model_leaves_no_graph_on_the_data():
    assert not TVDenoise(random_predictor("quadratic"))(noise(1, 8, 8)).requires_grad


def test_a_pil_image_gets_advice():
    with pytest.raises(TypeError, match="ToImage"):
        TVDenoise(0.1)(Image.new("L", (8, 8)))

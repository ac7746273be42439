"""TV denoising as a torchvision transform."""

from typing import Any

import torch
from PIL import Image
from torch import Tensor, nn
from torchvision import tv_tensors
from torchvision.transforms import v2

from tv_param.models.layer import TVDenoiseLayer


class TVDenoise(v2.Transform):
    """Denoise the images and videos in a sample; masks, boxes and labels pass through.

    Images must be floating-point tensors ``(..., C, H, W)``. A video is denoised frame by frame.

    Args:
        model: A ``TVDenoiseLayer``, the name of a pretrained one, or what the layer takes for α.
        sigma: The noise level, or None to estimate it for each image.

    Example:
        >>> pipeline = v2.Compose([v2.ToDtype(torch.float32, scale=True), TVDenoise(0.1)])
        >>> pipeline(torch.zeros(3, 8, 8, dtype=torch.uint8)).shape
        torch.Size([3, 8, 8])
    """

    def __init__(
        self, model: str | float | Tensor | nn.Module = "photo", sigma: float | None = None
    ) -> None:
        super().__init__()
        if isinstance(model, str):
            model = TVDenoiseLayer.pretrained(model)
        self.layer = model if isinstance(model, TVDenoiseLayer) else TVDenoiseLayer(model)
        self.sigma = sigma

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if isinstance(inpt, Image.Image):
            raise TypeError(
                "TVDenoise takes tensors; put v2.ToImage() and "
                "v2.ToDtype(torch.float32, scale=True) before it"
            )
        wrapped = isinstance(inpt, tv_tensors.TVTensor)
        if wrapped and not isinstance(inpt, tv_tensors.Image | tv_tensors.Video):
            return inpt
        images = inpt.as_subclass(torch.Tensor)
        # A DataLoader worker cannot send back a tensor that is part of a graph.
        with torch.set_grad_enabled(torch.is_grad_enabled() and images.requires_grad):
            frames = images.flatten(0, -4) if images.ndim > 4 else images
            result = self.layer(frames, self.sigma).view(images.shape)
        return tv_tensors.wrap(result, like=inpt) if wrapped else result

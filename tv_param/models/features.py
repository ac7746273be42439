"""Features of each pixel's surroundings. They take an image in units of σ, less its mean.

Both maps are even, ``z(−x) = z(x)``, and see only differences, so inverting or shifting an image
leaves them as they are. Model files depend on these definitions: add to them, never change them.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from tv_param.rof import tv_denoise
from tv_param.rof.operators import gradient, inner

_PILOT_ALPHA = 0.75
_PILOT_TOL = 3e-3


class LocalStatistics(nn.Module):
    """1, and ``1 / (1 + q)`` for ten measures q of structure, at several widths.

    They are the slope of a first TV solution, that solution's squared residual, and the slope of
    the image itself.
    """

    count = 11

    def forward(self, image: Tensor) -> Tensor:
        pilot = tv_denoise(image, _PILOT_ALPHA, _PILOT_TOL)
        slope, raw = _slope(pilot), _slope(image)
        near = _blur(slope, 1)
        far = _blur(near, 3)
        residual = _blur((image - pilot).square(), 1)
        measures = [torch.zeros_like(slope), slope, near, far, 10 * slope, 10 * near, 10 * far]
        measures += [residual, _blur(residual, 2), raw / 2, _blur(raw, 1) / 2]
        return (1 + torch.cat(measures, 1)).reciprocal()


def _slope(image: Tensor) -> Tensor:
    field = gradient(image)
    # The constant keeps the root differentiable where the image is flat.
    return (inner(field, field) + 1e-6).sqrt()


def _blur(image: Tensor, times: int) -> Tensor:
    for _ in range(times):
        image = functional.avg_pool2d(image, 3, 1, 1, count_include_pad=False)
    return image


class LearnedFeatures(nn.Module):
    """1, and the output of a small convolutional network that works at half resolution.

    It keeps two streams. *Responses* are signed filter outputs, and change sign with the image.
    *Energy* sums ``log(1 + response²)`` and does not. In each round the energy gates the responses,
    which are then filtered again, so that the network can follow an edge through the noise.
    """

    count = 2

    def __init__(self, width: int, rounds: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(1, width, 6, 2, bias=False)
        self.down = nn.Conv2d(width, width, 2, 2)
        self.context = nn.ModuleList(nn.Conv2d(width, width, 3, padding=1) for _ in range(2))
        self.up = nn.ConvTranspose2d(width, width, 2, 2)
        self.gates = nn.ModuleList(nn.Conv2d(width, width, 1) for _ in range(rounds))
        self.filters = nn.ModuleList(
            nn.Conv2d(width, width, 3, padding=1, bias=False) for _ in range(rounds)
        )
        self.mix = nn.Conv2d(width, width, 1)
        self.head = nn.Conv2d(width, 4, 1, bias=False)
        # On the meta device, where files are checked, this would import torch's whole compiler.
        if not self.head.weight.is_meta:
            nn.init.normal_(self.head.weight, std=0.05 / width**0.5)

    def forward(self, image: Tensor) -> Tensor:
        learned = self.convolve(image)
        return torch.cat([torch.ones_like(learned), learned], 1)

    def first_filters(self) -> Tensor:
        """They sum to zero, so that the network does not see brightness."""
        return self.first.weight - self.first.weight.mean((2, 3), keepdim=True)

    def convolve(self, image: Tensor) -> Tensor:
        """The network: ``(B, 1, H, W)`` to the same."""
        height, width = image.shape[2:]
        padded = functional.pad(image, [2, 2 + -width % 4, 2, 2 + -height % 4], "replicate")
        # With one input channel, only the strides tell the convolution to put channels last.
        padded = padded.squeeze(1).unsqueeze(3).permute(0, 3, 1, 2)
        responses = functional.conv2d(padded, self.first_filters(), stride=2)
        responses = responses.contiguous(memory_format=torch.channels_last)
        energy = _energy(responses, 1)

        coarse = self.down(energy).relu_()
        for layer in self.context:
            coarse = coarse + layer(coarse).relu_()
        energy = self.up(coarse).add_(energy)

        for index, (gate, layer) in enumerate(zip(self.gates, self.filters, strict=True)):
            filtered = layer(gate(energy).sigmoid_() * responses)
            responses = filtered.add_(responses) if index else filtered
            energy = _energy(responses, 4).add_(energy)

        quarters = self.head(energy + self.mix(energy).relu_())
        return functional.pixel_shuffle(quarters.contiguous(), 2)[..., :height, :width]


def _energy(responses: Tensor, gain: float) -> Tensor:
    return torch.addcmul(responses.new_ones(()), responses, responses, value=gain).log_()

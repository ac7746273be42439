"""Features of each pixel's surroundings. They take an image in units of σ, less its mean.

All maps are even, ``z(−x) = z(x)``, and see only differences, so inverting or shifting an image
leaves them as they are. Model files depend on these definitions: add to them, never change them.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from tv_param.noise.white import cosine_basis
from tv_param.padding import crop_to
from tv_param.rof import tv_denoise
from tv_param.rof.operators import gradient, inner
from tv_param.rof.unrolled import unroll

_PILOT_ALPHA = 0.75
_PILOT_TOL = 3e-3
#: The side of the second guess's blocks, and their spacing. Every offset would cost four times
#: as much, for a few hundredths of a dB.
_BLOCK, _STRIDE = 8, 2
#: The TV solution has lost about a third of the detail's power.
_LOST_POWER = 1.5


class LocalStatistics(nn.Module):
    """1, and ``1 / (1 + q)`` for ten measures q of structure, at several widths.

    They are the slope of a first TV solution, that solution's squared residual, and the slope of
    the image itself.
    """

    count = 11
    #: If set, that solution takes so many plain iterations.
    iterations: int | None = None

    def forward(self, image: Tensor) -> Tensor:
        if self.iterations is None:
            pilot = tv_denoise(image, _PILOT_ALPHA, _PILOT_TOL, spatial_dims=image.ndim - 2)
        else:
            alpha = image.new_full([1] * image.ndim, _PILOT_ALPHA)
            pilot = unroll(image, alpha, self.iterations, True, None)
        return (1 + torch.cat(self.measures(image, pilot), 1)).reciprocal()

    def measures(self, image: Tensor, pilot: Tensor) -> list[Tensor]:
        slope, raw = _slope(pilot), _slope(image)
        near = _blur(slope, 1)
        far = _blur(near, 3)
        residual = _blur((image - pilot).square(), 1)
        measures = [torch.zeros_like(slope), slope, near, far, 10 * slope, 10 * near, 10 * far]
        return [*measures, residual, _blur(residual, 2), raw / 2, _blur(raw, 1) / 2]


class RichStatistics(LocalStatistics):
    """Those, and six more measures from a second guess, which keeps lines and texture.

    That guess is a Wiener filter of small blocks. The measures are its slope, and the slopes
    across its edges of what it removes and of what it adds to the TV solution.
    """

    count = 17

    def measures(self, image: Tensor, pilot: Tensor) -> list[Tensor]:
        guess = _filter_blocks(image, pilot)
        slope, lost, noise = _slope(guess), guess - pilot, image - guess
        normal = gradient(guess) / slope[:, :, None]
        # α is the flux that crosses an edge, and these slopes stand for the flux that is wanted.
        fluxes = [2 * lost, 4 * _blur(lost, 1), noise / 2, 2 * _blur(noise, 1)]
        more = [2 * slope, 5 * _blur(slope, 1)]
        more += [inner(normal, gradient(x)).clamp(-10, 10).exp() for x in fluxes]
        return super().measures(image, pilot) + more


def _filter_blocks(image: Tensor, pilot: Tensor) -> Tensor:
    """Wiener-filter overlapping blocks, with the pilot's spectrum as the signal's, and average."""
    height, width = image.shape[2:]
    margin, waves = _BLOCK - _STRIDE, cosine_basis(_BLOCK, image)
    filters = torch.kron(waves, waves).view(-1, 1, _BLOCK, _BLOCK)
    padding = [margin, margin + -width % _STRIDE, margin, margin + -height % _STRIDE]
    noisy, signal = (
        functional.conv2d(functional.pad(x, padding, "replicate"), filters[1:], stride=_STRIDE)
        for x in (image, pilot)
    )
    removed = torch.addcmul(signal.new_ones(()), signal, signal, value=_LOST_POWER).reciprocal()
    # A block that keeps few coefficients keeps little noise.
    weights = 1 / (1 + (1 - removed).square().sum(1, keepdim=True))
    noise, total = (
        functional.conv_transpose2d(values, kernel, stride=_STRIDE, padding=margin)
        for values, kernel in ((noisy * removed * weights, filters[1:]), (weights, filters[:1]))
    )
    return image - crop_to(noise / (_BLOCK * total), height, width)


def _slope(image: Tensor) -> Tensor:
    field = gradient(image)
    # The constant keeps the root differentiable where the image is flat.
    return (inner(field, field) + 1e-6).sqrt()


def _blur(image: Tensor, times: int) -> Tensor:
    """The mean of each pixel's neighbours within one step along every axis, so many times."""
    for _ in range(times):
        if image.ndim == 3:
            image = _box(image.unsqueeze(2), (1, 3)).squeeze(2)
        elif image.ndim == 4:
            image = _box(image, (3, 3))
        else:  # avg_pool3d is slower, and refuses a volume of fewer than three slices.
            slices = _box(image.flatten(1, 2), (3, 3)).view_as(image)
            image = _box(slices.flatten(3), (3, 1)).view_as(image)
    return image


def _box(image: Tensor, sides: tuple[int, int]) -> Tensor:
    padding = sides[0] // 2, sides[1] // 2
    return functional.avg_pool2d(image, sides, 1, padding, count_include_pad=False)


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
        responses = responses.movedim(1, 3).contiguous().movedim(3, 1)  # vmap has no formats.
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
        # This is pixel_shuffle, whose own backward pass fails on an empty batch.
        pixels = quarters.unflatten(1, (1, 2, 2)).permute(0, 1, 4, 2, 5, 3).flatten(4).flatten(2, 3)
        return crop_to(pixels, height, width)


def _energy(responses: Tensor, gain: float) -> Tensor:
    return torch.addcmul(responses.new_ones(()), responses, responses, value=gain).log_()

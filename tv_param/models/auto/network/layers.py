"""The kinds of layer that the network is made of, and their definition in torch."""

from typing import Any, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor
from torch.nn import functional

from tv_param.devices import constant

WIDTH = 32
#: A response r has the energy ``log(1 + gain · r²)``: for the first filters, and for later ones.
FIRST_GAIN, LATER_GAIN = 1.0, 4.0

#: WIDTH values at each entry of each slice.
Map = TypeVar("Map")


class Filter(NamedTuple):
    """A convolution: at stride 2 if its side is even, and else padded with zeros."""

    weight: Tensor  # (WIDTH, WIDTH, side, side)
    bias: Tensor | None
    across: Tensor | None = None  # (WIDTH, WIDTH, 3, 1), for the slice before, its own, the next


class Layers(Protocol[Map]):
    """A method may overwrite the maps that it adds to."""

    def constant(self, values: Tensor) -> Map:
        """From ``(P · D, WIDTH)``."""

    def filter(
        self, image: Tensor, weight: Tensor, unit: Tensor | None, energy: Map | None
    ) -> tuple[Map, Map]:
        """The responses of 6×6 filters to ``(P, D, H, W, k)`` in a unit, and their added energy."""

    def add_relu(self, onto: Map, source: Map, layer: Filter) -> Map:
        """``onto + max(layer(source), 0)``. The source stays, even if it is ``onto``."""

    def add_doubled(self, onto: Map, source: Map, layer: Filter) -> Map:
        """``onto`` plus the transposed convolution of a map of half its size."""

    def gate(self, response: Map, energy: Map, layer: Filter) -> Map:
        """``response · sigmoid(layer(energy))``."""

    def respond(self, onto: Map | None, energy: Map, source: Map, layer: Filter) -> tuple[Map, Map]:
        """``onto + layer(source)``, and its energy added to ``energy``."""

    def squares(
        self, source: Map, weight: Tensor, bias: Tensor, factors: Tensor, scale: Tensor
    ) -> Tensor:
        """``Σ_k factors_k (weight_qk · source + bias_qk)²`` at the four pixels q under each entry.

        That is for each of M heads, whose weight is ``(M, 4, K, WIDTH)``. Returns
        ``(M, P · D, 2h, 2w)``: no less than zero, and times the ``(P · D, h, w)`` scale.
        """

    def dot(self, source: Map, weight: Tensor, bias: Tensor) -> Tensor:
        """``(P · D, h, w)`` for a weight of ``(WIDTH,)`` and one bias."""


class TorchLayers:
    """Differentiable, and for any device. Maps are ``(P · D, WIDTH, h, w)``, channels last."""

    def __init__(self, depth: int) -> None:
        self.depth = depth

    def constant(self, values: Tensor) -> Tensor:
        return values[..., None, None]

    def filter(
        self, image: Tensor, weight: Tensor, unit: Tensor | None, energy: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        padded = functional.pad(image.flatten(0, 1).movedim(3, 1), [2] * 4, "replicate")
        # With one input channel, only the strides tell the convolution to put channels last.
        padded = padded.movedim(1, 3).flatten(2).unflatten(2, (-1, image.shape[4])).movedim(3, 1)
        response = functional.conv2d(padded, weight, stride=2)
        response = response.movedim(1, 3).contiguous().movedim(3, 1)  # vmap has no memory formats.
        if unit is not None:
            response = response.div_(unit.flatten(0, 1)[:, None])
        own = _energy(response, FIRST_GAIN)
        return response, own if energy is None else own.add_(energy)

    def add_relu(self, onto: Tensor, source: Tensor, layer: Filter) -> Tensor:
        return onto + self._convolve(source, layer).relu_()

    def add_doubled(self, onto: Tensor, source: Tensor, layer: Filter) -> Tensor:
        return onto + functional.conv_transpose2d(source, layer.weight, layer.bias, stride=2)

    def gate(self, response: Tensor, energy: Tensor, layer: Filter) -> Tensor:
        return self._convolve(energy, layer).sigmoid_() * response

    def respond(
        self, onto: Tensor | None, energy: Tensor, source: Tensor, layer: Filter
    ) -> tuple[Tensor, Tensor]:
        response = self._convolve(source, layer)
        response = response if onto is None else response.add_(onto)
        return response, _energy(response, LATER_GAIN).add_(energy)

    def squares(
        self, source: Tensor, weight: Tensor, bias: Tensor, factors: Tensor, scale: Tensor
    ) -> Tensor:
        return self.sums(self.project(source, weight, bias).square(), factors, scale)

    def dot(self, source: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        return functional.linear(source.movedim(1, 3), weight[None], bias[None])[..., 0]

    def project(self, source: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        """``(P · D, h, w, M, 4, K)`` for a weight of ``(M, 4, K, WIDTH)``."""
        terms = functional.linear(source.movedim(1, 3), weight.flatten(0, 2), bias.flatten())
        return terms.unflatten(3, bias.shape)

    def sums(self, terms: Tensor, factors: Tensor, scale: Tensor) -> Tensor:
        """Weigh and add up the K terms of each of the four pixels, and end as ``squares`` does."""
        sums = (terms @ factors).clamp_min(0) * scale[..., None, None]
        count, height, width = scale.shape
        pixels = sums.unflatten(4, (2, 2)).permute(3, 0, 1, 4, 2, 5)
        return pixels.reshape(-1, count, 2 * height, 2 * width)

    def _convolve(self, source: Tensor, layer: Filter) -> Tensor:
        side = layer.weight.shape[2]
        stride, padding = (1, side // 2) if side % 2 else (2, 0)
        result = functional.conv2d(source, layer.weight, layer.bias, stride, padding)
        if layer.across is None:
            return result
        count, _, height, width = source.shape
        columns = source.movedim(1, 3).reshape(-1, self.depth, height * width, WIDTH).movedim(3, 1)
        others = functional.conv2d(columns, layer.across, padding=(1, 0)).movedim(1, 3)
        return result.add_(others.reshape(count, height, width, WIDTH).movedim(3, 1))


class _Energy(torch.autograd.Function):
    """``log(1 + gain · response²)``. Autograd's own derivative would take twice the passes."""

    generate_vmap_rule = True

    @staticmethod
    def forward(responses: Tensor, gain: float) -> Tensor:
        return torch.addcmul(constant((1,), responses), responses, responses, value=gain).log_()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, float], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.gain = inputs[1]

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor, None]:
        (responses,) = ctx.saved_tensors
        half = torch.addcmul(
            responses.new_full((), 0.5 / ctx.gain), responses, responses, value=0.5
        )
        return (incoming * responses).div_(half), None


_energy = _Energy.apply

"""The network behind the features of the automatic model.

Model files depend on this definition: add to it, never change it.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from tv_param.models.auto.pyramid import LEVELS
from tv_param.noise.cells import SCALES

FEATURES = 12
_WIDTH = 32
#: From fine to coarse: the gated rounds, and the plain layers that gather context before them.
_ROUNDS, _CONTEXT = (2, 2, 2), (0, 0, 2)
#: The finest stage runs in bands of about this many pixels, whose layers stay in the cache. A band
#: has at least this many rows, so that its overlap stays small.
_BAND_PIXELS, _LEAST_BAND = 16384, 16

#: Takes a level and rows of its hidden layer, ``(P, width, h, w)``, to ``(P, h, w, ...)``.
Finish = Callable[[int, Tensor], Tensor]


class FeatureNetwork(nn.Module):
    """One stage for each level of the pyramid, each at half of that level's resolution.

    As in ``LearnedFeatures``, signed *responses* are gated by *energy*, which has no sign, so the
    features ignore an image's offset and sign. Responses are in units of the local noise. Energy
    flows down to the coarse stages, and both streams flow back up.
    """

    stages: Any  # Lists of modules do not tell the type of their entries.
    links: Any

    def __init__(self) -> None:
        super().__init__()
        self.stages = nn.ModuleList(_Stage(*sizes) for sizes in zip(_ROUNDS, _CONTEXT, strict=True))
        self.links = nn.ModuleList(_Link() for _ in range(LEVELS - 1))
        self.guide = _Filters()
        self.spectrum = nn.Sequential(
            nn.Linear(SCALES - 1, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, (LEVELS - 1) * _WIDTH)
        )

    def forward(
        self,
        images: list[Tensor],
        sigmas: list[Tensor],
        slopes: Tensor,
        guide: Tensor | None,
        finish: Finish,
    ) -> list[Tensor]:
        """What ``finish`` makes of each stage's last hidden layer, from fine to coarse.

        Args:
            images: Each level, ``(P, 1, h, w)``.
            sigmas: Its noise, ``(P, 1, h / 2, w / 2)``.
            slopes: ``(P, 3)``, the logarithm of the noise's growth from each scale to the next.
            guide: The second level of another plane with the same edges, in units of its noise.
        """
        biases = self.spectrum(slopes).view(len(slopes), LEVELS - 1, _WIDTH, 1, 1)
        responses: list[Tensor] = []
        energies: list[Tensor] = []
        for level, stage in enumerate(self.stages):
            responses.append(stage.first(images[level]).mul_(sigmas[level].reciprocal()))
            energy = _energy(responses[-1], 1)
            if level:
                energy += self.links[level - 1].down(energies[-1]).relu_()
                energy += biases[:, level - 1]
            if level == 1 and guide is not None:
                energy += _energy(self.guide(guide), 1)
            energies.append(energy)

        outputs: list[Tensor] = []
        streams = responses.pop(), energies.pop()
        for level in reversed(range(1, LEVELS)):
            if outputs:
                streams = self.links[level](*streams, responses.pop(), energies.pop())
            response, energy, hidden = self.stages[level](*streams)
            streams = response, energy
            outputs.insert(0, finish(level, hidden))

        def finest(top: int, bottom: int) -> Tensor:
            coarse = [stream[:, :, top // 2 : bottom // 2] for stream in streams]
            own = [stream[0][:, :, top:bottom] for stream in (responses, energies)]
            return finish(0, self.stages[0](*self.links[0](*coarse, *own))[2])

        return [_in_bands(finest, *sigmas[0].shape[2:]), *outputs]

    def features(self, level: int, hidden: Tensor, matrix: Tensor | None = None) -> Tensor:
        """φ, or ``matrix · φ``, for the four pixels under each hidden one. The first feature is 1.

        Returns ``(P, h / 2, w / 2, 4 · FEATURES)``.
        """
        head = self.stages[level].head
        weight = functional.pad(head.weight.view(4, FEATURES - 1, _WIDTH), [0, 0, 1, 0])
        bias = functional.pad(head.bias.view(4, FEATURES - 1), [1, 0], value=1)
        if matrix is not None:
            weight, bias = matrix @ weight, bias @ matrix.T
        return functional.linear(hidden.movedim(1, 3), weight.flatten(0, 1), bias.flatten())


def _in_bands(run: Callable[[int, int], Tensor], height: int, width: int) -> Tensor:
    """``run(0, height)``, whose rows are on axis 1, from overlapping bands of rows."""
    if torch.compiler.is_compiling() or height * width <= 2 * _BAND_PIXELS:
        return run(0, height)
    rows, reach = max(_LEAST_BAND, _BAND_PIXELS // width // 2 * 2), _ROUNDS[0]
    bands = [
        run(max(0, top - reach), top + rows + reach)[:, min(top, reach) :][:, :rows]
        for top in range(0, height, rows)
    ]
    return torch.cat(bands, 1)


class _Filters(nn.Module):
    """Filters that sum to zero, so that the network does not see brightness."""

    def __init__(self) -> None:
        super().__init__()
        self.weight = nn.Conv2d(1, _WIDTH, 6, bias=False).weight

    def forward(self, image: Tensor) -> Tensor:
        # With one input channel, only the strides tell the convolution to put channels last.
        padded = functional.pad(image, [2] * 4, "replicate").squeeze(1).unsqueeze(3).movedim(3, 1)
        weight = self.weight - self.weight.mean((2, 3), keepdim=True)
        responses = functional.conv2d(padded, weight, stride=2)
        return responses.contiguous(memory_format=torch.channels_last)


class _Link(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.down = nn.Conv2d(_WIDTH, _WIDTH, 2, 2)
        self.energy = nn.ConvTranspose2d(_WIDTH, _WIDTH, 2, 2)
        self.responses = nn.ConvTranspose2d(_WIDTH, _WIDTH, 2, 2, bias=False)

    def forward(self, *streams: Tensor) -> tuple[Tensor, Tensor]:
        """Add a coarse stage's responses and energy to the finer stage's own."""
        response, energy, own_response, own_energy = streams
        return _add_doubled(own_response, self.responses, response), _add_doubled(
            own_energy, self.energy, energy
        )


def _add_doubled(fine: Tensor, layer: nn.ConvTranspose2d, coarse: Tensor) -> Tensor:
    """``fine + layer(coarse)``, as one product and one sum, which spares two copies."""
    bias = None if layer.bias is None else layer.bias.repeat(4)
    spread = functional.linear(
        coarse.movedim(1, 3), layer.weight.permute(2, 3, 1, 0).flatten(0, 2), bias
    )
    count, height, width = spread.shape[:3]
    pairs = fine.movedim(1, 3).reshape(count, height, 2, width, 2 * _WIDTH)
    total = pairs + spread.view(count, height, width, 2, -1).transpose(2, 3)
    return total.reshape(count, 2 * height, 2 * width, _WIDTH).movedim(3, 1)


class _Stage(nn.Module):
    def __init__(self, rounds: int, context: int) -> None:
        super().__init__()
        self.first = _Filters()
        self.context = nn.ModuleList(nn.Conv2d(_WIDTH, _WIDTH, 3, 1, 1) for _ in range(context))
        self.gates = nn.ModuleList(nn.Conv2d(_WIDTH, _WIDTH, 1) for _ in range(rounds))
        self.filters = nn.ModuleList(
            nn.Conv2d(_WIDTH, _WIDTH, 3, 1, 1, bias=False) for _ in range(rounds)
        )
        self.mix = nn.Conv2d(_WIDTH, _WIDTH, 1)
        self.head = nn.Linear(_WIDTH, 4 * (FEATURES - 1))
        with torch.no_grad():  # Training then starts from nearly constant weights.
            self.head.weight.mul_(0.17)
            self.head.bias.zero_()

    def forward(self, response: Tensor, energy: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        for layer in self.context:
            energy = energy + layer(energy).relu_()
        for index, (gate, layer) in enumerate(zip(self.gates, self.filters, strict=True)):
            filtered = layer(_spend(gate(energy).sigmoid_()).mul_(response))
            response = filtered.add_(response) if index else filtered
            energy = _energy(response, 4).add_(energy)
        return response, energy, _spend(self.mix(energy).relu_()).add_(energy)


def _spend(values: Tensor) -> Tensor:
    """``values`` to overwrite: a copy if autograd still needs them."""
    return values.clone() if values.requires_grad else values


class _Energy(torch.autograd.Function):
    """``log(1 + gain · response²)``. Autograd's own derivative would take twice the passes."""

    generate_vmap_rule = True

    @staticmethod
    def forward(responses: Tensor, gain: float) -> Tensor:
        return torch.addcmul(responses.new_ones(()), responses, responses, value=gain).log_()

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

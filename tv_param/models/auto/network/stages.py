"""The network's parameters, and the order of its layers.

Model files depend on this definition: add to it, never change it.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from tv_param.models.auto.network.layers import WIDTH, Filter, Layers, Map
from tv_param.models.auto.pyramid import LEVELS
from tv_param.noise.cells import SCALES

FEATURES = 12
#: From fine to coarse: the gated rounds, and the plain layers that gather context before them.
_ROUNDS, _CONTEXT = (2, 2, 2), (0, 0, 2)


class Hidden(NamedTuple):
    """A stage's last layer, and the affine map from it to φ at the four pixels under each entry."""

    values: Any  # A map of the layers that made it.
    weight: Tensor  # (4, FEATURES, WIDTH)
    bias: Tensor  # (4, FEATURES). The first feature is 1.


class FeatureNetwork(nn.Module):
    """One stage for each level of the pyramid, each at half of that level's resolution.

    As in ``LearnedFeatures``, signed *responses* are gated by *energy*, which has no sign, so the
    features ignore an image's offset and sign. Responses are in units of the local noise. Energy
    flows down to the coarse stages, and both streams flow back up.

    In a volume, each layer also reads the slices before and after its own, through ``across``.
    Those weights are multiplied by the slices' tie, so distant slices are treated as images.
    """

    stages: Any  # Lists of modules do not tell the type of their entries.
    across: Any
    links: Any

    def __init__(self) -> None:
        super().__init__()
        self.stages = nn.ModuleList(_Stage(*sizes) for sizes in zip(_ROUNDS, _CONTEXT, strict=True))
        self.links = nn.ModuleList(_Link() for _ in range(LEVELS - 1))
        self.guide = _Filters()
        self.spectrum = nn.Sequential(
            nn.Linear(SCALES - 1, WIDTH), nn.SiLU(), nn.Linear(WIDTH, (LEVELS - 1) * WIDTH)
        )
        self.across = nn.ModuleList(_Across(rounds) for rounds in _ROUNDS)

    def forward(
        self,
        layers: Layers[Map],
        images: list[Tensor],
        scales: list[Tensor],
        slopes: Tensor,
        guide: Tensor | None,
        ties: list[float],
    ) -> list[Hidden]:
        """Each stage's last hidden layer, from fine to coarse.

        Args:
            layers: What carries out the arithmetic.
            images: Each level, ``(P, D, h, w)``.
            scales: One over its noise, ``(P, D, h / 2, w / 2)``.
            slopes: ``(P, 3)``, the logarithm of the noise's growth from each scale to the next.
            guide: The second level of another plane with the same edges, in units of its noise.
            ties: For each level, how strongly the slices are tied together.
        """
        depth = images[0].shape[1]
        ties = [min(1.0, tie) * (depth > 1) for tie in ties]
        biases = self.spectrum(slopes).repeat_interleave(depth, 0).view(-1, LEVELS - 1, WIDTH)
        streams: list[tuple[Map, Map]] = []
        for level, stage in enumerate(self.stages):
            image, weight = images[level][..., None], stage.first()
            if ties[level]:
                steps = functional.pad(image.diff(dim=1), [0, 0, 0, 0, 0, 0, 1, 1])
                image = torch.cat([image, steps[:, :-1], steps[:, 1:]], 4)
                weight = torch.cat([weight, ties[level] * self.across[level].first], 1)
            base = layers.constant(biases[:, level - 1]) if level else None
            if level == 1 and guide is not None:
                base = layers.filter(guide[..., None], self.guide(), None, base)[1]
            response, energy = layers.filter(image, weight, scales[level], base)
            if level:
                energy = layers.add_relu(energy, streams[-1][1], _plain(self.links[level - 1].down))
            streams.append((response, energy))

        outputs: list[Hidden] = []
        for level in reversed(range(LEVELS)):
            if outputs:
                link = self.links[level]
                response = layers.add_doubled(streams[-1][0], response, _plain(link.responses))
                energy = layers.add_doubled(streams[-1][1], energy, _plain(link.energy))
            streams.pop()
            stage, across = self.stages[level], self.across[level]
            response, energy, hidden = stage(layers, response, energy, across, ties[level])
            outputs.insert(0, hidden)
        return outputs


def _plain(layer: Any) -> Filter:
    return Filter(layer.weight, layer.bias)


def _tied(layer: Any, across: Any, tie: float) -> Filter:
    if not tie:
        return _plain(layer)
    bias = None if layer.bias is None else layer.bias + tie * across.bias
    return Filter(layer.weight, bias, tie * across.weight)


class _Filters(nn.Module):
    """Filters that sum to zero, so that the network does not see brightness."""

    def __init__(self) -> None:
        super().__init__()
        self.weight = nn.Conv2d(1, WIDTH, 6, bias=False).weight

    def forward(self) -> Tensor:
        return self.weight - self.weight.mean((2, 3), keepdim=True)


class _Link(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.down = nn.Conv2d(WIDTH, WIDTH, 2, 2)
        self.energy = nn.ConvTranspose2d(WIDTH, WIDTH, 2, 2)
        self.responses = nn.ConvTranspose2d(WIDTH, WIDTH, 2, 2, bias=False)


class _Across(nn.Module):
    """What a stage adds to its layers in a volume. It starts at zero."""

    gates: Any
    filters: Any

    def __init__(self, rounds: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(2, WIDTH, 6, bias=False).weight
        self.gates = nn.ModuleList(nn.Conv2d(WIDTH, WIDTH, (3, 1)) for _ in range(rounds))
        self.filters = nn.ModuleList(
            nn.Conv2d(WIDTH, WIDTH, (3, 1), bias=False) for _ in range(rounds)
        )
        self.mix = nn.Conv2d(WIDTH, WIDTH, (3, 1))
        self.head = nn.Linear(WIDTH, 4 * (FEATURES - 1))
        for parameter in self.parameters():
            nn.init.zeros_(parameter)


class _Stage(nn.Module):
    gates: Any
    filters: Any

    def __init__(self, rounds: int, context: int) -> None:
        super().__init__()
        self.first = _Filters()
        self.context = nn.ModuleList(nn.Conv2d(WIDTH, WIDTH, 3) for _ in range(context))
        self.gates = nn.ModuleList(nn.Conv2d(WIDTH, WIDTH, 1) for _ in range(rounds))
        self.filters = nn.ModuleList(nn.Conv2d(WIDTH, WIDTH, 3, bias=False) for _ in range(rounds))
        self.mix = nn.Conv2d(WIDTH, WIDTH, 1)
        self.head = nn.Linear(WIDTH, 4 * (FEATURES - 1))
        with torch.no_grad():  # Training then starts from nearly constant weights.
            self.head.weight.mul_(0.17)
            self.head.bias.zero_()

    def forward(
        self, layers: Layers[Map], response: Map, energy: Map, across: _Across, tie: float
    ) -> tuple[Map, Map, Hidden]:
        for layer in self.context:
            energy = layers.add_relu(energy, energy, _plain(layer))
        for k in range(len(self.gates)):
            gated = layers.gate(response, energy, _tied(self.gates[k], across.gates[k], tie))
            mixing = _tied(self.filters[k], across.filters[k], tie)
            response, energy = layers.respond(response if k else None, energy, gated, mixing)
            del gated
        values = layers.add_relu(energy, energy, _tied(self.mix, across.mix, tie))
        weight: Tensor = self.head.weight
        bias: Tensor = self.head.bias
        if tie:
            weight, bias = weight + tie * across.head.weight, bias + tie * across.head.bias
        weight = functional.pad(weight.view(4, FEATURES - 1, WIDTH), [0, 0, 1, 0])
        bias = functional.pad(bias.view(4, FEATURES - 1), [1, 0], value=1)
        return response, energy, Hidden(values, weight, bias)

"""The network's parameters, and the order of its layers.

Model files depend on this definition: add to it, never change it.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from tv_param.models.auto.network.layers import WIDTH, Filter, Layers, Map
from tv_param.models.auto.pyramid import LEVELS


class StageDesign(NamedTuple):
    context: int = 0  # Plain layers, which gather context before the rounds.
    gate_side: int = 1
    mix_side: int = 1
    told: bool = True  # Whether it reads the noise's traits.
    maps: int = 1  # Of features. A second is for the mirror image's problem.
    blends: bool = False  # Whether it also says, in each place, how much the next level gives.


class Design(NamedTuple):
    features: int
    traits: int  # How many of ``Inputs.traits`` it reads.
    stages: tuple[StageDesign, ...]  # From fine to coarse.


#: By the model's revision. All have the same parameters, in other shapes, so that a model can take
#: another's state in place.
DESIGNS = {
    1: Design(
        features=12,
        traits=3,
        stages=(StageDesign(told=False), StageDesign(), StageDesign(context=2)),
    ),
    2: Design(
        features=8,  # The kernel takes so many in one pass.
        traits=5,
        stages=(
            StageDesign(mix_side=3, maps=2, blends=True),
            StageDesign(gate_side=3, mix_side=3, blends=True),
            StageDesign(context=2),
        ),
    ),
}
DESIGNS[3] = DESIGNS[2]  # Only its noise meter differs.
_ROUNDS = 2


class StageEnds(NamedTuple):
    """What a stage derives from its parameters, once for any number of images.

    ``weight`` and ``bias`` take its last layer to φ at the four pixels under an entry.
    """

    tie: float  # How strongly the slices are tied together, from 0 to 1.
    first: Tensor  # The filters that read the level.
    weight: Tensor  # (maps, 4, features, WIDTH)
    bias: Tensor  # (maps, 4, features). The first feature is 1.
    blend: tuple[Tensor, Tensor] | None  # The same, to a logit of the next level's share.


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

    def __init__(self, design: Design) -> None:
        super().__init__()
        outputs = [4 * x.maps * (design.features - 1) + x.blends for x in design.stages]
        told = sum(x.told for x in design.stages)
        self.stages = nn.ModuleList(map(_Stage, design.stages, outputs))
        self.links = nn.ModuleList(_Link() for _ in range(LEVELS - 1))
        self.guide = _Filters()
        self.spectrum = nn.Sequential(
            nn.Linear(design.traits, WIDTH), nn.SiLU(), nn.Linear(WIDTH, told * WIDTH)
        )
        self.across = nn.ModuleList(map(_Across, outputs))

    def ends(self, design: Design, ties: list[float], depth: int) -> list[StageEnds]:
        """For planes of ``depth`` slices, with a tie between them for each level."""
        ties = [min(1.0, tie) * (depth > 1) for tie in ties]
        return list(map(_ends, self.stages, self.across, ties, design.stages))

    def forward(
        self,
        design: Design,
        layers: Layers[Map],
        images: list[Tensor],
        units: list[Tensor],
        traits: Tensor,
        guide: Tensor | None,
        ends: list[StageEnds],
    ) -> list[Map]:
        """Each stage's last hidden layer, from fine to coarse.

        Args:
            design: The one that it was built to.
            layers: What carries out the arithmetic.
            images: Each level, ``(P, D, h, w)``.
            units: Its noise, ``(P, D, h / 2, w / 2)``.
            traits: ``(P, 5)``, the shape of the noise's spectrum.
            guide: The second level of another plane with the same edges, in units of its noise.
            ends: From the method of that name.
        """
        told = self.spectrum(traits[:, : design.traits])
        told = told[:, None].expand(-1, images[0].shape[1], -1).flatten(0, 1)
        biases = iter(told.split(WIDTH, 1))
        streams: list[tuple[Map, Map]] = []
        for level, own in enumerate(ends):
            image = images[level][..., None]
            if own.tie:
                steps = functional.pad(image.diff(dim=1), [0, 0, 0, 0, 0, 0, 1, 1])
                image = torch.cat([image, steps[:, :-1], steps[:, 1:]], 4)
            base = layers.constant(next(biases)) if design.stages[level].told else None
            if level == 1 and guide is not None:
                base = layers.filter(guide[..., None], self.guide(), None, base)[1]
            response, energy = layers.filter(image, own.first, units[level], base)
            if level:
                energy = layers.add_relu(energy, streams[-1][1], _plain(self.links[level - 1].down))
            streams.append((response, energy))

        outputs: list[Map] = []
        for level in reversed(range(LEVELS)):
            if outputs:
                link = self.links[level]
                response = layers.add_doubled(streams[-1][0], response, _plain(link.responses))
                energy = layers.add_doubled(streams[-1][1], energy, _plain(link.energy))
            streams.pop()
            stage, across = self.stages[level], self.across[level]
            response, energy, values = stage(layers, response, energy, across, ends[level].tie)
            outputs.insert(0, values)
        return outputs


def _ends(stage: Any, across: Any, tie: float, design: StageDesign) -> StageEnds:
    first, weight, bias = stage.first(), stage.head.weight, stage.head.bias
    if tie:
        first = torch.cat([first, tie * across.first], 1)
        weight, bias = weight + tie * across.head.weight, bias + tie * across.head.bias
    count = len(bias) - design.blends
    return StageEnds(
        tie=tie,
        first=first,
        weight=functional.pad(weight[:count].view(design.maps, 4, -1, WIDTH), [0, 0, 1, 0]),
        bias=functional.pad(bias[:count].view(design.maps, 4, -1), [1, 0], value=1),
        blend=(weight[count], bias[count]) if design.blends else None,
    )


def _plain(layer: Any) -> Filter:
    return Filter(layer.weight, layer.bias)


def _tied(layer: Any, across: Any, tie: float) -> Filter:
    if not tie:
        return _plain(layer)
    bias = None if layer.bias is None else layer.bias + tie * across.bias
    return Filter(weight=layer.weight, bias=bias, across=tie * across.weight)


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

    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(2, WIDTH, 6, bias=False).weight
        self.gates = nn.ModuleList(nn.Conv2d(WIDTH, WIDTH, (3, 1)) for _ in range(_ROUNDS))
        self.filters = nn.ModuleList(
            nn.Conv2d(WIDTH, WIDTH, (3, 1), bias=False) for _ in range(_ROUNDS)
        )
        self.mix = nn.Conv2d(WIDTH, WIDTH, (3, 1))
        self.head = nn.Linear(WIDTH, outputs)
        for parameter in self.parameters():
            nn.init.zeros_(parameter)


class _Stage(nn.Module):
    gates: Any
    filters: Any

    def __init__(self, design: StageDesign, outputs: int) -> None:
        super().__init__()
        self.first = _Filters()
        self.context = nn.ModuleList(nn.Conv2d(WIDTH, WIDTH, 3) for _ in range(design.context))
        self.gates = nn.ModuleList(
            nn.Conv2d(WIDTH, WIDTH, design.gate_side) for _ in range(_ROUNDS)
        )
        self.filters = nn.ModuleList(nn.Conv2d(WIDTH, WIDTH, 3, bias=False) for _ in range(_ROUNDS))
        self.mix = nn.Conv2d(WIDTH, WIDTH, design.mix_side)
        self.head = nn.Linear(WIDTH, outputs)
        with torch.no_grad():  # Training then starts from nearly constant weights.
            self.head.weight.mul_(0.17)
            self.head.bias.zero_()

    def forward(
        self, layers: Layers[Map], response: Map, energy: Map, across: _Across, tie: float
    ) -> tuple[Map, Map, Map]:
        for layer in self.context:
            energy = layers.add_relu(energy, energy, _plain(layer))
        for k in range(len(self.gates)):
            gated = layers.gate(response, energy, _tied(self.gates[k], across.gates[k], tie))
            mixing = _tied(self.filters[k], across.filters[k], tie)
            response, energy = layers.respond(response if k else None, energy, gated, mixing)
            del gated
        values = layers.add_relu(energy, energy, _tied(self.mix, across.mix, tie))
        return response, energy, values

"""Both passes of the layer on 16×64×32×32 feature maps, beside a 3×3 convolution of 64 channels.

Each channel has a weight of its own, unless the channels are coupled. Times are CPU time on one
thread. The cases take turns, to share any drift.
"""

import statistics
import time

import torch
from measure import print_table
from torch import Tensor, nn

from tv_param import TVDenoiseLayer

SHAPE, ALPHA, ROUNDS = (16, 64, 32, 32), 0.1, 9


def both_passes(module: nn.Module, features: Tensor, incoming: Tensor) -> float:
    leaves = features.detach().requires_grad_(), *module.parameters()
    start = time.process_time()
    torch.autograd.grad(module(leaves[0]), leaves, incoming)
    return time.process_time() - start


def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    channels, learnable = SHAPE[1], TVDenoiseLayer.learnable
    modules = {
        "3×3 convolution": nn.Conv2d(channels, channels, 3, padding=1),
        "`isotropic=False`": learnable(ALPHA, channels, isotropic=False),
        "The same, along rows alone": learnable((0, ALPHA), channels, isotropic=False),
        "The same, channels coupled": learnable(ALPHA, isotropic=False),
        "Isotropic": learnable(ALPHA, channels),
        "Isotropic, `tol=1e-2`": learnable(ALPHA, channels, tol=1e-2),
        "Isotropic, channels coupled": learnable(ALPHA),
    }
    noise, incoming = torch.randn(2, *SHAPE)
    inputs = {"White noise": noise, "After a ReLU": noise.relu()}
    times = {(name, kind): [] for name in modules for kind in inputs}
    for _ in range(1 + ROUNDS):
        for (name, kind), found in times.items():
            found.append(both_passes(modules[name], inputs[kind], incoming))
    medians = {case: statistics.median(found[1:]) for case, found in times.items()}

    def cell(name: str, kind: str) -> str:
        own = medians[name, kind]
        return f"{1e3 * own:.0f} ms, {own / medians['3×3 convolution', kind]:.1f}×"

    rows = ([name, *(cell(name, kind) for kind in inputs)] for name in modules)
    print_table([f"Both passes, α = {ALPHA}", *inputs], rows)


if __name__ == "__main__":
    main()

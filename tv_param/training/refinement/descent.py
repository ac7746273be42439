"""A fixed number of gradient steps, with a schedule, checkpoints and a clean stop."""

import threading
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from tv_param.training.process_state import deferred_signals
from tv_param.training.refinement.checkpoints import Snapshots
from tv_param.training.refinement.muon import muon_direction

#: Is given the step, its loss and a picture of its weights.
Callback = Callable[[int, float, Tensor], None]

LEARNING_RATE = 4e-3
#: Weights that are trained already would lose more by the full rate than a short run gives back.
ADAPTING_RATE = 1e-3
#: Adam's first steps are large and blind.
_WARM_UP_STEPS = 30
#: The rate falls linearly to zero over this share of the steps.
_DECAY_SHARE = 0.7
#: A batch now and then has a far larger gradient than the rest.
_LARGEST_GRADIENT = 0.5
#: Muon's direction has singular values of one, so its entries are smaller than Adam's.
_MUON_RATE = 3.0
#: Muon's steps do not shrink with the gradient, so the kernels would grow without this.
_WEIGHT_DECAY = 0.02


class Evaluation(NamedTuple):
    objective: Tensor  # What the step descends on.
    loss: Tensor  # What it reports.
    picture: Tensor


class Optimiser:
    """Muon for the parameters that are named as kernels, and Adam for the rest.

    ``constants`` are saved and restored with them.
    """

    def __init__(
        self,
        parameters: dict[str, nn.Parameter],
        is_kernel: Callable[[Tensor], bool],
        **constants: Tensor,
    ) -> None:
        self.parameters, self.constants = parameters, constants
        self.momenta = {name: torch.zeros_like(p) for name, p in parameters.items() if is_kernel(p)}
        others = [p for name, p in parameters.items() if name not in self.momenta]
        self.adam = torch.optim.Adam(others, betas=(0.9, 0.99), foreach=True)

    def step(self, objective: Tensor, rate: float) -> None:
        for parameter in self.parameters.values():
            parameter.grad = None
        objective.backward()
        nn.utils.clip_grad_norm_(
            self.parameters.values(), _LARGEST_GRADIENT, error_if_nonfinite=True
        )
        self.adam.param_groups[0]["lr"] = rate
        self.adam.step()
        with torch.no_grad():
            for name, momentum in self.momenta.items():
                kernel = self.parameters[name]
                if kernel.grad is not None:
                    direction = muon_direction(kernel.grad, momentum)
                    kernel.sub_(direction + _WEIGHT_DECAY * kernel, alpha=_MUON_RATE * rate)

    def state(self) -> dict[str, Tensor]:
        state = {f"value.{name}": p.detach() for name, p in self.parameters.items()}
        state |= {f"momentum.{name}": momentum for name, momentum in self.momenta.items()}
        for index, moments in self.adam.state_dict()["state"].items():
            state |= {f"adam.{index}.{name}": moment for name, moment in moments.items()}
        return state | self.constants

    @torch.no_grad()
    def load(self, state: dict[str, Tensor]) -> None:
        moments: dict[int, dict[str, Tensor]] = {}
        for key, tensor in state.items():
            kind, _, name = key.partition(".")
            if kind == "adam":
                index, _, name = name.partition(".")
                moments.setdefault(int(index), {})[name] = tensor
            elif key in self.constants:
                self.constants[key].copy_(tensor)
            else:
                (self.parameters if kind == "value" else self.momenta)[name].copy_(tensor)
        self.adam.load_state_dict(self.adam.state_dict() | {"state": moments})


def descend(
    optimiser: Optimiser,
    evaluate: Callable[[int], Evaluation],
    steps: int,
    lr: float,
    snapshots: Snapshots,
    resume: bool,
    callback: Callback | None,
) -> list[float]:
    """Take the steps that are still missing, and return the loss of all."""
    losses: list[float] = []
    if saved := snapshots.restore(resume):
        losses = saved.pop("losses").tolist()
        optimiser.load(saved)
    interrupt = threading.Event()
    with deferred_signals(interrupt.set), torch.enable_grad():
        for step in range(len(losses), steps):
            objective, loss, picture = evaluate(step)
            share = min(1, (step + 1) / _WARM_UP_STEPS, (steps - step) / (_DECAY_SHARE * steps))
            optimiser.step(objective, lr * share)
            losses.append(loss.item())
            if callback is not None:
                callback(step, losses[-1], picture.detach())
            stopping = interrupt.is_set()
            if stopping or snapshots.is_due() or step + 1 == steps:
                history = torch.tensor(losses, dtype=torch.float64)
                snapshots.save(step + 1, optimiser.state() | {"losses": history})
            if stopping:
                break
    if len(losses) < steps:
        raise InterruptedError(f"refinement was interrupted after step {len(losses)} of {steps}")
    return losses

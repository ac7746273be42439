"""The course of the rounds on the true error: their β, their momentum and their end."""

import math
from dataclasses import dataclass, fields
from typing import Self

import torch
from torch import Tensor

# A round moves α by about β, and its loss is within a factor 1 + β of the error. So β starts
# large and halves. A model that is trained already would only be led astray by a large one.
FIRST_BETA, WARM_BETA = 0.5, 0.25
# Below this, the solver's error in the target outweighs the bias that is left.
LAST_BETA = 1 / 16
# The error has stopped falling if a round gains less than β times this share of it, 0.01 dB.
LEAST_GAIN = 2e-3


@dataclass
class Schedule:
    """All that the rounds must remember. ``beta`` is infinite for the paper's own problem.

    A *merit* is half the mean squared error on the training patches, plus the penalty.
    """

    previous: Tensor  # A at the end of the round before.
    best: Tensor  # The A with the least merit.
    number: int = 0
    beta: float = math.inf
    began: int = 0  # The round's first iteration.
    offset: float = 0.0  # The constant in its objective.
    ended: bool = False
    streak: int = 0  # Rounds since the momentum last failed.
    merit: float = math.inf
    least_merit: float = math.inf
    next_beta: float = FIRST_BETA  # Zero once the error has stopped falling.

    @property
    def momentum(self) -> float:
        """Nesterov's, which restarts with the streak."""
        return self.streak / (self.streak + 2)

    def offer(self, matrix: Tensor, merit: float) -> None:
        if merit < self.least_merit:
            self.best, self.least_merit = matrix, merit

    def end_round(self, merit: float, floor: float) -> None:
        """``floor`` is the part of the merit that no model can remove."""
        if self.number and self.merit - merit <= self.beta * LEAST_GAIN * max(merit - floor, 0):
            self.next_beta = self.beta / 2 if self.beta > LAST_BETA else 0.0
        self.merit, self.ended = merit, True

    def state(self) -> dict[str, Tensor]:
        return {
            each.name: torch.as_tensor(getattr(self, each.name), dtype=torch.float64).clone()
            for each in fields(self)
        }

    @classmethod
    def from_state(cls, state: dict[str, Tensor]) -> Self:
        values = {
            each.name: state[each.name] if each.type is Tensor else each.type(state[each.name])  # type: ignore[operator]
            for each in fields(cls)
        }
        return cls(**values)  # type: ignore[arg-type]

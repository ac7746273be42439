"""The data term ``½‖Ax − b‖²``, in real numbers and in units in which all is of order one.

Images are ``(B, C, *space)``, and measurements ``(G, M)``. G is B if the operator keeps the samples
apart, and else 1. Whatever is one number for each of those G problems has the shape ``(G,)``.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from tv_param.reconstruction.operators import Linear, random_like
from tv_param.rof.operators import per_sample, root_mean_square

#: Conjugate gradients take so many steps towards the image that sets the unit.
_FIRST_STEPS = 3
#: An operator is blind to a constant image if it passes less than this of one.
_BLIND = 1e-3


class LeastSquares(NamedTuple):
    """``½‖Ax − b‖² − ⟨pull, x⟩``. The pull is zero, except in the problem for the derivative."""

    forward: Linear
    adjoint: Linear
    data: Tensor  # b
    live: Tensor  # where the rows of A are not zero
    blank: Tensor  # an image of zeros
    pull: Tensor | float = 0.0
    #: ``(v, ρ)`` to something like ``(A*A + ρ)⁻¹v``, if that is known.
    inverse: Callable[[Tensor, Tensor], Tensor] | None = None

    def misfit(self, image: Tensor) -> Tensor:
        return self.forward(image) - self.data

    def slope(self, image: Tensor) -> Tensor:
        return self.adjoint(self.misfit(image)) - self.pull

    def dot(self, first: Tensor, second: Tensor) -> Tensor:
        return (first * second).reshape(len(self.data), -1).sum(1)

    def size(self, values: Tensor) -> Tensor:
        """Each problem's RMS."""
        return (self.dot(values, values) * (len(self.data) / values.numel())).sqrt()

    def mean(self, values: Tensor) -> Tensor:
        return values.reshape(len(self.data), -1).mean(1)


class Fit(NamedTuple):
    image: Tensor
    slope: Tensor  # the data term's gradient there


def fit_near(
    term: LeastSquares, start: Fit, centre: Tensor, penalty: Tensor, reduction: float, steps: int
) -> Fit:
    """Approach the minimiser of the term plus ``½ρ‖x − centre‖²`` by conjugate gradients.

    It stops once the gradient has fallen by ``reduction``, or after ``steps``.
    """
    (image, slope), rho = start, per_sample(penalty, centre)
    inverse = term.inverse or (lambda values, _: values)
    residual = rho * (centre - image) - slope
    direction = inverse(residual, rho)
    square = term.dot(residual, direction)
    goal = reduction**2 * square
    for _ in range(steps):
        change = term.adjoint(term.forward(direction))
        curved = torch.addcmul(change, rho, direction)
        length = per_sample(_ratio(square, term.dot(direction, curved)) * (square > goal), image)
        image, slope = image.addcmul(length, direction), slope.addcmul(length, change)
        residual = residual.addcmul(length, curved, value=-1)
        guess = inverse(residual, rho)
        before, square = square, term.dot(residual, guess)
        if not (square > goal).any():
            break
        direction = guess.addcmul(per_sample(_ratio(square, before), image), direction)
    return Fit(image, slope)


def _ratio(above: Tensor, below: Tensor) -> Tensor:
    """Zero where a problem has nothing left to fit."""
    return above / below.where(below > 0, torch.inf)


class Units(NamedTuple):
    """The user's image is ``offset + image · x``, and their misfit is ``misfit · (Ax − b)``."""

    offset: Tensor
    image: Tensor
    misfit: Tensor

    def restored(self, image: Tensor) -> Tensor:
        return per_sample(self.offset, image) + per_sample(self.image, image) * image

    def reduced(self, image: Tensor) -> Tensor:
        return (image - per_sample(self.offset, image)) / per_sample(self.image, image)

    @property
    def alpha(self) -> Tensor:
        """The user's weight that is 1 here."""
        return self.misfit * (self.misfit / self.image)


def standardise(
    forward: Linear, adjoint: Linear, data: Tensor, blank: Tensor
) -> tuple[LeastSquares, Units]:
    """Scale the columns of A to an RMS length of 1, and a rough image to mean 0 and RMS 1."""
    generator = torch.Generator().manual_seed(2)
    response, other = (forward(random_like(blank, generator)) for _ in range(2))
    live, rows_a_value = (response != 0) | (other != 0), data.numel() / blank.numel()
    gain = _or_one(root_mean_square(response) * rows_a_value**0.5)
    term = LeastSquares(
        forward=lambda image: forward(image) / gain[:, None],
        adjoint=lambda values: adjoint(values) / per_sample(gain, blank),
        data=data * live,
        live=live,
        blank=blank,
    )
    first = _or_one(root_mean_square(term.data))
    values, flat = term.data / first[:, None], term.forward(torch.ones_like(blank))
    is_seen = term.size(flat) * rows_a_value**0.5 > _BLIND
    offset = _ratio(term.dot(flat, values), term.dot(flat, flat)) * is_seen
    term = term._replace(data=values - offset[:, None] * flat)
    start = Fit(blank, term.slope(blank))
    rough = fit_near(term, start, blank, torch.zeros_like(gain), 0.01, _FIRST_STEPS).image
    # A constant image has only its rounding left, which must not be blown up into detail.
    spread = term.size(rough).clamp_min(1e3 * torch.finfo(data.dtype).eps * offset.abs())
    spread = _or_one(spread)
    units = Units(offset=first / gain * offset, image=first / gain * spread, misfit=first * spread)
    return term._replace(data=term.data / spread[:, None]), units


def _or_one(values: Tensor) -> Tensor:
    return values.where(values > 0, 1)

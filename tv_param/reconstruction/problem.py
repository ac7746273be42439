"""A user's data, operator and bounds as a problem in standard units, and the way back."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tv_param.reconstruction.admm import Domain
from tv_param.reconstruction.least_squares import LeastSquares, Units, standardise
from tv_param.reconstruction.operators import Operator, random_like
from tv_param.reconstruction.preconditioner import preconditioned
from tv_param.rof.arguments import as_batch, as_spacing
from tv_param.rof.operators import Spacing, per_sample

Bounds = Sequence[float | None]


class Problem(NamedTuple):
    term: LeastSquares
    units: Units
    domain: Domain


class RealView:
    """An operator between real batches and rows. The parts of a complex value become channels."""

    def __init__(self, operator: Operator, y: Tensor, spatial_dims: int | None) -> None:
        self.operator, self.measured_shape, self.is_complex = operator, y.shape, y.is_complex()
        #: The image as ``(B, C, *space)``, with a complex channel counted once.
        self.shape = as_batch(operator.blank.real, "the image", spatial_dims).shape
        self.blank = self.to_batch(operator.blank)
        self.problems = len(self.blank) if self._keeps_samples_apart() else 1

    def _keeps_samples_apart(self) -> bool:
        samples, blank = len(self.blank), self.operator.blank
        if samples == 1 or self.measured_shape[:1] != (samples,):
            return False
        # Any two samples differ in a bit of their numbers.
        noise, numbers = random_like(blank, torch.Generator().manual_seed(3)), torch.arange(samples)
        for bit in range(math.ceil(math.log2(samples))):
            for lit in (numbers >> bit) % 2 == 0, (numbers >> bit) % 2 == 1:
                dark = ~lit.to(blank.device)
                if self.operator.forward(noise * ~per_sample(dark, noise))[dark].any():
                    return False
        return True

    def to_batch(self, image: Tensor) -> Tensor:
        image = image.reshape(self.shape)
        return (
            torch.stack([image.real, image.imag], 2).flatten(1, 2) if image.is_complex() else image
        )

    def to_image(self, batch: Tensor) -> Tensor:
        blank = self.operator.blank
        batch = torch.complex(batch[:, ::2], batch[:, 1::2]) if blank.is_complex() else batch
        return batch.reshape(blank.shape)

    def to_rows(self, values: Tensor) -> Tensor:
        parts = torch.view_as_real(values.resolve_conj()) if self.is_complex else values
        return parts.reshape(self.problems, -1)

    def to_measured(self, rows: Tensor) -> Tensor:
        if not self.is_complex:
            return rows.reshape(self.measured_shape)
        return torch.view_as_complex(rows.reshape(*self.measured_shape, 2))

    def pose(
        self, y: Tensor, weights: Tensor | None, bounds: Bounds | None, spacing: Spacing
    ) -> Problem:
        """``weights`` are ``1 / s``, and ``y`` has been multiplied by them."""
        if bounds is not None and self.operator.blank.is_complex():
            raise ValueError("bounds need a real image; let adjoint return its real part")

        def weighed(values: Tensor) -> Tensor:
            return values if weights is None else weights * values

        term, units = standardise(
            forward=lambda x: self.to_rows(weighed(self.operator.forward(self.to_image(x)))),
            adjoint=lambda rows: self.to_batch(
                self.operator.adjoint(weighed(self.to_measured(rows)))
            ),
            data=self.to_rows(y),
            blank=self.blank,
        )
        each = per_sample(torch.ones_like(units.image), self.blank)
        low, high = (x if x is None else units.reduced(x * each) for x in as_bounds(bounds))
        domain = Domain(spacing=as_spacing(spacing, self.blank), low=low, high=high)
        return Problem(term=preconditioned(term), units=units, domain=domain)


def as_bounds(bounds: Any) -> tuple[float | None, float | None]:
    """None stands for no bound, and so does an infinite one."""
    if bounds is None:
        return None, None
    is_pair = isinstance(bounds, tuple | list) and len(bounds) == 2
    if not is_pair or not all(isinstance(x, Real | None) for x in bounds):
        raise TypeError(f"bounds must be (low, high), each a number or None, not {bounds!r}")
    low, high = (
        x if x is not None else end for x, end in zip(bounds, (-math.inf, math.inf), strict=True)
    )
    if not low < high:
        raise ValueError(f"the lower bound must be less than the upper, and they are {bounds}")
    return None if math.isinf(low) else float(low), None if math.isinf(high) else float(high)

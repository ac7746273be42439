"""The record of a run, and how the records of its parts add up."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tv_param.rof.operators import root_sum_square


class Denoised(NamedTuple):
    """What one call of the layer did.

    Attributes:
        image: The result, in the input's shape and dtype.
        alpha: The weight, ``(B, 1, *space)`` for a map and otherwise ``(B, 1, 1, ...)``.
            With ``decorrelate`` it has C channels, the brightness first. So it has for the model
            ``"auto"``, where it is the finest level's.
        sigma: ``(B,)``, the noise level given or estimated; None if the model needs none.
        error: ``(B,)``, a bound on the RMS distance from the exact solution for this α.
        iterations: ``(B,)``.
        converged: ``(B,)``, whether the bound met the tolerance.
    """

    image: Tensor
    alpha: Tensor
    sigma: Tensor | None
    error: Tensor
    iterations: Tensor
    converged: Tensor

    @property
    def findings(self) -> list[str]:
        """A sentence for each sample in which the check gave some of the input back."""
        return []


class Doubted(Denoised):
    """One with findings. They are no field, so that a result still unpacks into six values."""

    findings: list[str] = []  # noqa: RUF012 (Each instance is given its own.)

    @classmethod
    def of(cls, result: Denoised, findings: list[str]) -> "Doubted":
        doubted = cls._make(result)
        doubted.findings = findings
        return doubted

    def _replace(self, **fields: Any) -> "Doubted":
        return self.of(super()._replace(**fields), self.findings)


def side_by_side(image: Tensor, alpha: Tensor, parts: Sequence[Denoised]) -> Denoised:
    """The record of an image that ``parts`` cover once. Each has so many problems a sample."""
    samples, fields = image.shape[0], []
    for part in parts:
        each = samples, max(1, part.error.shape[0] // max(1, samples))
        share = math.prod(part.image.shape[1:]) / math.prod(image.shape[1:])
        figures = part.error * share**0.5, part.iterations, part.converged
        fields.append([x.view(each) for x in figures])
    error, iterations, converged = [torch.cat(x, 1) for x in zip(*fields, strict=True)]
    return Denoised(
        image, alpha, None, root_sum_square(error), iterations.amax(1), converged.all(1)
    )


def mean_of(results: Sequence[Denoised]) -> Denoised:
    """Their mean, whose error is at most the mean of theirs. α is that of the first."""
    images, alphas, _, errors, iterations, converged = zip(*results, strict=True)
    return Denoised(
        # From differences, so that what no solve changes comes back exactly.
        images[0] + sum(image - images[0] for image in images[1:]) / len(results),
        alphas[0],
        None,
        torch.stack(errors).mean(0),
        torch.stack(iterations).amax(0),
        torch.stack(converged).all(0),
    )

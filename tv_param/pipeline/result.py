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
        error: ``(B,)``, a bound on the RMS distance from the exact solution for this α. Where
            several results are blended, as under ``joint``, it is the root of the sum of their
            solves' squared bounds. The blend depends on those results, so that is an estimate.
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
    """A result with findings. They are not a field, so it still unpacks into six values."""

    findings: list[str] = []  # noqa: RUF012 (Each instance is given its own.)

    @classmethod
    def of(cls, result: Denoised, findings: list[str]) -> "Doubted":
        doubted = cls._make(result)
        doubted.findings = findings
        return doubted

    def _replace(self, **fields: Any) -> "Doubted":
        return self.of(super()._replace(**fields), self.findings)


def side_by_side(image: Tensor, alpha: Tensor, parts: Sequence[Denoised]) -> Denoised:
    """The record of an image that ``parts`` cover once. A part may hold several of each sample."""
    samples, errors, iterations, converged = image.shape[0], [], [], []
    for part in parts:
        each = samples, max(1, part.error.shape[0] // max(1, samples))
        share = math.prod(part.image.shape[1:]) / math.prod(image.shape[1:])
        errors.append((part.error * share**0.5).view(each))
        iterations.append(part.iterations.view(each))
        converged.append(part.converged.view(each))
    return Denoised(
        image=image,
        alpha=alpha,
        sigma=None,
        error=root_sum_square(torch.cat(errors, 1)),
        iterations=torch.cat(iterations, 1).amax(1),
        converged=torch.cat(converged, 1).all(1),
    )


def mean_of(results: Sequence[Denoised]) -> Denoised:
    """Their mean, whose error is at most the mean of theirs. α is that of the first."""
    first = results[0]
    image = first.image
    for count, other in enumerate(results[1:], 2):
        image = image.lerp(other.image, 1 / count)  # What no solve changes comes back exactly.
    return Denoised(
        image=image,
        alpha=first.alpha,
        sigma=None,
        error=torch.stack([x.error for x in results]).mean(0),
        iterations=torch.stack([x.iterations for x in results]).amax(0),
        converged=torch.stack([x.converged for x in results]).all(0),
    )


def concatenated(results: Sequence[Denoised]) -> Denoised:
    """One record for the samples of all, without σ."""
    if len(results) == 1:
        return results[0]
    return Denoised(
        image=torch.cat([x.image for x in results]),
        alpha=torch.cat([x.alpha for x in results]),
        sigma=None,
        error=torch.cat([x.error for x in results]),
        iterations=torch.cat([x.iterations for x in results]),
        converged=torch.cat([x.converged for x in results]),
    )

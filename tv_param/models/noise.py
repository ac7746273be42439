"""Blind estimation of the noise level."""

import torch
from torch import Tensor

from tv_param.rof.arguments import as_batch


def estimate_sigma(images: Tensor) -> Tensor:
    batch = as_batch(images, "images")
    detail = batch.diff(dim=-1).diff(dim=-2).flatten(1)
    if detail.shape[1] == 0:
        return batch.new_zeros(len(batch))
    return torch.median(detail.abs(), 1).values / (2 * 0.6745)


def as_levels(sigma: float | Tensor | None, batch: Tensor) -> Tensor:
    if sigma is None:
        return estimate_sigma(batch)
    return torch.as_tensor(sigma).to(batch).expand(len(batch))

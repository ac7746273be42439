"""Convolution with real borders: the scene reaches beyond the image, as far as the kernel does."""

from collections.abc import Sequence
from itertools import count
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tv_param.reconstruction.psf import gaussian


class Blur:
    """Takes a scene ``(B, C, *scene)`` to an image ``(B, C, *space)``, by FFT.

    The scene is large enough that nothing wraps around into the image.
    """

    def __init__(self, kernel: np.ndarray, space: Sequence[int], like: Tensor) -> None:
        reaches = [side // 2 for side in kernel.shape]
        sizes = list(zip(space, reaches, strict=True))
        self.scene = tuple(size + 2 * reach for size, reach in sizes)
        #: The part of the scene that the image shows.
        self.shown: Any = ..., *(slice(reach, reach + size) for size, reach in sizes)
        self._scene: Any = ..., *map(slice, self.scene)
        self._axes = tuple(range(-len(space), 0))
        self._padded = [_fast_length(size) for size in self.scene]
        padded = like.new_zeros(self._padded)
        padded[*map(slice, kernel.shape)] = torch.from_numpy(kernel).to(like)
        self.transfer = torch.fft.rfftn(padded.roll([-x for x in reaches], self._axes))

    def forward(self, scene: Tensor) -> Tensor:
        return self._filtered(scene, self.transfer)[self.shown]

    def adjoint(self, image: Tensor) -> Tensor:
        padded = image.new_zeros(*image.shape[:2], *self._padded)
        padded[self.shown] = image
        return self._filtered(padded, self.transfer.conj())[self._scene]

    def extended(self, image: Tensor) -> Tensor:
        """A scene that repeats the image's border."""
        reaches = [part.start for part in reversed(self.shown[1:]) for _ in range(2)]
        return torch.nn.functional.pad(image, reaches, mode="replicate")

    def inverse(self, scene: Tensor, weight: Tensor, penalty: Tensor) -> Tensor:
        """``(weight · A*A + penalty)⁻¹``, as it would be without the borders."""
        power = self.transfer.real.square() + self.transfer.imag.square()
        return self._filtered(scene, 1 / (weight * power + penalty))[self._scene]

    def _filtered(self, values: Tensor, transfer: Tensor) -> Tensor:
        spectrum = torch.fft.rfftn(values, self._padded, self._axes)
        return torch.fft.irfftn(spectrum.mul_(transfer), self._padded, self._axes)


def _fast_length(size: int) -> int:
    """The next even length that has no prime factor above five."""
    return next(n for n in count(size + size % 2, 2) if 30**30 % n == 0)


def smooth(values: Tensor, width: float) -> Tensor:
    """A Gaussian mean of ``(B, C, *space)``, over those neighbours that there are."""
    kernel = gaussian([width] * (values.ndim - 2))
    blur = Blur(kernel, values.shape[2:], values)
    present = torch.ones_like(values[:1, :1])
    return blur.adjoint(values)[blur.shown] / blur.adjoint(present)[blur.shown]

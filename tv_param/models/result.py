"""The record of one call of the layer."""

from typing import NamedTuple

from torch import Tensor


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

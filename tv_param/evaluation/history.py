"""Record the course of a training run, to draw it later."""

import os
import time
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import torch
from torch import Tensor

from tv_param.atomic import atomic_write
from tv_param.training import Report

_FORMAT_VERSION = 1
_CURVES = ("iterations", "residuals", "objectives", "seconds")
_SHOWN_PATCHES = 16


@dataclass(eq=False)
class History:
    """A callback for ``HPGCGTrainer`` that keeps one run's curves and a few of its patches.

    Attributes:
        iterations, residuals, objectives: As in the trainer's reports.
        seconds: The CPU time of this process since the history was made. Unlike the wall clock,
            it hardly depends on what else the machine does; it adds up over threads.
        clean, noisy: ``(N, C, H, W)``, some evenly spaced training patches.
        denoised: ``noisy + div v`` for those, at iterations 1, 10, 100, ... and at the last.

    Example:
        >>> from tv_param import ConstantAlphaPredictor, HPGCGTrainer
        >>> clean = torch.zeros(8, 1, 8, 8)
        >>> clean[..., 4:] = 1
        >>> history = History()
        >>> trainer = HPGCGTrainer(ConstantAlphaPredictor(), callbacks=[history])
        >>> result = trainer.fit([(clean + 0.1 * torch.randn_like(clean), clean)])
        >>> history.residuals == result.residuals
        True
    """

    iterations: list[int] = field(default_factory=list, repr=False)
    residuals: list[float] = field(default_factory=list, repr=False)
    objectives: list[float] = field(default_factory=list, repr=False)
    seconds: list[float] = field(default_factory=list, repr=False)
    clean: Tensor = field(default_factory=lambda: torch.empty(0), repr=False)
    noisy: Tensor = field(default_factory=lambda: torch.empty(0), repr=False)
    denoised: dict[int, Tensor] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        self._began = time.process_time()

    def __call__(self, report: Report) -> None:
        self.iterations.append(report.iteration)
        self.residuals.append(report.residual)
        self.objectives.append(report.objective)
        self.seconds.append(time.process_time() - self._began)
        if report.last or str(report.iteration).rstrip("0") == "1":
            patches = report.patches(_SHOWN_PATCHES)
            self.clean, self.noisy = patches.clean, patches.noisy
            self.denoised[report.iteration] = patches.current

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NumPy ``.npz`` archive."""
        arrays = {name: np.asarray(getattr(self, name)) for name in (*_CURVES, "clean", "noisy")}
        arrays |= {f"denoised_{k}": patches.numpy() for k, patches in self.denoised.items()}
        with atomic_write(path) as temporary, temporary.open("wb") as file:
            np.savez_compressed(file, allow_pickle=False, format_version=_FORMAT_VERSION, **arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what :meth:`save` wrote."""
        with np.load(path, allow_pickle=False) as arrays:
            if arrays.get("format_version") != _FORMAT_VERSION:
                raise ValueError(f"{path} is not a training history of format {_FORMAT_VERSION}")
            denoised = {
                int(name.removeprefix("denoised_")): torch.from_numpy(arrays[name])
                for name in arrays
                if name.startswith("denoised_")
            }
            return cls(
                **{name: arrays[name].tolist() for name in _CURVES},
                clean=torch.from_numpy(arrays["clean"]),
                noisy=torch.from_numpy(arrays["noisy"]),
                denoised=denoised,
            )

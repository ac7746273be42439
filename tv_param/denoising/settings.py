"""The settings of ``denoise``, checked, with the model and the noise profile loaded."""

import copy
import math
import os
from collections.abc import Sequence
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tv_param.arithmetic import host_by_default
from tv_param.denoising.profile import NoiseProfile
from tv_param.denoising.tiles.layout import Layout
from tv_param.denoising.tiles.mosaic import Mosaic
from tv_param.models import AlphaPredictor
from tv_param.models.files import PRETRAINED, load_model
from tv_param.models.given import OneWeight
from tv_param.pipeline import Options, Run
from tv_param.rof.arguments import check_stopping
from tv_param.rof.settings import DEFAULT_MAX_ITER, DEFAULT_TOL

ModelSource = str | os.PathLike[str] | AlphaPredictor


class Settings:
    """Of a ``sigma`` that is an array, it keeps nothing. That travels with the values."""

    #: What had to be mended in the settings themselves.
    remarks: Sequence[str] = ()

    @host_by_default()
    def __init__(
        self,
        model: ModelSource = "auto",
        sigma: Any = None,
        alpha: float | None = None,
        strength: float = 1.0,
        tol: float = DEFAULT_TOL,
        max_iter: int = DEFAULT_MAX_ITER,
        *,
        noise: NoiseProfile | str | os.PathLike[str] | None = None,
        mosaic: str | None = None,
        nodata: float | None = None,
        despike: bool = False,
        decorrelate: bool = False,
        check: bool = True,
        device: torch.device | str = "cpu",
    ) -> None:
        check_stopping(tol, max_iter)
        if alpha is not None and model != "auto":
            raise ValueError("alpha is a weight in place of a model; give only one")
        if sigma is not None and noise is not None:
            raise ValueError("sigma and noise both describe the noise; give only one")
        if not isinstance(noise, NoiseProfile | str | os.PathLike | None):
            raise TypeError(f"noise must be a NoiseProfile or its file, not {type(noise).__name__}")
        self.alpha = None if alpha is None else amount("alpha", alpha)
        self.mapped = is_array(sigma)
        self.sigma = None if sigma is None or self.mapped else amount("sigma", sigma)
        self.profile = NoiseProfile.load(noise) if isinstance(noise, str | os.PathLike) else noise
        self.mosaic, self.despike = None if mosaic is None else Mosaic(mosaic), despike
        self.nodata = None if nodata is None else _number("nodata", nodata)
        self.options = Options(
            tol=tol,
            max_iter=max_iter,
            strength=amount("strength", strength),
            decorrelate=decorrelate,
            check=bool(check),
        )
        self.device = torch.device(device)
        self.model = load(model, self.device) if self.alpha is None else OneWeight(self.alpha)
        #: The name of a setting that has no effect, as the weight does not depend on the noise.
        self.idle = None
        if not self.blind and not self.model.uses_sigma:
            self.idle = "sigma" if noise is None else "noise"
            self.sigma, self.profile, self.mapped = None, None, False

    @property
    def blind(self) -> bool:
        return self.sigma is None and self.profile is None and not self.mapped

    @property
    def gains_from_joint(self) -> bool:
        return self.model.uses_sigma

    def run_for(self, layout: Layout) -> Run:
        options = self.options._replace(
            paired=layout.storage.dtype.kind == "c", joint=layout.has_frames
        )
        return self.model.make_run(options, layout.space, layout.spacing)

    def check_units(self, sigma: float | None, white: int) -> None:
        if (sigma or 0) > 1 and white > 1:
            raise ValueError(
                f"sigma {sigma:g} is more than the whole range of 0 to 1; "
                f"for {sigma:g} grey levels write {sigma:g}/{white}"
            )

    def suspects(self) -> str | None:
        """What chose the weight, if the measured noise alone did not. None if it is to be zero."""
        strength = self.options.strength
        if 0 in (self.alpha, self.sigma, strength):
            return None
        given = {
            "alpha": self.alpha,
            "sigma": self.sigma,
            "strength": strength if strength < 1 else None,
        }
        named = [f"{name} {x:g}" for name, x in given.items() if x is not None]
        named += ["the noise that was given"] if self.mapped or self.profile else []
        learned = (
            "" if self.model.uses_sigma else "the weight that this model learned for other values"
        )
        return " with ".join(named) or learned


IDLE = "has no effect, as this weight does not depend on the noise level"


def is_array(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def _number(name: str, value: Any) -> Any:
    if isinstance(value, Tensor | np.ndarray | np.generic) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}")
    return value


def amount(name: str, value: Any) -> float:
    if not 0 <= (value := _number(name, value)) < math.inf:
        raise ValueError(f"{name} must be finite and not negative, not {value}")
    return float(value)


def load(model: ModelSource, device: torch.device) -> AlphaPredictor:
    if isinstance(model, AlphaPredictor):
        return model if model.A.device == device else copy.deepcopy(model).to(device)
    if isinstance(model, str) and model in PRETRAINED:
        return _shipped(model, device)
    return load_model(model).to(device)


@cache
def _shipped(name: str, device: torch.device) -> AlphaPredictor:
    """Reading a model takes as long as denoising a small image."""
    return load_model(name).to(device)

"""Total-variation denoising with a learned weight, a certified solution and exact gradients."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tv_param.assessment import assess
    from tv_param.data import PatchDataset
    from tv_param.denoising import NoiseProfile, denoise, measure_noise
    from tv_param.errors import ConvergenceWarning
    from tv_param.evaluation import optimal_alpha
    from tv_param.models import (
        AdaptiveAlphaPredictor,
        AlphaPredictor,
        AutoAlphaPredictor,
        ConstantAlphaPredictor,
        QuadraticAlphaPredictor,
        TVDenoiseLayer,
        estimate_sigma,
        load_predictor,
        save_predictor,
    )
    from tv_param.models.transform import TVDenoise
    from tv_param.reconstruction import deconvolve, reconstruct
    from tv_param.rof import ROFResult, solve_rof, total_variation, tv_denoise
    from tv_param.rof.backends import set_backend
    from tv_param.training import HPGCGTrainer, TensorBoardLogger

__version__ = "0.4.0"

__all__ = [
    "AdaptiveAlphaPredictor",
    "AlphaPredictor",
    "AutoAlphaPredictor",
    "ConstantAlphaPredictor",
    "ConvergenceWarning",
    "HPGCGTrainer",
    "NoiseProfile",
    "PatchDataset",
    "QuadraticAlphaPredictor",
    "ROFResult",
    "TVDenoise",
    "TVDenoiseLayer",
    "TensorBoardLogger",
    "assess",
    "deconvolve",
    "denoise",
    "estimate_sigma",
    "load_predictor",
    "measure_noise",
    "optimal_alpha",
    "reconstruct",
    "save_predictor",
    "set_backend",
    "solve_rof",
    "total_variation",
    "tv_denoise",
]

# Names load on first use, so that `tv-param --help` answers without importing torch.
_HOMES = {
    "ConvergenceWarning": "errors",
    "HPGCGTrainer": "training",
    "NoiseProfile": "denoising",
    "PatchDataset": "data",
    "ROFResult": "rof",
    "TVDenoise": "models.transform",
    "TensorBoardLogger": "training",
    "assess": "assessment",
    "deconvolve": "reconstruction",
    "denoise": "denoising",
    "measure_noise": "denoising",
    "optimal_alpha": "evaluation",
    "reconstruct": "reconstruction",
    "set_backend": "rof.backends",
    "solve_rof": "rof",
    "total_variation": "rof",
    "tv_denoise": "rof",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'tv_param' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"tv_param.{_HOMES.get(name, 'models')}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

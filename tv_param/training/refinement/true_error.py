"""The second stage: gradient steps on the true error, through the solver's derivative."""

import copy
import math
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.func import functional_call

from tv_param.host import copy_on_host, needs_host
from tv_param.models import AlphaPredictor
from tv_param.rof.operators import per_sample
from tv_param.training.pairs import Batch, PatchDenoiser, with_sigma
from tv_param.training.refinement.checkpoints import Snapshots
from tv_param.training.refinement.descent import (
    LEARNING_RATE,
    Callback,
    Evaluation,
    Optimiser,
    descend,
)

#: The solver's true error is then a few hundredths of σ.
_SOLVER_TOL = 8e-3
#: Weighing a patch by this power of its σ gives each noise level a like share of the loss.
_LEVEL_POWER = -1.4
#: By then new features give about the teacher's error, and the true error takes over.
_MOST_IMITATION_STEPS = 50


def refine(
    predictor: AlphaPredictor,
    draw: Callable[[int], Batch],
    steps: int,
    *,
    lr: float = LEARNING_RATE,
    teacher: AlphaPredictor | None = None,
    callback: Callback | None = None,
    checkpoint_dir: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 300.0,
    resume: bool = False,
) -> list[float]:
    """Lower ``‖u_α(ξ) − u†‖²`` itself, over A and any parameters of the feature map.

    HPGCG fits only A, and this stage can change the features too. It
    is not convex, and takes a fixed number of steps: Muon for convolution kernels and Adam for the
    rest, with ``A = LLᵀ`` so that it stays positive semidefinite. ``predictor`` is updated at the
    end, and only if all went well.

    Args:
        predictor: The model, usually as ``HPGCGTrainer`` left it.
        draw: ``step -> (noisy, clean)``, each ``(B, C, *space)``. To resume, a step must always
            give the same batch.
        steps: How many steps to take.
        lr: Adam's largest learning rate.
        teacher: A trained model whose α the first few steps imitate, to start new features from.
        callback: Called with the step, its loss and its α.
        checkpoint_dir: Where to save progress, every ``checkpoint_every`` seconds and on Ctrl-C.
        resume: Carry on from there.

    Returns:
        The loss of each step: the squared error as a share of the noise's.

    Example:
        >>> from tv_param import ConstantAlphaPredictor
        >>> clean = torch.zeros(4, 1, 8, 8)
        >>> noisy = 0.1 * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
        >>> losses = refine(ConstantAlphaPredictor(0.01), lambda step: (noisy, clean), steps=20)
        >>> losses[-1] < losses[0]
        True
    """
    if not isinstance(steps, int) or steps < 1:
        raise ValueError(f"steps must be a positive integer, not {steps!r}")
    if not 0 < lr < math.inf:
        raise ValueError(f"lr must be positive and finite, not {lr}")
    original = predictor
    if needs_host(predictor.A.device):
        predictor, teacher = copy_on_host(predictor), teacher and copy_on_host(teacher)
    first_batch = _prepare(draw(0), predictor)
    model = _Factored(predictor, first_batch)
    imitation_steps = 0 if teacher is None else min(_MOST_IMITATION_STEPS, steps // 10)
    settings = {
        "steps": steps,
        "lr": lr,
        "model": predictor.settings(),
        "first batch (sum)": f"{first_batch[0].double().abs().sum():.4g}",
    }
    folder = None if checkpoint_dir is None else Path(checkpoint_dir)
    snapshots = Snapshots(folder, checkpoint_every, settings)

    def evaluate(step: int) -> Evaluation:
        noisy, clean, sigma = _prepare(draw(step), predictor)
        denoised, alpha = model.denoise(noisy, sigma)
        errors = (denoised - clean).square()
        objective = loss = _relative(errors, sigma)
        if teacher is not None and step < imitation_steps:
            with torch.no_grad():
                lesson = teacher(noisy, sigma)
            objective = _relative((_as_map(alpha, noisy) - _as_map(lesson, noisy)).square(), sigma)
        return Evaluation(objective=objective, loss=loss, picture=alpha)

    losses = descend(model.optimiser, evaluate, steps, lr, snapshots, resume, callback)
    model.write_to(original)
    return losses


def _prepare(batch: Batch, predictor: AlphaPredictor) -> tuple[Tensor, Tensor, Tensor]:
    noisy, clean = batch[:2]
    axes = ("L", "H, W", "D, H, W")[predictor.fitted_to.spatial_dims - 1]
    if noisy.shape != clean.shape or noisy.ndim != 2 + predictor.fitted_to.spatial_dims:
        raise ValueError(
            f"noisy and clean must both be (B, C, {axes}), "
            f"not {tuple(noisy.shape)} and {tuple(clean.shape)}"
        )
    noisy, clean, sigma = with_sigma(batch, predictor)
    if not (noisy - clean).sum().isfinite():
        raise ValueError("a batch has NaN or infinity")
    return noisy, clean, sigma


def _as_map(alpha: Tensor, like: Tensor) -> Tensor:
    return per_sample(alpha, like) if alpha.ndim == 1 else alpha


def _relative(squares: Tensor, sigma: Tensor) -> Tensor:
    weights = torch.where(sigma > 0, sigma**_LEVEL_POWER, 0)
    noise = (weights * sigma.square()).sum().clamp_min(torch.finfo(sigma.dtype).tiny)
    return (weights * squares.flatten(1).mean(1)).sum() / noise


class _Factored:
    """A copy of the predictor with ``A = unit · LLᵀ``, and its optimiser."""

    def __init__(self, predictor: AlphaPredictor, batch: tuple[Tensor, Tensor, Tensor]) -> None:
        self.model = copy.deepcopy(predictor)
        noisy, clean, sigma = batch
        if not (predictor.grey_only or predictor.recipe.measures):
            self.model.fitted_to = replace(predictor.fitted_to, channels=noisy.shape[1])
        with torch.no_grad():
            # In this unit L = I gives α ≈ σ, whatever the features, so one learning rate serves.
            size = self.model.problems(noisy, clean, sigma).features.square().sum(1).mean()
            typical = sigma.mean() * predictor.fitted_to.finest_step
            self.unit = torch.nan_to_num(typical / size, 1.0, 1.0).clamp_min(1e-30)
            start = self.model.A / self.unit
            if not start.any():
                start = torch.full_like(start, 1.2 / len(start))
            values, vectors = torch.linalg.eigh((start + start.T) / 2)
        # A column that is zero has no gradient.
        self.factor = nn.Parameter(vectors * values.clamp_min(1e-4 * values.max()).sqrt())
        for name, parameter in self.model.named_parameters():
            parameter.requires_grad_(not name.startswith(predictor.recipe.frozen))
        named = {n: p for n, p in self.model.named_parameters() if n != "A" and p.requires_grad}
        # A kernel with few outputs is the network's head, where Adam does better.
        self.optimiser = Optimiser(
            named | {"factor": self.factor}, lambda p: p.ndim == 4 and len(p) > 4, unit=self.unit
        )

    def matrix(self) -> Tensor:
        return self.unit * self.factor @ self.factor.T

    def denoise(self, noisy: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        denoiser = PatchDenoiser(self.model, _SOLVER_TOL)
        return functional_call(denoiser, {"predictor.A": self.matrix()}, (noisy, sigma))

    @torch.no_grad()
    def write_to(self, predictor: AlphaPredictor) -> None:
        predictor.load_state_dict(self.model.state_dict() | {"A": self.matrix()})

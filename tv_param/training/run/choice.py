"""Run the later stages, and keep whichever model does best on the held-out patches."""

from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

from tv_param.models import AlphaPredictor, ConstantAlphaPredictor
from tv_param.training.report import TrainingResult
from tv_param.training.run.stages import STAGES, Run
from tv_param.training.run.validation import Score, Validation
from tv_param.training.trainer import HPGCGTrainer


class TrainedModel(NamedTuple):
    """The model that a run chose, and the figures that the command saves as ``metrics.json``."""

    predictor: AlphaPredictor
    metrics: dict[str, Any]


@dataclass(frozen=True)
class Candidate:
    """A model that may be kept, and the HPGCG fit that it comes from."""

    name: str
    predictor: AlphaPredictor
    score: Score
    trainer: HPGCGTrainer
    result: TrainingResult


def choose(run: Run, fits: list[tuple[HPGCGTrainer, TrainingResult]]) -> TrainedModel:
    patches = run.patches.validation.batch(range(len(run.patches.validation)))
    validation = Validation(*(part.to(fits[0][0].predictor.A.device) for part in patches))
    candidates = []
    for trainer, result in fits:
        name = run.settings.model + (f", penalty {trainer.penalty:g}" if trainer.penalty else "")
        score = validation.score(trainer.predictor)
        candidates.append(Candidate(name, trainer.predictor, score, trainer, result))

    def best() -> Candidate:
        return min(candidates, key=lambda candidate: candidate.score.mse_u)

    def successor(name: str, predictor: AlphaPredictor) -> Candidate:
        return replace(best(), name=name, predictor=predictor, score=validation.score(predictor))

    for stage in STAGES:
        if offer := stage(run, best().predictor):
            candidates.append(successor(*offer))

    kept = best()
    constant = isinstance(kept.predictor, ConstantAlphaPredictor)
    if not constant and not validation.beats_constant(kept.score):
        predictor, scale = validation.rescue(kept.predictor)
        kept = successor("constant" if scale is None else f"{kept.name}, α × {scale:g}", predictor)
        if scale is not None:
            candidates.append(kept)
    return TrainedModel(kept.predictor, _metrics(run, validation, candidates, kept))


def _metrics(
    run: Run, validation: Validation, candidates: list[Candidate], kept: Candidate
) -> dict[str, Any]:
    alpha, constant = validation.best_constant
    training, held_out = run.patches.training, run.patches.validation
    return {
        "model": run.settings.model,
        "kept": kept.name,
        **asdict(kept.score),
        "better_than_constant": validation.beats_constant(kept.score),
        "best_constant": {"alpha": alpha, **asdict(constant)},
        "stages": {candidate.name: asdict(candidate.score) for candidate in candidates},
        "method": kept.trainer.method,
        "lam": kept.trainer.lam,
        "tol": kept.trainer.tol,
        "penalty": kept.trainer.penalty,
        "converged": kept.result.converged,
        "iterations": kept.result.iterations,
        "residual": kept.result.residuals[-1],
        "objective": kept.result.objectives[-1],
        "seconds": kept.result.seconds,
        "noise": run.patches.scale.noise,
        "patch_size": training.patch_size,
        "training": {"images": len(training.images), "patches": len(training)},
        "validation": {"images": len(held_out.images), "patches": len(held_out)},
    }

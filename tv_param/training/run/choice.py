"""Run the later stages, and keep whichever model does best on the held-out patches."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from tv_param.models import AlphaPredictor
from tv_param.models.predictors import TrainedOn
from tv_param.training.report import TrainingResult
from tv_param.training.run.stages import STAGES, StageContext
from tv_param.training.run.validation import Score, Validation
from tv_param.training.trainer import HPGCGTrainer

START = "starting model"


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


def choose(run: StageContext, fits: list[tuple[HPGCGTrainer, TrainingResult]]) -> TrainedModel:
    device = fits[0][0].predictor.A.device
    validation = Validation(run.patches.draw(run.patches.validation), device, run.patches.problem)
    candidates = []
    for trainer, result in fits:
        name = run.settings.model + (f", penalty {trainer.penalty:g}" if trainer.penalty else "")
        score = validation.score(trainer.predictor)
        candidates.append(
            Candidate(
                name=name, predictor=trainer.predictor, score=score, trainer=trainer, result=result
            )
        )

    def best() -> Candidate:
        return min(candidates, key=lambda candidate: candidate.score.mse_u)

    def successor(name: str, predictor: AlphaPredictor) -> Candidate:
        return replace(best(), name=name, predictor=predictor, score=validation.score(predictor))

    if run.start is not None:  # It comes first, so that it wins a tie.
        candidates.insert(0, successor(START, run.start))
    for stage in run.settings.recipe.stages:
        if offer := (STAGES[stage] if isinstance(stage, str) else stage)(run, best().predictor):
            candidates.append(successor(*offer))

    kept = best()
    # That constant is tuned to the few held-out images, so a given model is the safer fallback.
    if run.start is None and not validation.beats_constant(kept.score):
        constant = kept.predictor.as_constant(validation.best_constant[0])
        kept = kept if constant is None else successor("constant", constant)
    if kept.name != START:
        kept.predictor.trained_on = _record(run)
    # It was fitted for all channels together, and the layer takes α for one of them.
    kept.predictor.fit_channels(1 / run.patches.training.images.channels)
    return TrainedModel(kept.predictor, _metrics(run, validation, candidates, kept))


def _record(run: StageContext) -> TrainedOn:
    settings, patches, images = run.settings, run.patches, run.patches.training.images
    real = "two captures" if settings.both_noisy else "pairs"
    return TrainedOn(
        noise=settings.noise if patches.training.partners is None else real,
        sigma=patches.scale.noise,
        span=patches.span,
        reduce=float(images.reduce),
        invert=bool(images.invert),
        bits=images.bits,
        objective=settings.minimised,
    )


def _metrics(
    run: StageContext, validation: Validation, candidates: list[Candidate], kept: Candidate
) -> dict[str, Any]:
    alpha, constant = validation.best_constant
    training, held_out = run.patches.training, run.patches.validation

    def figures(score: Score) -> dict[str, float | None]:
        return validation.figures(score, run.settings.both_noisy)

    return {
        "model": run.settings.model,
        "kept": kept.name,
        **figures(kept.score),
        "better_than_constant": validation.beats_constant(kept.score),
        "best_constant": {"alpha": alpha, **figures(constant)},
        "stages": {candidate.name: figures(candidate.score) for candidate in candidates},
        "both_noisy": run.settings.both_noisy,
        "minimised": kept.trainer.objective,
        "rounds": kept.result.rounds,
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

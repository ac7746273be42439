"""Time, memory and quality of training at the paper's size: 101,440 patches, σ = 0.05, λ = 50."""

import warnings

import psutil
import torch
from measure import peak_bytes, print_table, seconds, timed
from torch.utils.data import DataLoader

from tv_param import (
    AdaptiveAlphaPredictor,
    ConvergenceWarning,
    HPGCGTrainer,
    PatchDataset,
    QuadraticAlphaPredictor,
)
from tv_param.data import cartoons, load_images
from tv_param.training.run.validation import Validation

PATCHES = 101_440
PAPER_ITERATIONS = 100


def gram_seconds():
    features = torch.rand(PATCHES, 257)
    return seconds(lambda: features.T @ features)


def fit(predictor, dataset, **options):
    """The result, and the time from the loader's first batch to the return of ``fit``."""
    results, trainer = [], HPGCGTrainer(predictor, **options)
    duration = timed(lambda: results.append(trainer.fit(DataLoader(dataset, batch_size=2048))))
    return results[0], duration


def ratio_to_best_constant(predictor, dataset):
    validation = Validation(dataset.batch(range(len(dataset))))
    learned, constant = validation.score(predictor).mse_u, validation.best_constant[1].mse_u
    return f"{learned:.4f} against {constant:.4f}: {learned / constant:.3f}"


def rows():
    imports = psutil.Process().memory_info().rss
    images, test_images = load_images(cartoons("train")), load_images(cartoons("test"))
    dataset = PatchDataset(images, max_patches=PATCHES)
    for method in ("corrective", "paper"):  # Compile or load the kernels.
        few = PatchDataset(images, max_patches=100)
        fit(QuadraticAlphaPredictor(), few, method=method, max_iter=1)

    before = gram_seconds()
    predictor = QuadraticAlphaPredictor()
    result, duration = fit(predictor, dataset)
    gram = (before + gram_seconds()) / 2
    yield f"Gram product, {torch.get_num_threads()} threads", f"{gram:.3f} s"
    ending = f"D = {result.residuals[-1]:.1e} after {result.iterations} iterations"
    yield "`fit`, with loading", f"{duration:.1f} s, {duration / gram:.0f} Gram products; {ending}"

    # The subproblem's matrix has full rank at first, so early iterations cost the most.
    spans, marks = ((0, 10), (PAPER_ITERATIONS - 10, PAPER_ITERATIONS)), {}

    def mark(report):
        if any(report.iteration in span for span in spans):
            marks[report.iteration] = report.elapsed, gram_seconds()

    options = {"method": "paper", "max_iter": PAPER_ITERATIONS, "callbacks": [mark]}
    fit(QuadraticAlphaPredictor(), dataset, **options)
    for first, last in spans:
        each = (marks[last][0] - marks[first][0]) / (last - first)
        gram = (marks[last][1] + marks[first][1]) / 2
        label = f'One `method="paper"` iteration, of {first + 1} to {last}'
        yield label, f"{each:.3f} s, {each / gram:.2f} Gram products"
    yield "Peak memory above the imports", f"{(peak_bytes() - imports) / 1e9:.2f} GB"
    test = PatchDataset(test_images, seed=1)
    yield "Test MSE_u, against the best constant's", ratio_to_best_constant(predictor, test)

    crops, predictor = PatchDataset(images, 48, max_patches=1000), AdaptiveAlphaPredictor()
    result, duration = fit(predictor, crops, lam=0.9, tol=9e-4)
    ending = f"D = {result.residuals[-1]:.1e} after {result.iterations} iterations"
    yield "Adaptive model: `fit` on 1,000 crops of 48×48", f"{duration:.1f} s; {ending}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)  # Runs are cut short on purpose.
    print_table(["Training", "Measured"], rows())

"""What a fit would cost on a CPU with the solver's iteration in place of the trainer's own kernel.

It uses one thread. Each figure is the least CPU time of three runs, which take turns.
"""

import time
from unittest.mock import patch

import torch
from measure import print_table

from tv_param import (
    AdaptiveAlphaPredictor,
    ConstantAlphaPredictor,
    HPGCGTrainer,
    PatchDataset,
    QuadraticAlphaPredictor,
)
from tv_param.data import cartoons, load_images
from tv_param.training.kernels import cpu
from tv_param.training.kernels.reference import PlainPasses

CASES = [
    ("Quadratic", QuadraticAlphaPredictor, 16, 26_000, {}),
    ("Constant", ConstantAlphaPredictor, 16, 20_000, {}),
    ("Adaptive", AdaptiveAlphaPredictor, 48, 500, {"lam": 0.9, "tol": 9e-4}),
]


def fit(settle, trainer, batch):
    with patch.object(cpu, "run_dual_steps", settle):
        start = time.process_time()
        iterations = trainer.fit([batch]).iterations
        return time.process_time() - start, iterations


def rows():
    images, kernels = (
        load_images(cartoons("test")),
        (cpu.run_dual_steps, PlainPasses().run_dual_steps),
    )
    for name, model, side, count, options in CASES:
        batch = PatchDataset(images, side, max_patches=count).batch(range(count))
        trainer = HPGCGTrainer(model(), **options)
        runs = [[fit(settle, trainer, batch) for settle in kernels] for _ in range(3)]
        best = map(min, zip(*runs, strict=True))
        cells = (f"{seconds:.1f} s, {iterations} iterations" for seconds, iterations in best)
        yield f"{name}, {count:,} patches of {side}×{side}", *cells


if __name__ == "__main__":
    torch.set_num_threads(1)
    print_table(["Fit", "The trainer's kernel", "The solver's"], rows())

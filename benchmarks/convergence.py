"""The paper's Algorithm 2 beside the corrective method, each run until D < 1e-4.

Both fit the quadratic model to the same inverted cartoons, as in the paper. They use one thread,
and the clock is the CPU time of the process. The default size takes about 12 minutes.
"""

import argparse
from pathlib import Path

import torch
from measure import print_table

from tv_param import HPGCGTrainer, PatchDataset, QuadraticAlphaPredictor, save_predictor
from tv_param.data import cartoons, load_images
from tv_param.evaluation import History

METHODS = {"paper": "Algorithm 2", "corrective": "Corrective"}


def train(patches: int, tol: float, out: Path) -> None:
    torch.set_num_threads(1)
    dataset = PatchDataset(load_images(cartoons("train"), invert=True), max_patches=patches)
    batches = [dataset.batch(range(len(dataset)))]
    out.mkdir(parents=True, exist_ok=True)
    for method in reversed(METHODS):
        # This run loads the kernels, so that the clock leaves them out.
        warm_up = [dataset.batch(range(min(patches, 16)))]
        HPGCGTrainer(QuadraticAlphaPredictor(), tol=1.0, method=method).fit(warm_up)
        predictor, history = QuadraticAlphaPredictor(), History()
        try:
            HPGCGTrainer(predictor, tol=tol, method=method, callbacks=[history]).fit(batches)
        finally:  # An interrupted run is still worth drawing.
            history.save(out / f"{method}.npz")
        save_predictor(predictor, out / f"{method}.safetensors")


def report(out: Path) -> None:
    from tv_param.evaluation import plot_patches, plot_residuals, save_figure

    histories = {name: History.load(out / f"{method}.npz") for method, name in METHODS.items()}
    save_figure(plot_residuals(histories), out / "residuals.png")
    save_figure(plot_patches(histories["Algorithm 2"]), out / "patches.png")
    best = histories["Corrective"].objectives[-1]
    rows = [
        (
            name,
            f"{history.iterations[place]:,}",
            f"{history.seconds[place]:,.1f}",
            f"{history.residuals[place]:.2e}",
            f"{history.objectives[place]:.5f}",
            f"{history.objectives[place] / best - 1:.2%}",
        )
        for name, history in histories.items()
        for place in history.denoised
    ]
    header = "Method", "Iteration", "CPU seconds", "D", "Objective", "Above the corrective result"
    print_table(header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--patches", type=int, default=24_000, help="training patches (default: %(default)s)")
    add("--tol", type=float, default=1e-4, help="stop at this D (default: %(default)s)")
    add("--out", type=Path, default="runs/convergence", help="folder (default: %(default)s)")
    add("--redraw", action="store_true", help="use the histories in --out, and train nothing")
    args = parser.parse_args()
    if not args.redraw:
        train(args.patches, args.tol, args.out)
    report(args.out)


if __name__ == "__main__":
    main()

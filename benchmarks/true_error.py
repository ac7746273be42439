"""HPGCG on the true error: on photographs, in the paper's table, and on an instrument's captures.

    python benchmarks/true_error.py --photos Train400 --test BSD68 --microscope FMD --rows auto

Times are CPU seconds of a whole run, from the images to the chosen model.
"""

import argparse
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory

import numpy as np
import torch
from measure import print_table
from torch import Tensor

from tv_param import AlphaPredictor, TVDenoiseLayer
from tv_param.data import ImageSet, cartoons, load_images
from tv_param.evaluation import compare
from tv_param.models.files import load_model
from tv_param.training import RunSettings, train_model

SIGMA = 25 / 255
# The made-up instrument: white noise, and an offset for each row.
GRAIN, STRIPES = 0.03, 0.03
PAIRS, TEST_IMAGES, TEST_SIDE = 20, 17, 256

Pairs = list[tuple[Tensor, Tensor]]
Row = tuple[str, ...]


def psnr(model: AlphaPredictor, pairs: Pairs, sigma: float | None = None) -> float:
    layer = TVDenoiseLayer(model)
    errors = (layer.solve(noisy, sigma).image.clamp(0, 1) - clean for noisy, clean in pairs)
    return fmean(-10 * error.square().mean().log10().item() for error in errors)


def run(images: object, settings: RunSettings, noisy: object = None) -> tuple:
    began = time.process_time()
    predictor, metrics = train_model(images, settings, noisy=noisy)
    return predictor, metrics, f"{time.process_time() - began:.0f}"


def save(folder: Path, images: Sequence[Tensor]) -> Path:
    folder.mkdir()
    for number, image in enumerate(images):
        np.save(folder / f"{number}.npy", image[0].numpy())
    return folder


def photo_rows(args: argparse.Namespace) -> Iterator[Row]:
    generator = torch.Generator().manual_seed(0)
    test = [
        (x + SIGMA * torch.randn(x.shape, generator=generator), x) for x in load_images(args.test)
    ]
    for objective in "gap", "error":
        settings = RunSettings("adaptive", sigma=SIGMA, objective=objective)
        model, metrics, seconds = run(args.photos, settings)
        yield (
            f"--objective {objective}",
            metrics["kept"],
            f"{psnr(model, test, SIGMA):.2f}",
            seconds,
        )
    settings = RunSettings(init=model, sigma=SIGMA, refine_steps=args.steps)
    model, metrics, seconds = run(args.photos, settings)
    yield "Then the second stage", metrics["kept"], f"{psnr(model, test, SIGMA):.2f}", seconds


def paper_rows(args: argparse.Namespace) -> Iterator[Row]:
    model, metrics, seconds = run(cartoons("train"), RunSettings(init="quadratic", max_iter=8))
    print(compare({"gap": load_model("quadratic"), "error": model}, patches=None), "\n")
    yield "--init quadratic --max-iter 8", metrics["kept"], f"{metrics['psnr']:.2f}", seconds


def stripe_rows(args: argparse.Namespace) -> Iterator[Row]:
    generator = torch.Generator().manual_seed(0)

    def capture(scene: Tensor) -> Tensor:
        rows = torch.randn(scene.shape[1], 1, generator=generator)
        return scene + GRAIN * torch.randn(scene.shape, generator=generator) + STRIPES * rows

    scenes = list(load_images(args.photos).subset(range(0, 20 * PAIRS, 20)))
    tests = load_images(args.test).subset(range(0, 4 * TEST_IMAGES, 4))
    test = [(capture(x), x) for x in (image[:, :TEST_SIDE, :TEST_SIDE] for image in tests)]
    yield "Stripes", args.auto, f"{psnr(load_model(args.auto), test):.2f}", ""
    with TemporaryDirectory() as folder:
        clean = save(Path(folder, "clean"), scenes)
        first, second = (save(Path(folder, name), list(map(capture, scenes))) for name in "ab")
        for (reference, both), steps in product([(clean, False), (second, True)], [0, args.steps]):
            settings = RunSettings(init=args.auto, both_noisy=both, refine_steps=steps)
            model, metrics, seconds = run(reference, settings, first)
            name = f"Stripes, {'--both-noisy' if both else 'clean references'}, {steps} steps"
            yield name, stages(metrics), f"{psnr(model, test):.2f}", seconds


def frame(folder: Path, number: int) -> ImageSet:
    """One frame of each scene, under the scene's name."""
    images = load_images(folder)
    chosen = images.subset(k for k, x in enumerate(images.names) if x.endswith(f"_{number}.png"))
    return replace(chosen, names=[name.rpartition("_")[0] for name in chosen.names])


def microscope_rows(args: argparse.Namespace) -> Iterator[Row]:
    clean = frame(args.microscope / "clean", 4)
    first, second, last = (frame(args.microscope / "noisy", k) for k in (1, 2, 4))
    test = list(zip(last, clean, strict=True))
    yield "Microscope, frame 4", args.auto, f"{psnr(load_model(args.auto), test):.2f}", ""
    model, metrics, seconds = run(second, RunSettings(init=args.auto, both_noisy=True), first)
    yield "Adapted to frames 1 and 2", stages(metrics), f"{psnr(model, test):.2f}", seconds


def blind_rows(args: argparse.Namespace) -> Iterator[Row]:
    """For each microscope: learn from the top half of two frames, and test on another's bottom."""
    clean = frame(args.microscope / "clean", 4)
    frames = (frame(args.microscope / "noisy", number) for number in (1, 2, 4))
    for name, scene, first, second, last in zip(clean.names, clean, *frames, strict=True):
        half = scene.shape[1] // 2
        with TemporaryDirectory() as folder:
            references = save(Path(folder, "clean"), [scene[:, :half]] * 2)
            noisy = save(Path(folder, "noisy"), [first[:, :half], second[:, :half]])
            model, metrics, seconds = run(references, RunSettings("adaptive"), noisy)
        test = [(last[:, half:], scene[:, half:])]
        figures = f"{psnr(model, test):.2f} blind, {psnr(model, test, metrics['noise']):.2f} with σ"
        yield name, stages(metrics), figures, seconds


def stages(metrics: dict) -> str:
    """The held-out figure of each candidate, with the one that was kept in bold."""
    figures = {**metrics["stages"], "constant": metrics["best_constant"]}
    return ", ".join(
        f"{f'**{name}**' if name == metrics['kept'] else name} "
        f"{score.get('psnr') or score.get('estimated_psnr') or float('nan'):.2f}"
        for name, score in figures.items()
    )


ROWS = {
    "photos": [photo_rows],
    "paper": [paper_rows],
    "blind": [blind_rows],
    "stripes": [stripe_rows],
    "microscope": [microscope_rows],
    "auto": [stripe_rows, microscope_rows],
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--photos", type=Path, required=True, help="400 grey training crops")
    parser.add_argument("--test", type=Path, required=True, help="BSD68")
    parser.add_argument("--microscope", type=Path, required=True, help="holds clean/ and noisy/")
    parser.add_argument(
        "--rows", nargs="+", choices=ROWS, default=["photos", "paper", "blind", "auto"]
    )
    parser.add_argument("--auto", default="auto", help="another file for the automatic model")
    parser.add_argument("--steps", type=int, default=150, help="of the second stage")
    options = parser.parse_args()
    rows = (row for name in options.rows for part in ROWS[name] for row in part(options))
    print_table(["Run", "Model", "Test PSNR", "CPU seconds"], rows)

"""`reconstruct` with no weight and no σ, beside plain TV at each problem's best constant.

    python benchmarks/blind_reconstruction.py --photos BSD68 --mri FILE.nii.gz --ct head.tif

There are 36 problems of 256×256 pixels. The best constant is found with the truth in hand. Calls
are those of the operator and its adjoint together. --validation takes 128×128 crops from the last
40 photographs, which should be Train400's, and other slices. Settings were chosen on those alone.
"""

import argparse
import statistics
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import nibabel
import numpy as np
import tifffile
import torch
from inverse_problems import Problem, make_problems
from measure import print_table, summit
from skimage.transform import resize
from torch import Tensor

from tv_param import reconstruct
from tv_param.data import load_images


def load_problems(photos: Path, mri: Path, ct: Path, validation: bool) -> list[Problem]:
    side = 128 if validation else 256

    def square(image: np.ndarray) -> Tensor:
        image = resize(image.astype(np.float32), (side, side), order=3)
        return torch.from_numpy(image / image.max())

    def middle(image: Tensor) -> Tensor:
        top, left = ((size - side) // 2 for size in image.shape[1:])
        return image[0, top : top + side, left : left + side].float()

    images, head = list(load_images(photos)), tifffile.imread(ct)
    brain = np.asarray(nibabel.load(mri).dataobj)
    if validation:
        images, slices = images[-40::3], head[[20, 60]]
        brains = [brain[70], brain[:, 100], brain[:, 140]]
    else:
        slices, brains = head[[10, 40, 80]], [brain[..., k] for k in (50, 75, 100)]
    return make_problems([*map(middle, images)], [*map(square, brains)], [*map(square, slices)])


class Run(NamedTuple):
    psnr: float
    calls: int
    found: Any


def run(problem: Problem, **keywords: Any) -> Run:
    calls = 0

    def counted(function: Any) -> Any:
        def call(values: Tensor) -> Tensor:
            nonlocal calls
            calls += 1
            return function(values)

        return call

    found = reconstruct(problem.y, counted(problem.operator), counted(problem.adjoint), **keywords)
    return Run(psnr=problem.psnr(found.image), calls=calls, found=found)


def best_constant(problem: Problem, start: float) -> float:
    """The PSNR at the top of a ladder of weights, which are a factor of 1.6 apart."""
    return summit(cache(lambda rung: run(problem, alpha=start * 1.6**rung).psnr))


def rows(problems: list[Problem], models: list[str], each: bool) -> Iterator[list[str]]:
    kinds = defaultdict(list)
    for problem in problems:
        runs = [run(problem, model=None), *(run(problem, model=model) for model in models)]
        best = best_constant(problem, float(runs[0].found.alpha))
        record = best, float(runs[0].found.sigma) / problem.sigma, runs
        kinds[problem.name.split()[0].strip(",")].append(record)
        if each:
            yield row(f"{problem.name}, σ = {problem.sigma}", [record])
    yield from (row(kind, records) for kind, records in kinds.items())
    yield row("All", [record for records in kinds.values() for record in records])


def row(name: str, records: list[tuple[float, float, list[Run]]]) -> list[str]:
    bests, ratios, runs = zip(*records, strict=True)
    cells = [name, f"{statistics.mean(bests):.2f}", f"{min(ratios):.2f} to {max(ratios):.2f}"]
    for method in zip(*runs, strict=True):
        gains = [x.psnr - best for x, best in zip(method, bests, strict=True)]
        calls = statistics.median(x.calls for x in method)
        cells += f"{statistics.mean(gains):+.2f}", f"{min(gains):+.2f}", f"{calls:.0f}"
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--photos", type=Path, required=True, help="a folder of grey images")
    parser.add_argument("--mri", type=Path, required=True, help="a brain, as NIfTI")
    parser.add_argument("--ct", type=Path, required=True, help="VTK's sample head, as a TIFF stack")
    parser.add_argument("--models", nargs="*", default=["reconstruction"])
    parser.add_argument("--validation", action="store_true")
    parser.add_argument("--each", action="store_true", help="add a row for each problem")
    parser.add_argument("--only", nargs="+", default=[""], help="how the names start, such as CT")
    args = parser.parse_args()
    header = ["Problems", "Best constant", "σ found / true"]
    for model in None, *args.models:
        header += f"`{model}`", "Worst", "Calls"
    problems = load_problems(args.photos, args.mri, args.ct, args.validation)
    problems = [x for x in problems if x.name.startswith(tuple(args.only))]
    print_table(header, rows(problems, args.models, args.each))


if __name__ == "__main__":
    main()

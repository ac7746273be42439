"""A TV problem cut into patches that are solved apart, as the paper does."""

from itertools import product

from torch import Tensor

from tv_param.pipeline.problem import PosedProblem, solve_problem
from tv_param.pipeline.records import Options
from tv_param.pipeline.result import Denoised, side_by_side


def solve_in_patches(problem: PosedProblem, options: Options, side: int) -> Denoised:
    """Solve squares of ``side`` pixels, and what the border leaves of them."""
    values = problem.values
    if values.ndim == 5:
        raise ValueError("patchwise=True works on 2-D images, not on volumes")
    groups = problem.alpha.shape[1:-2]  # Channels, and perhaps axes.
    alpha = problem.alpha.flatten(1, -3).expand(-1, -1, *values.shape[2:])
    image, results = values.new_empty(values.shape), []
    for (rows, tall), (columns, wide) in product(*[_stretches(n, side) for n in values.shape[2:]]):
        block = values[..., rows, columns]
        patches = PosedProblem(
            values=to_patches(block, tall, wide),
            alpha=to_patches(alpha[..., rows, columns], tall, wide).unflatten(1, groups),
            spacing=problem.spacing,
        )
        results.append(solve_problem(patches, options))
        image[..., rows, columns] = _from_patches(results[-1].image, like=block)
    return side_by_side(image, problem.alpha, results)


def _stretches(size: int, side: int) -> list[tuple[slice, int]]:
    """The stretch of whole patches along an axis and the rest, with a patch's length in each."""
    whole = size - size % side
    spans = [(slice(0, whole), side), (slice(whole, size), size - whole)]
    return [(span, length) for span, length in spans if span.stop > span.start]


def to_patches(batch: Tensor, height: int, width: int) -> Tensor:
    """``(B, C, m·height, n·width) -> (B·m·n, C, height, width)``."""
    samples, channels, rows, columns = batch.shape
    grid = batch.reshape(samples, channels, rows // height, height, columns // width, width)
    return grid.permute(0, 2, 4, 1, 3, 5).flatten(0, 2)


def _from_patches(patches: Tensor, like: Tensor) -> Tensor:
    (samples, channels, rows, columns), (height, width) = like.shape, patches.shape[2:]
    grid = patches.reshape(samples, rows // height, columns // width, channels, height, width)
    return grid.permute(0, 3, 1, 4, 2, 5).reshape(like.shape)

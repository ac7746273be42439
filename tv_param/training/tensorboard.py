"""Show a training run in TensorBoard."""

import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from torch import Tensor

from tv_param.training.report import Report

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

GRID_SIDE = 384
HISTOGRAM_PATCHES = 2000
HISTOGRAM_VALUES = 200_000
# Pictures and eigenvalues cost more than a small problem's iteration, so they thin out.
DETAIL_GROWTH = 1.2


class _Events:
    """A folder of events, opened at the first step that is logged."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = os.fspath(folder)
        self._writer: SummaryWriter | None = None
        self._next_detail = 0.0

    def _open(self, step: int) -> "SummaryWriter":
        if self._writer is None:
            from torch.utils.tensorboard import SummaryWriter

            # The purge drops what a killed run logged after its last checkpoint. A new run gets no
            # purge, which would drop any of its later files that are read out of order.
            is_resumed = any(Path(self.folder).glob("*tfevents*"))
            self._writer = SummaryWriter(self.folder, purge_step=step if is_resumed else None)
            self._next_detail = 0
        return self._writer

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()
            self._writer = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class TensorBoardLogger(_Events):
    """A callback that logs D, the objective, the step size, A's rank, α and grids of patches.

    A resumed run carries on the same curves. Use it on one rank only. For rounds on the true error
    it adds the round, β and that error. It also draws ``held_out(A)``, if given such a function.
    Of a volume it shows the middle slice, and of signals a picture with one in each row.

    Example:
        >>> import tempfile
        >>> import torch
        >>> from tv_param import ConstantAlphaPredictor, HPGCGTrainer
        >>> clean = torch.zeros(8, 1, 8, 8)
        >>> clean[..., 4:] = 1
        >>> batches = [(clean + 0.1 * torch.randn_like(clean), clean)]
        >>> with tempfile.TemporaryDirectory() as folder, TensorBoardLogger(folder) as logger:
        ...     HPGCGTrainer(ConstantAlphaPredictor(), callbacks=[logger]).fit(batches).converged
        True
    """

    def __init__(
        self, folder: str | os.PathLike[str], held_out: Callable[[Tensor], float] | None = None
    ) -> None:
        super().__init__(folder)
        self.held_out = held_out

    def __call__(self, report: Report) -> None:
        step, first = report.iteration, self._writer is None
        writer = self._open(step)
        writer.add_scalar("hpgcg/residual", report.residual, step)
        if report.residual > 0:  # D falls by orders of magnitude, and the charts open linear.
            writer.add_scalar("hpgcg/log10_residual", math.log10(report.residual), step)
        writer.add_scalar("hpgcg/objective", report.objective, step)
        if report.step is not None:
            writer.add_scalar("hpgcg/step_size", report.step, step)
        if report.round:
            writer.add_scalar("rounds/round", report.round, step)
            writer.add_scalar("rounds/beta", report.beta, step)
        if report.error is not None:
            writer.add_scalar("error/training", report.error, step)
        is_detailed = step >= self._next_detail or report.last
        if self.held_out and (report.error is not None or (is_detailed and not report.round)):
            writer.add_scalar("error/held_out", self.held_out(report.A), step)
        if is_detailed:
            self._next_detail = int(step * DETAIL_GROWTH)
            writer.add_scalar("hpgcg/rank", report.rank, step)
            if report.num_patches:
                _log_patches(writer, report, first)
        # A checkpoint may follow, and must not be ahead of the log.
        writer.flush()
        if report.last:
            self.close()


class RefinementLogger(_Events):
    """A callback for ``refine`` that logs the loss and the maps of α."""

    def __call__(self, step: int, loss: float, alpha: Tensor) -> None:
        writer = self._open(step)
        writer.add_scalar("refinement/loss", loss, step)
        if step >= self._next_detail:
            self._next_detail = int(step * DETAIL_GROWTH) + 1
            writer.add_histogram("refinement/alpha", alpha, step)
            if alpha.ndim == 4:
                grid = _grid(alpha[:16], 4, (0, alpha.max().item()))
                writer.add_image("refinement/maps", grid, step)


def log_hparams(
    folder: str | os.PathLike[str], settings: Mapping[str, Any], metrics: Mapping[str, Any]
) -> None:
    """Give a finished run a row in TensorBoard's table of runs."""
    from torch.utils.tensorboard import SummaryWriter

    shown = {
        name: value if isinstance(value, int | float | str) else str(value)
        for name, value in settings.items()
        if value is not None
    }
    figures = {f"final/{name}": x for name, x in metrics.items() if isinstance(x, int | float)}
    with SummaryWriter(os.fspath(folder)) as writer:
        writer.add_hparams(shown, figures, run_name=".", global_step=metrics.get("iterations"))


def _log_patches(writer: "SummaryWriter", report: Report, first: bool) -> None:
    step, one = report.iteration, report.patches(1)
    count = min(HISTOGRAM_PATCHES, HISTOGRAM_VALUES // one.clean.numel() + 1)
    writer.add_histogram("alpha", report.patches(count).alpha, step)

    across = max(1, min(12, GRID_SIDE // max(one.clean.shape)))
    patches = report.patches(across**2)
    levels = patches.clean.min().item(), patches.clean.max().item()
    for name in ("clean", "noisy", "current") if first else ("current",):
        writer.add_image(f"patches/{name}", _grid(getattr(patches, name), across, levels), step)
    maps = patches.alpha.expand(-1, -1, *patches.clean.shape[2:])
    white = maps.flatten().kthvalue(math.ceil(0.98 * maps.numel())).values.item()
    writer.add_image("patches/alpha", _grid(maps, across, (0, white)), step)


def _grid(images: Tensor, across: int, levels: tuple[float, float]) -> Tensor:
    # Imported here because torchvision takes a second to load.
    from torchvision.utils import make_grid

    if images.ndim == 5:
        images = images[:, :, images.shape[2] // 2]
    elif images.ndim == 3:
        images = images.transpose(0, 1)[None]
    shown = images if images.shape[1] == 3 else images.mean(1, keepdim=True)
    return make_grid(shown, across, normalize=True, value_range=levels, pad_value=0.5)

"""Charts and pictures. Each is a matplotlib ``Figure``, made without pyplot's global state."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from tv_param.atomic import atomic_write
from tv_param.evaluation.examples import Example
from tv_param.evaluation.history import History
from tv_param.evaluation.table import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DPI = 110
_SHORT_RUN = 30


def save_figure(figure: "Figure", path: str | os.PathLike[str]) -> None:
    """Write a figure, whole or not at all, in the format that the name ends with."""
    with atomic_write(path) as temporary:
        figure.savefig(temporary, dpi=_DPI)


def plot_table(table: Table) -> "Figure":
    """MSE_u against a constant α, beside the models and oracles as shares of the best constant."""
    figure, ((curve, bars),) = _grid(1, 2, (9.5, 3.2))
    for kind, style in (("constant", "o-"), ("learned constant", "D")):
        rows = [row for row in table.rows if row.kind == kind]
        curve.semilogx([r.alpha for r in rows], [r.mse_u.value for r in rows], style, label=kind)
    curve.set(xlabel="α", ylabel="MSE_u", ylim=(0, None))
    curve.legend(frameon=False)

    rows = [row for row in table.rows if row.kind != "constant"]
    colours = {"model": "C2", "learned constant": "C1", "oracle": "0.7"}
    drawn = bars.barh(
        range(len(rows)),
        [row.ratio.value for row in rows],
        xerr=[row.ratio.standard_error or 0 for row in rows],
        color=[colours[row.kind] for row in rows],
    )
    bars.bar_label(drawn, fmt="%.2f", label_type="center")
    bars.set_yticks(range(len(rows)), [_short(row.name) for row in rows], parse_math=False)
    bars.axvline(1, color="C0", linestyle="--")
    bars.set(xlabel="MSE_u / best constant, ± standard error")
    bars.invert_yaxis()
    return figure


def plot_examples(examples: Sequence[Example]) -> "Figure":
    """One column an example: clean, noisy, denoised and α, with one colour bar.

    The PSNR under an image is for a peak of 1.
    """
    figure, axes = _grid(4, len(examples), (1.65 * len(examples) + 1.1, 6.8))
    low, high = _levels([example.clean for example in examples])
    weights = torch.cat([example.alpha.flatten() for example in examples]).numpy()
    # A map may have a few huge values, which would leave the rest in one colour.
    least, most = (float(value) for value in np.quantile(weights, [0.01, 0.99]))
    for column, example in zip(axes.T, examples, strict=True):
        for axis, image in zip(column[:3], example[:3], strict=True):
            _show(axis, image[0], cmap="gray", vmin=low, vmax=high)
        for axis, image in zip(column[1:3], example[1:3], strict=True):
            axis.set_xlabel(f"{-10 * (image - example.clean).square().mean().log10():.1f} dB")
        shown = _show(column[3], example.alpha[0], cmap="viridis", vmin=least, vmax=most)
    for axis, label in zip(axes[:, 0], ("Clean", "Noisy", "Denoised", "α"), strict=True):
        axis.set_ylabel(label)
    beside_last_row: dict[str, Any] = {
        "shrink": 0.23,
        "anchor": (0, 0),
        "panchor": False,
        "pad": 0.01,
    }
    figure.colorbar(shown, ax=axes, extend="both", aspect=10, label="α", **beside_last_row)
    return figure


def plot_residuals(histories: Mapping[str, History]) -> "Figure":
    """For each named run: D against iterations and against time, and the objective against time."""
    figure, ((by_iteration, by_time, objective),) = _grid(1, 3, (10, 3.2))
    for name, history in histories.items():
        style = ".-" if len(history.iterations) <= _SHORT_RUN else "-"
        by_iteration.semilogy(history.iterations, history.residuals, style, label=name)
        by_time.semilogy(history.seconds, history.residuals, style)
        objective.plot(history.seconds, history.objectives, style)
    if any(len(history.iterations) > _SHORT_RUN for history in histories.values()):
        by_iteration.set_xscale("symlog", linthresh=1, linscale=0.4)
        by_iteration.set_xlim(left=-0.3)
        by_time.set_xscale("log")
        objective.set_xscale("log")
    by_iteration.set(xlabel="Iteration", ylabel="Residual D")
    by_time.set(xlabel="CPU seconds", ylabel="Residual D")
    # The first objective is several times the last, and would hide how the runs end.
    least = min(history.objectives[-1] for history in histories.values())
    most = max(history.objectives[-1] for history in histories.values())
    objective.axhline(least, color="0.5", linestyle=":", zorder=0)
    objective.set(xlabel="CPU seconds", ylabel="Objective", ylim=(0.98 * least, 1.2 * most))
    by_iteration.legend(frameon=False)
    return figure


def plot_patches(history: History) -> "Figure":
    """Some training patches: clean, noisy, and as ``noisy + div v`` while the run went on."""
    rows = {"Clean": history.clean, "Noisy": history.noisy}
    return plot_rows(rows | {f"Iteration {k:,}": batch for k, batch in history.denoised.items()})


def plot_rows(rows: Mapping[str, Tensor]) -> "Figure":
    """Named ``(B, C, H, W)`` batches, one a row, in the grey levels of the first."""
    from torchvision.utils import make_grid

    first = next(iter(rows.values()))
    low, high = _levels([first])
    tall = min(2.0, 8 * first.shape[2] / (len(first) * first.shape[3]))
    figure, axes = _grid(len(rows), 1, (9.5, (tall + 0.1) * len(rows)))
    for (axis,), (name, batch) in zip(axes, rows.items(), strict=True):
        grey = batch.detach().cpu().float().mean(1, keepdim=True)
        strip = make_grid(grey, len(grey), padding=1, pad_value=(low + high) / 2)
        _show(axis, strip[0], cmap="gray", vmin=low, vmax=high)
        axis.set_ylabel(name, rotation=0, ha="right", va="center")
        axis.set_anchor("E")  # Spare width goes to the labels.
    return figure


def plot_curves(curves: Mapping[str, Sequence[float]]) -> "Figure":
    """Named series against their step, side by side."""
    figure, (axes,) = _grid(1, len(curves), (4 * len(curves), 2.6))
    for axis, (name, values) in zip(axes, curves.items(), strict=True):
        axis.plot(values)
        axis.set(xlabel="Step", ylabel=name)
    return figure


def _grid(rows: int, columns: int, inches: tuple[float, float]) -> tuple["Figure", np.ndarray]:
    # Imported here so that those who draw nothing do not wait for matplotlib.
    from matplotlib.figure import Figure

    figure = Figure(inches, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _show(axis: Any, image: Tensor, **colours: Any) -> Any:
    axis.set(xticks=[], yticks=[])
    return axis.imshow(image.numpy(), **colours)


def _levels(images: Sequence[Tensor]) -> tuple[float, float]:
    """Black and white: 0 and 1, unless the images go beyond them."""
    low, high = min(x.min().item() for x in images), max(x.max().item() for x in images)
    return min(0.0, low), max(1.0, high)


def _short(name: str) -> str:
    return name if len(name) <= 28 else f"…{name[-27:]}"

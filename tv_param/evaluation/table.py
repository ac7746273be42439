"""The paper's table of errors, and its text forms."""

import json
import math
from dataclasses import asdict, dataclass
from typing import Literal, NamedTuple, Self

from torch import Tensor

Kind = Literal["model", "constant", "learned constant", "oracle"]

_FORMAT_VERSION = 1


@dataclass(frozen=True)
class Estimate:
    """A figure and its standard error, which is None for a single patch."""

    value: float
    standard_error: float | None

    @classmethod
    def of_mean(cls, values: Tensor) -> Self:
        spread = values.std().item() / math.sqrt(len(values)) if len(values) > 1 else None
        return cls(values.mean().item(), spread)

    @classmethod
    def of_ratio(cls, values: Tensor, baseline: Tensor) -> Self:
        """The ratio of two means over the same patches, with the delta method's error."""
        ratio = (values.mean() / baseline.mean()).item()
        return cls(ratio, cls.of_mean((values - ratio * baseline) / baseline.mean()).standard_error)

    def text(self, layout: str, scale: float = 1.0) -> str:
        figures = (self.value, self.standard_error)
        return " ± ".join(f"{figure * scale:{layout}}" for figure in figures if figure is not None)


class MethodErrors(NamedTuple):
    """One way to choose α, with each patch's ``‖u − clean‖²`` and its α unless that is a map."""

    name: str
    kind: Kind
    alpha: Tensor | None
    error: Tensor


@dataclass(frozen=True)
class Row:
    """The means over the patches for one way to choose α.

    Attributes:
        alpha: The mean α. It is None for a model with one α a pixel, and so is ``mse_alpha``.
        mse_alpha: The mean of ``(α − α*)²``.
        mse_u: The mean of ``‖u^α − clean‖²``, which is a sum over the patch.
        ratio: ``mse_u`` over that of the best constant row.
    """

    name: str
    kind: Kind
    alpha: float | None
    mse_alpha: Estimate | None
    mse_u: Estimate
    ratio: Estimate


@dataclass(frozen=True)
class Table:
    """What :func:`compare` found. ``table[name]`` is a row, and ``str(table)`` is Markdown."""

    rows: list[Row]
    patches: int
    patch_size: int
    sigma: float
    seed: int

    def __getitem__(self, name: str) -> Row:
        return {row.name: row for row in self.rows}[name]

    def __str__(self) -> str:
        # The paper gives MSE_α in units of 1e-4, for σ = 0.05.
        exponent = math.floor(2 * math.log10(self.sigma)) - 1
        digits = max(0, -exponent)
        cells = [
            ["Choice of α", "Mean α", f"MSE_α / 1e{exponent}", "MSE_u", "MSE_u / best constant"]
        ]
        cells += [
            [
                row.name.replace("|", r"\|"),
                "" if row.alpha is None else f"{row.alpha:.3g}",
                "" if row.mse_alpha is None else row.mse_alpha.text(".2f", 10.0**-exponent),
                row.mse_u.text(f".{digits}f"),
                row.ratio.text(".3f"),
            ]
            for row in self.rows
        ]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        lines = [f"| {' | '.join(map(str.ljust, line, widths))} |" for line in cells]
        caption = (
            f"Means ± standard errors over {self.patches:,} patches of "
            f"{self.patch_size}×{self.patch_size} pixels, with σ = {self.sigma:g}."
        )
        return "\n".join([caption, "", *lines])

    _repr_markdown_ = __str__

    def to_json(self, **extra: object) -> str:
        """Every field, with a ``format_version`` and any ``extra`` entries."""
        content = {"format_version": _FORMAT_VERSION, **extra, **asdict(self)}
        return json.dumps(content, indent=2, allow_nan=False)


def summarise(outcomes: list[MethodErrors], optimal: Tensor) -> list[Row]:
    constants = (each.error for each in outcomes if each.kind in ("constant", "learned constant"))
    baseline = min(constants, key=lambda error: error.mean().item())
    return [
        Row(
            name=name,
            kind=kind,
            alpha=None if alpha is None else alpha.mean().item(),
            mse_alpha=None if alpha is None else Estimate.of_mean((alpha - optimal).square()),
            mse_u=Estimate.of_mean(error),
            ratio=Estimate.of_ratio(error, baseline),
        )
        for name, kind, alpha, error in outcomes
    ]

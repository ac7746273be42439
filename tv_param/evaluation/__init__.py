"""The paper's experiments and their figures, for any model and any images."""

from tv_param.evaluation.comparison import compare
from tv_param.evaluation.examples import denoise_examples
from tv_param.evaluation.figures import (
    plot_curves,
    plot_examples,
    plot_patches,
    plot_residuals,
    plot_rows,
    plot_table,
    save_figure,
)
from tv_param.evaluation.history import History
from tv_param.evaluation.oracles import optimal_alpha
from tv_param.evaluation.table import Table

__all__ = [
    "History",
    "Table",
    "compare",
    "denoise_examples",
    "optimal_alpha",
    "plot_curves",
    "plot_examples",
    "plot_patches",
    "plot_residuals",
    "plot_rows",
    "plot_table",
    "save_figure",
]

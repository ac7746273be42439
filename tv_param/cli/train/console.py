"""What the train command prints."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import log
from typing import Any

from tqdm import tqdm

from tv_param.cli.messages import report, say
from tv_param.errors import ConvergenceWarning
from tv_param.training import CheckpointWarning, Report


@contextmanager
def warnings_as_lines(shown: bool) -> Iterator[None]:
    """Other ranks than the first show only what concerns their own checkpoints."""
    with warnings.catch_warnings():
        warnings.simplefilter("always" if shown else "ignore", ConvergenceWarning)
        warnings.simplefilter("always", CheckpointWarning)
        warnings.showwarning = lambda message, *_, **__: report(f"warning: {message}")
        yield


@contextmanager
def progress_bar(label: str, tol: float) -> Iterator[Callable[[Report], None]]:
    """Yield a callback whose bar fills as the logarithm of D falls to that of ``tol``."""
    layout = "{desc} {percentage:3.0f}%|{bar:24}| {elapsed}{postfix}"
    with tqdm(desc=label, total=1000, bar_format=layout, miniters=0, mininterval=0.5) as bar:
        first = 0.0

        def show(state: Report) -> None:
            nonlocal first
            first = first or state.residual
            share = float(state.residual <= tol)
            if first > state.residual > tol > 0:
                share = log(first / state.residual) / log(first / tol)
            bar.set_postfix_str(f"iteration {state.iteration}, D = {state.residual:.2e}", False)
            bar.update(max(0, int(share * bar.total) - bar.n))

        yield show


def summarise(metrics: dict[str, Any]) -> None:
    verdict = "Converged" if metrics["converged"] else "Stopped before convergence"
    say(
        f"{verdict}: D = {metrics['residual']:.2e} after {metrics['iterations']} iterations "
        f"and {metrics['seconds']:.1f} s."
    )
    held_out, constant = metrics["validation"], metrics["best_constant"]
    rows = {**metrics["stages"], f"best constant, α = {constant['alpha']:.4g}": constant}
    title = f"Held out: {held_out['patches']:,} patches of {held_out['images']} images"
    width = max(map(len, [title, *rows])) + 2
    say(f"{title:{width}}{'MSE_u':>10}{'PSNR':>11}{'ratio':>8}")
    for name, score in rows.items():
        ratio = score["mse_u"] / constant["mse_u"]
        say(f"  {name:{width - 2}}{score['mse_u']:10.4g}{score['psnr']:8.2f} dB{ratio:8.3f}")
    if metrics["kept"] == "constant" != metrics["model"]:
        say(
            f"The {metrics['model']} model is no better than a constant on held-out images, so "
            "the best constant was saved in its place. More images may help."
        )
    elif len(metrics["stages"]) > 1:
        say(f"Kept: {metrics['kept']}.")

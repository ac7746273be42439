"""What the train command prints."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import log
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from tv_param.atomic import atomic_write
from tv_param.cli.messages import report, say
from tv_param.cli.train import config
from tv_param.cli.train.output import claim_run, run_folder
from tv_param.training import HPGCGTrainer, Monitor, Report, RunSettings, TrainingResult
from tv_param.training.checkpoints.manager import list_checkpoints
from tv_param.training.convex.schedule import LAST_BETA
from tv_param.training.group import Group
from tv_param.training.run.choice import START
from tv_param.training.run.patches import RunPatches


class Console(Monitor):
    """Gives the run its numbered folder, and shows its progress on rank 0."""

    run: Path

    def __init__(
        self,
        settings: RunSettings,
        resume: bool,
        device: torch.device,
        group: Group,
        leave: Callable[[], None],
        recorded: str,
    ) -> None:
        self.recorded = recorded  # The text of settings.toml.
        self.settings, self.resume, self.device = settings, resume, device
        self.group, self.leave, self.shown = group, leave, group.rank == 0

    def starting(self, patches: RunPatches, folder: Path | None) -> Path:
        if folder is None:
            raise ValueError("a run of the command needs a folder")
        with self.group.together("create its folder"):
            number = claim_run(folder, self.resume) if self.shown else 0
        self.run = run_folder(folder, self.group.gather([number])[0][0])
        if self.shown:
            if not (self.run / config.NAME).exists():  # A resumed run may yet refuse a change.
                with atomic_write(self.run / config.NAME) as temporary:
                    config.write_text(self.recorded, temporary)
            training, side, ranks = patches.training, patches.scale.side, self.group.size
            for name, cause in training.skipped:
                report(f"skipped {name}: {cause}")
            sides = "×".join([str(side)] * patches.problem.spatial_dims)
            what = f"{len(training):,} patches of {sides}"
            sources = "volumes" if patches.problem.spatial_dims == 3 else "images"
            say(
                f"Training the {self.settings.model} model "
                f"on {'scenes' if self.settings.from_scenes else what} "
                f"from {len(training.images):,} {sources}, on {self.device.type}"
                f"{f' in {ranks} processes' if ranks > 1 else ''}."
            )
            if sources == "images" and any(x.endswith("[2]") for x in training.images.names):
                say("Each page of a file is an image. To fit 3-D TV to stacks, add --volume.")
            say(f"To watch it: tensorboard --logdir {folder}")
        return self.run

    @contextmanager
    def fitting(self, trainer: HPGCGTrainer) -> Iterator[Callable[[Report], None]]:
        """The bar fills as the logarithm of D falls to that of ``tol``, or in rounds as β falls."""
        first, tol = 0.0, trainer.tol
        bar = tqdm(
            desc=f"Penalty {trainer.penalty:g}" if trainer.penalty else "Training",
            total=1000,
            bar_format="{desc} {percentage:3.0f}%|{bar:24}| {elapsed}{postfix}",
            miniters=0,
            mininterval=0.5,
            disable=not self.shown,
        )

        def show(state: Report) -> None:
            nonlocal first
            first = first or state.residual
            share = float(state.residual <= tol)
            if first > state.residual > tol > 0:
                share = log(first / state.residual) / log(first / tol)
            where = f"iteration {state.iteration}, D = {state.residual:.2e}"
            if trainer.objective == "error":
                where = f"round {state.round}, β = {state.beta:.3g}, {where}"
                share = 1 if state.last else log(min(state.beta, 1)) / log(LAST_BETA / 2)
            bar.set_postfix_str(where, False)
            bar.update(max(0, int(share * bar.total) - bar.n))

        with bar:
            try:
                yield show
            except KeyboardInterrupt:
                saved = trainer.checkpoint_dir and list_checkpoints(Path(trainer.checkpoint_dir))
                if self.shown and saved:
                    report("to carry on from the last checkpoint, add --resume")
                raise

    def fitted(self, result: TrainingResult) -> None:
        if self.shown and result.resumed_from is not None:
            say(f"Resumed from iteration {result.resumed_from}.")

    def choosing(self) -> None:
        # Leave the process group together, so that no rank waits out the second stage.
        self.leave()

    @contextmanager
    def stepping(self, label: str, steps: int) -> Iterator[Callable[[int], object]]:
        with tqdm(desc=label, total=steps, unit="step", mininterval=0.5) as bar:
            yield lambda done: bar.update(done - bar.n)


def summarise(metrics: dict[str, Any]) -> None:
    if "noisy_psnr" in metrics:
        if scenes := metrics["validation"]["scenes"]:
            before, after = metrics["noisy_psnr"], metrics["psnr"]
            say(f"Held out: {scenes} scenes go from {before:.2f} to {after:.2f} dB.")
            say(f"The worst gain {', '.join(f'{x:+.2f}' for x in metrics['least_gains'])} dB.")
            say(f"Before HPGCG fitted A, they reached {metrics['psnr_before_hpgcg']:.2f} dB.")
        return
    verdict = "Converged" if metrics["converged"] else "Stopped before convergence"
    rounds = f" in {metrics['rounds']} rounds" if metrics["rounds"] else ""
    say(
        f"{verdict}: D = {metrics['residual']:.2e} after {metrics['iterations']} iterations"
        f"{rounds} and {metrics['seconds']:.1f} s."
    )
    _tabulate(metrics)
    if metrics["kept"] == "constant" != metrics["model"]:
        advice = "--objective error or more" if metrics["minimised"] == "gap" else "More"
        say(
            f"The {metrics['model']} model is no better than a constant on held-out images, so "
            f"the best constant was saved in its place. {advice} images may help."
        )
    elif metrics["kept"] == START:
        say("Nothing did better than the starting model on held-out images, so it was saved.")
    elif len(metrics["stages"]) > 1:
        say(f"Kept: {metrics['kept']}.")


def _tabulate(metrics: dict[str, Any]) -> None:
    held_out, constant = metrics["validation"], metrics["best_constant"]
    rows = {**metrics["stages"], f"best constant, α = {constant['alpha']:.4g}": constant}
    title = f"Held out: {held_out['patches']:,} patches of {held_out['images']} images"
    width = max(map(len, [title, *rows])) + 2
    if metrics["both_noisy"]:
        say(f"{title:{width}}{'to the other capture':>22}{'estimated PSNR':>17}")
        for name, score in rows.items():
            psnr = "unknown" if (x := score["estimated_psnr"]) is None else f"{x:.2f} dB"
            say(f"  {name:{width - 2}}{score['mse_to_capture']:22.6g}{psnr:>17}")
        say(
            "There is no clean image. The squared distance to the other capture ranks the models, "
            "and the estimate assumes that the two have independent noise of one level."
        )
        return
    say(f"{title:{width}}{'MSE_u':>10}{'PSNR':>11}{'ratio':>8}")
    for name, score in rows.items():
        ratio = score["mse_u"] / constant["mse_u"]
        say(f"  {name:{width - 2}}{score['mse_u']:10.4g}{score['psnr']:8.2f} dB{ratio:8.3f}")

"""A training run in TensorBoard

TensorBoard: the residual and objective fall, above noisy patches, their results and their weights

This is what `python train.py` does: it fits the paper's model, in under a minute. Put a folder of
your own clean images in place of the cartoons, and run `tensorboard --logdir runs` while it trains.
The upper row has the optimiser's residual, its objective and the error on held-out patches. The
lower row has the patches before and after, and their weights. See [Training](training.md).

The picture is a screenshot of this run. The cartoons are from the Open Clip Art Library and in the
public domain.
"""

from gallery.screenshot import screenshot

SLOW = True

# %% Shown
from tv_param.data import cartoons
from tv_param.training import RunSettings, train_model

predictor, metrics = train_model(
    cartoons("train"), RunSettings("quadratic"), folder="runs/cartoons"
)

# %% The picture
assert metrics["better_than_constant"]
curves = "hpgcg/log10_residual", "hpgcg/objective", "error/held_out"
grids = "patches/noisy", "patches/current", "patches/alpha"
run = {"runId": "defaultExperimentId/cartoons", "sample": 0}
cards = [{"plugin": "scalars", "tag": tag} for tag in curves]
cards += [{"plugin": "images", "tag": tag, **run} for tag in grids]
picture = screenshot("runs", cards, (1800, 1200)).crop((366, 114, 1548, 936))

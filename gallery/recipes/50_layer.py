"""A layer in a network

A cat with uneven noise, the result of the trained layer, and the weight that it chose

`noisy` and `truth` are `(B, 1, H, W)` tensors. Here a small network of your own chooses the weight
at each pixel, and the layer solves with it. The loss reaches the network through the solver's exact
gradient. It learns to smooth more where there is more noise. The layer is an ordinary module, so it
also fits in an `nn.Sequential`; `TVDenoiseLayer.pretrained("auto")` needs no training. See
[The layer](models.md).

The network trains on crops of a coffee cup by Rachel Michetti, and is shown on a cat by Stefan van
der Walt. Both photographs are CC0, by way of scikit-image.
"""

import numpy as np
import torch
from skimage import color, data

from gallery.pictures import panels, psnr

cup = torch.tensor(color.rgb2gray(data.coffee()), dtype=torch.float32)
corners = np.random.default_rng(0).integers(0, (368, 568), (24, 2))
truth = torch.stack([cup[None, y : y + 32, x : x + 32] for y, x in corners])
noisy = truth + torch.linspace(0, 0.15, len(truth)).view(-1, 1, 1, 1) * torch.randn_like(truth)

# %% Shown
from torch import nn

from tv_param import TVDenoiseLayer

weights = nn.Sequential(
    nn.Conv2d(1, 8, 3, padding="same", padding_mode="reflect"),
    nn.ReLU(),
    nn.AvgPool2d(7, stride=1, padding=3, count_include_pad=False),
    nn.Conv2d(8, 1, 1),
    nn.Softplus(beta=20),
)
layer = TVDenoiseLayer(weights)
optimiser = torch.optim.Adam(layer.parameters(), lr=0.01)
for _ in range(200):
    optimiser.zero_grad()
    nn.functional.mse_loss(layer(noisy), truth).backward()
    optimiser.step()

# %% The picture
cat = torch.tensor(color.rgb2gray(data.chelsea())[:, 90:400], dtype=torch.float32)
test = cat + torch.linspace(0, 0.15, cat.shape[1]) * torch.randn_like(cat)
result = layer.solve(test)
alpha = result.alpha[0, 0]
assert psnr(result.image, cat) > psnr(test, cat) + 5
assert alpha[:, -50:].mean() > 2 * alpha[:, :50].mean()
picture = panels(
    {
        f"Noise grows to the right: {psnr(test, cat):.1f} dB": test,
        f"The trained layer: {psnr(result.image, cat):.1f} dB": result.image,
        f"Its weight, from 0 to {alpha.max():.2f}": alpha / alpha.max(),
    }
)

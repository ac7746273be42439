"""Inside another library's algorithm

A photograph blurred by camera shake, deblurred with the TV prior, and with a learned model

`physics` is any DeepInverse operator, here a blur, and `y` is what it measured. `TVPrior` takes the
place of DeepInverse's own, with a certified prox that starts from its last result. `Denoiser` puts
a learned model into plug-and-play. MRI and tomography need only another `physics`, and settings to
suit it. See [Integrations](integrations.md).

The photograph is by Lav Varshney and CC0, by way of scikit-image. The shake is made up.
"""

import deepinv as dinv
import numpy as np
import torch
from skimage import data

from gallery.pictures import panels, psnr

truth = torch.tensor(data.camera()[None, None, 50:360, 110:420] / 255, dtype=torch.float32)
time = np.linspace(-1, 1, 400)
shake = np.histogram2d(4 * np.sin(2.5 * time), 7 * time, 17, [(-8.5, 8.5)] * 2)[0] / len(time)
physics = dinv.physics.BlurFFT(truth.shape[1:], torch.tensor(shake[None, None]).float())
y = physics.A(truth) + 0.02 * torch.randn_like(truth)

# %% Shown
from deepinv.optim import ADMM, HQS, L2, PnP

from tv_param.integrations.deepinv import Denoiser, TVPrior

by_tv = ADMM(L2(), TVPrior(), lambda_reg=0.003, stepsize=8.0, max_iter=30)(y, physics)

sigmas = torch.logspace(-0.72, -1.62, 12)  # from 49/255 to 1.2 times the noise, which is 0.02
steps = 3.8 * (sigmas / 0.02) ** 2
hqs = HQS(L2(), PnP(Denoiser("photo")), stepsize=steps, sigma_denoiser=sigmas, max_iter=12)
by_model = hqs(y, physics)

# %% The picture
assert min(psnr(by_tv, truth), psnr(by_model, truth)) > psnr(y, truth) + 5
images = {"Measured": y, "TVPrior": by_tv, "Denoiser": by_model}
picture = panels({f"{name}: {psnr(x, truth):.1f} dB": x[0, 0] for name, x in images.items()})

"""A CT scan of few views

A head phantom from 24 views: filtered back-projection, the result of reconstruct, and its weights

`scanner` is DeepInverse's projector, and `sinogram` is what it measured, with noise. Any other
linear operator serves as well. `found.alpha` holds the weights that were chosen, and `found.sigma`
the noise. See [Reconstruction](reconstruction.md).

The phantom is that of Shepp and Logan, by way of scikit-image.
"""

import deepinv as dinv
import torch
from skimage import data, transform

from gallery.pictures import panels, psnr

truth = torch.tensor(transform.resize(data.shepp_logan_phantom(), (128, 128))).float()[None, None]
scanner = dinv.physics.Tomography(angles=24, img_width=128, circle=True, normalize=False)
sinogram = scanner.A(truth)
sinogram += 0.2 * torch.randn_like(sinogram)

# %% Shown
from tv_param import reconstruct

found = reconstruct(sinogram, scanner, bounds=(0, None))

# %% The picture
plain = scanner.fbp(sinogram)
assert psnr(found.image, truth) > psnr(plain, truth) + 10
images = {"Back-projection": plain, "tv-param": found.image}
titled = {f"{name}: {psnr(x, truth):.1f} dB": x[0, 0] / 0.6 for name, x in images.items()}
picture = panels(titled | {"Its weights": found.alpha[0, 0] / found.alpha.quantile(0.99)})

"""A deconvolution

A photograph out of focus, and the result of deconvolve, which was given no weight

`psf` is the blur, here a disc. It may also be a Gaussian's width, or an image of a bead. The noise
is measured, the weight is chosen from it, and the borders are real. For files, run
`tv-param deconvolve blurred.tif --psf bead.tif -o sharp.tif`. See
[Reconstruction](reconstruction.md).

The photograph is by Lav Varshney and CC0, by way of scikit-image. The blur is made up.
"""

import numpy as np
from scipy import signal
from skimage import data

from gallery.pictures import panels, psnr

scene = data.camera()[66:274, 146:354] / 255
psf = np.clip(4 - np.hypot(*np.mgrid[-4:5, -4:5]), 0, 1)
psf /= psf.sum()
truth = scene[4:-4, 4:-4]
blurred = signal.convolve(scene, psf, "valid") + np.random.default_rng(0).normal(
    0, 0.01, (200, 200)
)

# %% Shown
from tv_param import deconvolve

sharp = deconvolve(blurred, psf)

# %% The picture
assert psnr(sharp, truth) > psnr(blurred, truth) + 5
images = {"Out of focus": blurred, "tv-param": sharp}
titled = {f"{name}: {psnr(x, truth):.1f} dB": x for name, x in images.items()}
picture = panels(titled | {"The truth": truth})

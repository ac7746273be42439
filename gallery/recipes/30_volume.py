"""A volume

A slice of a porous sample and a cut across the slices: noisy, denoised slice by slice, and in 3-D

`volume` is a `(Z, Y, X)` array. Without `channel_axis`, every axis is space, so each slice gains
from its neighbours. `spacing` gives the size of a voxel in any unit; here the slices are twice as
far apart as the pixels. The middle column is `axes="TYX"`, which takes each slice alone. See
[Denoising](denoising.md).

The sample is made up: pores and dense grains in a cylinder, as a CT scanner might show them.
"""

import numpy as np
from scipy import ndimage

from gallery.pictures import panels, psnr

random = np.random.default_rng(0)
pores, grains = (ndimage.gaussian_filter(random.normal(size=(64, 152, 152)), s) for s in (4, 3))
material = np.where(
    pores > 0.6 * pores.std(), 0.15, np.where(grains > 1.4 * grains.std(), 0.9, 0.5)
)
inside = np.hypot(*(np.mgrid[:152, :152] - 75.5)) < 70
truth = ndimage.gaussian_filter(np.where(inside, material, 0.15), 0.7)[::2]
volume = (truth + random.normal(0, 0.2, truth.shape)).astype(np.float32)

# %% Shown
from tv_param import denoise

clean = denoise(volume, spacing=(2.0, 1.0, 1.0))

# %% The picture
alone = denoise(volume, axes="TYX")
assert psnr(clean, truth) > psnr(alone, truth) > psnr(volume, truth)
images = {"Noisy": volume, "Each slice alone": alone, "In 3-D": clean}
picture = panels(
    {f"{name}: {psnr(each, truth):.1f} dB": each[16] for name, each in images.items()},
    {f"{name}, from the side": each[:, 76].repeat(2, axis=0) for name, each in images.items()},
)

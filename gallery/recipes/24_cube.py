"""A spectral cube

One band of a cube and one pixel's spectrum: noisy, each band alone, and all together

`cube` is `(Y, X, bands)`. Its 48 bands show a few materials, so together they hold far less noise
than any one. Each band's noise is measured, and here it grows towards the last.
`tv-param denoise cube.tif -o clean.tif --joint C` does the same. See [Movies and cubes](movies.md).

The spectra are made up, and mixed by the colours of scikit-image's stained tissue, which has no
known copyright restrictions.
"""

import numpy as np
from skimage import data

from gallery.pictures import panels, psnr

BANDS = 48
shares = data.immunohistochemistry()[180:292, 130:242] / 255
place = np.linspace(0, 1, BANDS)
spectra = np.exp(-(((place - np.array([[0.15], [0.5], [0.85]])) / 0.17) ** 2))
truth = shares @ spectra
noise = np.random.default_rng(0).normal(0, 0.08 + 0.1 * place, truth.shape)
cube = (truth + noise).astype(np.float32)

# %% Shown
from tv_param import denoise

clean = denoise(cube, channel_axis=-1, joint="C")

# %% The picture
cubes = {"Noisy": cube, "Each alone": denoise(cube, axes="YXB"), "Together": clean}
assert psnr(clean, truth) > psnr(cubes["Each alone"], truth) + 3
picture = panels(
    {f"{name}: {psnr(each, truth):.1f} dB": each[..., 40] for name, each in cubes.items()},
    curves={f"{name}, one pixel": (truth[60, 50], each[60, 50]) for name, each in cubes.items()},
)

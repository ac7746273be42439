"""A raw frame

A raw frame with hot pixels: as it came, taken for a grey image, and as a mosaic

`raw` is a sensor's 2×2 mosaic of photon counts, before demosaicing. `mosaic` names its pattern, and
`despike` fills in the hot pixels. The result is a mosaic again; all three are demosaiced here for
the picture. Taken for a grey image, its colours run into each other, and a warning says so.
`tv-param denoise raw.tif -o clean.tif --mosaic RGGB --despike` does the same. See
[Your instrument](instruments.md).

The frame is made from NASA's photograph of Eileen Collins, which is in the public domain.
"""

import warnings

import numpy as np
from scipy import ndimage
from skimage import data

from gallery.pictures import panels, psnr

PHOTONS, SIDE = 120, 300
scene = ndimage.zoom(data.astronaut()[30:230, 120:320] / 255, (1.5, 1.5, 1), order=1)
colours = np.tile([[0, 1], [1, 2]], (SIDE // 2, SIDE // 2))
gains = PHOTONS * np.array([0.5, 1.0, 0.35])[colours]
truth = gains * np.take_along_axis(scene, colours[..., None], 2)[..., 0]
random = np.random.default_rng(0)
raw = (random.poisson(truth) + 200 * (random.random(truth.shape) < 0.002)).astype(np.uint16)

# %% Shown
from tv_param import denoise

clean = denoise(raw, mosaic="RGGB", despike=True)

# %% The picture
with warnings.catch_warnings(record=True, action="always") as said:
    grey = denoise(raw)
assert "mosaic" in str(said[0].message)
assert psnr(clean, truth) > max(psnr(raw, truth), psnr(grey, truth)) + 6


def demosaiced(frame):
    sites, tent = np.eye(3)[colours], np.outer([1, 2, 1], [1, 2, 1])[..., None]
    return ndimage.convolve(sites * (frame / gains)[..., None], tent) / ndimage.convolve(
        sites, tent
    )


frames = {"Raw": raw, "As a grey image": grey, "As a mosaic": clean}
picture = panels(
    {
        f"{name}: {psnr(each, truth, PHOTONS):.1f} dB": demosaiced(each)
        for name, each in frames.items()
    }
)

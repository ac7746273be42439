"""A photograph

A face with camera noise, after TV with the best constant weight, and after tv-param

`photo` is an `(H, W, 3)` array, and the result has its shape and type. There is nothing to set:
`denoise` measures the noise and chooses a weight for each pixel. Add `strength=0.7` to keep more
grain. For a file, run `tv-param denoise photo.jpg -o clean.png`. See [Denoising](denoising.md).

The middle picture is plain TV, with the one weight that comes closest to the truth. The photograph
of Eileen Collins is NASA's and in the public domain, by way of scikit-image.
"""

import numpy as np
from scipy import ndimage
from skimage import data

from gallery.pictures import panels, psnr
from tv_param.data import add_noise

SIGMA = 0.045
# A sensor's pixels are finer than the lens, as they are in this photograph once it is enlarged.
truth = ndimage.zoom(data.astronaut() / 255, (2, 2, 1)).clip(0, 1)
photo = np.moveaxis(add_noise(np.moveaxis(truth, 2, 0), SIGMA, "camera", seed=3), 0, 2)
truth, photo = truth[:512, 192:704], photo[:512, 192:704]

# %% Shown
from tv_param import denoise

clean = denoise(photo, channel_axis=-1)

# %% The picture
constants = (denoise(photo, channel_axis=-1, alpha=SIGMA * 1.25**k) for k in range(8))
constant = max(constants, key=lambda image: psnr(image, truth))
assert psnr(clean, truth) > psnr(constant, truth) > psnr(photo, truth)
images = {"Camera noise": photo, "TV, best constant": constant, "tv-param": clean}
picture = panels(
    {f"{name}: {psnr(x, truth):.1f} dB": x[110:420, 103:413] for name, x in images.items()}
)

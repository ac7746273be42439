"""A microscope stack

One frame of a time-lapse of cells in two stains: photon counts, the result, and the truth

`stack` holds 16-bit photon counts, for three times and two stains. `axes` names its axes: Y and X
are space, C holds the channels, and without `joint` each time is denoised by itself. The noise
grows with the light, and the weight follows it. `tv-param denoise cells.ome.tif -o clean.ome.tif`
reads the axes from the file and keeps its metadata. See [Files](files.md).

The cells are made up. The brightest pixels get about 12 photons.
"""

import numpy as np
from scipy import ndimage

from gallery.pictures import panels, psnr

SIDE, PHOTONS, GAIN, OFFSET = 310, 12, 20, 100
random = np.random.default_rng(1)
y, x = np.mgrid[:SIDE, :SIDE]
nuclei, fibres = np.zeros((2, SIDE, SIDE))
for row, column in (70, 80), (90, 230), (215, 60), (225, 195):
    radius = np.hypot((y - row) / random.uniform(20, 30), (x - column) / random.uniform(20, 30))
    nuclei += radius < 1
    # Each fibre leaves the nucleus and bends at random.
    for start in random.uniform(0, 2 * np.pi, 28):
        angle = start + random.normal(0, 0.035, random.integers(100, 220)).cumsum()
        path = (column + 1j * row + np.exp(1j * angle).cumsum() / 2)[55:]
        fibres += np.histogram2d(path.imag, path.real, SIDE, [(0, SIDE)] * 2)[0]
chromatin = 0.6 + 2 * ndimage.gaussian_filter(random.normal(size=(SIDE, SIDE)), 3.5)
fibres = 0.55 * ndimage.gaussian_filter(fibres, 1.3) + 0.6 * ndimage.gaussian_filter(fibres, 9)
scene = np.stack([ndimage.gaussian_filter(nuclei * chromatin, 1.3), fibres]).clip(0, 1) + 0.03
truth = np.stack([np.roll(scene, 3 * time, axis=-1) for time in range(3)])
counts = GAIN * random.poisson(PHOTONS * truth) + random.normal(OFFSET, 15, truth.shape)
stack = counts.round().astype(np.uint16)

# %% Shown
from tv_param import denoise

clean = denoise(stack, axes="TCYX")

# %% The picture
before, after = ((each.astype(float) - OFFSET) / GAIN / PHOTONS for each in (stack, clean))
assert clean.dtype == np.uint16
assert psnr(after, truth) > psnr(before, truth) + 5
images = {
    f"Photon counts: {psnr(before, truth):.1f} dB": before,
    f"tv-param: {psnr(after, truth):.1f} dB": after,
    "The truth": truth,
}
# The nuclei in magenta and the fibres in green.
picture = panels({name: np.dstack(each[0, [0, 1, 0]]) for name, each in images.items()})

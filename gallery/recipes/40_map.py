"""A map with holes

A height map of a town with gaps in it, before and after, and the truth

`heights` is in metres, with −9999 where the survey saw nothing. `nodata` names that value; NaN and
masked arrays need nothing. The holes, white here, come back as they were, and their value does not
leak into their rims. `tv-param denoise heights.tif -o clean.tif` takes the no-data value from a
GeoTIFF and keeps its coordinates. See [Files](files.md).

The town is made up, and its noise is 1.5 m.
"""

import numpy as np
from scipy import ndimage
from skimage import draw

from gallery.pictures import panels

SIDE = 310
random = np.random.default_rng(2)
y, x = np.mgrid[:SIDE, :SIDE]
river = np.abs(y - 170 - 45 * np.sin(x / 60) + 0.2 * x)
hills = ndimage.gaussian_filter(random.normal(size=(SIDE, SIDE)), 35)
truth = 104 + 1.2 * hills / hills.std() + river / 25
for row, column in np.mgrid[22:SIDE:38, 22:SIDE:38].reshape(2, -1).T:
    if river[row, column] > 34 and random.random() < 0.8:
        down, across = random.integers(6, 15, 2)
        corners = np.array([[-down, -down, down, down], [-across, across, across, -across]])
        rows, columns = np.array([[0.97, -0.24], [0.24, 0.97]]) @ corners
        roof = draw.polygon(row + rows, column + columns, truth.shape)
        truth[roof] = truth[row, column] + random.uniform(3, 11)
gaps = ndimage.gaussian_filter(random.normal(size=(SIDE, SIDE)), 5)
holes = (river < 10) | (gaps > 2.1 * gaps.std())
heights = np.where(holes, -9999, truth + random.normal(0, 1.5, truth.shape)).astype(np.float32)

# %% Shown
from tv_param import denoise

clean = denoise(heights, nodata=-9999)

# %% The picture
rims = ndimage.binary_dilation(holes) & ~holes
before, after = (np.sqrt(np.mean((each - truth)[~holes] ** 2)) for each in (heights, clean))
assert (clean[holes] == -9999).all()
assert after < before / 3
assert np.abs(clean - truth)[rims].mean() < before / 3
images = {
    f"Survey: RMS error {before:.2f} m": np.where(holes, np.nan, heights),
    f"tv-param: {after:.2f} m": np.where(holes, np.nan, clean),
    "The truth": truth,
}
picture = panels(images, cmap="viridis", vmin=101, vmax=120)

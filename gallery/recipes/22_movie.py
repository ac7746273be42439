"""A movie of cells

A frame of flashing cells and one cell's trace: the counts, each frame alone, and all together

`movie` holds photon counts, as `(T, Y, X)`. With `joint`, its frames are denoised together, so the
cells come out sharp and their traces can be measured. `dtype` keeps fractions of a photon.
`tv-param denoise movie.tif -o clean.tif --joint T --float` does the same. See
[Movies and cubes](movies.md).

The cells are made up. A trace is a cell's mean in each frame, and its error is a share of the
counts'.
"""

import numpy as np
from scipy import ndimage

from gallery.pictures import panels, psnr

FRAMES, SIDE = 80, 80
random = np.random.default_rng(3)
y, x = np.mgrid[:SIDE, :SIDE]
centres = np.mgrid[14:SIDE:26, 14:SIDE:26].reshape(2, -1).T + random.uniform(-5, 5, (9, 2))
cells = np.array(
    [np.hypot(y - row, x - column) < random.uniform(4.5, 7) for row, column in centres]
)
spikes = (random.random((9, FRAMES)) < 0.06) * random.uniform(2, 6, (9, FRAMES))
glow = np.array([np.convolve(each, 0.85 ** np.arange(30))[:FRAMES] for each in spikes])
truth = 3 + ndimage.gaussian_filter(np.tensordot(1 + glow.T, cells, 1), (0, 0.8, 0.8))
movie = random.poisson(truth).astype(np.uint16)

# %% Shown
from tv_param import denoise

clean = denoise(movie, axes="TYX", joint="T", dtype=np.float32)

# %% The picture
movies = {"Counts": movie, "Each alone": denoise(movie, axes="TYX", dtype=np.float32)}
movies |= {"Together": clean, "": truth}
traces = {
    name: np.array([each[:, cell].mean(1) for cell in cells]) for name, each in movies.items()
}
true = traces.pop("")
errors = {name: np.linalg.norm(each - true) for name, each in traces.items()}
assert errors["Together"] < 1.1 * errors["Counts"] < errors["Each alone"]
assert psnr(clean, truth) > psnr(movies["Each alone"], truth) + 3
frame = glow.sum(0).argmax()
picture = panels(
    {f"{name}: {psnr(movies[name], truth, 10):.1f} dB": movies[name][frame] for name in traces},
    curves={
        f"{name}: an error of {errors[name] / errors['Counts']:.2f}": (true[4], each[4])
        for name, each in traces.items()
    },
    vmax=10,
)

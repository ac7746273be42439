"""Draw the README's picture: a public-domain NASA photograph with made-up camera noise."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage
from skimage import data

from tv_param import denoise
from tv_param.data import add_noise
from tv_param.evaluation import save_figure

SIGMA, SEED = 0.045, 3
#: A sensor's pixels are finer than the lens, as they are in this photograph once it is enlarged.
ZOOM = 2
SHOWN = np.s_[130:410, 310:590]


def main() -> None:
    clean = ndimage.zoom(data.astronaut() / 255, (ZOOM, ZOOM, 1)).clip(0, 1)
    noisy = np.moveaxis(add_noise(np.moveaxis(clean, 2, 0), SIGMA, "camera", SEED), 0, 2)

    def psnr(image: np.ndarray) -> float:
        return -10 * np.log10(np.mean((image.clip(0, 1) - clean) ** 2))

    constants = (denoise(noisy, channel_axis=-1, alpha=SIGMA * 1.25**k) for k in range(8))
    panels = {
        "Made-up camera noise": noisy,
        "TV, best constant weight": max(constants, key=psnr),
        "tv-param, nothing given": denoise(noisy, channel_axis=-1),
    }
    figure = Figure((9.6, 3.45), layout="constrained")
    axes = figure.subplots(1, 3, subplot_kw={"xticks": [], "yticks": []})
    for axis, (name, image) in zip(axes, panels.items(), strict=True):
        axis.imshow(image[SHOWN].clip(0, 1))
        axis.set_title(f"{name}: {psnr(image):.1f} dB", fontsize=10)
    save_figure(figure, Path(__file__).parents[1] / "docs/images/before-after.png")


if __name__ == "__main__":
    main()

"""Draw the README's picture from one of the test cartoons."""

from pathlib import Path

import torch
from matplotlib.figure import Figure

from tv_param import TVDenoiseLayer, tv_denoise
from tv_param.data import cartoons, load_images
from tv_param.evaluation import save_figure

SIGMA, CARTOON = 0.1, 7


def main() -> None:
    clean = load_images(cartoons("test"))[CARTOON][0]
    noisy = clean + SIGMA * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))

    def psnr(image: torch.Tensor) -> float:
        return -10 * (image - clean).square().mean().log10().item()

    constant = max((tv_denoise(noisy, step / 200) for step in range(5, 30)), key=psnr)
    result = TVDenoiseLayer.pretrained("cartoon").solve(noisy)
    panels = {"Noisy": noisy, "TV, best constant α": constant, "tv-param, blind": result.image}
    figure = Figure((10, 0.3 + 2.3 * clean.shape[0] / clean.shape[1]), layout="constrained")
    axes = figure.subplots(1, 4, subplot_kw={"xticks": [], "yticks": []})
    for axis, (name, image) in zip(axes, panels.items(), strict=False):
        axis.imshow(image, cmap="gray", vmin=0, vmax=1)
        axis.set_title(f"{name}: {psnr(image):.1f} dB", fontsize=10)
    alpha = result.alpha[0, 0]
    figure.colorbar(axes[3].imshow(alpha, vmin=0, vmax=alpha.quantile(0.99)), extend="max")
    axes[3].set_title("Its map of α", fontsize=10)
    save_figure(figure, Path(__file__).parents[1] / "docs/images/before-after.png")


if __name__ == "__main__":
    main()

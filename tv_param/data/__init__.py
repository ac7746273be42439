"""Training sets: grey images, noisy patches and the bundled cartoons."""

from tv_param.data.images import ImageSet, load_images
from tv_param.data.patches import PatchDataset
from tv_param.data.sources import Source, cartoons
from tv_param.limits import Limits
from tv_param.noise.synthetic import add_noise

__all__ = ["ImageSet", "Limits", "PatchDataset", "Source", "add_noise", "cartoons", "load_images"]

"""Where results that were pickled by earlier releases look for their class."""

from tv_param.pipeline import Denoised

__all__ = ["Denoised"]

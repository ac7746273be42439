"""Whether a denoiser removed anything real, judged with no reference and shown on a page."""

from tv_param.assessment.arrays import assess
from tv_param.assessment.assessment import Assessment

__all__ = ["Assessment", "assess"]

"""The fused Triton back end for CUDA tensors."""

from tv_param.rof.backends.gpu.driver import solve
from tv_param.rof.backends.reference import summarise

__all__ = ["solve", "summarise"]

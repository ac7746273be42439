"""The fused Numba back end for CPU tensors."""

from tv_param.rof.backends.cpu.direct import solve_directly
from tv_param.rof.backends.cpu.driver import solve, summarise

__all__ = ["solve", "solve_directly", "summarise"]

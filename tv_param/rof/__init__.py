"""The Rudin–Osher–Fatemi problem: its operators, its certified solver and the derivative."""

from tv_param.rof.forward import ROFResult
from tv_param.rof.functional import relax, solve_rof, tv_denoise
from tv_param.rof.plain.variation import total_variation

__all__ = ["ROFResult", "relax", "solve_rof", "total_variation", "tv_denoise"]

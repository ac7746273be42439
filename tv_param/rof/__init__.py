"""The Rudin–Osher–Fatemi problem: its operators, its certified solver and the derivative."""

import sys

from tv_param.rof import variation
from tv_param.rof.forward import ROFResult
from tv_param.rof.functional import relax, solve_rof, tv_denoise
from tv_param.rof.variation import total_variation

__all__ = ["ROFResult", "relax", "solve_rof", "total_variation", "tv_denoise"]

# Pickles from before version 0.4 look for ``total_variation`` under this name.
sys.modules[f"{__name__}.plain"] = sys.modules[f"{__name__}.plain.variation"] = variation

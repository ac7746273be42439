"""The solver's settings, as the one record in which they travel."""

from typing import NamedTuple

from tv_param.rof.operators import Spacing

DEFAULT_TOL = 1e-3
DEFAULT_MAX_ITER = 50_000


class SolverSettings(NamedTuple):
    """The arguments of ``solve_rof`` that are not tensors."""

    tol: float = DEFAULT_TOL
    max_iter: int = DEFAULT_MAX_ITER
    coupled: bool = True
    isotropic: bool = True
    spacing: Spacing = None
    backend: str = "auto"
    keep_dual: bool = False  # If false, and autograd does not need it, the dual comes back empty.

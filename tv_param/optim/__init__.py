"""The hybrid proximal generalised conditional gradient method, for any convex problem."""

from tv_param.optim.composite import CompositeProblem
from tv_param.optim.loop import HPGCGResult, Iterate, Problem, Proposal, hpgcg

__all__ = ["CompositeProblem", "HPGCGResult", "Iterate", "Problem", "Proposal", "hpgcg"]
